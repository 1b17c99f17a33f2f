"""The recipe whose links weaken with distance."""

import warnings
from collections.abc import Callable
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._graph.links import csr
from sklearn_spatial._graph.neighbours import Finder, arc, nearest, padded, tree_of
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._distance import WithinDistance
from sklearn_spatial.weights._recipe import MAX_LINKS
from sklearn_spatial.weights._source import UnitInputs

# Functions of distance / bandwidth, between 0 and 1.
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "parabolic": lambda z: 1 - z**2,
    "bisquare": lambda z: (1 - z**2) ** 2,
    "gaussian": lambda z: np.exp(-(z**2) / 2),
    "exponential": lambda z: np.exp(-z),
}
_POWER = "power_exponential"
# An adaptive bandwidth ends just past the last neighbour, as libpysal's does.
_JUST_PAST = 1.0000001


@public("sklearn_spatial.weights")
class KernelWeights(WithinDistance):
    """Link each unit to all others within a bandwidth, the nearer ones more strongly.

    Parameters
    ----------
    bandwidth : float
        A distance, in the unit of the coordinates, or in metres on the sphere. With
        ``adaptive``, a number of neighbours.
    coords : names or table, optional
        The locations, as in `KNNWeights`.
    kernel : str, default="triangular"
        With ``z = distance / bandwidth``: ``"triangular"``, 1 - z; ``"parabolic"``,
        1 - z²; ``"bisquare"``, (1 - z²)²; ``"gaussian"``, exp(-z²/2); or
        ``"exponential"``, exp(-z). These are zero beyond the bandwidth.
        ``"power_exponential"``, exp(-z ** power), goes on until it falls to ``cutoff``.
    adaptive : bool, default=False
        Whether each unit's own bandwidth is the distance to the last of its ``bandwidth``
        nearest others. That one gets almost no weight from a kernel that falls to zero. Ties
        go as in `KNNWeights`.
    power : float, default=2
        The exponent of ``"power_exponential"``.
    cutoff : float, default=0.001
        The least weight that ``"power_exponential"`` keeps. Its links reach
        ``(-log(cutoff)) ** (1 / power)`` bandwidths: 2.6 by default, and 6.9 with ``power=1``.
    metric : {"euclidean", "haversine"}, default="euclidean"
        ``"haversine"`` takes longitude and latitude in degrees.
    exclude_same : names or table, optional
        A group for each unit. Links inside a group are dropped.
    max_links : int, default=200_000_000
        A larger graph is refused before it is built.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_spatial.weights import KernelWeights
    >>> places = np.array([[0, 0], [1, 0], [3, 0]])
    >>> KernelWeights(bandwidth=4, coords=places).build()[0].tolist()
    [0.75, 0.25]
    >>> KernelWeights(2, places, kernel="exponential", adaptive=True).build()[0].round(2).tolist()
    [0.72, 0.37]
    """

    _limit = "bandwidth"

    def __init__(
        self,
        bandwidth: float | None = None,
        coords: Any = None,
        *,
        kernel: str = "triangular",
        adaptive: bool = False,
        power: float = 2,
        cutoff: float = 1e-3,
        metric: str = "euclidean",
        exclude_same: Any = None,
        max_links: int = MAX_LINKS,
    ) -> None:
        self.bandwidth = bandwidth
        self.coords = coords
        self.kernel = kernel
        self.adaptive = adaptive
        self.power = power
        self.cutoff = cutoff
        self.metric = metric
        self.exclude_same = exclude_same
        self.max_links = max_links

    def _check(self) -> None:
        super()._check()
        self._check_choice("kernel", [*_KERNELS, _POWER])
        self._check_flag("adaptive")
        self._check_number("power", Real, 0)
        self._check_number("cutoff", Real, 0)
        if not (self.power >= 0.1 and 0 < self.cutoff < 1):
            raise ValueError(
                "KernelWeights needs a power of at least 0.1, and a cutoff between 0 and 1; got "
                f"power={self.power!r} and cutoff={self.cutoff!r}."
            )
        if self.kernel != _POWER and (self.power, self.cutoff) != (2, 1e-3):
            warnings.warn(
                f"KernelWeights ignores power and cutoff unless kernel={_POWER!r}.", stacklevel=2
            )
        if self.adaptive and not (self._width >= 1 and self._width.is_integer()):
            raise ValueError(
                "With adaptive=True, bandwidth is a number of neighbours, and must be a whole "
                f"number of at least 1; got {self.bandwidth!r}."
            )

    @property
    def _width(self) -> float:
        return float(self.bandwidth or 0)

    @property
    def _nearest(self) -> int:
        return int(self._width) if self.adaptive and self.kernel != _POWER else 0

    @property
    def _tail(self) -> float:
        """How many bandwidths the links reach."""
        return (-np.log(self.cutoff)) ** (1 / self.power) if self.kernel == _POWER else 1.0

    def _farthest(self) -> float:
        return self._width * self._tail

    def _shape(self, distances: Array, widths: Any) -> Array:
        z = distances / np.where(widths > 0, widths, np.inf)
        if self.kernel == _POWER:
            return np.exp(-(z**self.power))
        # A weight left by rounding at the boundary would be a whole link once standardised.
        return _KERNELS[self.kernel](np.where(z > 1 - 1e-8, 1.0, z))

    def _weigh(self, distances: Array) -> Array:
        if self._rounding:
            at_boundary = np.abs(distances - self._width) <= self._rounding
            distances = np.where(at_boundary, self._width, distances)
        return self._shape(distances, self._width)

    def _learn(self, inputs: UnitInputs, spherical: bool) -> UnitInputs:
        return {} if self.adaptive else super()._learn(inputs, spherical)

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        if not self.adaptive:
            return super()._link(inputs, spherical)
        points = inputs["points"]
        k = self._neighbours(len(points), len(points) - 1)
        return csr(*self._adapt(points, points, nearest(points, k, self._rounding), spherical))

    def _link_across(self, points: Array, places: Array, spherical: bool) -> Csr:
        if not self.adaptive:
            return super()._link_across(points, places, spherical)
        k = self._neighbours(len(points), len(places))
        found = Finder(places, self._rounding).query(points, k)
        arrays = self._adapt(points, places, found, spherical)
        return sparse.csr_array(arrays, shape=(len(points), len(places)))

    def _reach(self, tree: Any, points: Array, spherical: bool) -> Any:
        if not self.adaptive:
            return super()._reach(tree, points, spherical)
        if self._width >= tree.n:
            return None
        last = tree.query(points, [int(self._width) + 1])[0][:, 0] + 2 * self._rounding
        return max(self._tail, 1) * _JUST_PAST * (arc(last) if spherical else last)

    def _neighbours(self, n: int, available: int) -> int:
        k = min(int(self._width), available)
        self._check_links(n * k, f"Lower bandwidth, which is {self._width:,.0f} neighbours.")
        return k

    def _adapt(
        self, points: Array, places: Array, found: tuple[Array, Array], spherical: bool
    ) -> tuple[Array, Array, Array]:
        """Return the arrays of the links from ``points``, given their nearest ``places``."""
        distances, indices = found
        n, k = indices.shape
        distances = arc(distances) if spherical else distances
        widths = _JUST_PAST * distances.max(axis=1, initial=0)
        if self.kernel != _POWER or not k:
            weights = self._shape(distances, widths[:, None])
            return weights.ravel(), indices.ravel(), k * np.arange(n + 1)
        tree, radii = tree_of(places), padded(self._tail * widths, places)
        cure = "Lower bandwidth, or raise power or cutoff."
        step = 1 + n // 200  # Counting all of far too many links would itself take long.
        sampled = tree.query_ball_point(points[::step], radii[::step], return_length=True)
        self._check_links(int(n * (sampled.mean() - 1) / 2), cure)
        counts = tree.query_ball_point(points, radii, return_length=True)
        self._check_links(int(counts.sum()) - n * (points is places), cure)
        balls = (
            ball
            for start in range(0, n, 4_096)
            for ball in tree.query_ball_point(points[start:][:4_096], radii[start:][:4_096])
        )
        indices = np.fromiter(chain.from_iterable(balls), np.int32, counts.sum())
        focal = np.repeat(np.arange(n), counts)
        distances = np.linalg.norm(points[focal] - places[indices], axis=1)
        weights = self._shape(arc(distances) if spherical else distances, widths[focal])
        weights[weights < self.cutoff * (1 - 1e-6)] = 0  # A chord reaches further than its arc.
        return weights, indices, np.append(0, np.cumsum(counts))
