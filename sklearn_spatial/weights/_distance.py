"""Recipes that link units by the distance between them."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._graph.links import csr, from_pairs
from sklearn_spatial._graph.neighbours import (
    Finder,
    arc,
    chord,
    count_within,
    nearest,
    padded,
    spans_of,
    tree_of,
)
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._recipe import MAX_LINKS, Recipe
from sklearn_spatial.weights._source import UnitInputs

_DEGREES = "For longitude and latitude with a distance in metres, set metric='haversine'."


@public("sklearn_spatial.weights")
class KNNWeights(Recipe):
    """Link each unit to its ``k`` nearest others, with equal weights.

    Ties go to the smaller coordinates and, at one address, to the smaller id (or the
    smaller features, if the locations have no ids), whatever the order of the rows.

    Parameters
    ----------
    k : int, default=8
        Number of neighbours. With fewer other units, all of them are neighbours.
    coords : names or table, optional
        Columns or index levels of ``X`` (positions, for an array), which are then not
        features; or the locations of all units, as a DataFrame, GeoSeries or array.
        Polygons count as their centroids. By default, the geometry column of ``X``.
    metric : {"euclidean", "haversine"}, default="euclidean"
        ``"haversine"`` takes longitude and latitude in degrees, and measures metres.
        Geometries in a geographic CRS are always measured that way.
    exclude_same : names or table, optional
        A group for each unit. Links inside a group are dropped, and not replaced.
    max_links : int, default=200_000_000
        A larger graph is refused before it is built.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_spatial.weights import KNNWeights
    >>> X = pd.DataFrame({"x": [0, 1, 3], "y": [0, 0, 0]}, index=["a", "b", "c"])
    >>> KNNWeights(k=1, coords=["x", "y"]).build(X).neighbors
    {'a': ('b',), 'b': ('a',), 'c': ('b',)}
    """

    def __init__(
        self,
        k: int = 8,
        coords: Any = None,
        *,
        metric: str = "euclidean",
        exclude_same: Any = None,
        max_links: int = MAX_LINKS,
    ) -> None:
        self.k = k
        self.coords = coords
        self.metric = metric
        self.exclude_same = exclude_same
        self.max_links = max_links

    def _check(self) -> None:
        super()._check()
        self._check_number("k", Integral, 1)

    @property
    def _nearest(self) -> int:
        return int(self.k)

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        n = len(inputs["points"])
        k = min(int(self.k), n - 1)
        self._check_links(n * k, f"Lower k, which is {self.k:,}.")
        indices = nearest(inputs["points"], k, self._rounding, measure=False)[1]
        return csr(np.ones(n * k), indices.ravel(), k * np.arange(n + 1))

    def _link_across(self, points: Array, places: Array, spherical: bool) -> Csr:
        n, k = len(points), min(int(self.k), len(places))
        self._check_links(n * k, f"Lower k, which is {self.k:,}.")
        indices = Finder(places, self._rounding).query(points, k)[1]
        arrays = (np.ones(n * k), indices.ravel(), k * np.arange(n + 1))
        return sparse.csr_array(arrays, shape=(n, len(places)))

    def _reach(self, tree: Any, points: Array, spherical: bool) -> Array | None:
        if self.k >= tree.n:
            return None
        return tree.query(points, [self.k + 1])[0][:, 0] + 2 * self._rounding


class WithinDistance(Recipe):
    """Links all pairs within the distance that the parameter ``_limit`` holds."""

    def _check(self) -> None:
        super()._check()
        self._check_number(self._limit, Real, 0)

    def _weigh(self, distances: Array) -> Array:
        return np.ones(len(distances))

    def _farthest(self) -> float:
        return float(getattr(self, self._limit))

    def _straight_limit(self, spherical: bool) -> float:
        limit = self._farthest() + self._rounding
        return chord(limit) if spherical else limit

    def _reach(self, tree: Any, points: Array, spherical: bool) -> Array:
        return np.full(len(points), self._straight_limit(spherical))

    def _describe_units(self, points: Array, spherical: bool) -> str:
        setting = f"{self._limit}={getattr(self, self._limit):g}"
        spans = spans_of(points)
        if spherical:
            return f"The data's extent is {np.linalg.norm(spans):,.0f} metres, and {setting}."
        extent = " by ".join(f"{span:.6g}" for span in spans)
        return (
            f"The data's extent is {extent}, and {setting}: are they in the same units? {_DEGREES}"
        )

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        points = inputs["points"]
        n, tree = len(points), tree_of(points)
        limit = float(padded(self._straight_limit(spherical), points))
        if n * (n - 1) > self._most_links:
            count = count_within(tree, tree, limit, self._most_links) - n
            self._check_links(count, self._describe_units(points, spherical))
        pairs = tree.query_pairs(limit, output_type="ndarray")
        if isinstance(self, RadiusWeights):
            return from_pairs(pairs, None, n)
        distances = np.sqrt(sum((axis[pairs[:, 0]] - axis[pairs[:, 1]]) ** 2 for axis in points.T))
        return from_pairs(pairs, self._weigh(arc(distances) if spherical else distances), n)

    def _link_across(self, points: Array, places: Array, spherical: bool) -> Csr:
        tree, other = tree_of(points), tree_of(places)
        limit = float(padded(self._straight_limit(spherical), places))
        if tree.n * other.n > self._most_links:
            count = count_within(other, tree, limit, self._most_links)
            self._check_links(count, self._describe_units(places, spherical))
        pairs = tree.sparse_distance_matrix(other, limit, output_type="ndarray")
        weights = self._weigh(arc(pairs["v"]) if spherical else pairs["v"])
        return sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape=(tree.n, other.n))

    def _learn(self, inputs: UnitInputs, spherical: bool) -> UnitInputs:
        points = inputs["points"]
        n = len(points)
        extent = np.linalg.norm(spans_of(points))
        if n >= 50 and n * (n - 1) <= self._most_links and self._straight_limit(spherical) > extent:
            warnings.warn(
                f"{type(self).__name__} links every unit to every other: {self._limit} exceeds the "
                "data's extent. "
                + ("It is in metres." if spherical else f"Are they in the same units? {_DEGREES}"),
                stacklevel=2,
            )
        return {}


@public("sklearn_spatial.weights")
class RadiusWeights(WithinDistance):
    """Link each unit to all others within a distance, with equal weights.

    Parameters
    ----------
    radius : float
        The greatest distance between neighbours, in the unit of the coordinates, or in
        metres on the sphere.
    coords : names or table, optional
        The locations, as in `KNNWeights`.
    metric : {"euclidean", "haversine"}, default="euclidean"
        ``"haversine"`` takes longitude and latitude in degrees.
    exclude_same : names or table, optional
        A group for each unit. Links inside a group are dropped.
    max_links : int, default=200_000_000
        A larger graph is refused before it is built.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_spatial.weights import RadiusWeights
    >>> places = np.array([[0, 0], [1, 0], [2, 0], [9, 0]])
    >>> RadiusWeights(radius=1, coords=places).build().cardinalities.tolist()
    [1, 2, 1, 0]
    """

    _limit = "radius"

    def __init__(
        self,
        radius: float | None = None,
        coords: Any = None,
        *,
        metric: str = "euclidean",
        exclude_same: Any = None,
        max_links: int = MAX_LINKS,
    ) -> None:
        self.radius = radius
        self.coords = coords
        self.metric = metric
        self.exclude_same = exclude_same
        self.max_links = max_links
