"""Following a variable through the steps of a Pipeline.

Every step but ``SpatialLag`` must work row by row. Each ``SpatialLag``, however deeply nested, is
replaced by a stand-in that knows its links. The steps can then run on any altered rows: on all
with no link passing a change on, on all with every link, or on a row for each pair of a changed
unit and one that it reaches.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_backend
from scipy import sparse
from sklearn.base import BaseEstimator

from sklearn_spatial._inference.effects import Change, Part
from sklearn_spatial._inference.linear_slopes import with_column
from sklearn_spatial._inference.variables import Variables, part_of
from sklearn_spatial._rows.table import MOST_CELLS, Rows
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.preprocessing import SpatialLag

# Takes the changes in the values that are lagged, and returns those in the lags.
Passing = Callable[[Array], Array]


def _spatial_lags(value: Any, seen: set[int]) -> Iterator[SpatialLag]:
    """Yield the fitted ``SpatialLag`` objects inside a step."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, SpatialLag):
        yield from [value] * value.__sklearn_is_fitted__()
    elif isinstance(value, BaseEstimator):
        yield from _spatial_lags(vars(value), seen)
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _spatial_lags(item, seen)


class _StandIn:
    """Gives a ``SpatialLag`` its lags: the real ones first, and then those of altered rows."""

    def __init__(self, original: SpatialLag, ran: list["_StandIn"]) -> None:
        self._original, self._ran = original, ran
        self.step = object.__new__(type(original))
        self.step.__dict__.update(vars(original), _lags=self)
        self.rows: Array | slice = slice(None)
        self.passing: Passing | None = None
        self.links: Any = None

    def _values(self, X: Any) -> Array:
        return Rows(X).features(self._original._lagged)

    def __call__(self, X: Any) -> Array:
        if self not in self._ran:
            self._ran.append(self)
            self._lags, self.links = self._original._lags(X), self._original._links(X)
            self._observed = None if self.links is None else self._values(X).copy()
        lags = self._lags[self.rows]
        if self.passing is None or self._observed is None:
            return lags
        change = self.passing(self._values(X) - self._observed[self.rows])
        if self.passing is _probing:  # Made-up lags must stay where later steps are defined.
            change = np.clip(change, -0.01 * np.abs(lags), 0.01 * np.abs(lags))
        return lags + change


def _itself(values: Array) -> Array:
    return values


def _probing(values: Array) -> Array:
    return values


class Steps(Variables):
    """The columns of ``X``, which reach a model's features through a chain's steps."""

    def __init__(self, chain: Chain, X: Any) -> None:
        rows, self._stand_ins = Rows(X), list[_StandIn]()
        self._is_frame, self._is_sparse = rows.names is not None, rows.is_sparse
        self._layout, self._steps = chain.results.training, []
        for name, step in chain.steps:
            inside = {
                id(lag): _StandIn(lag, self._stand_ins).step for lag in _spatial_lags(step, set())
            }
            self._steps.append((name, deepcopy(step, inside) if inside else step))
        super().__init__(rows.frame(), rows.feature_names(list(range(rows.width))), self._run)
        stages = self._stages(X)
        self.transformed = stages[-1] if stages else X
        self._check_rows_apart(stages)

    def _given(self, frame: pd.DataFrame) -> Any:
        """Return a frame in the form that ``X`` had."""
        if self._is_frame:
            return frame
        return sparse.csr_matrix(frame.to_numpy()) if self._is_sparse else frame.to_numpy()

    def _stages(self, X: Any) -> list[Any]:
        stages = []
        with parallel_backend("sequential"):  # Other processes would get copies of the stand-ins.
            for _, step in self._steps:
                stages.append(X := step.transform(X))
        return stages

    def _link(self, passing: Mapping[_StandIn, Passing], rows: Array | None = None) -> None:
        for each in self._stand_ins:
            each.rows, each.passing = slice(None) if rows is None else rows, passing.get(each)

    def _run(self, frame: pd.DataFrame) -> Array:
        X = self._given(frame)
        return self._layout.features_of(Rows([X, *self._stages(X)][-1]))

    @cached_property
    def observed(self) -> Array:
        return self._layout.features_of(Rows(self.transformed))

    def features_at(self, frame: pd.DataFrame, rows: Array | None = None) -> Array:
        self._link({} if rows is None else dict.fromkeys(self._stand_ins, _probing), rows)
        return self._run(frame)

    @property
    def _linking(self) -> list[_StandIn]:
        return [each for each in self._stand_ins if each.links is not None]

    def routes(self, frame: pd.DataFrame, rows: Array) -> list[tuple[Csr | None, Array]]:
        self._link({}, rows)
        found: list[tuple[Csr | None, Array]] = [(None, own := self._run(frame))]
        for each in self._linking:
            self._link({each: _itself}, rows)
            found.append((each.links, self._run(frame) - own))
        return found

    def together(self, frame: pd.DataFrame) -> Array:
        self._link({each: each.links.__matmul__ for each in self._linking})
        return self._run(frame)

    def _check_rows_apart(self, stages: list[Any]) -> None:
        """Refuse a step whose result for a row depends on the other rows of the call."""
        rows = np.random.default_rng(0).permutation(len(self.frame))[
            : min(100, len(self.frame) // 2)
        ]
        self._link({}, rows)
        X = self._given(self.frame.iloc[rows])
        for (name, step), whole in zip(self._steps, stages if len(rows) else [], strict=False):
            try:
                with parallel_backend("sequential"):
                    X = step.transform(X)
                given, wanted = _numbers(X, slice(None)), _numbers(whole, rows)
                slack = 1e-5 * np.nanmax(np.abs(wanted), axis=0, initial=0)
                if not np.any(np.abs(given - wanted) > slack):
                    continue
                cause = "its result for a row depends on the other rows"
            except Exception as error:  # The user's own step may raise anything.
                cause = f"it fails on a part of the rows ({type(error).__name__}: {error})"
            raise ValueError(
                f"effects cannot follow the step {name!r} ({type(step).__name__}): {cause}. Use "
                "SpatialLag for the neighbours' values, and a scaler for means; or ask for a "
                "given change with scenario, which runs the steps as they are."
            )

    def culprit(self, position: int) -> str:
        names = [f"{name!r} ({type(step).__name__})" for name, step in self._steps]
        return f", in the step{'s' * (len(names) > 1)} {', '.join(names)}" * bool(names)

    def between(self, position: int, high: Any, low: Any = None) -> Change:
        if not (linking := self._linking):
            return super().between(position, high, low)
        ends = [
            None if end is None else with_column(self.frame, position, end) for end in (high, low)
        ]

        def change(passing: Mapping[_StandIn, Passing]) -> Array:
            self._link(passing)
            up, down = (self.observed if end is None else self._run(end) for end in ends)
            return up - down

        # If the later steps are linear in the lags, a unit gets its weight times one amount.
        own, together = change({}), change({each: each.links.__matmul__ for each in linking})
        parts = [part_of(own)]
        parts += [part_of(change({each: _itself}) - own, reach=each.links) for each in linking]
        rest = together - own
        for part in parts[1:]:
            rest[:, part.features] -= part.reach @ part.values
        whole = part_of(together)
        slack = 1e-7 * np.abs(together).max(axis=0) + 1e-14 * self._sizes
        if np.all(np.abs(rest).max(axis=0) <= slack):
            return Change([parts[0], *(part for part in parts[1:] if len(part.features))], whole)
        return Change([self._by_pair(position, high, low)], whole)

    @cached_property
    def _sizes(self) -> Array:
        return np.abs(self.observed).max(axis=0)

    @cached_property
    def _pairs(self) -> tuple[Csr, Array, Csr]:
        """Return which rows (down) each changed row (across) reaches, and each pair's own row.

        The last is the matrix that takes the pairs to their rows.
        """
        n = len(self.frame)
        pattern = sparse.eye_array(n, format="csr")
        for links in (abs(each.links) for each in self._linking):
            if (links.astype(bool) @ np.diff(pattern.indptr)).sum() * self.observed.shape[
                1
            ] > MOST_CELLS:
                raise ValueError(
                    "effects cannot follow this Pipeline at this size: steps that are not linear "
                    "come after a SpatialLag, so each link needs a row of its own. Put SpatialLag "
                    "last, or use durbin=."
                )
            pattern = pattern + links @ pattern
        items = np.arange(pattern.nnz)
        reach = sparse.csr_array((np.ones(pattern.nnz), items, pattern.indptr), (n, pattern.nnz))
        return pattern, np.repeat(np.arange(n), np.diff(pattern.indptr)), reach

    def _by_pair(self, position: int, high: Any, low: Any) -> Part:
        """Return what each row gains when one other changes alone."""
        pattern, rows, reach = self._pairs

        def along(links: Csr) -> Passing:
            def passing(values: Array) -> Array:
                passed = np.zeros_like(values)
                for k in np.flatnonzero(values.any(axis=0)):
                    given = sparse.csr_array(
                        (values[:, k], pattern.indices, pattern.indptr), pattern.shape
                    )
                    passed[:, k] = (links @ given)[rows, pattern.indices]
                return passed

            return passing

        self._link({each: along(each.links) for each in self._linking}, rows)
        frame, observed = self.frame.iloc[rows], self.frame.iloc[:, position]

        def features(values: Any) -> Array:
            if values is None:
                return self.observed[rows]
            both = pd.concat([observed.astype(values.dtype), pd.Series(values)], ignore_index=True)
            chosen = rows + len(observed) * (rows == pattern.indices)
            return self._run(with_column(frame, position, both.iloc[chosen].array))

        return part_of(features(high) - features(low), reach=reach, sources=pattern.indices)


def _numbers(X: Any, rows: Array | slice) -> Array:
    """Return the numeric columns of some rows of whatever a step returns."""
    frame = Rows(X.tocsr()[rows]).frame() if sparse.issparse(X) else Rows(X).frame().iloc[rows]
    return frame.select_dtypes(["number", "bool"]).to_numpy(dtype=np.float64, na_value=np.nan)
