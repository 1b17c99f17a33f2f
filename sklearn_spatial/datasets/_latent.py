"""Samples from the likelihood's latent model, for each kind of outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import Bunch, check_random_state

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial.datasets import _draw

_PASSAGES = _draw.PASSAGES | {
    "latent": """\
n_samples : int, default=1000
    The number of units, which lie in the unit square.
{coef}
rho, lambda_ : float, default=0.4 and 0
    The lag, and the errors' dependence, both on ``W``.
n_neighbors : int, default=6
    The nearest neighbours of a unit in ``W``.""",
    "scale": """\
scale : float, default=1
    τ, the standard deviation of the noise that passes through the lag.""",
    "rest": """\
{random_state}

Returns
-------
Bunch
    ``data``, ``target``, ``coords`` and ``latent`` (z) on one index, and the
    row-standardised sparse matrix ``W``.""",
}


def _draw_latent(
    n: int,
    coef: Sequence[float],
    intercept: float,
    lags: tuple[float, float],
    n_neighbors: int,
    scale: float,
    generator: np.random.RandomState,
) -> Bunch:
    _draw.check_lags(lags)
    if not scale >= 0:
        raise ValueError(f"scale must not be negative. Got {scale}.")
    points = _draw.locations("uniform", n, generator)
    W = _draw.neighbour_graph(points, n_neighbors, "nearest")
    features, noise = generator.standard_normal((n, len(coef))), generator.standard_normal(n)
    operator = SpatialFilter(n, [graph := LagGraph(W)], graph).at(lags)
    mean = operator.mean(intercept + features @ np.asarray(coef, float))
    return Bunch(
        data=_draw.feature_frame(features),
        coords=pd.DataFrame(points, columns=["x", "y"]),
        latent=pd.Series(mean + scale * operator.noise(noise), name="latent"),
        W=W,
    )


@documented(**_PASSAGES)
def make_spatial_nugget(
    n_samples: int = 1000,
    *,
    coef: Sequence[float] = (1.0, -1.0),
    intercept: float = 0.0,
    rho: float = 0.4,
    lambda_: float = 0.0,
    n_neighbors: int = 6,
    scale: float = 1.0,
    link: str = "logit",
    random_state: Any = None,
) -> Bunch:
    """Draw two classes with probability ``F(z)``: ``z = ρWz + Xβ + u`` and ``u = λWu + τε``.

    This is the model of ``SpatialLogitML``, and of ``SpatialProbitML(nugget=True)``.

    Parameters
    ----------
    {latent}
    {scale}
    link : {"logit", "probit"}, default="logit"
        F, the distribution of each unit's own noise.
    {rest}

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_spatial_nugget
    >>> sorted(set(make_spatial_nugget(200, scale=2, random_state=0).target))
    [0, 1]
    """
    generator = check_random_state(random_state)
    sample = _draw_latent(n_samples, coef, intercept, (rho, lambda_), n_neighbors, scale, generator)
    own = _draw.noise(link, n_samples, generator)
    sample.target = (sample.latent + own > 0).astype(int).rename("y")
    return sample


@documented(**_PASSAGES)
def make_spatial_ordered(
    n_samples: int = 1000,
    *,
    coef: Sequence[float] = (1.0, -1.0),
    intercept: float = 0.0,
    rho: float = 0.4,
    lambda_: float = 0.0,
    n_neighbors: int = 6,
    cutpoints: Sequence[float] = (0.0, 1.0),
    random_state: Any = None,
) -> Bunch:
    """Draw ordered classes by cutting ``z = ρWz + Xβ + u``, where ``u = λWu + ε``.

    Parameters
    ----------
    {latent}
    cutpoints : sequence of float, default=(0, 1)
        The increasing cuts. A unit's class is the number of cuts below its z.
    {rest}

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_spatial_ordered
    >>> sorted(set(make_spatial_ordered(200, random_state=0).target))
    [0, 1, 2]
    """
    if not len(cutpoints) or not np.all(np.diff(cutpoints) > 0):
        raise ValueError(f"cutpoints must be one or more increasing numbers. Got {cutpoints}.")
    generator = check_random_state(random_state)
    sample = _draw_latent(n_samples, coef, intercept, (rho, lambda_), n_neighbors, 1.0, generator)
    sample.target = pd.Series(np.digitize(sample.latent, cutpoints), name="y")
    return sample


@documented(**_PASSAGES)
def make_spatial_censored(
    n_samples: int = 1000,
    *,
    coef: Sequence[float] = (1.0, -1.0),
    intercept: float = 0.0,
    rho: float = 0.4,
    lambda_: float = 0.0,
    n_neighbors: int = 6,
    scale: float = 1.0,
    lower: float = 0.0,
    upper: float = np.inf,
    random_state: Any = None,
) -> Bunch:
    """Draw a censored target by clipping ``z = ρWz + Xβ + u``, where ``u = λWu + τε``.

    Parameters
    ----------
    {latent}
    {scale}
    lower, upper : float, default=0 and np.inf
        The bounds to which z is clipped.
    {rest}

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_spatial_censored
    >>> float(make_spatial_censored(200, random_state=0).target.min())
    0.0
    """
    if not lower < upper:
        raise ValueError(f"lower must be less than upper. Got {lower} and {upper}.")
    generator = check_random_state(random_state)
    sample = _draw_latent(n_samples, coef, intercept, (rho, lambda_), n_neighbors, scale, generator)
    sample.target = sample.latent.clip(lower, upper).rename("y")
    return sample


@documented(**_PASSAGES)
def make_spatial_counts(
    n_samples: int = 1000,
    *,
    family: str = "poisson",
    coef: Sequence[float] = (1.0, -1.0),
    intercept: float = 0.0,
    rho: float = 0.4,
    lambda_: float = 0.0,
    n_neighbors: int = 6,
    scale: float = 0.5,
    exposure: Any = None,
    trials: Any = 10,
    alpha: float = 0.5,
    random_state: Any = None,
) -> Bunch:
    """Draw counts, or successes, given ``z = ρWz + Xβ + u``, where ``u = λWu + τε``.

    Parameters
    ----------
    {latent}
    family : {"poisson", "negative_binomial", "binomial"}, default="poisson"
        A count has the mean ``μ = exposure * exp(z)``; a trial succeeds with ``expit(z)``.
    {scale}
    exposure : float or array of shape (n_samples,), optional
        For counts. If given, it is also the column ``exposure`` of ``data``.
    trials : int or array of shape (n_samples,), default=10
        For the binomial, whose ``data`` has the column ``trials``.
    alpha : float, default=0.5
        The negative binomial's variance is ``μ + αμ²``.
    {rest}

    Examples
    --------
    >>> from sklearn_spatial.datasets import make_spatial_counts
    >>> sample = make_spatial_counts(200, family="binomial", trials=5, random_state=0)
    >>> list(sample.data.columns), int(sample.target.max())
    (['x0', 'x1', 'trials'], 5)
    """
    families = "poisson", "negative_binomial", "binomial"
    if family not in families:
        raise ValueError(f"family must be one of {families}. Got {family!r}.")
    if not alpha > 0:
        raise ValueError(f'alpha must be positive; family="poisson" has none. Got {alpha}.')
    name, given = ("trials", trials) if family == "binomial" else ("exposure", exposure)
    size = np.asarray(1 if given is None else given)
    is_valid = np.isfinite(size) & (size >= 0) & ((size % 1 == 0) | (name == "exposure"))
    if size.shape not in ((), (n_samples,)) or not is_valid.all():
        raise ValueError(
            f"{name} must be one number or one for each unit: not negative, and whole for trials."
        )
    generator = check_random_state(random_state)
    sample = _draw_latent(n_samples, coef, intercept, (rho, lambda_), n_neighbors, scale, generator)
    if given is not None:
        sample.data[name] = np.broadcast_to(size, n_samples)
    if family == "binomial":
        counts = generator.binomial(size.astype(int), special.expit(sample.latent))
    else:
        own = generator.gamma(1 / alpha, alpha, n_samples) if family != "poisson" else 1.0
        counts = generator.poisson(size * own * np.exp(sample.latent))
    sample.target = pd.Series(counts, name="y")
    return sample
