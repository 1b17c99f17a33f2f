"""A value for each unit, on the map."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from sklearn_spatial._data.places import locate
from sklearn_spatial._estimators.parameters import one_of
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.plot import _common, _values

_KINDS = ("probability", "prediction", "residual", "lag", "change")
_SIGNED = ("residual", "change")
# Beyond this many, points hide each other, and what shows depends on their order.
_MOST_POINTS = 10_000


def _check_kind(kind: str) -> None:
    allowed, options = one_of(*_KINDS)
    if not allowed(kind):
        raise ValueError(f"kind must be {options}. Got {kind!r}.")


@public("sklearn_spatial.plot")
@dataclass(eq=False, repr=False)
class MapDisplay:
    """A map of probabilities, predictions, residuals, the local lag, effects or a scenario.

    Use `from_estimator`, `from_effects`, `from_scenario`, or `from_predictions` for values such
    as held-out probabilities.

    Parameters
    ----------
    points : ndarray of shape (n_samples, 2)
        The locations.
    values : ndarray of shape (n_samples,)
        The value at each.
    kind : {"probability", "prediction", "residual", "lag", "change"}, default="prediction"
        Sets the colours: from 0 to 1 for probabilities, and about zero for residuals and changes.
    label : str, optional
        The colour bar's label.
    geographic : bool, default=False
        Whether the points are longitude and latitude.

    Attributes
    ----------
    ax_, figure_, collection_, colorbar_ : matplotlib objects
        The axes, their figure, the points or hexagons, and the colour bar.

    Examples
    --------
    >>> from sklearn_spatial import LocalLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.plot import MapDisplay
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> model = LocalLagRegressor(sample.W, sample.coords).fit(sample.data, sample.target)
    >>> MapDisplay.from_estimator(model, sample.data, kind="lag").values.shape
    (300,)
    """

    points: Array
    values: Array
    _: KW_ONLY
    kind: str = "prediction"
    label: str | None = None
    geographic: bool = False

    @_common.with_passages
    def plot(self, ax: Any = None, *, cells: int | None = None, **style: Any) -> Self:
        """Draw the map.

        Parameters
        ----------
        {ax}
        cells : int, optional
            Draw the means in hexagons, this many across the map; 0 draws every point. By
            default, hexagons are used beyond 10,000 points.
        **style : dict
            Passed to matplotlib's ``scatter`` or ``hexbin``, such as ``cmap`` or ``vmax``.

        Returns
        -------
        self
        """
        _check_kind(self.kind)
        points, ax = _common.plane(self.points), _common.axes(ax)
        stretch, n = _common.frame_map(ax, points, self.geographic), len(points)
        if cells is None:
            cells = 0 if n <= _MOST_POINTS else int(np.clip(np.sqrt(n) / 3, 70, 120))
        colours = "RdBu_r" if self.kind in _SIGNED else "viridis"
        options = {"cmap": colours, "rasterized": n > _MOST_POINTS}
        if cells:
            # Regular hexagons need a grid with the map's proportions.
            sides = np.ptp(points, axis=0) * [1, stretch]
            width = sides.max() / cells or 1.0
            grid = np.ceil(np.maximum(sides / [width, np.sqrt(3) * width], 1)).astype(int)
            low, span = points.min(axis=0), grid * [width, np.sqrt(3) * width / stretch]
            extent = np.column_stack([low, low + span]).ravel()
            options |= {"gridsize": tuple(grid), "extent": extent, "mincnt": 1, "linewidths": 0.2}
            drawn = ax.hexbin(*points.T, C=self.values, **(options | style))
        else:
            options |= {"s": _common.marker_area(n), "linewidths": 0}
            drawn = ax.scatter(*points.T, c=self.values, **(options | style))
        if self.kind in _SIGNED:
            # Zero is white, and must still show as a unit.
            ax.set_facecolor("0.8")
        if "norm" not in style:
            low, high = self._colour_range(np.ma.compressed(drawn.get_array()))
            drawn.set_clim(style.get("vmin", low), style.get("vmax", high))

        shown = drawn.get_array()
        below, above = bool(shown.min() < drawn.norm.vmin), bool(shown.max() > drawn.norm.vmax)
        label = (self.label or self.kind.capitalize()) + ", mean by cell" * bool(cells)
        self.colorbar_ = ax.figure.colorbar(
            drawn,
            cax=ax.inset_axes((1.03, 0, 0.035, 1)),
            label=label,
            extend=("neither", "min", "max", "both")[below + 2 * above],
        )
        self.ax_, self.figure_, self.collection_ = ax, ax.figure, drawn
        return self

    def _colour_range(self, shown: Array) -> tuple[float, float]:
        """Return limits that a few extreme values cannot stretch."""
        if self.kind == "probability":
            return 0.0, 1.0
        if self.kind in _SIGNED:
            sizes = np.abs(shown)
            if self.kind == "change":  # Most of the map may be unaffected by a scenario.
                sizes = sizes[sizes >= 0.01 * sizes.max()]
            limit = float(np.quantile(sizes, 0.99)) or 1.0
            return -limit, limit
        low, high = np.quantile(shown, [0.005, 0.995])
        # A nearly constant map gets a wider range, so that it looks constant.
        smallest = 0.1 if self.kind == "lag" else 1e-4 * abs(high)
        pad = max(smallest - (high - low), 0) / 2
        return low - pad, high + pad

    @classmethod
    @_common.with_passages
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        kind: str = "prediction",
        coords: Any = None,
        metric: str = "euclidean",
        pos_label: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Map what a fitted model gives for the rows of ``X``.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline or search that holds one.
        X : DataFrame or array of shape (n_samples, n_features)
            Training units, held-out units or new places.
        y : array-like of shape (n_samples,), optional
            The target, for residuals.
        kind : {"prediction", "probability", "residual", "lag"}, default="prediction"
            A classifier's prediction is its probability, and its residual is the outcome
            less that. ``"lag"`` needs a model with a local lag.
        {where}
        {ax_style}

        Returns
        -------
        MapDisplay
        """
        _check_kind(kind)
        points, geographic = _values.places(estimator, X, coords, metric)
        values, kind, label = _values.predicted(estimator, X, y, kind, pos_label)
        display = cls(points, values, kind=kind, label=label, geographic=geographic)
        return display.plot(ax, **style)

    @classmethod
    @_common.with_passages
    def from_effects(
        cls,
        estimator: Any,
        X: Any,
        feature: str,
        *,
        kind: str = "total",
        discrete: Any = None,
        coords: Any = None,
        metric: str = "euclidean",
        pos_label: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Map a variable's effect on each unit.

        Parameters
        ----------
        estimator : estimator
            A fitted model with coefficients, or a pipeline or search that holds one.
        X : DataFrame or array of shape (n_samples, n_features)
            The training rows.
        feature : str
            A row of the table of effects, such as ``"age"`` or ``"wall[wood]"``.
        kind : {"total", "direct", "indirect"}, default="total"
            Which effect.
        discrete : list of names, optional
            Numeric columns to treat as levels.
        {where}
        {ax_style}

        Returns
        -------
        MapDisplay
        """
        points, geographic = _values.places(estimator, X, coords, metric)
        values, label = _values.effect(estimator, X, feature, kind, discrete, pos_label)
        # Effects of one sign are told apart better by colours that need not limit zero.
        colours = "change" if values.min() <= 0 <= values.max() else "prediction"
        return cls(points, values, kind=colours, label=label, geographic=geographic).plot(
            ax, **style
        )

    @classmethod
    @_common.with_passages
    def from_scenario(
        cls,
        estimator: Any,
        before: Any,
        after: Any,
        *,
        coords: Any = None,
        metric: str = "euclidean",
        pos_label: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Map each unit's change in a scenario.

        Parameters
        ----------
        {scenario}
        {where}
        {ax_style}

        Returns
        -------
        MapDisplay
        """
        points, geographic = _values.places(estimator, before, coords, metric)
        values, label = _values.change(estimator, before, after, pos_label)
        return cls(points, values, kind="change", label=label, geographic=geographic).plot(
            ax, **style
        )

    @classmethod
    @_common.with_passages
    def from_predictions(
        cls,
        coords: Any,
        values: Any,
        *,
        kind: str = "prediction",
        label: str | None = None,
        metric: str = "euclidean",
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Map given values.

        Parameters
        ----------
        coords : DataFrame, GeoSeries or array of shape (n_samples, 2)
            The locations.
        values : Series or array of shape (n_samples,)
            A Series is matched to the locations by its index, an array by position.
        kind : {"prediction", "probability", "residual", "lag", "change"}, default="prediction"
            Sets the colours.
        label : str, optional
            The colour bar's label.
        {metric}
        {ax_style}

        Returns
        -------
        MapDisplay
        """
        column = _values.column(values, len(values), "values").astype(float)
        rows = Rows(values.to_frame() if hasattr(values, "to_frame") else column[:, None])
        source, facts = locate(rows, coords, metric)
        display = cls(facts["coords"], column, kind=kind, label=label, geographic=source.spherical)
        return display.plot(ax, **style)
