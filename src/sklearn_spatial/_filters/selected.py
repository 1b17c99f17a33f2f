"""σ and the inverse's diagonal from a Cholesky factor: exact at any lag, and quick on a map."""

import numpy as np

from sklearn_spatial._filters.precision import Field, Prior
from sklearn_spatial._filters.probing import Moments
from sklearn_spatial._types import Array

# Central differences with this step are good to about eight digits.
_STEP = 1e-5


def selected_moments(field: Field, lags: Array, *, slopes: bool = False) -> Moments:
    """Return what probing would, without pairs. Each slope costs two more factorisations."""

    def scales(lags: Array) -> Array:
        return np.array(Prior(field, lags).scales())

    values = scales(lags)
    derivatives = np.empty((*values.shape, len(lags) if slopes else 0))
    for k in range(derivatives.shape[-1]):
        # Small beside the lag's limit, however the weights are scaled.
        step = _STEP / max(float(field.graphs[k].apply(np.ones(values.shape[1])).max()), _STEP)
        nudge = step * np.eye(len(lags))[k]
        derivatives[:, :, k] = (scales(lags + nudge) - scales(lags - nudge)) / (2 * step)
    no_pairs = np.zeros((0, derivatives.shape[-1]))
    return Moments(values[0], values[1], np.zeros(0), derivatives[0], derivatives[1], no_pairs)
