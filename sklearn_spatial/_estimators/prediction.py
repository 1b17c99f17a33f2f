"""How each kind of model scores rows, together and alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import Units
from sklearn_spatial._estimators.predictor import (
    BinaryClassifier,
    LinkedClassifier,
    Predictor,
    SpatialClassifier,
    SpatialRegressor,
    label_sources,
)
from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._linalg.varying import varying_filter
from sklearn_spatial._models.gmm.problem import by_period
from sklearn_spatial._models.linear.prediction import Equations, expected_surprise
from sklearn_spatial._predict.evidence import Evidence
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import LatentMeans, prior_moments
from sklearn_spatial._predict.outliers import trusted_range
from sklearn_spatial._predict.rowwise import RowwiseBatch, representatives, shared_folds
from sklearn_spatial._regression.choices import choose
from sklearn_spatial._types import Array

__all__ = [
    "BinaryClassifier",
    "LinkedClassifier",
    "Predictor",
    "SpatialClassifier",
    "label_sources",
]


class LagPredictor(Predictor):
    """Finds the mean ``A⁻¹(α + Xβ)`` of each row's latent outcomes, and its σ."""

    coef_: Array
    intercept_: Array

    def _linear(self, features: Array, codes: Array | None) -> Array:
        """Return ``α + Xβ``, with a column for each class but the solver's first."""
        parameters = np.column_stack([self.coef_, self.intercept_])
        if len(parameters) > 1:
            parameters = parameters[np.argsort(self._fit.ranks)]
            parameters = parameters[1:] - parameters[0]
        coefficients, intercepts = np.split(parameters.T, [self.coef_.shape[1]])
        return features @ coefficients + intercepts[0 if codes is None else codes]

    def _tamed(self, own: Array) -> Array:
        training = self._fit.training
        if not isinstance(self, SpatialClassifier):
            return own
        return np.clip(own, *training.cached("range", lambda: trusted_range(training.own_features)))

    def _own_part(self, units: Units, origin: Array) -> Array:
        """Return all of each unit's equation but the lags and the noise."""
        return self._linear(units.features, units.period_codes).reshape(len(origin), -1)

    def _lags(self, units: Units, origin: Array) -> dict[str, Array]:
        """Return each unit's lag on each graph."""
        codes = np.zeros(len(origin), int) if units.period_codes is None else units.period_codes
        return dict(zip(self._fit.linked, self._fit.estimate.lags[codes].T, strict=True))

    def _operators(self, batch: JointBatch) -> Iterator[tuple[slice, Operator]]:
        """Yield the units and the operator of each period that has rows."""
        codes = batch.period_codes
        wanted = np.zeros(1, int) if codes is None else np.unique(codes[batch.rows])
        families = by_period(self._fit.filter(batch), codes, wanted)
        for t, (members, family) in zip(wanted, families, strict=True):
            yield members, family.at(self._fit.estimate.lags[t])

    def _means(self, batch: JointBatch, linear: Array) -> Array:
        """Return ``A⁻¹ linear`` for the units in the periods of the scene's rows."""
        means = np.zeros_like(linear)
        for members, operator in self._operators(batch):
            means[members] = operator.mean(linear[members])
        return means

    def _sigmas(self, batch: JointBatch) -> Array:
        """Return the rows' σ."""
        sigmas, units = np.ones(len(batch.origin)), np.unique(batch.rows)
        for members, operator in self._operators(batch):
            own = units[(units >= members.start) & (units < members.stop)]
            sigmas[own] = operator.sigma(own - members.start)
        return sigmas[batch.rows]

    def _prior_together(self, batch: JointBatch) -> tuple[Array, Array]:
        means = self._means(batch, self._own_part(batch, batch.origin))
        return means[batch.rows], self._sigmas(batch)

    def _carry(self, name: str, moments: Any, informed: bool) -> LatentMeans:
        """Return, once, what new rows need of ``moments(members, operator, linear)``."""

        def make() -> LatentMeans:
            batch = self._training_scene()
            linear, lags = self._own_part(batch, batch.origin), self._lags(batch, batch.origin)
            parts = [moments(at, each, linear[at]) for at, each in self._operators(batch)]
            level, gain, variance = map(np.concatenate, zip(*parts, strict=True))
            return LatentMeans.of(
                self._fit.graphs(), lags, linear, (level, gain, variance), informed
            )

        return self._fit.training.cached(name, make)

    @property
    def _prior(self) -> LatentMeans:
        return self._carry("prior", lambda _, *given: prior_moments(*given), informed=False)

    def _change(self, batch: RowwiseBatch) -> Array:
        """Return what the features of training units, if they have changed, add to xβ."""
        trained = replace(batch, features=self._tame_features[batch.origin])
        return self._own_part(batch, batch.origin) - self._own_part(trained, batch.origin)

    def _carried_to(self, batch: RowwiseBatch, means: LatentMeans) -> Array:
        return means.at(batch, self._lags(batch, batch.origin), self._own_part(batch, batch.origin))

    def _prior_alone(self, batch: RowwiseBatch) -> tuple[Array, Array]:
        prior, units = self._prior, batch.units
        if units is None:
            return self._carried_to(batch, prior), np.sqrt(batch.mean(prior.variance, 1.0))
        sigmas = batch.training.cached("sigmas", lambda: self._sigmas(self._training_scene()))
        return prior.level[units] + prior.gain[units, None] * self._change(batch), sigmas[units]

    def _flattery(self, sources: Array) -> Array:
        """Return what each unit's own target, if it counts, added to its local coefficients."""
        local = getattr(self._fit.estimate, "local", None)
        return np.where(sources < 0, 0.0, 0.0 if local is None else local.own_part[sources])


class ConstantLagPredictor(LagPredictor, LinkedClassifier):
    """Predicts from ``A⁻¹(α + Xβ) / σ``, and what ``Conditioning`` makes of the labels."""

    def _index(self, units: Units, origin: Array, prior: tuple[Array, Array], rows: Any) -> Array:
        """Return the index of ``rows`` before the labels are heard."""
        return prior[0] / prior[1][:, None]

    def _result(self, index: Array) -> Array:
        if isinstance(self, BinaryClassifier):
            return index[:, 0]
        return choose(index, self._link).log_probabilities

    def _together(self, batch: JointBatch) -> Array:
        labels, sources = self._fit.labels, label_sources(batch)
        index = self._index(batch, batch.origin, self._prior_together(batch), batch.rows)
        if self._uses_labels():
            index -= self._flattery(sources[batch.rows])[:, None]
            if labels is not None and batch.labelled.any():
                graphs = list(self._fit.graphs(batch).values())
                evidence = labels.hear(graphs, sources, batch.rows)
                index += labels.shift(evidence, index, sources[batch.rows])
        return self._result(index)

    def _alone(self, batch: RowwiseBatch) -> Array:
        index = self._index(batch, batch.origin, self._prior_alone(batch), slice(None))
        if self._uses_labels():
            index -= self._flattery(batch.origin)[:, None]
            if self._fit.labels is not None:
                index += self._fit.labels.shift(self._heard(batch), index, batch.origin)
        return self._result(index)

    def _heard(self, batch: RowwiseBatch) -> list[Evidence]:
        fit, training = self._fit, self._fit.training
        if batch.units is None:
            sent = training.cached("sent", lambda: fit.labels.broadcast([*fit.graphs().values()]))
            return [each.to(batch.links[name]) for name, each in zip(fit.linked, sent, strict=True)]

        def hidden() -> list[Evidence]:
            labels = replace(fit.labels, folds=shared_folds(Matcher(training), fit.labels.folds))
            batch = self._training_scene()
            return labels.hear([*fit.graphs().values()], label_sources(batch), batch.rows)

        return [
            Evidence(*(a[batch.units] for a in each)) for each in training.cached("heard", hidden)
        ]


class VaryingPredictor(LagPredictor):
    """A model with one graph, on which each unit has a lag of its own."""

    def _operators(self, batch: JointBatch) -> Iterator[tuple[slice, Operator]]:
        lags, graph = self._lags(batch, batch.origin)["W"], self._fit.graphs(batch).get("W")
        yield slice(0, len(lags)), varying_filter(graph, lags)


class LocalPredictor(VaryingPredictor, ConstantLagPredictor, BinaryClassifier):
    """Predicts from an index whose lag and level vary over the map."""

    def _lags_and_shifts(self, units: Units, origin: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _lags(self, units: Units, origin: Array) -> dict[str, Array]:
        return {"W": self._lags_and_shifts(units, origin)[0]}

    def _index(self, units: Units, origin: Array, prior: tuple[Array, Array], rows: Any) -> Array:
        shifts = self._lags_and_shifts(units, origin)[1]
        return super()._index(units, origin, prior, rows) + shifts[rows, None]


class LinearPredictor(VaryingPredictor, SpatialRegressor):
    """Predicts from ``y = ρWy + Xβ + ε``."""

    def _lags_and_levels(self, units: Units, graph: Any, origin: Array) -> tuple[Array, Array]:
        """Return each unit's stable lag, and what its place adds to the intercept."""
        return self._fit.estimate.linear.lag(len(origin), units.period_codes), np.zeros(len(origin))

    def _lags(self, units: Units, origin: Array) -> dict[str, Array]:
        return {"W": self._lags_and_levels(units, None, origin)[0]}

    def _own_part(self, units: Units, origin: Array) -> Array:
        linear = self._fit.estimate.linear
        mean = linear.mean(units.features, units.period_codes)
        if self._fit.linked:
            graph = units.graphs.get("W")
            islands = 0 if graph is None else np.diff(graph.indptr) == 0
            mean = mean + self._lags_and_levels(units, None, origin)[1]
            mean += linear.island_level * islands
        elif self._fit.estimate.local is not None:
            mean = mean + self._lags_and_levels(units, None, origin)[1]
        return mean[:, None]

    def _reach(self) -> tuple[float, float]:
        # Distant units pass on the target's level, which may dwarf its spread.
        multiplier, level = (
            float(np.nanstd(self._fit.y)) or 1.0,
            abs(float(np.nanmean(self._fit.y))),
        )
        return self._fit.estimate.strength, 1e-3 * multiplier / (multiplier + level)

    def _together(self, batch: JointBatch, twins: Array | None = None) -> Array:
        if not self._fit.linked:
            return self._own_part(batch, batch.origin)[batch.rows, 0]
        mean = observed = self._means(batch, self._own_part(batch, batch.origin))[:, 0]
        if not (self._uses_labels() and batch.labelled.any()):
            return mean[batch.rows]
        if batch.observed is not batch.features:
            trained = replace(batch, features=batch.observed)
            observed = self._means(batch, self._own_part(trained, batch.origin))[:, 0]
        graph, lags = self._fit.graphs(batch)["W"], self._lags(batch, batch.origin)["W"]
        sources = label_sources(batch)
        surprise, flattery = self._fit.y[sources] - observed, self._flattery(sources)
        mean = mean + expected_surprise(graph, lags, surprise, batch.labelled, flattery, twins)
        return mean[batch.rows]

    def _equations(self) -> Equations:
        batch, level = self._training_scene(), self._fit.y
        if not self._labelled.all():
            level = np.where(self._labelled, level, self._together(batch))
        lags, own = self._lags(batch, batch.origin)["W"], self._own_part(batch, batch.origin)
        return Equations(self._fit.graphs()["W"], lags, level, own[:, 0])

    def _alone(self, batch: RowwiseBatch) -> Array:
        if not self._uses_labels():
            return self._prior_alone(batch)[0][:, 0]
        if batch.units is None:
            lags, own = self._lags(batch, batch.origin)["W"], self._own_part(batch, batch.origin)
            return batch.training.cached("equations", self._equations).at(
                batch.links["W"], lags, own[:, 0]
            )

        def hidden() -> Array:
            return self._together(
                self._training_scene(), representatives(Matcher(batch.training), self._labelled)
            )

        # The neighbours' targets are given, so no change comes back through them.
        return batch.training.cached("hidden", hidden)[batch.units] + self._change(batch)[:, 0]
