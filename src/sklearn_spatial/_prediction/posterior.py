"""Probabilities from the spatial probit's own posterior, given the training labels."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._filters.filter import Operator
from sklearn_spatial._filters.precision import Field, Prior
from sklearn_spatial._solvers.propagation import Propagation, Sites
from sklearn_spatial._types import Array

# In standard deviations of a latent outcome; a probability moves by at most 0.4 of it.
_TOLERANCE = 1e-4
_NOTICEABLE = 0.02
_MAX_SWEEPS = 100


def posterior_index(
    operator: Operator, linear: Array, y: Array, sites: Sites, source: Array
) -> Array:
    """Return each unit's probit index given the labels of all the others.

    ``linear`` is ``Xβ``. ``y`` and ``sites`` belong to the training units, and ``source`` is each
    unit's position among those, or -1 if it has no label. The index is that of the unit's cavity,
    which for a unit without a label is its posterior.
    """
    labelled = source >= 0
    prior = Prior(Field.of(operator.family), operator.lags)
    start = Sites(sites.precision[source] * labelled, sites.shift[source] * labelled)
    propagation = Propagation(
        prior, linear[:, None], y[source], labelled=labelled, derivatives=False
    )
    sweep = propagation.run(start, tol=_TOLERANCE, max_sweeps=_MAX_SWEEPS, beta=np.ones(1))
    if sweep.error > _NOTICEABLE:
        warnings.warn(
            f"The neighbours' labels had not settled after {_MAX_SWEEPS} sweeps, so some "
            "probabilities are approximate. conditional=False does not need them.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return sweep.cavity_index
