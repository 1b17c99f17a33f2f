"""The likelihood's results for a censored target, and the checks of that target."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.separation import separating_features
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.likelihood.results import LikelihoodResults
from sklearn_spatial._rows.table import count_rows, examples
from sklearn_spatial._stored.format import record


def _bounds(settings: dict[str, Any]) -> tuple[float, float]:
    lower, upper = settings["lower"], settings["upper"]
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


@record("tobit_likelihood_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TobitResults(LikelihoodResults[Tobit]):
    """A regression whose target is its latent outcome, clipped to the bounds."""

    @classmethod
    def checked_target(cls, fitting: Fitting) -> TrainingData:
        training, (lower, upper) = fitting.training, _bounds(fitting.settings)
        values = training.y[training.labelled]
        if not lower < upper:
            raise ValueError(f"lower must be less than upper. Got {lower:g} and {upper:g}.")
        for bound, end in ((lower, values.min()), (upper, values.max())):
            # Single precision, or a file with fewer digits, moves a bound such as log(3).
            rounding = 1e-6 * min(abs(bound), np.ptp(values) * 1e3)
            if np.isfinite(bound) and abs(end - bound) <= rounding:
                values[values == end] = bound
        if beyond := int(np.sum((values < lower) | (values > upper))):
            raise ValueError(
                f"y is beyond the bounds [{lower:g}, {upper:g}] in {count_rows(beyond)}: it runs "
                f"from {values.min():g} to {values.max():g}. Set lower and upper to where it is "
                "censored (None for no bound), or censor it with np.clip(y, lower, upper)."
            )
        if not np.any((values > lower) & (values < upper)):
            raise ValueError(
                f"Every value of y is censored, at a bound of [{lower:g}, {upper:g}], so the "
                "noise's scale cannot be estimated. Check lower and upper; for a target with two "
                "values, use SpatialProbitML."
            )
        for name, bound, end in (("lower", lower, values.min()), ("upper", upper, values.max())):
            if not np.isfinite(bound) or end == bound:
                continue
            tied = np.sort(np.unique(values, return_counts=True)[1])
            if np.sum(values == end) > max(4, 3 * tied[-2:][0]):
                fitting.warn(
                    f"Nothing is censored at {name}={bound:g}, yet y piles up at {end:.10g}. If "
                    f"it is censored there, set {name} to that value."
                )
        if training.linked and values.std() < 1e-6 * np.abs(values).max():
            raise ValueError(
                f"y hardly varies: its standard deviation is {values.std():.3g} about a mean of "
                f"{values.mean():.3g}. If it is not constant, subtract that mean from y and from "
                "the bounds."
            )
        y = training.y.copy()
        y[training.labelled] = values
        return replace(training, y=y)

    @classmethod
    def family_of(cls, training: TrainingData, settings: dict[str, Any]) -> Tobit:
        return Tobit.of(training.y[training.labelled], *_bounds(settings))

    @classmethod
    def separation_warning(cls, training: TrainingData, settings: dict[str, Any]) -> str:
        censored = np.where(training.labelled, np.isin(training.y, _bounds(settings)), -1)
        marked = separating_features(
            training.features, censored, training.period_codes, settings["fit_intercept"]
        )
        names = examples(np.array(training.feature_names)[marked].tolist(), 12)
        return (
            "The fit did not converge: some features mark only censored rows, so their "
            "coefficients have no finite value and their errors mean nothing. Drop or merge those "
            f"features, or penalise them with C=1. The features are {names}."
        )

    @property
    def bounds(self) -> tuple[float, float]:
        return _bounds(self.settings)

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"scale_": float(self.family.reported(self.parameters)[0])}

    @property
    def effects_are_on(self) -> str:
        return "the censored mean"

    def outcome_facts(self) -> dict[str, str]:
        y, finite = self.training.y[self.training.labelled], filter(np.isfinite, self.bounds)
        shares = [f"{np.mean(y == bound):.1%} of the targets at {bound:g}" for bound in finite]
        return {"Censored": ", ".join(shares) or "nothing"}
