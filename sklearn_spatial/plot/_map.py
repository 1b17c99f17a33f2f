"""A value for each unit, on the map."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from sklearn_spatial._data.places import locate
from sklearn_spatial._estimators.parameters import one_of
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.plot import _common, _layers, _values

_KINDS = ("probability", "prediction", "residual", "lag", "change")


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
        The value at each. Where it is NaN the map is left blank.
    kind : {"probability", "prediction", "residual", "lag", "change"}, default="prediction"
        Sets the colours: from 0 to 1 for probabilities, and about zero for residuals and changes.
    label : str, optional
        The colour bar's label.
    geographic : bool, default=False
        Whether the points are longitude and latitude.
    interval : ndarray of shape (n_samples, 2), optional
        The ends of each value's interval. Its width is drawn as a second map.

    Attributes
    ----------
    ax_, figure_, collection_, colorbar_ : matplotlib objects
        The axes, their figure, the image, hexagons or points, and the colour bar.
    interval_ax_, interval_collection_, interval_colorbar_ : matplotlib objects
        The same for the second map, if there is one.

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
    interval: Array | None = None

    @_common.with_passages
    def plot(self, ax: Any = None, *, cells: int | None = None, **style: Any) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw, or a pair of axes for a map with an interval; by default a new figure.
        cells : int, optional
            Draw the means in hexagons, this many across the map; 0 draws every point. By
            default, a regular grid is an image, and over 10,000 other points are hexagons.
        **style : dict
            Passed to matplotlib's ``imshow``, ``hexbin`` or ``scatter``, such as ``cmap`` or
            ``vmax``. The interval's map keeps its own colours.

        Returns
        -------
        self
        """
        _check_kind(self.kind)
        values, label = np.asarray(self.values, float), self.label or self.kind.capitalize()
        if np.isnan(values).all():
            raise ValueError("Every value is missing, so there is nothing to draw.")
        if self.interval is not None:
            if np.shape(self.interval) != (len(values), 2):
                raise ValueError(
                    f"interval must hold two ends for each of {len(values):,} rows. Got "
                    f"{np.shape(self.interval)}."
                )
            if np.size(pair := _common.axes(ax, (11, 4.4), 2)) != 2:
                raise ValueError("A map with an interval needs two axes: pass ax=(left, right).")
            ax, self.interval_ax_ = np.ravel(pair)
            widths = np.where(np.isnan(values), np.nan, np.ptp(self.interval, axis=1))
            own = {k: v for k, v in style.items() if k not in ("cmap", "norm", "vmin", "vmax")}
            self.interval_collection_, self.interval_colorbar_ = self._draw(
                self.interval_ax_, widths, "width", "Width of the interval", cells, own
            )
        self.ax_ = _common.axes(ax)
        self.figure_ = self.ax_.figure
        drawn = self._draw(self.ax_, values, self.kind, label, cells, style)
        self.collection_, self.colorbar_ = drawn
        return self

    def _draw(
        self, ax: Any, values: Array, kind: str, label: str, cells: Any, style: dict[str, Any]
    ) -> tuple[Any, Any]:
        """Draw one map, and return it with its colour bar."""
        points, n = _common.plane(self.points), len(values)
        _common.frame_map(ax, points, self.geographic)
        options = {
            "cmap": _layers.COLOURS.get(kind, "viridis"),
            "rasterized": n > _layers.MAX_POINTS,
        }
        drawn = _layers.image(ax, points, values, options | style) if cells is None else None
        if drawn is None and (cells or (cells is None and n > _layers.MAX_POINTS)):
            across = cells or int(np.clip(np.sqrt(n) / 3, 70, 120))
            drawn = _layers.hexagons(ax, points, values, across, options | style)
            label += ", mean by cell"
        elif drawn is None:
            drawn = _layers.markers(ax, points, values, options | style)
        if kind in _layers.SIGNED:  # Zero is white, and must still show as a unit.
            ax.set_facecolor("0.8")
        shown = np.ma.masked_invalid(drawn.get_array()).compressed()
        if "norm" not in style:
            low, high = _layers.colour_range(shown, kind)
            drawn.set_clim(style.get("vmin", low), style.get("vmax", high))
        below, above = bool(shown.min() < drawn.norm.vmin), bool(shown.max() > drawn.norm.vmax)
        extend = ("neither", "min", "max", "both")[below + 2 * above]
        bar = ax.inset_axes((1.03, 0, 0.035, 1))
        return drawn, ax.figure.colorbar(drawn, cax=bar, label=label, extend=extend)

    @classmethod
    @_common.with_passages
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        kind: str = "prediction",
        uncertainty: bool = False,
        level: float = 0.95,
        max_distance: float | None = None,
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
        uncertainty : bool, default=False
            Whether to draw a second map, of the width of ``predict_interval``: that of the
            probability, or of a regressor's expected value. ``ax`` is then a pair of axes.
        level : float, default=0.95
            The interval's coverage.
        max_distance : float, optional
            Rows farther than this from every training unit are left blank. It is in the unit
            of the model's coordinates, or in metres on the sphere.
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
        if uncertainty:
            display.interval = _values.interval(estimator, X, kind, level, pos_label)
        if max_distance is not None:
            is_far = _values.beyond(estimator, X, max_distance)
            display.values = np.where(is_far, np.nan, values)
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
        interval: Any = None,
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
            A Series is matched to the locations by its index, an array by position. Where a
            value is NaN the map is left blank.
        kind : {"prediction", "probability", "residual", "lag", "change"}, default="prediction"
            Sets the colours.
        label : str, optional
            The colour bar's label.
        interval : array of shape (n_samples, 2), optional
            The ends of each value's interval, in the order of ``values``, for a second map.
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
        display.interval = None if interval is None else np.asarray(interval, float)
        return display.plot(ax, **style)
