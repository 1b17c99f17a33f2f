"""Samples from the spatial multinomial logit, over several periods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import Bunch, check_random_state

from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial.datasets import _draw


@documented(**_draw.PASSAGES)
def make_spatial_panel(
    n_units: int = 1000,
    *,
    rho: Sequence[float] = (0.1, 0.2, 0.3),
    coef: Sequence[Sequence[float]] = ((0.0, 0.0), (0.5, 1.0), (0.0, -1.0), (0.0, 0.7)),
    n_neighbors: int = 2,
    structural: bool = False,
    series_order: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """Draw a panel in which class c has the utility ``(I - rho[t] W)⁻¹ (α[c, t] + X coef[c] + ε)``.

    The defaults are the design of Diallo and Geniaux, "Spatial panel multinomial logit models
    for large samples". Units lie in the unit square, features are uniform on (-1, 1) and drawn
    anew in each period, and ``α[c, t]`` is the period's mean of ``X coef[c]``.

    Parameters
    ----------
    n_units : int, default=1000
        The number of units, each seen in every period.
    rho : sequence of float, default=(0.1, 0.2, 0.3)
        A lag for each period.
    coef : array-like of shape (n_classes, n_features)
        The coefficients; by default those of four classes on two features.
    n_neighbors : int, default=2
        The number of nearest units that are a unit's neighbours.
    structural : bool, default=False
        If true, each unit takes the class of highest utility, with Gumbel errors ε, so that
        neighbours' outcomes are correlated. If false, each outcome is drawn alone from its
        probabilities, as in the paper's table.
    {series_order}
    {random_state}

    Returns
    -------
    Bunch
        ``data``, ``target`` and ``probability`` (a column for each class), indexed by ``unit``
        and ``period``; the units' ``coords`` and row-standardised sparse matrix ``W``; and the
        true ``coef`` and ``intercept`` (classes by periods), as differences from the first class.

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_spatial_panel
    >>> sample = make_spatial_panel(200, random_state=0)
    >>> sample.data.shape, list(sample.data.index.names), sample.W.shape
    ((600, 2), ['unit', 'period'], (200, 200))
    """
    lags, beta = np.atleast_1d(np.asarray(rho, float)), np.asarray(coef, float)
    if lags.ndim != 1 or not len(lags) or not np.all(np.abs(lags) < 1):
        raise ValueError(f"rho must hold a lag between -1 and 1 for each period. Got {rho}.")
    if beta.ndim != 2 or len(beta) < 2:
        raise ValueError(
            "coef must have a row for each of two or more classes, and a column for each "
            f"feature. Got the shape {beta.shape}."
        )
    beta = beta - beta[0]
    generator = check_random_state(random_state)
    points = _draw.locations("uniform", n_units, generator)
    W = _draw.neighbour_graph(points, n_neighbors, "nearest")
    features = generator.uniform(-1, 1, (len(lags), n_units, beta.shape[1]))
    noise = generator.gumbel(size=(len(lags), n_units, len(beta)))
    intercepts = features.mean(axis=1) @ beta.T

    units = read_training_data(points, None, {"W": W})
    spatial_filter = _draw.filter_of(units.graphs.values(), series_order)
    order, index = units.order, np.empty_like(noise)
    for t, lag in enumerate(lags):
        operator = spatial_filter.at([lag])
        sigma = operator.sigma()[:, None]
        index[t, order] = operator.mean(intercepts[t] + features[t, order] @ beta.T) / sigma
        if structural:
            noise[t, order] = operator.noise(noise[t, order]) / sigma

    rows = pd.MultiIndex.from_product(
        [range(len(lags)), range(n_units)], names=["period", "unit"]
    ).swaplevel()
    return Bunch(
        data=_draw.feature_frame(features.reshape(len(rows), -1), rows),
        target=pd.Series((index + noise).argmax(axis=2).ravel(), rows, name="y"),
        probability=pd.DataFrame(special.softmax(index, axis=2).reshape(len(rows), -1), rows),
        coords=pd.DataFrame(points, pd.RangeIndex(n_units, name="unit"), ["x", "y"]),
        W=W,
        coef=beta,
        intercept=intercepts.T,
    )
