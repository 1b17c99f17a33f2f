"""Training the learners of one member."""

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
from sklearn_spatial._models.stacking.ensembles import Lesson, fit_boosting, fit_forest
from sklearn_spatial._models.stacking.learners import Learner, Sheet, class_shares
from sklearn_spatial._models.stacking.network import fit_logit, fit_network
from sklearn_spatial._types import Array

# A training row's columns that depend on labels come from the others of this many groups. Were
# the row alone left out, trees would work its label out from its neighbours' columns.
N_GROUPS = 8
_LEVEL_PRIOR = 5.0  # The rows that a level's class shares borrow from all rows.
_RATED_CLASSES = 12


@dataclass(frozen=True)
class Course:
    """The rows that a member learns from. No other label reaches it."""

    sheet: Sheet
    y: Array
    weights: Array
    n_classes: int
    groups: Array
    random: np.random.Generator

    @cached_property
    def shares(self) -> Array:
        return class_shares(self.y, self.n_classes, self.weights)

    def _rates(self, j: int, weights: Array) -> Array:
        """Return each level's log-odds of the classes. The last line is for unknown levels."""
        counts = np.zeros((len(self.sheet.encoding.levels[j]) + 1, self.n_classes))
        np.add.at(counts, (self.sheet.features[:, j].astype(int), self.y), weights)
        logs = np.log1p(counts / (_LEVEL_PRIOR * self.shares))
        logs -= logs.mean(axis=1, keepdims=True)
        return logs[:, int(self.n_classes == 2) : _RATED_CLASSES].astype(np.float16)

    def _lesson(self) -> tuple[Lesson, Array, dict[int, Array]]:
        """Return the flexible learners' lesson, its columns' sizes, and the levels' rates."""
        sheet, crossed = self.sheet, []
        many = [j for j, levels in sheet.encoding.levels.items() if len(levels) > MOST_DUMMIES / 2]
        for j in many:
            rates = [self._rates(j, self.weights * (self.groups != g)) for g in range(N_GROUPS)]
            crossed.append(np.stack(rates)[self.groups, sheet.features[:, j].astype(int)])
        table, p = sheet.flexible(crossed), len(sheet.columns.centre)
        located, n_cues = sheet.table.shape[1], sheet.cues.shape[1]
        measured, labelled = located - len(sheet.columns.span), table.shape[1] - n_cues
        # A unit's own columns are cut twice as often as the others, and so are the map's axes.
        own = np.r_[:p, located:labelled]
        pool = np.r_[own, :labelled, measured : min(measured + 2, located)]
        pool = np.append(np.tile(pool, 1 + n_cues // 12), np.r_[labelled : table.shape[1]])
        sizes = np.full(table.shape[1], 0.5)
        sizes[own], sizes[measured:located] = 1, 0.35
        lesson = Lesson(table, self.y, self.weights, self.shares, pool, measured, self.random)
        return lesson, sizes, {j: self._rates(j, self.weights) for j in many}

    def _idle(self, kind: str, width: int) -> Learner | None:
        """Return a learner of the class shares alone, if there is nothing else to learn."""
        is_idle = not width or self.y.min() == self.y.max()
        return Learner(kind, None, np.zeros(0, int), self.shares) if is_idle else None

    def logit(self) -> Learner:
        table, codes = self.sheet.linear().round(6), np.arange(self.n_classes)
        return self._idle(kinds.LINEAR, table.shape[1]) or Learner(
            kinds.LINEAR, fit_logit(table, self.y, self.weights, len(codes)), codes, self.shares
        )

    def flexible(self) -> tuple[list[Learner], Array]:
        """Return the default learners, and the forest's probabilities for rows it did not see."""
        lesson, sizes, rates = self._lesson()
        if any(idle := [self._idle(kind, len(sizes)) for kind in kinds.FLEXIBLE]):
            return [*filter(None, idle)], np.tile(self.shares, (len(self.y), 1))
        # The labels around do part of the work, so listeners are held back more.
        leaf, rounds, ridge = (4, 130, 5.0) if self.sheet.cues.shape[1] else (2, 200, 2.0)
        (forest, unseen), boosting = fit_forest(lesson, leaf), fit_boosting(lesson, rounds, ridge)
        models = forest, boosting, fit_network(lesson, sizes)
        codes, doubts = np.arange(self.n_classes), (0.01, kinds.DOUBT, kinds.DOUBT)
        return [
            Learner(kind, model, codes, self.shares, doubt, rates=rates)
            for kind, model, doubt in zip(kinds.FLEXIBLE, models, doubts, strict=True)
        ], unseen

    def given(self, estimator: Any, classes: Array, form: str) -> Learner:
        """Fit the user's estimator, on the user's labels: its ``class_weight`` names those."""
        if idle := self._idle(kinds.GIVEN, self.sheet.table.shape[1]):
            return idle
        model, rows, options = _seeded(estimator, self.random), np.arange(len(self.y)), {}
        if np.ptp(self.weights) > 1e-9:
            if name := _weight_parameter(model):
                options[name] = self.weights
            else:  # Each row is repeated about as often as it weighs.
                ticks = np.floor(np.cumsum(2 * self.weights) + self.random.random()).astype(int)
                rows = np.repeat(rows, np.diff(ticks, prepend=0))
        shown = self.sheet[rows].for_user(form)
        with config_context(enable_metadata_routing=False if options else None):
            model.fit(shown, classes[self.y[rows]], **options)
        codes, some = pd.Index(classes).get_indexer(model.classes_), shown[:: 1 + len(rows) // 500]
        doubt, unit = kinds.DOUBT, 0.0
        if not hasattr(model, "predict_proba"):
            unit = kinds.centred_scores(model, some).std() or 1.0
        elif np.any(model.predict_proba(some) == 0):
            doubt = kinds.DOUBT_OF_VOTES
        return Learner(kinds.GIVEN, model, codes, self.shares, doubt, unit, form)

    def form_for(self, estimator: Any, classes: Array) -> str:
        """Return the first form of missing values, text and categoricals that it can take."""
        encoding, refusals = self.sheet.encoding, []
        if not (encoding.gappy or encoding.kinds):
            return kinds.AS_NUMBERS
        has_text = TEXT in encoding.kinds.values()
        for form in [kinds.AS_GIVEN, *[kinds.AS_CATEGORIES] * has_text, kinds.AS_NUMBERS]:
            try:
                self.given(estimator, classes, form)
            except (TypeError, ValueError) as error:
                refusals.append(error)
            else:
                return form
        raise refusals[0]


def _seeded(estimator: Any, random: np.random.Generator) -> Any:
    """Return a clone in which no ``random_state`` is left to chance."""
    twin = clone(estimator)
    unset = [
        name
        for name, value in twin.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return twin.set_params(**dict.fromkeys(unset, int(random.integers(2**31 - 1))))


def _weight_parameter(model: Any) -> str | None:
    if isinstance(model, Pipeline):
        name = _weight_parameter(model[-1])
        return name and f"{model.steps[-1][0]}__{name}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None
