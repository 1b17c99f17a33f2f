"""The likelihood's results for counts and successes, and the checks of such a target."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.results import Terms
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.separation import separating_features
from sklearn_spatial._models.likelihood.families.base import Size
from sklearn_spatial._models.likelihood.families.binomial import Binomial
from sklearn_spatial._models.likelihood.families.count import Count
from sklearn_spatial._models.likelihood.families.negative_binomial import NegativeBinomial
from sklearn_spatial._models.likelihood.families.poisson import Poisson
from sklearn_spatial._models.likelihood.fit import fit_by_likelihood
from sklearn_spatial._models.likelihood.latent_results import size_in
from sklearn_spatial._models.likelihood.maximum import fit_likelihood
from sklearn_spatial._models.likelihood.results import LikelihoodResults
from sklearn_spatial._rows.columns import read_columns
from sklearn_spatial._rows.table import Rows, count_rows, examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

FAMILIES = {family.name: family for family in (Poisson, NegativeBinomial, Binomial)}
# Beyond this, the log-likelihood has too few digits left for the search.
_MAX_COUNT = 1e10
# Overdispersion is reported from this ratio of variances, if its normal statistic is this large;
# or if the negative binomial's AIC is lower by this much.
_DISPERSION, _DISPERSION_Z, _CLEARLY = 1.2, 4.0, 8.0


def fit_counts(fitting: Fitting) -> LikelihoodResults:
    results = fit_by_likelihood(fitting, CountResults)
    assert isinstance(results, CountResults)
    if text := results.overdispersion_warning():
        fitting.warn(text)
    return results


def _checked_counts(training: TrainingData, settings: dict[str, Any]) -> Array:
    """Return the counts, as whole numbers. They are NaN where there is no outcome."""
    y, size, is_binomial = training.y, size_in(training.columns), settings["family"] == "binomial"

    def refuse(invalid: Array, fault: str, cure: str) -> None:
        if invalid.any():
            units = np.flatnonzero(invalid)[np.argsort(training.order[invalid])]
            rows = training.order[units]
            labels = rows if training.index is None else training.index[rows]
            raise ValueError(
                f"y {fault} in {count_rows(len(rows))} ({examples(labels)}), the first of which "
                f"has {y[units[0]]:.10g}. {cure}"
            )

    refuse(y < 0, "is negative", 'If that marks a gap, make it NaN and pass unlabelled="keep".')
    given = "successes, and trials=" if is_binomial else "count, and exposure="
    cure = f"For a share or a rate, give the {given} the column of X that it was divided by."
    # A count that was computed, as a rate times an exposure, may be off by rounding.
    is_fraction = np.abs(y - y.round()) > 1e-6 + 2e-7 * y
    refuse(is_fraction, "is no whole number", f"{cure} For a quantity, use SpatialTobitML.")
    refuse(y > _MAX_COUNT, f"is over {_MAX_COUNT:,.0f}", "Use SpatialLagRegressor on its log.")
    y = y.round()
    if is_binomial and size is None:
        refuse(y > 1, "is over 1", "Name the column of X that holds the trials, in trials=.")
    elif is_binomial:
        refuse(y > size, "has more successes than trials", "Check the column that trials names.")
    elif size is not None:
        refuse((size == 0) & (y > 0), "has a count with an exposure of zero", "Correct either.")
    return y if size is None else np.where(size == 0, np.nan, y)


@record("count_likelihood_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountResults(LikelihoodResults[Count]):
    """A regression for a count with an exposure, or for successes out of trials."""

    @classmethod
    def checked_target(cls, fitting: Fitting) -> TrainingData:
        training = replace(fitting.training, y=_checked_counts(fitting.training, fitting.settings))
        if not training.labelled.any():
            raise ValueError("No row has both a count and any trials or exposure.")
        at_end = _at_ends(training, fitting.settings)[training.labelled]
        if not at_end.all(axis=0).any():
            return training
        fault = "zero" if at_end[:, 0].all() else "equal to its trials"
        raise ValueError(
            f"y is {fault} in every row that has an outcome (n_samples={len(at_end)}), so no rate "
            "has a finite estimate. Check y, or fit a larger sample."
        )

    @classmethod
    def family_of(cls, training: TrainingData, settings: dict[str, Any]) -> Count:
        size, known = size_in(training.columns), training.labelled
        # The lag acts on z less the overall rate. Otherwise an island, whose lag is zero, would
        # have neighbours with a rate of one, in whatever unit the exposure has.
        is_centred = "W" in training.linked and settings["fit_intercept"]
        counts = training.y[known], None if size is None else size[known]
        return FAMILIES[settings["family"]].of(*counts, bool(training.linked), is_centred)

    @classmethod
    def separation_warning(cls, training: TrainingData, settings: dict[str, Any]) -> str:
        marked = np.zeros(training.features.shape[1], bool)
        for at_end in _at_ends(training, settings).T:
            if at_end.any():
                y, codes = np.where(training.labelled, at_end, -1), training.period_codes
                marked |= separating_features(
                    training.features, y, codes, settings["fit_intercept"]
                )
        what = (
            "no success, or no failure" if settings["family"] == "binomial" else "a count of zero"
        )
        return (
            f"The fit did not converge: some features mark only rows with {what}, so their "
            "coefficients have no finite value and their errors mean nothing. Drop or merge those "
            "features, or penalise them with C=1. The features are "
            f"{examples(np.array(training.feature_names)[marked].tolist(), 12)}."
        )

    def attributes(self) -> dict[str, Any]:
        own = zip(self.family.labels, self.family.reported(self.parameters), strict=True)
        found = super().attributes() | {"scale_": 0.0} | {f"{k}_": float(v) for k, v in own}
        return found | {"intercept_": self.intercept + self.family.baseline * (1 - found["rho_"])}

    @property
    def terms(self) -> Terms:
        """The table's rows. Its intercepts are those of z itself: they add ``(1 - ρ) baseline``."""
        terms, rows = super().terms, np.arange(self.design.n_intercepts)
        if not self.family.baseline:
            return terms
        jacobian, lags = (
            terms.to_user.copy(),
            len(self.design.to_user) + rows * self.has_period_lags,
        )
        jacobian[rows] -= self.family.baseline * jacobian[lags]
        return replace(terms, to_user=jacobian)

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, family = super().coefficient_table(alpha), self.family
        if family.baseline:
            values = np.atleast_1d(self.attributes()["intercept_"])
            rows = slice(len(values))
            errors = tables.standard_errors(self.terms.to_user[rows], self.covariance)
            table.iloc[rows] = tables.coefficient_table(table.index[rows], values, errors, alpha)
        if isinstance(family, NegativeBinomial):  # Its working scale is the closer to normal.
            at = self.positions[1][-1]
            half = tables.critical_value(alpha) * np.sqrt(self.covariance[at, at])
            ends = np.clip(self.theta[at] + [-half, half], 0, family.bounds[1, -1])
            table.iloc[-1, table.columns.get_indexer(["ci_low", "ci_high"])] = family.variances(
                ends
            )[0]
        return table

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    @property
    def effects_are_on(self) -> str:
        return "the expected " + ("successes" if isinstance(self.family, Binomial) else "count")

    @property
    def alternative_for_own_noise(self) -> str:
        if isinstance(self.family, Poisson):
            return "SpatialNegativeBinomialML"
        return "error_W beside W"

    def outcome_facts(self) -> dict[str, str]:
        training, size = self.training, size_in(self.training.columns)
        y = training.y[training.labelled]
        text = f"mean {y.mean():,.4g}, at most {y.max():,.0f}, zero in {np.mean(y == 0):.1%}"
        if size is None:
            return {"Counts": text}
        name = "Trials" if isinstance(self.family, Binomial) else "Exposure"
        return {"Counts": text, name: f"{size[training.labelled].sum():,.6g} in all"}

    def size_of(self, X: Any) -> Size:
        """Return the trials or the exposure of the rows of ``X``."""
        return size_in(read_columns(self.training.named_columns.values(), Rows(X)))

    def overdispersion_warning(self) -> str:
        """Compare the scores' squares with the information, each unit given the others' counts.

        With a graph, τ has made the two agree, and `cautions` compares the families instead.
        """
        if self.training.linked or isinstance(self.family, NegativeBinomial):
            return ""
        known, size = self.training.labelled, size_in(self.training.columns)
        mean, variance = self.using(replace(self.options, conditional=True)).latent(self.trained)
        units = np.argsort(self.trained.rows)[known]
        given = mean[units], variance[units], self.parameters, None if size is None else size[known]
        _, score, information, _ = self.family.tilt(self.training.y[known], *given)
        observed, expected = score @ score, information.sum()
        error = np.sqrt(expected + 2 * information @ information)
        if observed <= max(_DISPERSION * expected, expected + _DISPERSION_Z * error):
            return ""
        cure = "Use SpatialNegativeBinomialML."
        if isinstance(self.family, Binomial):
            cure = "Add random_effects= with a column that gives each row its own level."
        return (
            f"The counts are overdispersed: they vary {observed / expected:,.1f} times as much as "
            f"the {self.family.name} model allows, so its standard errors and intervals are too "
            f"small. {cure}"
        )

    @cached_property
    def _gain_from_dispersion(self) -> float:
        """How much lower the negative binomial's AIC is than that of a spatial Poisson model."""
        likelihood, maximum = self.inference.likelihood, self.inference.maximum
        labels = replace(likelihood.labels, outcome=NegativeBinomial(**vars(self.family)))
        start = replace(maximum, parameters=np.append(maximum.parameters, 0.5))
        found = fit_likelihood(replace(likelihood, labels=labels), tol=1e-2, start=start)
        return 2 * (found.log_likelihood - self.log_likelihood - 1)

    def _dispersion_cautions(self) -> list[str]:
        is_spatial = self.training.linked or self.added.random_names
        has_warned = any("overdispersed" in text for text in self.warnings)
        if has_warned or not (is_spatial and isinstance(self.family, Poisson)):
            return []
        if (gain := self._gain_from_dispersion) < _CLEARLY:
            return []
        return [
            f"The counts are overdispersed: the negative binomial's AIC is lower by {gain:,.1f}. "
            "This fit reads variation that does not spread as spatial, which distorts the spatial "
            "parameters and the intervals. Use SpatialNegativeBinomialML."
        ]

    def cautions(self) -> list[str]:
        return self._dispersion_cautions() + super().cautions()


def _at_ends(training: TrainingData, settings: dict[str, Any]) -> Array:
    """Return two columns: whether each count is zero, and whether it equals its trials."""
    size = size_in(training.columns)
    most = np.inf if settings["family"] != "binomial" else 1.0 if size is None else size
    return np.column_stack([training.y == 0, training.y == most])
