"""The results of a model with coefficients, whose latent outcome is ``A⁻¹(α + Xβ + ε)``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.panel import places_of
from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.multiplier import ConstantMultiplier, Multiplier
from sklearn_spatial._inference.response import Response
from sklearn_spatial._linalg.filter import Operator, SpatialFilter, by_period
from sklearn_spatial._predict.filters import lag_graphs, spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import LatentMeans, prior_moments
from sklearn_spatial._predict.outliers import trusted_range
from sklearn_spatial._predict.results import Results, are_few, links_within
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array

# Each weights parameter, in the filter's order, and the name of its lag.
LAG_NAMES = {"W": "rho", "M": "rho2", "error_W": "lambda"}


@dataclass(frozen=True)
class Terms:
    """The rows of a coefficient table: ``to_user @ theta``. The ``unbounded`` have no error."""

    labels: Any
    to_user: Array
    unbounded: Any = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LagResults(Results):
    """The estimate, its covariance, and the reduced form ``A⁻¹(α + Xβ)`` with its σ."""

    theta: Array  # All parameters, on the solver's scale.
    coef: Array  # On the user's scale, in the shape of ``coef_``.
    intercept: Any
    lags: Array  # By period and graph.
    strength: float  # All lags together, as the share of its limit that one lag would have.
    # By period, the diagonal of A⁻¹ and an approximate σ², if the fit found them on its way.
    known_moments: list[tuple[Array, Array]] | None = None

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"coef_": self.coef, "intercept_": self.intercept}

    def lag_attributes(self, *weights: str) -> dict[str, Any]:
        """Return ``rho_`` and the like for some weights parameters: zero without links."""
        found = dict(zip(self.training.linked, self.lags.T, strict=True))
        values = {name: found.get(name, np.zeros(len(self.lags))) for name in weights}
        return {
            f"{LAG_NAMES[name]}_": each if self.has_period_lags else float(each[0])
            for name, each in values.items()
        }

    @property
    def has_period_lags(self) -> bool:
        return self.training.periods is not None and not self.settings.get("pool_lags", True)

    @property
    def is_penalised(self) -> bool:
        return bool(np.isfinite(self.settings.get("C", np.inf)))

    @cached_property
    def clusters(self) -> Array | None:
        """A code for each unit: the user's clusters, or else a panel's places."""
        training = self.training
        return places_of(training) if training.clusters is None else training.clusters

    # What each family gives to the tables, the effects and the tests.

    @property
    def design(self) -> Design:
        raise NotImplementedError

    @property
    def covariance(self) -> Array:
        """The covariance of theta."""
        raise NotImplementedError

    @property
    def response(self) -> Response:
        """How the unconditional predictions follow from the features and theta."""
        raise NotImplementedError

    @property
    def terms(self) -> Terms:
        raise NotImplementedError

    @property
    def model_name(self) -> str:
        """Such as "multinomial logit"."""
        raise NotImplementedError

    @property
    def method(self) -> str:
        """The way of fitting, in words."""
        raise NotImplementedError

    @property
    def reported_classes(self) -> Array:
        """The positions in ``classes_`` of the classes that have effects and mean predictions."""
        order = self.training.table_order
        return order[len(order) == 2 and self.settings["outcome"] != "multinomial" :]

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that a regressor's target can have."""
        return -np.inf, np.inf

    @property
    def effects_are_on(self) -> str:
        if not self.is_classifier:
            return "the target"
        return "the probability" if self.is_binary else "the probabilities"

    def outcome_facts(self) -> dict[str, str]:
        """Return the summary's lines on the target."""
        if not self.is_binary:
            return {}
        training = self.training
        negative, positive = training.classes_in_order
        share = np.mean(training.y[training.labelled] == training.ranks[training.table_order[1]])
        return {"Outcome": f"{positive!r} against {negative!r}, {share:.1%} of the labels"}

    def fit_facts(self) -> dict[str, str]:
        """Return the summary's lines on the covariance, the goodness of fit and the tests."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        """Return the summary's cautions, beyond the warnings of the fit."""
        return []

    def effect_cautions(self) -> list[str]:
        """Return doubts about the effects: cautions in the summary, and warnings elsewhere."""
        return []

    def local_errors(self, units: Units, rows: Any) -> Array | float:
        """Return the error that coefficients which vary over the map add to the rows' index."""
        return 0.0

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        terms = self.terms
        errors = tables.standard_errors(terms.to_user, self.covariance)
        errors[np.array(terms.unbounded, int)] = np.nan
        return tables.coefficient_table(terms.labels, terms.to_user @ self.theta, errors, alpha)

    def facts(self) -> dict[str, str]:
        formula = getattr(self.training.encoder, "text", None)
        facts = {} if formula is None else {"Formula": formula}
        facts["Method"] = self.method
        return facts | self.outcome_facts() | super().facts() | self.fit_facts()

    # The reduced form.

    def linear_predictor(self, units: Units, origin: Array) -> Array:
        """Return ``α + Xβ``, with a column for each class but the solver's first.

        ``origin`` is each unit's position among the training units, or -1.
        """
        parameters = np.column_stack([self.coef, self.intercept])
        if len(parameters) > 1:
            parameters = parameters[np.argsort(self.training.ranks)]
            parameters = parameters[1:] - parameters[0]
        coefficients, intercepts = np.split(parameters.T, [self.coef.shape[1]])
        codes = 0 if units.period_codes is None else units.period_codes
        return units.features @ coefficients + intercepts[codes]

    def unit_lags(self, units: Units, origin: Array) -> dict[str, Array]:
        """Return each unit's lag on each graph."""
        codes = np.zeros(len(origin), int) if units.period_codes is None else units.period_codes
        return dict(zip(self.training.linked, self.lags[codes].T, strict=True))

    def operators(self, batch: JointBatch) -> Iterator[tuple[slice, Operator]]:
        """Yield the units and the operator A of each period that has rows to predict."""
        codes = batch.period_codes
        wanted = np.zeros(1, int) if codes is None else np.unique(codes[batch.rows])
        filters = by_period(spatial_filter(self.training, self.settings, batch), codes, wanted)
        for t, (members, own) in zip(wanted, filters, strict=True):
            yield members, own.at(self.lags[t])

    def means(self, batch: JointBatch, linear: Array | None = None) -> Array:
        """Return ``A⁻¹ linear`` at the units of those periods; by default ``A⁻¹(α + Xβ)``."""
        linear = self.linear_predictor(batch, batch.origin) if linear is None else linear
        means = np.zeros_like(linear)
        for members, operator in self.operators(batch):
            means[members] = operator.mean(linear[members])
        return means

    def sigmas(self, batch: JointBatch) -> Array:
        """Return σ at the rows to predict."""
        sigmas, units = np.ones(len(batch.origin)), np.unique(batch.rows)
        for members, operator in self.operators(batch):
            own = units[(units >= members.start) & (units < members.stop)]
            sigmas[own] = operator.sigma(own - members.start)
        return sigmas[batch.rows]

    def reduced_form(self, batch: JointBatch | RowwiseBatch) -> tuple[Array, Array]:
        """Return the rows' latent means and σ, without any label."""
        if isinstance(batch, JointBatch):
            return self.means(batch)[batch.rows], self.sigmas(batch)
        prior, units = self.prior, batch.units
        if units is None:
            return self.means_of_new_rows(batch, prior), np.sqrt(batch.mean(prior.variance, 1.0))
        change = prior.gain[units, None] * self.change_in_features(batch)
        if are_few(units, self.training):
            return prior.level[units] + change, self.sigmas(replace(self.trained, rows=units))
        return prior.level[units] + change, self._training_sigmas[units]

    def change_in_features(self, batch: RowwiseBatch) -> Array:
        """Return what the features of training units, if they have changed, add to ``Xβ``."""
        trained = replace(batch, features=self.trained.features[batch.origin])
        now, before = (self.linear_predictor(each, batch.origin) for each in (batch, trained))
        return now - before

    def means_of_new_rows(self, batch: RowwiseBatch, means: LatentMeans) -> Array:
        origin = batch.origin
        return means.at(batch, self.unit_lags(batch, origin), self.linear_predictor(batch, origin))

    def latent_means(
        self, moments: Callable[[slice, Operator, Array], tuple[Array, ...]], is_posterior: bool
    ) -> LatentMeans:
        """Gather the training units' ``moments(members, operator, linear)`` of all periods."""
        batch = self.trained
        linear = self.linear_predictor(batch, batch.origin)
        parts = [moments(at, operator, linear[at]) for at, operator in self.operators(batch)]
        level, gain, variance = map(np.concatenate, zip(*parts, strict=True))
        graphs, lags = lag_graphs(self.training), self.unit_lags(batch, batch.origin)
        return LatentMeans.of(graphs, lags, linear, (level, gain, variance), is_posterior)

    @cached_property
    def prior(self) -> LatentMeans:
        """The training units' latent outcomes, without any label."""
        known = iter(self.known_moments or [])

        def moments(_: slice, operator: Operator, linear: Array) -> tuple[Array, ...]:
            return operator.mean(linear), *(next(known, None) or prior_moments(operator))

        return self.latent_means(moments, is_posterior=False)

    @cached_property
    def _training_sigmas(self) -> Array:
        return self.sigmas(self.trained)

    def constant_multiplier(
        self, positions: Array, known: Sequence[SpatialFilter] = ()
    ) -> Callable[[JointBatch, bool], Multiplier]:
        """Return the multiplier of lags that are at ``positions`` in theta, by period and graph.

        The ``known`` filters, one for each period of the training units, may hold their σ already.
        """
        training = self.training

        def multiplier(batch: JointBatch, precise: bool) -> Multiplier:
            codes = batch.period_codes
            present = np.zeros(1, int) if codes is None else np.unique(codes)
            is_known = bool(known and training.linked) and all(
                batch.graphs[name] is training.graphs[name] for name in training.linked
            )
            filters = by_period(spatial_filter(training, self.settings, batch), codes, present)
            periods = [
                (members, (known[t] if is_known else own).at(self.lags[t]))
                for t, (members, own) in zip(present, filters, strict=True)
            ]
            codes = np.zeros(len(batch.origin), int) if codes is None else codes
            return ConstantMultiplier(periods, positions[codes], precise)

        return multiplier

    def clip(self, own_features: Array) -> Array:
        return np.clip(own_features, *self._trusted_range) if self.is_classifier else own_features

    @cached_property
    def _trusted_range(self) -> Array:
        return trusted_range(self.training.own_features)

    def links_needed(self) -> int | None:
        return links_within(self.strength)


def flat_labels(training: TrainingData, has_intercept: bool, has_period_lags: bool) -> list[str]:
    """Return the rows of the intercepts, features and lags. A period's own reads ``rho[2001]``."""
    periods = training.periods
    times = [""] if periods is None else [f"[{t}]" for t in pd.Index(periods).astype(str)]
    labels = [f"intercept{t}" for t in times] * has_intercept
    labels += tables.feature_labels(training.feature_names)
    lag_times = times if has_period_lags else [""]
    return labels + [LAG_NAMES[name] + t for name in training.linked for t in lag_times]
