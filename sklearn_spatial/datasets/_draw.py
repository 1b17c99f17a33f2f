"""What the simulators share: locations, graphs, noise, and passages of their docstrings."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial import KDTree

from sklearn_spatial._graph.neighbours import nearest
from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._types import Array, Csr

_LAYOUTS = ("band", "uniform", "monocentric", "polycentric")

PASSAGES = {
    "coef": """\
coef : sequence of float, default=(1, -1)
    A coefficient for each feature. The features are independent standard normals.
intercept : float, default=0
    The constant.""",
    "link": """\
link : {"logit", "probit"}, default="logit"
    The distribution of ε.""",
    "series_order": """\
series_order : int, optional
    Invert by a power series of this order, as the paper does with 3, and not exactly.""",
    "random_state": """\
random_state : int or RandomState, optional
    The seed.""",
}


def check_lags(lags: Sequence[float]) -> None:
    if not np.all(np.abs(lags) < 1):
        raise ValueError(f"A lag must lie between -1 and 1. Got {list(lags)}.")


def noise(link: str, n: int, generator: np.random.RandomState) -> Array:
    if link not in ("logit", "probit"):
        raise ValueError(f'link must be "logit" or "probit". Got {link!r}.')
    return (generator.logistic if link == "logit" else generator.normal)(size=n)


def feature_frame(features: Array, index: Any = None) -> pd.DataFrame:
    return pd.DataFrame(features, index, [f"x{k}" for k in range(features.shape[1])])


def filter_of(graphs: Iterable[Csr], series_order: int | None) -> SpatialFilter:
    lagged, inverse = [*map(LagGraph, graphs)], "exact" if series_order is None else "series"
    return SpatialFilter(lagged[0].n, lagged, inverse=inverse, series_order=series_order or 0)


def locations(layout: Any, n: int, generator: np.random.RandomState) -> Array:
    """Return ``n`` points in a named layout, or drawn from given coordinates."""
    if not isinstance(layout, str):
        given = np.array(layout, float)
        if given.ndim != 2 or given.shape[1] != 2 or len(given) < n:
            raise ValueError(
                f"The given coordinates have shape {given.shape}, but {n} rows of two columns "
                "are needed. Give more, or lower n_samples."
            )
        return given[np.sort(generator.choice(len(given), n, replace=False))]
    if layout not in _LAYOUTS:
        raise ValueError(f"layout must be one of {_LAYOUTS}, or coordinates. Got {layout!r}.")
    if layout == "band":
        return np.column_stack([np.arange(n, dtype=float), np.zeros(n)])
    if layout == "uniform":
        return generator.uniform(size=(n, 2))
    centre, deviation = np.full((n, 2), 0.5), 0.2
    if layout == "polycentric":
        centre, deviation = generator.choice([0.3, 0.6], (n, 2)), 0.08
    low, high = -centre / deviation, (1 - centre) / deviation
    return stats.truncnorm.rvs(low, high, centre, deviation, random_state=generator)


def neighbour_graph(points: Array, k: int, rule: str) -> Csr:
    """Link each point to about ``k`` others, with equal weights that sum to one.

    ``rule`` is "nearest", "radius" (``k`` neighbours on average) or "band" (along the rows).
    """
    n = len(points)
    if not 0 < k < n or (rule == "band" and k % 2):
        raise ValueError(
            f"The number of neighbours must be between 1 and {n - 1}, and even in a band. Got {k}."
        )
    if rule == "band":
        offsets = [step for step in range(-k // 2, k // 2 + 1) if step]
        links = sparse.diags_array([1.0] * k, offsets=offsets, shape=(n, n), format="csr")
    elif rule == "nearest":
        chosen = np.sort(nearest(points, k)[1], axis=1).ravel().astype(np.int32)
        links = sparse.csr_array(
            (np.ones(n * k), chosen, k * np.arange(n + 1, dtype=np.int32)), (n, n)
        )
    elif rule == "radius":
        links = _within_radius(points, k)
    else:
        raise ValueError(f'neighbors must be "nearest" or "radius". Got {rule!r}.')
    counts = np.diff(links.indptr)
    links.data /= np.repeat(counts, counts)
    return links


def _within_radius(points: Array, mean_neighbours: int) -> Csr:
    n, tree = len(points), KDTree(points)
    radius = float(np.median(nearest(points, mean_neighbours)[0][:, -1])) or 1e-9
    while len(pairs := tree.query_pairs(radius, output_type="ndarray")) < n * mean_neighbours // 2:
        radius *= 1.3
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    pairs = pairs[np.argsort(lengths, kind="stable")[: n * mean_neighbours // 2]]
    one_way = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
    return (one_way + one_way.T).tocsr()
