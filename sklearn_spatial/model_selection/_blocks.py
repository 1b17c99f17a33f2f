"""Cross-validation that holds out whole areas."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from sklearn.utils import check_random_state

from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._graph.neighbours import EARTH_RADIUS, chord, distinct_points, padded, tree_of
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._graph.polygons import within
from sklearn_spatial._rows.coordinate_checks import warn_if_stretched
from sklearn_spatial._rows.geometry import grid_rounding, unbroken
from sklearn_spatial._rows.table import examples
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.model_selection._base import PASSAGES, MapSplitter
from sklearn_spatial.model_selection._strata import (
    assign_by_class,
    class_counts,
    read_classes,
    refine,
)
from sklearn_spatial.weights._source import Source, UnitInputs

_MAX_DEGREES = 30


@public("sklearn_spatial.model_selection")
@documented(**PASSAGES)
class SpatialBlockKFold(MapSplitter):
    """K folds made of blocks of the map.

    Random folds measure how well a model fills gaps among known places. Blocks measure how
    well it does in a new region. Rows at one address always share a fold, and the folds do
    not depend on the order of the rows.

    Parameters
    ----------
    n_splits : int, default=5
        Number of folds.
    {coords}
    block_size : float, optional
        The side of square blocks, which are assigned to the folds so that these have about
        as many rows each. By default, each fold is one compact region. On the sphere it is
        in metres; a value up to 30 that would give every place a block of its own is in degrees.
    buffer : float, default=0
        Rows within this distance of a test row are left out of the training set. Polygons and
        lines are measured from edge to edge.
    stratify : bool, default=False
        Whether to assign the blocks so that each fold has its share of every class of ``y``.
        Without ``block_size``, a fold is then several regions, smaller where a class clusters.
    {metric}
    random_state : int, RandomState or None, default=0
        Seeds the assignment of blocks to folds.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_spatial.model_selection import SpatialBlockKFold
    >>> X = np.column_stack([np.arange(6), np.zeros(6)])
    >>> for train, test in SpatialBlockKFold(2, coords=[0, 1], buffer=1).split(X):
    ...     print(train, test)
    [4 5] [0 1 2]
    [0 1] [3 4 5]
    """

    stratify = False  # For a splitter that was pickled without it.

    def __init__(
        self,
        n_splits: int = 5,
        coords: Any = None,
        *,
        block_size: float | None = None,
        buffer: float = 0,
        stratify: bool = False,
        metric: str = "euclidean",
        random_state: Any = 0,
    ) -> None:
        super().__init__(n_splits, coords, metric, random_state)
        self.block_size = block_size
        self.buffer = buffer
        self.stratify = stratify
        if not isinstance(stratify, bool | np.bool_):
            raise ValueError("stratify must be True or False. The classes are the y of split.")
        is_size = isinstance(block_size, int | float | np.number) and block_size > 0
        if not (block_size is None or is_size):
            raise ValueError(f"block_size must be a positive number or None; got {block_size!r}.")
        if not (isinstance(buffer, int | float | np.number) and buffer >= 0):
            raise ValueError(f"buffer must be a number of at least 0; got {buffer!r}.")

    def _splits(self, source: Source, inputs: UnitInputs, y: Any) -> list[tuple[Array, Array]]:
        if self.buffer:
            warn_if_stretched(source.fields["coords"], inputs["coords"], "buffer")
        codes, classes = read_classes(y) if self.stratify else (None, np.empty(0))
        splits = self._from_folds(self._folds(source, inputs, codes))
        if self.buffer:
            near = self._buffer(source, inputs)
            splits = [(train[~near(train, test)], test) for train, test in splits]
        if empty := [fold for fold, (train, _) in enumerate(splits) if not len(train)]:
            raise ValueError(
                f"buffer={self.buffer:g} leaves fold {empty[0]} no training rows. Use a smaller "
                "buffer, in the unit of the coordinates, or larger blocks. For longitude and "
                "latitude with a buffer in metres, set metric='haversine'."
            )
        if codes is not None:
            _warn_of_missing(splits, codes, classes)
        return splits

    def _buffer(self, source: Source, inputs: UnitInputs) -> Callable[[Array, Array], Array]:
        """Return a function that tells which training rows lie too near the test rows."""
        points, spherical = source.points(inputs), source.spherical
        if "shapes" in inputs:
            shapes = shapely.from_wkb(inputs["shapes"][:, 0])
            radius = float(padded(self.buffer, points))
            return lambda train, test: within(shapes[train], shapes[test], radius, spherical)
        if spherical and self.buffer < 1:
            warnings.warn(
                f"On the sphere buffer is in metres, so buffer={self.buffer:g} does next to "
                "nothing. A degree of latitude is 111,195 metres.",
                stacklevel=4,
            )
        radius = self.buffer + grid_rounding(inputs["coords"], spherical)
        radius = float(padded(chord(radius) if spherical else radius, points))
        return lambda train, test: np.isfinite(
            tree_of(points[test]).query(points[train], distance_upper_bound=radius)[0]
        )

    def _folds(self, source: Source, inputs: UnitInputs, codes: Array | None) -> Array:
        random, parts = check_random_state(self.random_state), self.n_splits
        points = source.points(inputs)
        place_of_row, places = distinct_points(points)
        self._check_enough(len(places))
        if self.block_size is not None:
            blocks = self._squares(inputs["coords"], source.spherical, len(places), self.block_size)
        elif codes is None:
            return _regions(places, np.bincount(place_of_row), parts)[place_of_row]
        else:
            regions = _regions(places, np.bincount(place_of_row), min(3 * parts, len(places)))
            blocks = refine(regions, places, class_counts(place_of_row, codes), parts)[place_of_row]
        if codes is None:
            return _assign(np.bincount(blocks), parts, random)[blocks]
        return assign_by_class(class_counts(blocks, codes), parts, random)[blocks]

    def _squares(self, coords: Array, spherical: bool, places: int, size: float) -> Array:
        """Return the block in which each row lies."""
        rounding = grid_rounding(coords, False)
        coords = unbroken(coords) if spherical else coords
        offsets = coords - coords.min(axis=0) + rounding
        plane = offsets
        if spherical:  # Bands of latitude, each cut into cells as wide as they are high.
            plane = np.radians(offsets) * EARTH_RADIUS
            middles = (np.floor(plane[:, 1] / size) + 0.5) * size / EARTH_RADIUS
            plane[:, 0] *= np.abs(np.cos(np.radians(coords[:, 1].min()) + middles))
        blocks, cells = distinct_points(np.floor(plane / size + 1e-9))
        if spherical and size <= _MAX_DEGREES and len(cells) > 0.9 * places:
            in_degrees = distinct_points(np.floor(offsets / size + 1e-9))
            if len(in_degrees[1]) >= self.n_splits:
                blocks, cells = in_degrees
        cure = ", or smaller blocks, in the unit of the coordinates"
        self._check_enough(len(cells), f"blocks of block_size={size:g}", cure)
        if len(cells) > max(0.9 * places, 100):
            warnings.warn(
                f"With block_size={size:g} nearly every place has a block of its own, so the folds "
                "are shuffled ones. Give a larger size: in the unit of the coordinates, or in "
                "metres on the sphere.",
                stacklevel=5,
            )
        return blocks


def _warn_of_missing(splits: list[tuple[Array, Array]], codes: Array, classes: Array) -> None:
    counts = [
        np.bincount(codes[rows] + 1, minlength=len(classes) + 1) for s in splits for rows in s
    ]
    if len(missing := classes[np.min(counts, axis=0)[1:] == 0]):
        warnings.warn(
            f"Some folds lack the class {examples(missing)} among their test or training rows: it "
            "lies in too few blocks. Use fewer folds, smaller blocks or a smaller buffer.",
            stacklevel=4,
        )


def _regions(points: Array, counts: Array, parts: int) -> Array:
    """Cut the map across its widest direction, and each side again, into equal parts."""
    regions = np.zeros(len(points), dtype=np.intp)
    if parts == 1:
        return regions
    axis = np.argmax(points.std(axis=0))
    order = lexical_order([points[:, axis]], len(points))
    left, totals = parts // 2, np.cumsum(counts[order])
    cut = np.argmin(np.abs(totals - totals[-1] * left / parts)) + 1
    low, high = np.split(order, [np.clip(cut, left, len(points) - (parts - left))])
    regions[low] = _regions(points[low], counts[low], left)
    regions[high] = left + _regions(points[high], counts[high], parts - left)
    return regions


def _assign(counts: Array, parts: int, random: Any) -> Array:
    """Give each block to the emptiest fold: the larger blocks first, roughly."""
    folds, totals = np.empty(len(counts), dtype=np.intp), np.zeros(parts)
    for block in np.argsort(-counts * random.uniform(1, 2, len(counts))):
        folds[block] = np.argmin(totals)
        totals[folds[block]] += counts[block]
    return folds
