"""Average effects, and the changes in a scenario, with their intervals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from sklearn_spatial import inspection
from sklearn_spatial._inference.tables import critical_value
from sklearn_spatial._stored.format import public
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.plot import _common

_KINDS = {
    "direct": (_common.BLUE, "o"),
    "indirect": (_common.ORANGE, "s"),
    "total": (_common.GREY, "D"),
}


@public("sklearn_spatial.plot")
@dataclass(eq=False, repr=False)
class EffectsDisplay:
    """Each variable's direct, indirect and total effect, or a scenario's changes, with intervals.

    Use `from_estimator` or `from_scenario`. Effects are per unit of a variable. To show some
    variables, groups or classes only, give the constructor those rows.

    Parameters
    ----------
    effects : DataFrame
        Rows of a table of effects, or of a scenario.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        The axes and their figure.
    errorbars_ : dict
        The error bars of ``"direct"``, ``"indirect"`` and ``"total"``, or of ``"change"``.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.plot import EffectsDisplay
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> model = SpatialLagRegressor(sample.W).fit(sample.data, sample.target)
    >>> list(EffectsDisplay.from_estimator(model).errorbars_)
    ['direct', 'indirect', 'total']
    """

    effects: pd.DataFrame

    @_common.with_passages
    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the effects.

        Parameters
        ----------
        {ax}
        **style : dict
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        self
        """
        table, rows = self.effects, np.arange(len(self.effects))
        ax = _common.axes(ax, (6.4, 1.4 + 0.45 * len(rows)))
        ax.axvline(0, color="0.6", linewidth=0.8)
        for row in rows[::2]:
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        self.errorbars_, alpha = {}, table.attrs.get("alpha", 0.05)
        is_scenario = "change" in table
        kinds = {"change": _KINDS["direct"]} if is_scenario else _KINDS
        for offset, (kind, (colour, marker)) in enumerate(kinds.items(), -(len(kinds) // 2)):
            options = {"color": colour, "marker": marker, "markersize": 4, "linestyle": ""} | style
            half = (
                critical_value(alpha) * table["std_err" if is_scenario else f"{kind}_se"].to_numpy()
            )
            self.errorbars_[kind] = ax.errorbar(
                table[kind].to_numpy(), rows + 0.27 * offset, xerr=half, label=kind, **options
            )
        names = [": ".join(map(str, key)) if isinstance(key, tuple) else key for key in table.index]
        # A name with dollar signs is not a formula.
        ax.set_yticks(rows, list(map(str, names)), parse_math=False)
        what = "Mean change" if is_scenario else "Average effect"
        label = f"{what}, with {100 * (1 - alpha):g}% interval {table.columns.name or ''}"
        ax.set(ylim=(max(len(rows), 1) - 0.5, -0.5), xlabel=label.strip())
        if not is_scenario:
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    @_common.with_passages
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        *,
        discrete: Any = None,
        by: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a fitted model's effects.

        Parameters
        ----------
        estimator : estimator
            A fitted model with ``effects()``, or a pipeline or search that holds one.
        X : DataFrame or array of shape (n_samples, n_features), optional
            The training rows. With them, the effects are those of their variables, through a
            pipeline's steps. Without, they are those of the columns that the model saw.
        discrete, by : optional
            As in `sklearn_spatial.inspection.effects`.
        {alpha}
        {ax_style}

        Returns
        -------
        EffectsDisplay
        """
        model = Chain.of(estimator).model
        if not hasattr(model, "effects"):
            raise ValueError(
                f"{type(model).__name__} has no effects(). For a model without coefficients, use "
                "sklearn.inspection.PartialDependenceDisplay."
            )
        if X is None and by is None:
            return cls(model.effects(alpha, discrete=discrete)).plot(ax, **style)
        table = inspection.effects(estimator, X, discrete=discrete, by=by, alpha=alpha)
        if table.index.nlevels > 1:  # Rows of one variable are drawn side by side.
            table = table.reorder_levels(np.roll(np.arange(table.index.nlevels), 1))
            table = table.iloc[np.argsort(table.index.codes[0], kind="stable")]
        return cls(table).plot(ax, **style)

    @classmethod
    @_common.with_passages
    def from_scenario(
        cls,
        estimator: Any,
        before: Any,
        after: Any,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a scenario's mean change among the changed units, the others and all.

        Parameters
        ----------
        {scenario}
        {alpha}
        {ax_style}

        Returns
        -------
        EffectsDisplay
        """
        return cls(inspection.scenario(estimator, before, after, alpha=alpha)).plot(ax, **style)
