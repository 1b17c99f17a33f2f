"""Samples whose lag varies over the map."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch, check_random_state

from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._types import Array
from sklearn_spatial.datasets import _draw

_PATTERNS: dict[str, Callable[[Array, Array], Array]] = {
    "radial": lambda u, v: -np.hypot(u - 0.5, v - 0.5),
    "gradient": lambda u, v: u + v,
    "plateau": lambda u, v: np.minimum(u + v, 1),
    "step": lambda u, v: -(u + v) * (u + v < 1),
}

_PASSAGES = _draw.PASSAGES | {
    "design": """\
n_samples : int, default=1000
    The number of units.
pattern : {"gradient", "radial", "plateau", "step"}, default="gradient"
    The lag rises along the diagonal; peaks at the centre; rises as far as the middle of
    the map and stays there; or falls as far as the middle and there jumps back.
rho : float, default=0.4
    The mean of the lag.
rho_std : float, default=0.1
    Its standard deviation over the units; zero for a constant lag.
n_neighbors : int, default=6
    The number of nearest neighbours in ``W``.
layout : {"uniform", "monocentric", "polycentric"} or array, default="uniform"
    Points in the unit square, around one centre or around four; or coordinates to use.""",
    "sample": """\
{random_state}

Returns
-------
Bunch
    ``data``, ``target``, ``coords`` and the true ``rho`` on one index, and the
    row-standardised sparse matrix ``W``.""",
}


def _draw_map(
    n: int, pattern: str, rho: float, rho_std: float, k: int, layout: Any, generator: Any
) -> Bunch:
    if pattern not in _PATTERNS:
        raise ValueError(
            f"pattern must be one of {', '.join(map(repr, _PATTERNS))}. Got {pattern!r}."
        )
    points = _draw.locations(layout, n, generator)
    square = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    shape = _PATTERNS[pattern](*square.T)
    lags = rho + rho_std * (shape - shape.mean()) / (shape.std() or 1.0)
    if not np.abs(lags).max() < 1:
        raise ValueError(
            f"The lag would run from {lags.min():.3g} to {lags.max():.3g}, and must lie between "
            "-1 and 1. Bring rho or rho_std nearer to zero."
        )
    return Bunch(
        coords=pd.DataFrame(points, columns=["x", "y"]),
        rho=pd.Series(lags, name="rho"),
        W=_draw.neighbour_graph(points, k, "nearest"),
    )


def _outcome(sample: Bunch, features: Array, own_part: Array) -> Array:
    """Add the features to the sample, and return ``(I - diag(rho) W)⁻¹ own_part``."""
    sample.data = _draw.feature_frame(features)
    units = read_training_data(features, None, {"W": sample.W})
    operator = varying_filter(LagGraph(units.graphs["W"]), sample.rho.to_numpy()[units.order])
    return operator.mean(own_part[units.order])[np.argsort(units.order)]


@documented(**_PASSAGES)
def make_local_lag_regression(
    n_samples: int = 1000,
    *,
    pattern: str = "gradient",
    rho: float = 0.4,
    rho_std: float = 0.1,
    n_neighbors: int = 6,
    layout: Any = "uniform",
    coef: Sequence[float] = (0.5,),
    intercept: float = 1.0,
    random_state: Any = None,
) -> Bunch:
    """Draw a sample from ``y = rho(place) Wy + intercept + X coef + ε``.

    The defaults follow the design of Geniaux's "Spatial² Lag Model": normal features with a
    standard deviation of 3, and standard normal errors.

    Parameters
    ----------
    {design}
    coef : sequence of float, default=(0.5,)
        A coefficient for each feature.
    intercept : float, default=1
        The constant.
    {sample}

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> sample = make_local_lag_regression(500, pattern="radial", random_state=0)
    >>> print(sample.data.shape, sample.rho.mean().round(2), sample.rho.std().round(2))
    (500, 1) 0.4 0.1
    """
    generator = check_random_state(random_state)
    sample = _draw_map(n_samples, pattern, rho, rho_std, n_neighbors, layout, generator)
    features = 3 * generator.standard_normal((n_samples, len(coef)))
    own_part = intercept + features @ np.asarray(coef, float) + generator.normal(size=n_samples)
    sample.target = pd.Series(_outcome(sample, features, own_part), name="y")
    return sample


@documented(**_PASSAGES)
def make_local_lag_classification(
    n_samples: int = 1000,
    *,
    pattern: str = "gradient",
    rho: float = 0.4,
    rho_std: float = 0.1,
    n_neighbors: int = 6,
    layout: Any = "uniform",
    coef: Sequence[float] = (1.0, -1.0),
    intercept: float = 0.0,
    link: str = "logit",
    random_state: Any = None,
) -> Bunch:
    """Draw ``y = 1[y* > 0]``, where ``y* = rho(place) Wy* + intercept + X coef + ε``.

    Neighbours' outcomes are correlated.

    Parameters
    ----------
    {design}
    {coef}
    {link}
    {sample}

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_local_lag_classification
    >>> sample = make_local_lag_classification(500, pattern="step", random_state=0)
    >>> sample.data.shape, sorted(set(sample.target))
    ((500, 2), [0, 1])
    """
    generator = check_random_state(random_state)
    sample = _draw_map(n_samples, pattern, rho, rho_std, n_neighbors, layout, generator)
    features = generator.standard_normal((n_samples, len(coef)))
    noise = _draw.noise(link, n_samples, generator)
    latent = _outcome(sample, features, intercept + features @ np.asarray(coef, float) + noise)
    sample.target = pd.Series((latent > 0).astype(int), name="y")
    return sample
