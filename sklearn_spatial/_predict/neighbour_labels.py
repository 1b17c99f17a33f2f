"""What the training labels add to the index of rows to predict."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Lock
from typing import Any

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._predict.conditioning import Conditioning
from sklearn_spatial._predict.evidence import Evidence, Outgoing
from sklearn_spatial._predict.filters import lag_graphs
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.results import are_few, label_sources
from sklearn_spatial._predict.rowwise import RowwiseBatch, shared_folds
from sklearn_spatial._types import Array


@dataclass(frozen=True)
class NeighbourLabels:
    """Applies a fitted ``Conditioning``. Messages among the training units are passed once."""

    conditioning: Conditioning | None
    matcher: Matcher
    trained: JointBatch
    _lock: Lock = field(default_factory=Lock)

    def shift(self, batch: JointBatch | RowwiseBatch, index: Array) -> Array | float:
        """Return what the labels add to the rows' unconditional ``index``."""
        conditioning, training = self.conditioning, self.matcher.training
        if conditioning is None or (isinstance(batch, JointBatch) and not batch.labelled.any()):
            return 0.0
        if isinstance(batch, JointBatch):
            sources, graphs = label_sources(batch), [*lag_graphs(training, batch).values()]
            evidence = conditioning.evidence(graphs, sources, batch.rows)
            return conditioning.shift(evidence, index, sources[batch.rows])
        if batch.units is None:
            pairs = zip(training.linked, self.outgoing(), strict=True)
            evidence = [messages.to(batch.links[name]) for name, messages in pairs]
        elif are_few(batch.units, training):
            evidence = self._without_own_fold(batch.units)
        else:
            evidence = [Evidence(*(part[batch.units] for part in each)) for each in self._held_out]
        return conditioning.shift(evidence, index, batch.origin)

    def cache_filler(self) -> Callable[[], Any] | None:
        """Return `outgoing`, if the messages to new rows have yet to be passed."""
        return None if self.conditioning is None or "_outgoing" in vars(self) else self.outgoing

    def outgoing(self) -> list[Outgoing]:
        """Return the messages to new rows. If another thread is passing them, wait for it."""
        with self._lock:
            return self._outgoing

    @cached_property
    def _outgoing(self) -> list[Outgoing]:
        assert self.conditioning is not None
        return self.conditioning.outgoing([*lag_graphs(self.matcher.training).values()])

    @cached_property
    def _held_out(self) -> list[Evidence]:
        return self._without_own_fold(self.trained.rows)

    def _without_own_fold(self, units: Array) -> list[Evidence]:
        """Return the evidence on training units from the labels outside each one's own fold."""
        graphs = [*lag_graphs(self.matcher.training).values()]
        return self._with_shared_folds.evidence(graphs, label_sources(self.trained), units)

    @cached_property
    def _with_shared_folds(self) -> Conditioning:
        assert self.conditioning is not None
        return replace(self.conditioning, folds=shared_folds(self.matcher, self.conditioning.folds))
