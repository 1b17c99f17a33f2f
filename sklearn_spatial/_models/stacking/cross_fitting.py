"""Cross-fitting the stack.

1. Five members each train the learners without one random fold, and then a second stage
   that also has the neighbours' labels as columns.
2. A unit's terms are the log-probabilities of the member fitted without it, and its
   neighbours' labels compared with that member's predictions of them.
3. Four more members, each without a quarter of the map, give terms far from any label.
4. A blend weighs the terms, with one set of weights near the labels and one far from them.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sklearn_spatial._graph.order import local_order
from sklearn_spatial._linalg.newton import Report
from sklearn_spatial._models.stacking import label_terms
from sklearn_spatial._models.stacking.blend import Blend, BlendTerms, HeldOut
from sklearn_spatial._models.stacking.columns import Columns
from sklearn_spatial._models.stacking.encoding import Encoding
from sklearn_spatial._models.stacking.learners import (
    FLEXIBLE,
    GIVEN,
    LINEAR,
    Learner,
    LearnerInputs,
    class_shares,
)
from sklearn_spatial._models.stacking.scales import Kernels, Queries, UnitGraph, Walks
from sklearn_spatial._models.stacking.stack import FoldEnsemble, Stack, in_chunks, map_members
from sklearn_spatial._models.stacking.training import N_GROUPS, MemberTrainer
from sklearn_spatial._predict.conditioning import MIN_LOG_LIKELIHOOD_GAIN, N_FOLDS, assign_folds
from sklearn_spatial._types import Array

N_REGIONS = 4
# More held-out labels than this, times classes, add time and no accuracy to a blend.
_ENOUGH_CELLS = 100_000
# The most rows for the default learners of a member without a fold, and without a region.
_ENOUGH_ROWS, _ENOUGH_OUTSIDE = 150_000, 20_000


class _Member(NamedTuple):
    learners: list[Learner]
    second_stage: list[Learner]
    expected: Array | None
    rows: Array  # The held-out units that it scored.
    terms: list[BlendTerms]


@dataclass(frozen=True)
class _CrossFitter:
    """The data and settings from which every member of one fit is trained."""

    units: Queries
    inputs: LearnerInputs
    y: Array
    weights: Array
    classes: Array
    kinds: list[str]
    estimator: Any
    scales: Kernels | Walks | None
    conditional: bool
    scored: Array  # The units whose held-out labels train the blend.
    form: str = ""

    def trainer(self, rows: Array, random: np.random.Generator) -> MemberTrainer:
        groups = random.permutation(len(rows)) % N_GROUPS
        known = self.y[rows], self.weights[rows], len(self.classes)
        return MemberTrainer(self.inputs[rows], *known, groups, random)

    def member(self, held: Array, is_region: bool, seed: int) -> _Member:
        """Train a member without the units ``held``, and compute their terms."""
        random, in_sample = np.random.default_rng(seed), (self.weights > 0) & ~held
        rows, most = np.flatnonzero(in_sample), _ENOUGH_OUTSIDE if is_region else _ENOUGH_ROWS
        if len(rows) > most and self.estimator is None:
            rows = np.sort(random.choice(rows, most, replace=False))
        trainer, out_of_bag = self.trainer(rows, random), None
        learners = [trainer.logit()] if LINEAR in self.kinds else []
        if self.estimator is None:
            flexible, out_of_bag = trainer.flexible()
            learners += flexible
        else:
            learners.append(trainer.given(self.estimator, self.classes, self.form))

        scales, second_stage, expected = self.scales, [], None
        if is_region and scales is not None:
            scales = replace(scales, present=in_sample)
        columns, encoding = self.inputs.columns, self.inputs.encoding
        ensemble = FoldEnsemble(columns, encoding, scales, trainer.shares, [learners])
        if self.conditional and scales is not None:
            expected = self._expected(learners[:2], rows, out_of_bag, scales.present)
            counts = label_terms.unit_counts(self.y, label_terms.from_bytes(expected), self.weights)
            ensemble = replace(ensemble, counts=counts, visible=scales.present)
            if self.estimator is None:
                if not is_region and len(rows) > N_GROUPS:
                    second_stage = self._second_stage(trainer, rows, in_sample, counts)
                ensemble = replace(ensemble, second_stage=[second_stage])
        scored = np.flatnonzero(held & self.scored)
        terms = [ensemble.terms(self.units[chunk], is_region) for chunk in in_chunks(scored)]
        return _Member(learners, second_stage, expected, scored, terms)

    def _expected(self, two: list[Learner], rows: Array, out_of_bag: Any, present: Array) -> Array:
        """Return the probabilities of the ``present`` units under the first two learners."""
        expected = np.zeros((len(self.y), 2, len(self.classes)), np.uint8)
        for k, learner in enumerate(two):
            wanted = present.copy()
            if k and out_of_bag is not None:
                expected[rows, k], wanted[rows] = label_terms.as_bytes(out_of_bag), False
            for chunk in in_chunks(np.flatnonzero(wanted)):
                expected[chunk, k] = label_terms.as_bytes(learner.predict_proba(self.inputs[chunk]))
        return expected

    def _second_stage(
        self, trainer: MemberTrainer, rows: Array, in_sample: Array, counts: Array
    ) -> list[Learner]:
        """Fit the flexible learners again, with cross-fitted label features added."""
        assert self.scales is not None
        found = []
        for group in range(N_GROUPS):
            own, present = rows[trainer.groups == group], in_sample.copy()
            present[own] = False
            scales = replace(self.scales, present=present)
            for chunk in in_chunks(own):
                weights = scales.weights(self.units[chunk])
                terms = label_terms.at_scales(weights, counts, trainer.shares)
                found.append(label_terms.as_features(terms))
        added = np.vstack(found)[np.argsort(np.argsort(trainer.groups, kind="stable"))]
        return replace(trainer, inputs=replace(trainer.inputs, label_features=added)).flexible()[0]


def _regions(neighbours: UnitGraph, labelled: Array) -> Array:
    """Cut the training units into compact parts with equally many labels."""
    n = len(neighbours.origin)
    if neighbours.points is None:
        order = local_order(neighbours.graph, np.arange(n))
    else:
        order = KDTree(neighbours.points).indices
    before = np.cumsum(labelled[order]) - labelled[order]
    return (before * N_REGIONS // labelled.sum())[np.argsort(order)]


def _by_class(y: Array, weights: Array, n_classes: int) -> tuple[Array, Array]:
    """Split weights into a part with a mean of one in every class, and the classes' logarithms.

    The second only multiplies the odds, so applying it last wastes no label.
    """
    counts = np.maximum(np.bincount(y, weights > 0, n_classes), 1)
    means = np.bincount(y, weights, n_classes) / counts
    means = np.maximum(means, 1e-30 * means.max())
    return (weights / means[y]).astype(np.float32), np.log(means / means.max())


def fit_stack(
    units: Queries,
    y: Array,
    weights: Array,
    *,
    groups: Array,
    estimator: Any,
    classes: Array,
    encoding: Encoding,
    named: bool,
    conditional: bool,
    seed: int,
    report: Report,
) -> Stack:
    """Cross-fit the learners, and estimate their weights on held-out labels.

    ``groups`` gives, for each unit, the one with which it must be held out.
    """
    (weights, log_class_weights), neighbours = _by_class(y, weights, len(classes)), units.neighbours
    labelled, random = weights > 0, np.random.default_rng(seed)
    rows = np.flatnonzero(labelled)
    inputs = LearnerInputs.of(Columns.of(units[rows], encoding, named), encoding, units, None)
    folds, scored = np.full(len(y), -1, np.int8), labelled.copy()
    folds[rows] = assign_folds(units.features[rows], seed)
    if len(np.unique(folds[groups[rows]])) > 1:
        folds = np.where(labelled, folds[groups], -1)
    scored[rows] = random.permutation(len(rows)) < max(5_000, _ENOUGH_CELLS // len(classes))

    scales: Kernels | Walks | None = None
    held_out = [(folds == fold, False) for fold in range(min(N_FOLDS, len(rows)))]
    n_members, kinds = len(held_out), [LINEAR, *FLEXIBLE] if estimator is None else [GIVEN]
    if neighbours is not None:
        kinds = kinds if estimator is None else [LINEAR, GIVEN]
        if neighbours.points is None:
            scales = Walks.of(neighbours.graph, labelled)
        else:
            scales = Kernels.of(neighbours.points, labelled)
        regions = _regions(neighbours, labelled)
        quarters = [regions == region for region in np.unique(regions[rows])]
        held_out += [(held, True) for held in quarters if (labelled & ~held).sum() > 1]
    fitter = _CrossFitter(
        units, inputs, y, weights, classes, kinds, estimator, scales, conditional, scored
    )
    if estimator is not None:
        fitter = replace(fitter, form=fitter.trainer(rows, random).form_for(estimator, classes))

    def train(task: tuple[tuple[Array, bool], int]) -> _Member:
        member = fitter.member(*task[0], task[1])
        report("a member without a " + ("region" if task[0][1] else "fold"))
        return member

    seeds = random.integers(2**31, size=len(held_out))
    members = map_members(train, zip(held_out, seeds, strict=True), kinds)
    report("blend")
    return replace(
        _blended(fitter, members[:n_members], members, folds), log_class_weights=log_class_weights
    )


def _blended(
    fitter: _CrossFitter, kept: list[_Member], members: list[_Member], folds: Array
) -> Stack:
    """Fit the blends, keep the one with labels if it fits better, and record the losses."""
    terms = BlendTerms.joined([part for member in members for part in member.terms])
    rows, n = np.concatenate([member.rows for member in members]), int(fitter.scored.sum())
    y, weights = fitter.y[rows], fitter.weights[rows].astype(float)
    shares = class_shares(fitter.y, len(fitter.classes), fitter.weights)
    uses_labels = fitter.conditional and fitter.scales is not None
    n_second = len(FLEXIBLE) * (uses_labels and fitter.estimator is None)
    held_out = HeldOut(terms, y, weights, n, shares, fitter.kinds, n_second)
    without, learners = Blend.fit(held_out, False), [member.learners for member in kept]
    parts = fitter.inputs.columns, learners, folds, fitter.y, fitter.scales, None, without, None
    stack = Stack(*parts, {}, weights=fitter.weights)

    candidates = dict(zip(fitter.kinds, np.moveaxis(terms.learners, 2, 0), strict=True))
    candidates["blend, without labels"] = stack.blend(terms)
    blend = Blend.fit(held_out, True) if uses_labels else without
    if blend.log_likelihood - without.log_likelihood >= MIN_LOG_LIKELIHOOD_GAIN:
        expected = np.stack([member.expected for member in kept])  # type: ignore[misc]
        second_stage = [member.second_stage for member in kept] if n_second else []
        stack = replace(stack, expected=expected, conditional=blend, second_stage=second_stage)
        candidates["blend, with labels"] = stack.blend(terms)
    spans = [span for span in (slice(n), slice(n, None)) if len(y[span])]
    losses = {
        name: [float(np.average(-logs[np.arange(len(y)), y][s], weights=weights[s])) for s in spans]
        for name, logs in candidates.items()
    }
    return replace(stack, losses=losses)
