"""A model's field on the map, and its smooth terms with their bands."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_spatial._inference.tables import critical_value
from sklearn_spatial._models.likelihood.term_reports import smooth_curve, term_values
from sklearn_spatial._models.likelihood.terms import FIELD
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array
from sklearn_spatial.inspection._terms import results_and_rows
from sklearn_spatial.plot import _common
from sklearn_spatial.plot._map import MapDisplay


@public("sklearn_spatial.plot")
@dataclass(eq=False, repr=False)
class TermDisplay:
    """One term of a likelihood: a map of its field, or a smooth term's curve with its band.

    Use `from_estimator`.

    Parameters
    ----------
    at : ndarray of shape (n_samples,) or (n_samples, 2)
        The variable's values, or for a field the locations.
    values, errors : ndarray of shape (n_samples,)
        The term at each, and its standard error.
    label : str, default="field"
        The variable's name, or the colour bar's label.
    geographic : bool, default=False
        Whether the locations are longitude and latitude.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The axes and their figure.
    line_, band_ : matplotlib objects
        A smooth term's curve and band.
    collection_, colorbar_ : matplotlib objects
        A field's map and colour bar.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitML
    >>> from sklearn_spatial.datasets import load_lucas_county
    >>> from sklearn_spatial.plot import TermDisplay
    >>> sales = load_lucas_county().frame.iloc[::20]
    >>> X, y = sales[["age"]], sales["garage"] == "attached"
    >>> model = SpatialLogitML(smooth=True).fit(X, y)
    >>> TermDisplay.from_estimator(model, X, "age").ax_.get_xlabel()
    'age'
    """

    at: Array
    values: Array
    errors: Array
    _: KW_ONLY
    label: str = FIELD
    geographic: bool = False

    @_common.with_passages
    def plot(self, ax: Any = None, *, alpha: float = 0.05, **style: Any) -> Self:
        """Draw the term.

        Parameters
        ----------
        {ax}
        {alpha}
        **style : dict
            Passed to matplotlib's ``plot`` for a curve, and to `MapDisplay.plot` for a field.

        Returns
        -------
        self
        """
        if np.ndim(self.at) == 2:
            options: dict[str, Any] = {"label": self.label, "geographic": self.geographic}
            drawn = MapDisplay(self.at, self.values, kind="residual", **options).plot(ax, **style)
            self.collection_, self.colorbar_, ax = drawn.collection_, drawn.colorbar_, drawn.ax_
        else:
            at, first = np.unique(self.at, return_index=True)
            values, half = self.values[first], critical_value(alpha) * self.errors[first]
            ax, name = _common.axes(ax, (5.0, 3.6)), _common.literal(self.label)
            ax.axhline(0, color="0.6", linewidth=0.8)
            (self.line_,) = ax.plot(at, values, **({"color": _common.BLUE} | style))
            band = {"color": self.line_.get_color(), "alpha": 0.2, "linewidth": 0}
            self.band_ = ax.fill_between(at, values - half, values + half, **band)
            # The ticks along the axis show where the rows are.
            ticks = np.quantile(self.at, np.linspace(0, 1, 101))
            rug = {"color": _common.GREY, "alpha": 0.5, "transform": ax.get_xaxis_transform()}
            ax.plot(ticks, np.zeros(len(ticks)), "|", **rug)
            ax.set(xlabel=name, ylabel=f"Latent outcome, with its {100 * (1 - alpha):g}% band")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    @_common.with_passages
    def from_estimator(
        cls, estimator: Any, X: Any, term: str = FIELD, *, ax: Any = None, **style: Any
    ) -> Self:
        """Draw one term of a fitted model, at the rows of ``X``.

        Parameters
        ----------
        estimator : estimator
            A fitted model with a field or smooth terms, or a pipeline or search that holds one.
        X : DataFrame or array of shape (n_samples, n_features)
            Training units, or new places such as a grid.
        term : str, default="field"
            ``"field"``, or a smooth variable, as ``"depth"`` or ``"s(depth)"``. Its curve is the
            variable's whole effect, the linear term and the spline, less its training mean.
        {ax_style}

        Returns
        -------
        TermDisplay
        """
        results, rows = results_and_rows(estimator, X)
        added, query = results.added, results.matcher.read(rows, repeats=True)
        if term == FIELD and added.mesh is not None:
            spherical = results.training.sources[FIELD].spherical
            at = _common.plane(query.inputs[FIELD]["coords"], spherical)
            _, values, errors = term_values(results, rows)[0]
            return cls(at, values, errors, label="Field", geographic=spherical).plot(ax, **style)
        name = term if term in added.splines else f"s({term})"
        if name not in added.splines:
            known = [FIELD] * (added.mesh is not None) + list(added.splines)
            raise ValueError(f"term must be one of {known}; got {term!r}.")
        variable, feature = name[2:-1], query.features[:, added.splines[name].feature]
        at = feature
        # Behind a scaler, the curve is drawn against the variable in the units of X.
        if isinstance(X, pd.DataFrame) and (given := variable.rpartition("__")[2]) in X:
            steps = np.diff(feature[np.argsort(X[given].to_numpy(), kind="stable")])
            if (steps >= 0).all() or (steps <= 0).all():
                at, variable = X[given].to_numpy(float), given
        return cls(at, *smooth_curve(results, name, feature), label=variable).plot(ax, **style)
