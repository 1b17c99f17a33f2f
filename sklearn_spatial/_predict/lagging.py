"""The neighbours' values of some features, for rows that come after the fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._predict.joint import join
from sklearn_spatial._predict.rowwise import (
    RowwiseBatch,
    chunks,
    is_rowwise,
    rowwise_batch,
    score_rowwise,
)
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr


@record("gaps_allowed")
@dataclass(eq=False)
class GapsAllowed:
    """Reads features of which only some are lagged. The rest just help to tell rows apart."""

    names: list[str]
    columns: list[int]
    lagged: list[int | None]

    def features(self, rows: Rows) -> Array:
        rows.features([at for at in self.columns if at in self.lagged])
        return np.nan_to_num(rows.features(self.columns, allow_nan=True))


@record("feature_lag")
@dataclass(eq=False, repr=False)
class FeatureLag:
    """Lags the features at some positions of ``X``."""

    training: TrainingData
    positions: list[int]

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self.training)

    @cached_property
    def _columns(self) -> Array:
        return np.searchsorted(self.training.feature_columns, self.positions)

    @cached_property
    def _values(self) -> Array:
        return self.training.features[:, self._columns]

    def lag(self, X: Any, new_rows: str) -> Array:
        """Return the lags at the rows of ``X``."""
        matcher, graph, values = self._matcher, self.training.graphs["W"], self._values
        if not is_rowwise(self.training, new_rows):
            batch = join(matcher, X, hops=1)
            return batch.graphs["W"][batch.rows] @ batch.features[:, self._columns]

        def rowwise(batch: RowwiseBatch) -> Array:
            links = batch.links["W"].forward if batch.units is None else graph[batch.units]
            return links @ self._values

        if new_rows == "alone":
            return score_rowwise(matcher, X, rowwise, None, threads=True)
        query = matcher.read(X)
        units = matcher.match_jointly(query, trust_labels=False)[0]
        lags, known = np.empty((len(units), len(self.positions))), np.flatnonzero(units >= 0)
        if len(changed := known[~matcher.is_unchanged(query, known, units[known])]):
            values = values.copy()
            values[units[changed]] = query.features[changed][:, self._columns]
        lags[known] = graph[units[known]] @ values
        for rows in chunks(self.training, query, np.flatnonzero(units < 0)):
            lags[rows] = rowwise(rowwise_batch(matcher, query, rows, None, units[rows]))
        return lags

    def links(self, X: Any, new_rows: str) -> Csr:
        """Return the derivative of each row's lag with respect to each row's value."""
        matcher = self._matcher
        if not is_rowwise(self.training, new_rows):
            batch = join(matcher, X, hops=1)
            return batch.graphs["W"][batch.rows][:, batch.rows]
        units = matcher.match_jointly(matcher.read(X), trust_labels=False)[0]
        known = np.flatnonzero((units >= 0) & (new_rows != "alone"))
        shape = len(units), matcher.n
        is_unit = sparse.csr_array((np.ones(len(known)), (known, units[known])), shape)
        return is_unit @ self.training.graphs["W"] @ is_unit.T
