"""The evidence of the training labels on a row's latent error, for each class against the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sklearn_spatial._compile import in_threads
from sklearn_spatial._graph.links import reachable, subgraph
from sklearn_spatial._linalg.filter import EXACT_UNITS
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._predict.messages import Messages, UnitMessages
from sklearn_spatial._predict.query_weights import Links
from sklearn_spatial._types import Array

# Labels screen each unit from distant ones: beyond this many links they move its probability by
# about 0.001 at most, as long as this share of the units on the way have a label. With one
# fold of five hidden, half of all units then have a visible label.
_REACH, _LABELLED = 8, 0.625
# With more neighbours than this on average, labels screen within fewer links.
_MANY_NEIGHBOURS, _DENSE_REACH = 20, 5


def _surroundings(graph: LagGraph, rows: Array, labelled: Array) -> Array | None:
    """Return the units whose labels matter to some rows; None to take the whole graph."""
    if graph.n <= max(EXACT_UNITS, 10 * len(rows)):
        return None
    steps_left = np.full(graph.n, -1, np.int32)
    steps_left[rows] = reach = (
        _DENSE_REACH if graph.matrix.nnz > _MANY_NEIGHBOURS * graph.n else _REACH
    )
    # A label also informs the units in its own lag, so links count in both directions.
    units = np.sort(reachable(graph.links_both_ways, steps_left, reach))
    is_whole_component = steps_left[units].min() > 0
    is_enough = is_whole_component or labelled[units].mean() > _LABELLED
    return units if is_enough and 2 * len(units) < graph.n else None


def hidden_groups(folds: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
    """Yield which of ``rows`` are predicted together, and the units whose labels they may use.

    ``folds`` is -1 at unlabelled units. A labelled row uses no label of its own fold.
    """
    for fold in np.unique(folds[rows]):
        yield folds[rows] == fold, (folds >= 0) & (folds != fold)


class Evidence(NamedTuple):
    """The evidence on some rows through one graph. Each array has a column for each class.

    Two classes have one column, for the second, and no shares.
    """

    mean: Array  # Of the standardised noise.
    variance: Array
    observed: Array  # The class's weight among the visible neighbours,
    expected: Array  # and what their marginal probabilities predict for it.


class Outgoing(NamedTuple):
    """The messages of all the training units to any new row, through one graph."""

    sent: UnitMessages
    shares: Array

    def to(self, links: Links) -> Evidence:
        evidence = self.sent.evidence(links)
        return Evidence(*evidence, *np.hsplit(links.forward @ self.shares, 2))


@dataclass(frozen=True)
class TrainingLabels:
    """Each unit's class, its fold (-1 if it has no label), and each class's normal score."""

    y: Array
    folds: Array
    scores: Array
    tol: float

    @property
    def _outcomes(self) -> Array:
        width = self.scores.shape[1]
        return self.y[:, None] == (np.arange(width) if width > 1 else 1)

    def _shares(self, graph: LagGraph) -> Array:
        if self.scores.shape[1] == 1:
            return np.zeros((len(self.y), 0))
        return np.hstack([self._outcomes, special.ndtr(self.scores)]) / graph.radius

    def moments(
        self, graph: LagGraph, strength: float, rows: Array, classes: slice = slice(None)
    ) -> Array:
        """Return the mean and the variance of the rows' noise, none informed by its own label.

        Classes outside ``classes`` keep their prior, of mean zero and variance one.
        """
        lag, signs = strength / graph.radius, np.where(self._outcomes, 1, -1)
        found, jobs = np.zeros((2, len(rows), signs.shape[1])), []
        found[1], whole = 1, cache(lambda: Messages(graph.matrix, lag, self.tol))
        labelled = self.folds >= 0
        for members, visible in hidden_groups(self.folds, rows):
            units = _surroundings(graph, rows[members], labelled)
            if units is None:
                messages, at = whole(), rows[members]
            else:
                messages = Messages(subgraph(graph.matrix, units)[0], lag, self.tol)
                at = np.searchsorted(units, rows[members])
            kept = slice(None) if units is None else units
            shared = messages, kept, at, members, visible
            jobs += [(c, *shared) for c in range(signs.shape[1])[classes]]

        def fill(job: tuple[Any, ...]) -> None:
            c, messages, kept, at, members, visible = job
            both = messages.evidence(self.scores[kept, c], signs[kept, c] * visible[kept])
            found[:, members, c] = np.array(both)[:, at]

        in_threads(fill, jobs)
        return found

    def with_shares(self, graph: LagGraph, evidence: Array, rows: Array) -> Evidence:
        """Add the nearest labels' shares to the ``evidence`` at ``rows``."""
        shares = self._shares(graph)
        found = np.empty((len(rows), shares.shape[1]))
        for members, visible in hidden_groups(self.folds, rows) if shares.size else []:
            found[members] = graph.rows.times(shares * visible[:, None])[rows[members]]
        return Evidence(evidence[0], evidence[1], *np.hsplit(found, 2))

    def outgoing(self, graph: LagGraph, strength: float) -> Outgoing:
        visible = (self.folds >= 0)[:, None]
        signs = np.where(self._outcomes, 1, -1) * visible
        sent = Messages(graph.matrix, strength / graph.radius, self.tol).to_new_units(
            self.scores, signs
        )
        return Outgoing(sent, self._shares(graph) * visible)
