"""The neighbour graph and its islands."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from sklearn_spatial._data.places import Locations
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.plot import _common
from sklearn_spatial.weights._recipe import Recipe
from sklearn_spatial.weights._source import all_units

# More links than this cover the page several times over.
_MOST_LINKS = 400_000


@public("sklearn_spatial.plot")
@dataclass(eq=False, repr=False)
class GraphDisplay:
    """The links between neighbours, with the units that have none marked.

    Use `from_weights`.

    Parameters
    ----------
    points : ndarray of shape (n_units, 2)
        The locations.
    links : sparse array of shape (n_units, n_units)
        Row i holds the neighbours of the unit at ``points[i]``.
    geographic : bool, default=False
        Whether the points are longitude and latitude.

    Attributes
    ----------
    ax_, figure_, links_, units_, islands_ : matplotlib objects
        The axes, their figure, and the three lines that draw the graph.

    Examples
    --------
    >>> from sklearn_spatial.datasets import load_baltimore
    >>> from sklearn_spatial.plot import GraphDisplay
    >>> from sklearn_spatial.weights import KNNWeights
    >>> display = GraphDisplay.from_weights(KNNWeights(4, coords=load_baltimore().coords))
    >>> display.links.nnz
    844
    """

    points: Array
    links: Csr
    _: KW_ONLY
    geographic: bool = False

    @_common.with_passages
    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the graph. Of more than 400,000 linked pairs, a sample is drawn.

        Parameters
        ----------
        {ax}
        **style : dict
            Passed to matplotlib's ``plot`` for the links, such as ``color`` or ``linewidth``.

        Returns
        -------
        self
        """
        points, ax = _common.plane(self.points, self.geographic), _common.axes(ax)
        links, n = sparse.csr_array(self.links), len(points)
        pairs = sparse.triu(links + links.T, k=1, format="coo")
        ends, label = np.column_stack([pairs.row, pairs.col]), f"Linked pairs: {pairs.nnz:,}"
        if len(ends) > _MOST_LINKS:
            ends = ends[np.random.default_rng(0).choice(len(ends), _MOST_LINKS, replace=False)]
            label += f" ({_MOST_LINKS:,} drawn)"
        # A line broken by NaN is drawn many times faster than a collection of segments.
        path = np.concatenate([points[ends], np.full((len(ends), 1, 2), np.nan)], axis=1)
        size = np.sqrt(_common.marker_area(n))
        many = {"rasterized": n > 10_000}
        options = {"color": _common.BLUE, "linewidth": max(size / 8, 0.15), **many} | style
        (self.links_,) = ax.plot(*path.reshape(-1, 2).T, **options)

        is_island = np.diff(links.indptr) == 0
        dots = {"linestyle": "", "marker": "o", "markeredgewidth": 0, **many}
        (self.units_,) = ax.plot(*points[~is_island].T, ms=0.55 * size, color=_common.GREY, **dots)
        island_size = max(size, np.sqrt(_common.marker_area(30 * is_island.sum() + 1)), 1.5)
        (self.islands_,) = ax.plot(*points[is_island].T, ms=island_size, color=_common.RED, **dots)
        _common.frame_map(ax, points, self.geographic)
        legend = ax.legend(
            [self.links_, self.islands_],
            [label, f"Islands: {is_island.sum():,} of {n:,} units"],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            frameon=False,
            fontsize="small",
        )
        for handle in legend.get_lines():
            handle.set(linewidth=1.5, markersize=6)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    @_common.with_passages
    def from_weights(
        cls,
        W: Any,
        X: Any = None,
        *,
        coords: Any = None,
        metric: str = "euclidean",
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the graph that a fit on the rows of ``X`` would use.

        Parameters
        ----------
        W : graph or recipe
            Any weights that an estimator takes.
        X : DataFrame or array, optional
            The rows, as they would be given to ``fit``; by default all units of the table of
            locations.
        coords : names or table, optional
            The locations, in any form that a recipe takes; by default the recipe's own.
        {metric}
        {ax_style}

        Returns
        -------
        GraphDisplay
        """
        own = coords is None and isinstance(W, Recipe)
        if not own and coords is None and X is None:
            raise ValueError(_common.NO_LOCATIONS)
        places = None if own else Locations(coords, metric)
        if X is None:
            X = all_units(W if places is None else places)
        training = read_training_data(X, None, {"W": W, "coords": places}, standardize=False)
        points, geographic = _common.locations(training.sources, training.inputs)
        rows = np.argsort(training.order)
        links = training.graphs["W"][rows][:, rows]
        return cls(points[rows], links, geographic=geographic).plot(ax, **style)
