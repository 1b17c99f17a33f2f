"""What a fit found, and the one place that decides how rows to predict are linked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._linalg.filter import EXACT_UNITS
from sklearn_spatial._predict.joint import JointBatch, join, training_batch
from sklearn_spatial._predict.other_map import other_map
from sklearn_spatial._predict.plain import PlainModel
from sklearn_spatial._predict.rowwise import RowwiseBatch, is_rowwise, score_rowwise
from sklearn_spatial._regression.links import LINKS, Link
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


@record("options")
@dataclass(frozen=True)
class Options:
    """The parameters of an estimator that can be changed after its fit."""

    conditional: bool = True
    new_rows: str = "auto"
    cov_type: str = "independent"
    verbose: int = 0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """A fitted model. Its fields are all that is stored; each cached property is a cache.

    A family gives `predict_jointly` and `predict_rowwise`, which return *scores*: the index of a
    binary model, each class's log-probability in the solver's order, or the expected target.
    """

    training: TrainingData
    # The estimator's parameters at the time of the fit, and its class's constants.
    settings: dict[str, Any]
    seed: int
    warnings: list[str]
    options: Options = Options()

    # Whether chunks of rows may be predicted in several threads.
    is_thread_safe: ClassVar[bool] = True

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes, by name."""
        found = {"classes_": self.training.classes, "periods_": self.training.periods}
        return {name: value for name, value in found.items() if value is not None}

    def using(self, options: Options) -> Self:
        """Return the same fit under other options."""
        if options == self.options:
            return self
        if options not in self._variants:
            self._variants[options] = self.with_fields(options=options)
        return self._variants[options]

    def with_fields(self, **changes: Any) -> Self:
        """Return a copy with other estimates or options. It shares what the data alone decide."""
        other = replace(self, **changes)
        vars(other).update(matcher=self.matcher)
        return other

    @cached_property
    def _variants(self) -> dict[Options, Self]:
        return {}

    @property
    def name(self) -> str:
        """The name of the estimator's class."""
        return self.settings["name"]

    @property
    def is_classifier(self) -> bool:
        return self.training.classes is not None

    @property
    def is_binary(self) -> bool:
        return self.settings["outcome"] == "binary"

    @property
    def link(self) -> Link:
        return LINKS[self.settings.get("link", "logit")]

    @property
    def is_conditional(self) -> bool:
        """Whether predictions use the labels. A fitted classifier can switch that off, not on."""
        if self.options.conditional and self.is_classifier and not self.settings["conditional"]:
            raise ValueError(
                "This model was fitted with conditional=False, so it has not learnt to use the "
                "neighbours' labels. Fit it again with conditional=True."
            )
        return bool(self.options.conditional)

    # What each family gives.

    def predict_jointly(self, batch: JointBatch) -> Array:
        """Return the scores of rows that are neighbours of each other and of the training units."""
        raise NotImplementedError

    def predict_rowwise(self, batch: RowwiseBatch) -> Array:
        """Return the scores of rows that have only the training units for neighbours."""
        raise NotImplementedError

    def predict_distant(self, batch: RowwiseBatch, rows: Array) -> Array:
        """Return the scores of a model without neighbours, for rows far from the training units."""
        width = self.training.own_features.shape[1]
        scores = self.plain_model(batch.features[rows, :width], batch.period)
        if not self.is_binary:
            return scores
        log_odds = scores[:, 1] - scores[:, 0]
        if self.link.name == "logit":
            return log_odds
        return -np.sign(log_odds) * special.ndtri_exp(scores.min(axis=1))

    def cache_filler(self) -> Callable[[], Any] | None:
        """Return a function that fills a cache which rows at new places will need, if any."""
        return None

    def clip(self, own_features: Array) -> Array:
        """Return the features with which rows are predicted one by one, without their outliers."""
        return own_features

    def links_needed(self) -> int | None:
        """Return how many links away a training unit still matters to a row; None for any."""
        return None

    def facts(self) -> dict[str, str]:
        """Return the summary's lines on the units and their neighbours."""
        training = self.training
        facts = {"Units": f"{len(training.order):,}"}
        if unlabelled := np.sum(~training.labelled):
            facts["Units"] += f", of which {unlabelled:,} lend only their features"
        if (weights := training.weights) is not None:
            size = weights.sum() ** 2 / (weights @ weights)
            facts["Weights"] = f"sampling weights, with an effective sample size of {size:,.0f}"
        if (periods := training.periods) is not None:
            first, last = pd.Index(periods)[[0, -1]]
            facts["Periods"] = f"{len(periods)}, from {first} to {last}"
        for name, graph in training.graphs.items():
            counts = np.diff(graph.indptr)
            facts[f"Neighbours in {name}"] = f"mean {counts.mean():.1f}, at most {counts.max():,}"
            facts[f"Islands in {name}"] = f"{np.sum(counts == 0):,} units without neighbours"
        return facts

    # Prediction.

    def predict(self, X: Any) -> Array:
        """Return the scores of the rows of ``X``."""
        return self.evaluate(X, self.predict_jointly, self.predict_rowwise, self.predict_distant)

    def predict_other_map(self, X: Any, as_fitted: Any, weights: dict[str, Any]) -> Array:
        """Return the scores of rows that are a map of their own, with these ``weights``."""
        return self.predict_jointly(other_map(self.training, X, as_fitted, weights))

    def evaluate(
        self,
        X: Any,
        jointly: Callable[[JointBatch], Array],
        rowwise: Callable[[RowwiseBatch], Array],
        distant: Callable[[RowwiseBatch, Array], Array] | None = None,
    ) -> Array:
        """Link the rows of ``X`` as ``new_rows`` says, and return a function's value at each.

        Row by row, the value at a new place moves from ``rowwise`` to ``distant`` as its distance
        from the training units grows.
        """
        training, options = self.training, self.options
        if not (training.linked and is_rowwise(training, options.new_rows, self.is_conditional)):
            return jointly(self.join(X, self.links_needed()))

        def chunk(batch: RowwiseBatch) -> Array:
            batch = replace(batch, features=self._clipped(batch))
            found = rowwise(batch)
            if (
                distant
                and batch.units is None
                and len(rows := np.flatnonzero(batch.spatial_weight < 1))
            ):
                plain = distant(batch, rows)
                found[rows] = plain + ((found[rows] - plain).T * batch.spatial_weight[rows]).T
            return found

        return score_rowwise(
            self.matcher,
            X,
            chunk,
            self.counted,
            options.verbose,
            self.is_thread_safe,
            self.cache_filler(),
        )

    def join(self, X: Any, hops: int | None = None) -> JointBatch:
        """Link the rows of ``X`` to each other and to the training units.

        On a large map, training units more than ``hops`` links from every row may be left out.
        """
        is_local = self.settings.get("inverse") != "limit"
        hops = hops if is_local and len(self.training.order) > EXACT_UNITS else None
        batch = join(self.matcher, X, hops=hops)
        return replace(batch, labelled=batch.labelled & self.training.labelled[batch.origin])

    def log_probabilities(self, scores: Array) -> Array:
        """Return a classifier's scores as log-probabilities, in the order of ``classes_``."""
        if self.is_binary:
            return self.link.log_cdf(scores[:, None] * [-1, 1])
        return np.ascontiguousarray(special.log_softmax(scores[:, self.training.ranks], axis=1))

    def decision(self, scores: Array) -> Array:
        """Return a classifier's scores as ``decision_function`` does."""
        if self.is_binary:
            return scores
        logs = self.log_probabilities(scores)
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs - logs[:, :1]

    @property
    def counted(self) -> Array:
        """Whether predictions may be conditioned on each training unit's label."""
        return self.training.labelled

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.training)

    @cached_property
    def trained(self) -> JointBatch:
        """The training units as a batch, with their features clipped."""
        training, batch = self.training, training_batch(self.training)
        features, own = training.features, self.clip(training.own_features)
        if not np.array_equal(own, training.own_features):
            features = training.with_lags(own, training.graphs)
        labelled = batch.labelled & training.labelled
        return replace(batch, features=features, observed=features, labelled=labelled)

    def _clipped(self, batch: RowwiseBatch) -> Array:
        """Return the rows' clipped features, and the lags of their neighbours' clipped ones."""
        training, width = self.training, self.training.own_features.shape[1]
        own, lags = self.clip(batch.features[:, :width]), batch.features[:, width:]
        if training.lagged and (trained := self.trained.features) is not training.features:
            if batch.units is None:
                lags = batch.links[training.lag_graph].forward @ trained[:, training.lagged]
            else:
                lags = trained[batch.units, width:]
        return np.hstack([own, lags]) if training.lagged else own

    @cached_property
    def plain_model(self) -> PlainModel:
        training = self.training
        own = self.trained.features[:, : training.own_features.shape[1]]
        weights = training.labelled * (1.0 if training.weights is None else training.weights)
        return PlainModel(own, training.period_codes, training.y, weights, len(training.ranks))


def links_within(strength: float, remainder: float = 1e-3) -> int:
    """Return the number of links beyond which all units together have under ``remainder`` of the
    influence on a row. ``strength`` is the lag as a share of its limit.
    """
    # A walk's weight falls by ``strength`` at each link, and few walks lead straight away.
    return int(np.ceil(np.log(remainder) / np.log(np.clip(strength, 0.4, 0.999))))


def label_sources(batch: JointBatch) -> Array:
    """Return each unit's position among the training units, or -1 if its label does not count."""
    return np.where(batch.labelled, batch.origin, -1)


def are_few(units: Array, training: TrainingData) -> bool:
    """Tell whether it pays to compute something for these units, and not once for them all."""
    return len(training.order) > max(EXACT_UNITS, 200 * len(units))
