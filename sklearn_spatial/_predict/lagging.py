"""The neighbours' values of some features, for rows that come after the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._predict.joint import join
from sklearn_spatial._predict.rowwise import RowwiseBatch, chunks, is_rowwise, place, score_rowwise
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


def lags_of(training: TrainingData, X: Any, columns: Array, new_rows: str) -> Array:
    """Return the lags of some of the layout's features at the rows of ``X``."""
    if not is_rowwise(training, new_rows):
        batch = join(Matcher(training), X, hops=1)
        return batch.graphs["W"][batch.rows] @ batch.features[:, columns]
    graph = training.graphs["W"]
    trained = training.cached("to lag", lambda: training.features[:, columns])

    def alone(batch: RowwiseBatch) -> Array:
        return (batch.links["W"].forward if batch.units is None else graph[batch.units]) @ trained

    if new_rows == "alone":
        return score_rowwise(Matcher(training), X, alone, None, threads=True)
    matcher = Matcher(training)
    query = matcher.read(X)
    units = matcher.identify(query, stray_labels=False)[0]
    lags, known = np.empty((len(units), len(columns))), np.flatnonzero(units >= 0)
    changed = known[~matcher.unchanged(query.features[known], units[known])]
    values = trained.copy() if len(changed) else trained
    values[units[changed]] = query.features[changed][:, columns]
    lags[known] = graph[units[known]] @ values
    for rows in chunks(training, query, np.flatnonzero(units < 0)):
        lags[rows] = alone(place(training, query, rows))
    return lags


def links_among(training: TrainingData, X: Any, new_rows: str) -> Csr:
    """Return the weight of each row's values (across) in each row's lags (down)."""
    if not is_rowwise(training, new_rows):
        batch = join(Matcher(training), X, hops=1)
        return batch.graphs["W"][batch.rows][:, batch.rows]
    matcher = Matcher(training)
    units = matcher.identify(matcher.read(X), stray_labels=False)[0]
    known = np.flatnonzero((units >= 0) & (new_rows != "alone"))
    shape = len(units), len(training.order)
    is_unit = sparse.csr_array((np.ones(len(known)), (known, units[known])), shape)
    return is_unit @ training.graphs["W"] @ is_unit.T
