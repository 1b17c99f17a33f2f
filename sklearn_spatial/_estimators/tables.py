"""The tables of every model that has coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.lost_index import position_cautions
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.responses import Responsive
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.derived import scaled_caution
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._inference.variables import NoDerivative
from sklearn_spatial._types import Array

_ALPHA = """\
alpha : float, default=0.05
    The share of intervals that may miss."""
_PENALTY = (
    "The penalty (a finite C) draws coefficients and effects towards zero. Their intervals and "
    "p-values ignore that bias: for inference, fit with C=np.inf."
)


@dataclass(frozen=True)
class Terms:
    """The rows of a coefficient table: ``to_user @ theta``. The ``unbounded`` have no error."""

    labels: Any
    to_user: Array
    unbounded: Any = ()


class Tabulated(Responsive):
    """A model with tables.

    A subclass's ``_inference`` returns an object with ``theta``, its ``covariance``, the
    ``design``, ``facts()`` and ``cautions()``, which the other hooks are given.
    """

    _effects_title = "Average effects on the probability"

    def _method(self) -> str:
        """Return the summary's name for the way of fitting."""
        raise NotImplementedError

    def _terms(self, inference: Any) -> Terms:
        raise NotImplementedError

    def _outcome_facts(self) -> dict[str, str]:
        return {}

    def _cautions(self, inference: Any) -> list[str]:
        """Return the summary's cautions that were not worth a warning."""
        return []

    def _coef_table(self, inference: Any, alpha: float) -> pd.DataFrame:
        terms = self._terms(inference)
        errors = tables.standard_errors(terms.to_user, inference.covariance)
        errors[np.array(terms.unbounded, int)] = np.nan
        return tables.coefficient_table(
            terms.labels, terms.to_user @ inference.theta, errors, alpha
        )

    def _effects(self, inference: Any, alpha: float, discrete: Any = None) -> pd.DataFrame:
        batch, variables = self._trained()
        contrasts = variables.contrasts(discrete, [self._fit.training.period])
        return self._effects_at(inference, batch, contrasts, alpha)

    def _facts(self, inference: Any) -> dict[str, str]:
        facts = {"Method": self._method(), **self._outcome_facts(), **self._graph_facts()}
        if (formula := getattr(self._fit.training.encoder, "text", None)) is not None:
            facts = {"Formula": formula} | facts
        return facts | inference.facts()

    @documented(alpha=_ALPHA)
    def coef_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with standard errors, tests and intervals.

        Parameters
        ----------
        {alpha}

        Returns
        -------
        DataFrame
            Rows ``intercept``, the features, ``rho``, ``rho2`` and ``lambda`` (those that the
            model has); columns ``coef``, ``std_err``, ``z``, ``p_value``, ``ci_low`` and
            ``ci_high``. A multinomial model's are indexed by ``term``, ``class`` and, in a panel,
            ``period``, with ``""`` where a level does not apply; its base class has no rows. What
            varies over the map is given by its mean. What the data cannot give, such as an
            aliased feature's coefficient, has NaN in all but the first column.
        """
        return self._marked(self._coef_table(self._infer(alpha), alpha), alpha)

    @documented(alpha=_ALPHA)
    def effects(self, alpha: float = 0.05, *, discrete: Any = None) -> pd.DataFrame:
        """Return each variable's average effect on the target, or on the probabilities.

        The direct effect is that of a unit's own variable, the indirect effect that of the same
        change in all other units of its period. A number gets the derivative, through all its
        terms and Durbin columns. In a formula, a boolean, a string or a categorical gets the change
        from its first level. For a Pipeline, use `sklearn_spatial.inspection.effects`.

        Parameters
        ----------
        {alpha}
        discrete : list of names, optional
            Numeric columns, such as those of 0 and 1, to treat as levels.

        Returns
        -------
        DataFrame
            A row for each variable or level, and with many classes for each class; columns
            ``direct``, ``indirect`` and ``total``, each also with ``_se``, ``_p_value``,
            ``_ci_low`` and ``_ci_high``. Sample weights weigh the means.
        """
        inference = self._infer(alpha)
        table = self._effects(inference, alpha, discrete)
        self._warn_of_effects(inference, derived=True)
        return table

    @documented(alpha=_ALPHA)
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients and effects, with the fit's facts, tests and cautions.

        Parameters
        ----------
        {alpha}

        Returns
        -------
        str
            Text for a terminal, which a notebook shows as tables.
        """
        inference, training = self._infer(alpha), self._fit.training
        parts = {"Coefficients": self._coef_table(inference, alpha)}
        cautions = [*self._fit.troubles, *self._cautions(inference), *inference.cautions()]
        cautions += self._notes(inference) + (
            self._derived() or scaled_caution(training.own_features) * (training.encoder is None)
        )
        try:
            # The tests and intervals would make the table too wide for a terminal.
            parts[self._effects_title] = (
                self._effects(inference, alpha).iloc[:, :6].rename_axis(columns=None)
            )
        except NoDerivative as error:
            cautions.append(f"There is no table of effects. {error}")
        cautions += position_cautions(training)
        cautions += [_PENALTY] * bool(np.isfinite(self._fit.settings.get("C", np.inf)))
        if aliased := np.array(self._fit.training.feature_names)[inference.design.aliased].tolist():
            cautions.append(
                "Aliased features, constant or linear combinations of earlier ones, have a "
                f"coefficient of zero and no standard error: {', '.join(aliased)}."
            )
        facts = self._facts(inference) | {"Intervals": f"{100 * (1 - alpha):g}%"}
        return Summary.of(type(self).__name__, facts, parts, list(dict.fromkeys(cautions)))
