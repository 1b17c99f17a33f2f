"""Models' differences from the best, with their intervals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from sklearn_spatial._stored.format import public
from sklearn_spatial.plot import _common


@public("sklearn_spatial.plot")
@dataclass(eq=False, repr=False)
class ComparisonDisplay:
    """Each model's difference from the best score, with a 95% interval.

    Parameters
    ----------
    comparison : DataFrame
        The table of ``model_selection.compare_models``, or some of its rows.

    Attributes
    ----------
    ax_, figure_, errorbar_ : matplotlib objects
        The axes, their figure, and the error bars.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitLGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> from sklearn_spatial.model_selection import compare_models
    >>> from sklearn_spatial.plot import ComparisonDisplay
    >>> sample = make_spatial_classification(400, rho=0.4, random_state=0)
    >>> models = {"plain": SpatialLogitLGMM(), "spatial": SpatialLogitLGMM(sample.W)}
    >>> table = compare_models(models, sample.data, sample.target, coords=sample.coords)
    >>> len(ComparisonDisplay(table).plot().ax_.get_yticks())
    2
    """

    comparison: pd.DataFrame

    @_common.with_passages
    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the models, the best at the top.

        Parameters
        ----------
        {ax}
        **style : dict
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        self
        """
        table = self.comparison.sort_values("difference", ascending=False)
        rows, freedom = np.arange(len(table)), self.comparison.attrs.get("degrees_of_freedom", 6)
        ax = _common.axes(ax, (6.4, 1.0 + 0.35 * len(rows)))
        ax.axvline(0, color="0.6", linewidth=0.8)
        self.errorbar_ = ax.errorbar(
            table["difference"].to_numpy(),
            rows,
            xerr=special.stdtrit(freedom, 0.975) * table["std_err"].to_numpy(),
            **{"color": _common.BLUE, "marker": "o", "linestyle": ""} | style,
        )
        names = [f"{name}{' (failed)' * bool(np.isnan(s))}" for name, s in table["score"].items()]
        ax.set_yticks(rows, names, parse_math=False)
        ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Score less the best, with 95% interval")
        self.ax_, self.figure_ = ax, ax.figure
        return self
