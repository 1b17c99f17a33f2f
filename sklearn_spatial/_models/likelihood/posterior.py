"""A likelihood's own posterior of the latent outcomes, given the training labels."""

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._linalg.precision import LagPrior
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.propagation import Propagation, Sites
from sklearn_spatial._predict.evidence import hidden_groups
from sklearn_spatial._types import Array

# In standard deviations of a latent outcome; a probability moves by at most 0.4 of it.
_TOLERANCE = 1e-4
_NOTICEABLE = 0.02
_MAX_SWEEPS = 100


def posterior_latent(
    operator: Operator,
    labels: Observations,
    parameters: Array,
    sites: Sites,
    folds: Array,
    rows: Array,
) -> Array:
    """Return the latent means and variances of units ``rows``, given the labels that each may see.

    The design of ``labels`` is one column, ``Xβ``. ``folds`` is -1 at units without a label. A
    labelled unit's cavity would not do: its neighbours' sites depend on its label.
    """
    prior = LagPrior(operator.filter.lag_structure, operator.lags)
    found, error = np.empty((2, len(rows))), 0.0
    for members, visible in hidden_groups(folds, rows):
        start = Sites(sites.precision * visible, sites.shift * visible)
        propagation = Propagation(prior, replace(labels, labelled=visible), parameters)
        sweep = propagation.run(start, tol=_TOLERANCE, max_sweeps=_MAX_SWEEPS, beta=np.ones(1))
        found[:, members] = sweep.cavity_mean[rows[members]], sweep.cavity_variance[rows[members]]
        error = max(error, sweep.error)
    if error > _NOTICEABLE:
        warnings.warn(
            f"The neighbours' labels had not converged after {_MAX_SWEEPS} sweeps, so some "
            "predictions are approximate. conditional=False does not need them.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return found
