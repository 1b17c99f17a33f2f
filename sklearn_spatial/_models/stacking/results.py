"""The results of a stack: its predictions and its summary."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.lost_index import position_cautions
from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._models.stacking.label_terms import BASELINES, ColocatedGroups
from sklearn_spatial._models.stacking.learners import FLEXIBLE, GIVEN
from sklearn_spatial._models.stacking.scales import Queries, UnitGraph
from sklearn_spatial._models.stacking.stack import Stack
from sklearn_spatial._predict.conditioning import N_FOLDS
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.other_map import other_map
from sklearn_spatial._predict.results import Results, links_within
from sklearn_spatial._predict.rowwise import RowwiseBatch, representatives
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array


def queries(training: TrainingData, units: Units, origin: Array, rows: Array) -> Queries:
    """Return some ``rows`` of the units, with their neighbours if the fit had links."""
    if not training.linked:
        return Queries(units.features[rows], origin[rows])
    neighbours = UnitGraph(units.features, units.graphs["W"], units.coordinates("W"), origin)
    return Queries.among(neighbours, rows)


def _digests(features: Array) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(features + 0.0), index=False)


@record("stack_results")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StackResults(Results):
    """Cross-fitted learners and their blend."""

    stack: Stack

    is_thread_safe = False

    @cached_property
    def counted(self) -> Array:
        """The training units whose labels count: one of each set of copies."""
        if self.stack.weights is not None:
            return self.stack.weights > 0
        units, copies = np.arange(len(self.training.y)), self.training.copies
        return units == (units if copies is None else copies)  # Format 1 kept no weights.

    def links_needed(self) -> int:
        return links_within(0.0)

    def predict(self, X: Any) -> Array:
        # The blend itself gives less weight to the neighbours far from the training units.
        return self.evaluate(X, self.predict_jointly, self.predict_rowwise)

    def predict_other_map(self, X: Any, as_fitted: Any, weights: dict[str, Any]) -> Array:
        batch = other_map(self.training, X, as_fitted, weights)
        rows = queries(self.training, batch, batch.origin, batch.rows)
        return self.stack.log_probabilities(
            replace(rows, points=None, at=None), self.training.encoder, None
        )

    def predict_jointly(self, batch: JointBatch) -> Array:
        training, visible = self.training, None
        if self.is_conditional:
            # Training units that the batch leaves out are as they were.
            visible = self.counted.copy()
            visible[batch.origin[~batch.labelled & (batch.origin >= 0)]] = False
        rows = queries(training, batch, batch.origin, batch.rows)
        if not training.sources:
            rows = replace(rows, origin=self._with_same_features(rows.features))
        return self.stack.log_probabilities(rows, training.encoder, visible)

    def _with_same_features(self, features: Array) -> Array:
        """Return, for each row, the only training row with its features, or -1."""
        known = _digests(self.training.features)[self.counted].drop_duplicates(keep=False)
        return np.append(known.index, -1)[pd.Index(known).get_indexer(_digests(features))]

    def predict_rowwise(self, batch: RowwiseBatch) -> Array:
        neighbours, colocated = self._training_units
        if batch.units is None:
            links = batch.links["W"].forward, batch.links["W"].reverse
            where = batch.coordinates("W"), batch.origin
            rows = Queries(batch.features, batch.origin, neighbours, *where, *links)
        else:
            rows = Queries.among(neighbours, batch.units)
            rows = replace(rows, features=batch.features, named=batch.named)
        visible = self.counted if self.is_conditional else None
        return self.stack.log_probabilities(rows, self.training.encoder, visible, colocated)

    @cached_property
    def _training_units(self) -> tuple[Any, ColocatedGroups]:
        training, units = self.training, np.arange(len(self.training.y))
        colocated = ColocatedGroups(representatives(self.matcher, self.counted), training.features)
        return queries(training, training, units, units[:0]).neighbours, colocated

    def decision(self, scores: Array) -> Array:
        logs = self.log_probabilities(scores)
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs

    def summary(self) -> Summary:
        stack, member, training = self.stack, self.stack.members[0], self.training
        encoding, labels_used = training.encoder, self.options.conditional
        counts = training.class_counts
        terms = ["class shares", *(learner.kind for learner in member)]
        blend, labels = stack.unconditional, "not used"
        if stack.conditional is not None and stack.scales is not None:
            blend, labels = stack.conditional, "used" if labels_used else "switched off"
            terms += [f"{what}, {scale}" for scale in stack.scales.names for what in BASELINES]
            terms += [f"{kind}'s gain from labels" for kind in FLEXIBLE if stack.second_stage]
        elif training.linked and self.settings["conditional"]:
            labels = "not used: they add nothing to the learners"
        fitted = [each for each in member if each.model is not None]
        models = [type(each.model).__name__ if each.kind == GIVEN else each.kind for each in fitted]
        facts = {
            "Method": f"stacking, cross-fitted in {len(stack.members)} folds",
            "Learners": ", ".join(models) or "none",
            "Classes": f"{len(counts)}, of {counts.min():,} to {counts.max():,} units",
            **self.facts(),
            "Neighbours' labels": labels,
        }
        if (
            member[-1].kind == GIVEN
            and encoding is not None
            and (encoding.incomplete or encoding.kinds)
        ):
            facts["Missing values, text and categoricals"] = (
                f"reach the estimator {member[-1].form}"
            )
        losses = pd.DataFrame(stack.losses).T
        losses.columns = pd.Index(["random folds", "regions"][: losses.shape[1]])
        weights = pd.DataFrame(blend.weights.reshape(2, -1).T, terms, ["near labels", "far away"])
        weights = weights.iloc[:, : losses.shape[1]].round(3) + 0.0
        tables = {"Log loss on held-out labels": losses, "Weights": weights[weights.any(axis=1)]}
        cautions = [*self.warnings]
        if rare := np.asarray(training.classes)[counts < 2 * N_FOLDS].tolist():
            cautions.append(
                f"Classes of fewer than {2 * N_FOLDS} units are too rare for their probabilities "
                f"to be checked on held-out labels: {', '.join(map(repr, rare))}."
            )
        return Summary.of(self.name, facts, tables, cautions + position_cautions(training))
