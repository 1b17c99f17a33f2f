"""The likelihood's results for two classes, and for ordered classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference.curves import BinaryCurve, Curve
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.likelihood.families.base import Size
from sklearn_spatial._models.likelihood.families.binary import LARGEST_SCALE, Binary
from sklearn_spatial._models.likelihood.families.logit import Logit
from sklearn_spatial._models.likelihood.families.ordered import Ordered
from sklearn_spatial._models.likelihood.families.probit import Probit
from sklearn_spatial._models.likelihood.results import LikelihoodResults
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


@record("binary_likelihood_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BinaryResults(LikelihoodResults[Binary]):
    """A logit, or a probit with or without a nugget."""

    @classmethod
    def family_of(cls, training: TrainingData, settings: dict[str, Any]) -> Binary:
        has_nugget = settings.get("nugget", True) and bool(training.linked)
        return (Logit if settings["link"] == "logit" else Probit)(has_nugget)

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"scale_": self.scale}

    @property
    def scale(self) -> float:
        """τ. In a model with a nugget and no neighbours, no noise spreads."""
        has_nugget = self.settings.get("nugget", True)
        return float(self.family.reported(self.parameters).sum()) if has_nugget else 1.0

    def scores(self, mean: Array, variance: Array, size: Size = None) -> Array:
        return self.family.index(mean, variance, self.parameters)

    def curve(self, **options: Any) -> Curve:
        columns = self.training.table_order[1:]
        return BinaryCurve(self.link, self.in_theta(self.family.index), columns=columns, **options)

    def outcome_facts(self) -> dict[str, str]:
        facts = super().outcome_facts()
        if self.family.nugget:
            own = 1 - self.family.share(self.parameters)
            facts["Nugget"] = f"{own:.0%} of the noise's variance does not spread"
        if self.family.nugget and self.scale >= LARGEST_SCALE:
            facts["Coefficients"] = "in an arbitrary unit, as there is no nugget; read the effects"
        return facts

    @property
    def alternative_for_own_noise(self) -> str:
        if self.family.nugget:
            return super().alternative_for_own_noise
        return "SpatialProbitML(W=..., nugget=True)"


@record("ordered_likelihood_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderedResults(LikelihoodResults[Ordered]):
    """An ordered probit. The solver numbers the classes from the lowest."""

    @classmethod
    def checked_target(cls, fitting: Fitting) -> TrainingData:
        # The choice is stored, since the models of earlier releases had a first cut of zero.
        training, settings = fitting.training, fitting.settings
        is_uneven = "W" in training.linked and np.ptp(training.graphs["W"].sum(axis=1)) > 1e-6
        settings["centred_cuts"] = bool(is_uneven and settings["fit_intercept"])
        return training

    @classmethod
    def family_of(cls, training: TrainingData, settings: dict[str, Any]) -> Ordered:
        return Ordered(len(training.ranks), settings.get("centred_cuts", False))

    def attributes(self) -> dict[str, Any]:
        cutpoints = self.family.cuts(self.parameters)
        return super().attributes() | {"cutpoints_": cutpoints, "scale_": 1.0}

    def scores(self, mean: Array, variance: Array, size: Size = None) -> Array:
        return self.family.log_response(mean, variance, self.parameters)

    def curve(self, **options: Any) -> Curve:
        columns = self.training.ranks[self.training.table_order]
        return super().curve(columns=columns[len(columns) == 2 :], **options)

    def outcome_facts(self) -> dict[str, str]:
        counts = self.training.class_counts[self.training.table_order]
        return {
            "Outcome": " < ".join(map(repr, self.training.classes_in_order)),
            "Units by class": ", ".join(f"{count:,}" for count in counts),
        }
