"""Samples from the spatial logit and probit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch, check_random_state

from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._regression.links import LINKS
from sklearn_spatial.datasets import _draw


@documented(**_draw.PASSAGES)
def make_spatial_classification(
    n_samples: int = 1000,
    *,
    coef: Sequence[float] = (1.0, -1.0),
    intercept: float = 0.0,
    rho: float = 0.4,
    rho2: float | None = None,
    n_neighbors: int = 6,
    n_neighbors2: int = 10,
    layout: Any = "uniform",
    neighbors: str = "nearest",
    link: str = "logit",
    structural: bool = False,
    series_order: int | None = None,
    random_state: Any = None,
) -> Bunch:
    """Draw a sample from ``(I - rho2 M)(I - rho W) y* = intercept + X coef + ε``.

    The layouts are those of Geniaux and Diallo, "Spatial logit for large samples with local
    spatial lag and regional spatial random effects using linearized GMM".

    Parameters
    ----------
    n_samples : int, default=1000
        The number of units.
    {coef}
    rho : float, default=0.4
        The lag on ``W``.
    rho2 : float, optional
        The lag on ``M``. Without it there is one lag.
    n_neighbors, n_neighbors2 : int, default=6 and 10
        The neighbours of a unit in ``W`` and in ``M``.
    layout : {"uniform", "band", "monocentric", "polycentric"} or array, default="uniform"
        Points in the unit square, on a line, around one centre or around four; or
        coordinates to use, sampled if there are more than ``n_samples``.
    neighbors : {"nearest", "radius"}, default="nearest"
        Whether neighbours are the nearest, or all within the radius that gives that many
        on average. A band links half of them on each side.
    {link}
    structural : bool, default=False
        If true, ``y = 1[y* > 0]``, so that neighbours' outcomes are correlated. If false,
        each outcome is drawn alone from its probability, as in the paper's tables.
    {series_order}
    {random_state}

    Returns
    -------
    Bunch
        ``data``, ``target``, ``coords`` and ``probability`` (``F(A⁻¹Xβ / σ)``) on one index,
        and the row-standardised sparse matrices ``W`` and ``M`` (None with one lag).

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> sample = make_spatial_classification(200, rho=0.5, random_state=0)
    >>> sample.data.shape, sample.W.nnz
    ((200, 2), 1200)
    """
    lags = [rho] if rho2 is None else [rho, rho2]
    _draw.check_lags(lags)
    generator = check_random_state(random_state)
    points = _draw.locations(layout, n_samples, generator)
    rule = "band" if isinstance(layout, str) and layout == "band" else neighbors
    W = _draw.neighbour_graph(points, n_neighbors, rule)
    M = None if rho2 is None else _draw.neighbour_graph(points, n_neighbors2, rule)
    features = generator.standard_normal((n_samples, len(coef)))
    noise = _draw.noise(link, n_samples, generator)

    units = read_training_data(features, None, {"W": W, "M": M})
    operator = _draw.filter_of(units.graphs.values(), series_order).at(lags)
    rows = np.argsort(units.order)
    mean = operator.mean(intercept + units.features @ np.asarray(coef, float))[rows]
    index = mean / operator.sigma()[rows]
    latent = mean + operator.noise(noise[units.order])[rows] if structural else index + noise
    return Bunch(
        data=_draw.feature_frame(features),
        target=pd.Series((latent > 0).astype(int), name="y"),
        coords=pd.DataFrame(points, columns=["x", "y"]),
        probability=pd.Series(LINKS[link].cdf(index), name="probability"),
        W=W,
        M=M,
    )
