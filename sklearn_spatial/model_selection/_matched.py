"""Folds whose distances are those of the map to be made."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from scipy.cluster.hierarchy import fcluster, ward
from scipy.stats import ks_2samp, wasserstein_distance
from sklearn.utils import check_random_state

from sklearn_spatial._data.places import read_places
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._graph.neighbours import addresses, distinct_points, tree_of
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.model_selection._base import PASSAGES, MapSplitter
from sklearn_spatial.weights._source import Source, UnitInputs

# Ward's method needs quadratic memory, so more places are first aggregated in small cells.
_MOST_CELLS = 3_000
# The number of distances sampled from a distribution.
_SAMPLE = 5_000


@public("sklearn_spatial.model_selection")
@documented(**PASSAGES)
class DistanceMatchedKFold(MapSplitter):
    """K folds whose test rows lie as far from the training rows as the places to be mapped do.

    For a map made from a clustered sample, shuffled folds are optimistic and blocks may be
    pessimistic. After Linnenbrink and others, "kNNDM CV", the rows are clustered at many scales,
    and the clusters are assigned to folds. The folds are kept whose distances to the nearest
    training row best match those of ``target``, in Wasserstein distance. A sample that is not
    clustered gets shuffled folds.

    Rows at one address share a fold, and the folds do not depend on the order of the rows. They
    may differ in size, so score the pooled result of ``cross_val_predict``.

    Parameters
    ----------
    {coords}
    target : table or geometry
        The places to be mapped, as a DataFrame, GeoSeries or array. A frame may hold other
        columns too. Each point of a MultiPoint counts, and fewer than 30 polygons or lines stand
        for all of their area or length.
    n_splits : int, default=5
        Number of folds.
    {metric}
    random_state : int, RandomState or None, default=0
        Seeds the shuffled folds, and the sample of distances.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_spatial.model_selection import DistanceMatchedKFold
    >>> X = np.array([[10 * village + house / 10, 0] for village in range(3) for house in range(3)])
    >>> grid = np.column_stack([np.arange(-25, 45), np.zeros(70)])
    >>> folds = DistanceMatchedKFold([0, 1], target=grid, n_splits=3)
    >>> [test.tolist() for train, test in folds.split(X)]
    [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    """

    def __init__(
        self,
        coords: Any = None,
        *,
        target: Any,
        n_splits: int = 5,
        metric: str = "euclidean",
        random_state: Any = 0,
    ) -> None:
        super().__init__(n_splits, coords, metric, random_state)
        self.target = target

    def _splits(self, source: Source, inputs: UnitInputs, y: Any) -> list[tuple[Array, Array]]:
        place_of_row, places = distinct_points(source.points(inputs))
        target = source.points({"coords": read_places(source, _as_points(self.target), "target")})
        self._check_enough(len(places))
        return self._from_folds(
            self._folds(places, np.bincount(place_of_row), target)[place_of_row]
        )

    def _folds(self, places: Array, counts: Array, target: Array) -> Array:
        random, parts, tree = check_random_state(self.random_state), self.n_splits, tree_of(places)
        shuffled = random.permutation(len(places)) % parts
        target = target[addresses(target)[0]][random.permutation(len(target))[:_SAMPLE]]
        tested = random.permutation(np.repeat(np.arange(len(places)), counts))[:_SAMPLE]
        wanted = tree.query(target)[0]
        spacing = tree.query(places[np.unique(tested)], [2])[0][:, 0]
        if ks_2samp(spacing, wanted, alternative="greater", method="asymp").pvalue >= 0.05:
            return shuffled

        centred = places - places.mean(axis=0)
        axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        along = centred @ (axis * np.sign(axis[np.abs(axis).argmax()]))
        best, achieved = shuffled, _distances_across_folds(places, shuffled, tested)
        smallest = wasserstein_distance(achieved, wanted)
        for clusters in _clusterings(centred, parts, float(np.median(spacing))):
            folds = _merge(clusters, counts, along, parts)
            sizes = np.bincount(folds, counts, parts) / counts.sum()
            if sizes.min() > 0 and sizes.max() <= max(0.5, 1.5 / parts):
                distances = _distances_across_folds(places, folds, tested)
                if (mismatch := wasserstein_distance(distances, wanted)) < smallest:
                    best, achieved, smallest = folds, distances, mismatch
        if achieved.mean() < wanted.mean() / 2:
            warnings.warn(
                "The places of target lie over twice as far from the rows as test rows do from "
                "training rows in the best folds, so the scores will be optimistic. Check that "
                "target has the rows' units and order of axes; if so, map a smaller area.",
                stacklevel=4,
            )
        return best


def _as_points(target: Any) -> Any:
    """Replace geometries that their centroids do not represent by the points that do."""
    target = fetch(target)
    shapes: Any = [target] if isinstance(target, shapely.Geometry) else target
    shapes = getattr(shapes, "geometry", shapes)
    if np.ndim(shapes) != 1 or not all(isinstance(each, shapely.Geometry) for each in shapes):
        return target
    parts = shapely.get_parts(np.array(shapes, dtype=object))
    parts = parts[~shapely.is_empty(parts)]
    dimensions = shapely.get_dimensions(parts)
    if not len(parts) or (len(shapes) >= 30 and dimensions.any()):
        return target
    parts = parts[dimensions == dimensions.max()]
    if dimensions.max() == 2:
        step, inside = np.sqrt(shapely.area(parts).sum() / _SAMPLE), []
        for part in parts:
            west, south, east, north = part.bounds
            x, y = np.mgrid[west + step / 2 : east : step, south + step / 2 : north : step]
            inside.append(np.stack([x, y], axis=-1)[shapely.contains_xy(part, x, y)])
        coords = np.concatenate(inside)
    elif dimensions.max() == 1:
        line, along = shapely.multilinestrings(parts), (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        coords = shapely.get_coordinates(
            shapely.line_interpolate_point(line, along, normalized=True)
        )
    else:
        coords = shapely.get_coordinates(parts)
    points = shapely.points(coords)
    return type(shapes)(points, crs=shapes.crs) if hasattr(shapes, "crs") else points


def _clusterings(places: Array, parts: int, size: float) -> Iterator[Array]:
    """Yield each place's cluster, for ever fewer and larger clusters, from cells of ``size``."""
    cells = np.arange(len(places))
    while cells.max() >= max(_MOST_CELLS, 4 * parts):
        cells, size = distinct_points(np.floor(places / size))[0], size * 2**0.5
        if cells.max() < len(places) / 2:
            yield cells
    centres = np.column_stack([np.bincount(cells, axis) for axis in places.T])
    tree = ward(centres / np.bincount(cells)[:, None])
    tries = 100 if len(places) <= 20_000 else 25
    for count in np.unique(np.geomspace(parts, len(centres), tries).round())[::-1]:
        yield np.unique(fcluster(tree, count, "maxclust"), return_inverse=True)[1][cells]


def _merge(clusters: Array, counts: Array, along: Array, parts: int) -> Array:
    """Assign clusters in turn along the map's long axis. One that fills a fold has it alone."""
    sizes = np.bincount(clusters, counts)
    order = np.argsort(np.bincount(clusters, along * counts) / sizes, kind="stable")
    large = sizes[order] >= counts.sum() / parts
    folds = np.empty(len(sizes), dtype=np.intp)
    folds[order[large]] = np.arange(large.sum())
    folds[order[~large]] = large.sum() + np.arange((~large).sum()) % max(parts - large.sum(), 1)
    return folds[clusters]


def _distances_across_folds(places: Array, folds: Array, tested: Array) -> Array:
    """Return the distance from some places to the nearest in another fold."""
    distances = np.empty(len(tested))
    for fold in np.unique(folds[tested]):
        own = folds[tested] == fold
        distances[own] = tree_of(places[folds != fold]).query(places[tested[own]])[0]
    return distances
