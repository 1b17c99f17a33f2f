"""Fitting the learners of one ensemble member."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from sklearn_spatial._models.stacking import learners as kinds
from sklearn_spatial._models.stacking.columns import MOST_DUMMIES
from sklearn_spatial._models.stacking.encoding import TEXT
from sklearn_spatial._models.stacking.ensembles import TrainingSet, fit_boosting, fit_forest
from sklearn_spatial._models.stacking.learners import Learner, LearnerInputs, class_shares
from sklearn_spatial._models.stacking.network import fit_logit, fit_network
from sklearn_spatial._types import Array

# A training row's label-dependent columns are cross-fitted over this many groups. With
# leave-one-out columns, trees could recover a row's label from its neighbours' columns.
N_GROUPS = 8
_LEVEL_PRIOR = 5.0  # The weight, in rows, of the overall class shares in those of a level.
_RATED_CLASSES = 12


@dataclass(frozen=True)
class MemberTrainer:
    """Fits one member's learners. It holds only that member's training labels."""

    inputs: LearnerInputs
    y: Array
    weights: Array
    n_classes: int
    groups: Array
    random: np.random.Generator

    @cached_property
    def shares(self) -> Array:
        return class_shares(self.y, self.n_classes, self.weights)

    def _rates(self, j: int, weights: Array) -> Array:
        """Return each level's log-odds of the classes. The last row is for unknown levels."""
        counts = np.zeros((len(self.inputs.encoding.levels[j]) + 1, self.n_classes))
        np.add.at(counts, (self.inputs.features[:, j].astype(int), self.y), weights)
        logs = np.log1p(counts / (_LEVEL_PRIOR * self.shares))
        logs -= logs.mean(axis=1, keepdims=True)
        return logs[:, int(self.n_classes == 2) : _RATED_CLASSES].astype(np.float16)

    def _training_set(self) -> tuple[TrainingSet, Array, dict[int, Array]]:
        """Return the training set, its columns' deviations for the network, and levels' rates."""
        inputs, cross_fitted = self.inputs, []
        many = [j for j, levels in inputs.encoding.levels.items() if len(levels) > MOST_DUMMIES / 2]
        for j in many:
            rates = [self._rates(j, self.weights * (self.groups != g)) for g in range(N_GROUPS)]
            cross_fitted.append(np.stack(rates)[self.groups, inputs.features[:, j].astype(int)])
        table, p = inputs.flexible(cross_fitted), len(inputs.columns.centre)
        n_located, n_labels = inputs.table.shape[1], inputs.label_features.shape[1]
        n_measured, n_first_stage = n_located - len(inputs.columns.span), table.shape[1] - n_labels
        # A unit's own columns and the map's axes are split on twice as often as the others.
        own = np.r_[:p, n_located:n_first_stage]
        candidates = np.r_[own, :n_first_stage, n_measured : min(n_measured + 2, n_located)]
        candidates = np.r_[np.tile(candidates, 1 + n_labels // 12), n_first_stage : table.shape[1]]
        deviations = np.full(table.shape[1], 0.5)
        deviations[own], deviations[n_measured:n_located] = 1, 0.35
        labels = self.y, self.weights, self.shares
        data = TrainingSet(table, *labels, candidates, n_measured, self.random)
        return data, deviations, {j: self._rates(j, self.weights) for j in many}

    def _constant(self, kind: str, width: int) -> Learner | None:
        """Return a learner of the class shares alone, if there is nothing else to learn."""
        is_constant = not width or self.y.min() == self.y.max()
        return Learner(kind, None, np.zeros(0, int), self.shares) if is_constant else None

    def logit(self) -> Learner:
        table, codes = self.inputs.linear().round(6), np.arange(self.n_classes)
        return self._constant(kinds.LINEAR, table.shape[1]) or Learner(
            kinds.LINEAR, fit_logit(table, self.y, self.weights, len(codes)), codes, self.shares
        )

    def flexible(self) -> tuple[list[Learner], Array]:
        """Return the default learners, and the forest's out-of-bag probabilities."""
        data, deviations, rates = self._training_set()
        if any(constant := [self._constant(kind, len(deviations)) for kind in kinds.FLEXIBLE]):
            return [*filter(None, constant)], np.tile(self.shares, (len(self.y), 1))
        # The label features explain part of the outcome, so the second stage is shrunk more.
        is_second = self.inputs.label_features.shape[1] > 0
        leaf, rounds, ridge = (4, 130, 5.0) if is_second else (2, 200, 2.0)
        (forest, out_of_bag), boosting = fit_forest(data, leaf), fit_boosting(data, rounds, ridge)
        models = forest, boosting, fit_network(data, deviations)
        codes, smoothings = np.arange(self.n_classes), (0.01, kinds.SMOOTHING, kinds.SMOOTHING)
        return [
            Learner(kind, model, codes, self.shares, smoothing, rates=rates)
            for kind, model, smoothing in zip(kinds.FLEXIBLE, models, smoothings, strict=True)
        ], out_of_bag

    def given(self, estimator: Any, classes: Array, form: str) -> Learner:
        """Fit the user's estimator, on the user's labels: its ``class_weight`` names those."""
        if constant := self._constant(kinds.GIVEN, self.inputs.table.shape[1]):
            return constant
        model, rows, options = _seeded(estimator, self.random), np.arange(len(self.y)), {}
        if np.ptp(self.weights) > 1e-9:
            if name := _weight_parameter(model):
                options[name] = self.weights
            else:  # Each row is repeated in proportion to its weight.
                ticks = np.floor(np.cumsum(2 * self.weights) + self.random.random()).astype(int)
                rows = np.repeat(rows, np.diff(ticks, prepend=0))
        X = self.inputs[rows].for_user(form)
        with config_context(enable_metadata_routing=False if options else None):
            model.fit(X, classes[self.y[rows]], **options)
        codes, some = pd.Index(classes).get_indexer(model.classes_), X[:: 1 + len(rows) // 500]
        smoothing, unit = kinds.SMOOTHING, 0.0
        if not hasattr(model, "predict_proba"):
            unit = kinds.centred_scores(model, some).std() or 1.0
        elif np.any(model.predict_proba(some) == 0):
            smoothing = kinds.SMOOTHING_OF_VOTES
        return Learner(kinds.GIVEN, model, codes, self.shares, smoothing, unit, form)

    def form_for(self, estimator: Any, classes: Array) -> str:
        """Return the first form of missing values, text and categoricals that is accepted."""
        encoding, errors = self.inputs.encoding, []
        if not (encoding.incomplete or encoding.kinds):
            return kinds.AS_NUMBERS
        has_text = TEXT in encoding.kinds.values()
        for form in [kinds.AS_GIVEN, *[kinds.AS_CATEGORIES] * has_text, kinds.AS_NUMBERS]:
            try:
                self.given(estimator, classes, form)
            except (TypeError, ValueError) as error:
                errors.append(error)
            else:
                return form
        raise errors[0]


def _seeded(estimator: Any, random: np.random.Generator) -> Any:
    """Return a clone in which no ``random_state`` is None."""
    seeded = clone(estimator)
    unset = [
        name
        for name, value in seeded.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return seeded.set_params(**dict.fromkeys(unset, int(random.integers(2**31 - 1))))


def _weight_parameter(model: Any) -> str | None:
    if isinstance(model, Pipeline):
        name = _weight_parameter(model[-1])
        return name and f"{model.steps[-1][0]}__{name}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None
