"""Fitting the stack.

1. Five members each train the learners without one random fold, and then the listeners.
2. A unit's terms are the log-probabilities of the member that never saw it, and the labels
   around it beside what that same member expects of them.
3. Four more members, each without a quarter of the map, give terms far from any label.
4. A blend weighs the terms, with one set of weights near the labels and one far from them.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sklearn_spatial._graph.order import local_order
from sklearn_spatial._linalg.newton import Report
from sklearn_spatial._models.stacking import evidence
from sklearn_spatial._models.stacking.blend import Blend, BlendTerms, Hidden
from sklearn_spatial._models.stacking.columns import Columns
from sklearn_spatial._models.stacking.encoding import Encoding
from sklearn_spatial._models.stacking.learners import (
    FLEXIBLE,
    GIVEN,
    LINEAR,
    Learner,
    Sheet,
    class_shares,
)
from sklearn_spatial._models.stacking.scales import Kernels, Queries, Surroundings, Walks
from sklearn_spatial._models.stacking.stack import Jury, Stack, each, in_chunks, terms_of
from sklearn_spatial._models.stacking.training import N_GROUPS, Course
from sklearn_spatial._predict.conditioning import N_FOLDS, WORTHWHILE, assign_folds
from sklearn_spatial._types import Array

N_REGIONS = 4
# More hidden labels than this, times classes, add time and no accuracy to a blend.
_ENOUGH_CELLS = 100_000
# The most rows for the default learners of a member without a fold, and without a region.
_ENOUGH_ROWS, _ENOUGH_OUTSIDE = 150_000, 20_000


class _Member(NamedTuple):
    learners: list[Learner]
    listeners: list[Learner]
    expected: Array | None
    rows: Array  # The units that it scored without having seen them.
    terms: list[BlendTerms]


@dataclass(frozen=True)
class _School:
    """What the members of one fit share."""

    units: Queries
    sheet: Sheet
    y: Array
    weights: Array
    classes: Array
    kinds: list[str]
    estimator: Any
    scales: Kernels | Walks | None
    conditional: bool
    scored: Array  # The units whose hidden labels train the blend.
    form: str = ""

    def course(self, rows: Array, random: np.random.Generator) -> Course:
        groups = random.permutation(len(rows)) % N_GROUPS
        known = self.y[rows], self.weights[rows], len(self.classes)
        return Course(self.sheet[rows], *known, groups, random)

    def member(self, held: Array, is_region: bool, seed: int) -> _Member:
        """Train a member without the units ``held``, and note their terms."""
        random, seen = np.random.default_rng(seed), (self.weights > 0) & ~held
        rows, most = np.flatnonzero(seen), _ENOUGH_OUTSIDE if is_region else _ENOUGH_ROWS
        if len(rows) > most and self.estimator is None:
            rows = np.sort(random.choice(rows, most, replace=False))
        course, unseen = self.course(rows, random), None
        learners = [course.logit()] if LINEAR in self.kinds else []
        if self.estimator is None:
            flexible, unseen = course.flexible()
            learners += flexible
        else:
            learners.append(course.given(self.estimator, self.classes, self.form))

        scales = replace(self.scales, present=seen) if is_region and self.scales else self.scales
        jury, listeners, expected = Jury([learners], [], scales, course.shares), [], None
        if self.conditional and scales is not None:
            expected = self._expected(learners[:2], rows, unseen, scales.present)
            tallied = evidence.tally(self.y, evidence.from_bytes(expected), self.weights)
            jury = replace(jury, tallied=tallied, visible=scales.present)
            if self.estimator is None:
                if not is_region and len(rows) > N_GROUPS:
                    listeners = self._listeners(course, rows, seen, tallied)
                jury = replace(jury, listeners=[listeners])
        scored, sheet = np.flatnonzero(held & self.scored), self.sheet
        terms = [
            terms_of(sheet.columns, sheet.encoding, jury, self.units[chunk], is_region)
            for chunk in in_chunks(scored)
        ]
        return _Member(learners, listeners, expected, scored, terms)

    def _expected(self, two: list[Learner], rows: Array, unseen: Any, heard: Array) -> Array:
        """Return what the logit and the next learner expect of the units that are ``heard``."""
        expected = np.zeros((len(self.y), 2, len(self.classes)), np.uint8)
        for k, learner in enumerate(two):
            wanted = heard.copy()
            if k and unseen is not None:
                expected[rows, k], wanted[rows] = evidence.as_bytes(unseen), False
            for chunk in in_chunks(np.flatnonzero(wanted)):
                expected[chunk, k] = evidence.as_bytes(learner.chances(self.sheet[chunk]))
        return expected

    def _listeners(self, course: Course, rows: Array, seen: Array, tallied: Array) -> list[Learner]:
        assert self.scales is not None
        found = []
        for group in range(N_GROUPS):
            own, present = rows[course.groups == group], seen.copy()
            present[own] = False
            scales = replace(self.scales, present=present)
            for chunk in in_chunks(own):
                reach = scales.reach(self.units[chunk])
                found.append(evidence.cues(evidence.label_terms(reach, tallied, course.shares)))
        cues = np.vstack(found)[np.argsort(np.argsort(course.groups, kind="stable"))]
        return replace(course, sheet=replace(course.sheet, cues=cues)).flexible()[0]


def _regions(around: Surroundings, counted: Array) -> Array:
    """Cut the training units into compact parts with equally many labels."""
    n = len(around.origin)
    if around.points is None:
        order = local_order(around.graph, np.arange(n))
    else:
        order = KDTree(around.points).indices
    before = np.cumsum(counted[order]) - counted[order]
    return (before * N_REGIONS // counted.sum())[np.argsort(order)]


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
    twins: Array,
    estimator: Any,
    classes: Array,
    encoding: Encoding,
    named: bool,
    conditional: bool,
    seed: int,
    report: Report,
) -> Stack:
    """Cross-fit the learners, and learn on hidden labels how to weigh them and the labels.

    ``twins`` gives, for each unit, the one with which it must be hidden.
    """
    (weights, tilt), around = _by_class(y, weights, len(classes)), units.around
    counted, random = weights > 0, np.random.default_rng(seed)
    rows = np.flatnonzero(counted)
    columns = Columns.of(units[rows], encoding, named)
    sheet = Sheet(columns, encoding, units.features, columns.table(units), np.zeros((len(y), 0)))
    folds, scored = np.full(len(y), -1, np.int8), counted.copy()
    folds[rows] = assign_folds(units.features[rows], seed)
    if len(np.unique(folds[twins[rows]])) > 1:
        folds = np.where(counted, folds[twins], -1)
    scored[rows] = random.permutation(len(rows)) < max(5_000, _ENOUGH_CELLS // len(classes))

    scales: Kernels | Walks | None = None
    hidden = [(folds == fold, False) for fold in range(min(N_FOLDS, len(rows)))]
    n_members, kinds = len(hidden), [LINEAR, *FLEXIBLE] if estimator is None else [GIVEN]
    if around is not None:
        kinds = kinds if estimator is None else [LINEAR, GIVEN]
        points, regions = around.points, _regions(around, counted)
        scales = Walks.of(around.graph, counted) if points is None else Kernels.of(points, counted)
        quarters = [regions == region for region in np.unique(regions[rows])]
        hidden += [(held, True) for held in quarters if (counted & ~held).sum() > 1]
    school = _School(
        units, sheet, y, weights, classes, kinds, estimator, scales, conditional, scored
    )
    if estimator is not None:
        form = school.course(rows, random).form_for(estimator, classes)
        school = replace(school, form=form)

    def train(task: tuple[tuple[Array, bool], int]) -> _Member:
        member = school.member(*task[0], task[1])
        report("a member without a " + ("region" if task[0][1] else "fold"))
        return member

    seeds = random.integers(2**31, size=len(hidden))
    members = each(train, zip(hidden, seeds, strict=True), kinds)
    report("blend")
    return _blended(school, members[:n_members], members, folds, tilt)


def _blended(
    school: _School, kept: list[_Member], members: list[_Member], folds: Array, tilt: Array
) -> Stack:
    """Fit the blends, keep the one with labels if it is worth its weights, and note the losses."""
    terms = BlendTerms.joined([part for member in members for part in member.terms])
    rows, n = np.concatenate([member.rows for member in members]), int(school.scored.sum())
    y, weights = school.y[rows], school.weights[rows].astype(float)
    shares = class_shares(school.y, len(school.classes), school.weights)
    listens = school.conditional and school.scales is not None
    n_listeners = len(FLEXIBLE) * (listens and school.estimator is None)
    hidden = Hidden(terms, y, weights, n, shares, school.kinds, n_listeners)
    without, learners = Blend.fit(hidden, False), [member.learners for member in kept]
    parts = school.sheet.columns, learners, folds, school.y, school.scales, None, without, None
    stack = Stack(*parts, {}, weights=school.weights, tilt=tilt)

    candidates = dict(zip(school.kinds, np.moveaxis(terms.learners, 2, 0), strict=True))
    candidates["blend, without labels"] = stack.blend(terms)
    if listens and (blend := Blend.fit(hidden, True)).evidence - without.evidence >= WORTHWHILE:
        expected = np.stack([member.expected for member in kept])  # type: ignore[misc]
        listeners = [member.listeners for member in kept] if n_listeners else []
        stack = replace(stack, expected=expected, conditional=blend, listeners=listeners)
        candidates["blend, with labels"] = stack.blend(terms)
    spans = [span for span in (slice(n), slice(n, None)) if len(y[span])]
    losses = {
        name: [float(np.average(-logs[np.arange(len(y)), y][s], weights=weights[s])) for s in spans]
        for name, logs in candidates.items()
    }
    return replace(stack, losses=losses)
