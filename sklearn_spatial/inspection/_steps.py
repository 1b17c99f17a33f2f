"""The effect of a variable on the features, through the steps of a Pipeline.

Every step but ``SpatialLag`` must work row by row. Each ``SpatialLag``, however deeply nested, is
replaced by a proxy that knows its links. The steps can then run on any altered rows: on all rows
with the lags held fixed, on all rows with the lags recomputed, or on one row for each pair of a
changed unit and a unit whose lags it enters.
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

from sklearn_spatial._inference.effects import Change, FeatureChange
from sklearn_spatial._inference.linear_slopes import with_column
from sklearn_spatial._inference.variables import Variables, nonzero_change
from sklearn_spatial._pipeline.step import FeatureStep
from sklearn_spatial._pipeline.table import SplitTable
from sklearn_spatial._rows.table import MOST_CELLS, Rows
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.preprocessing import SpatialLag

# Takes the changes in the values that are lagged, and returns those in the lags.
Propagation = Callable[[Array], Array]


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


class _LagProxy:
    """Gives a ``SpatialLag`` its lags: the real ones first, and then those of altered rows."""

    def __init__(self, original: SpatialLag, used: list["_LagProxy"]) -> None:
        self._original, self._used = original, used
        self.step = object.__new__(type(original))
        self.step.__dict__.update(vars(original), _lags=self)
        self.rows: Array | slice = slice(None)
        self.propagate: Propagation | None = None
        self.links: Any = None

    def _values(self, X: Any) -> Array:
        return Rows(X).features(self._original._lagged)

    def __call__(self, X: Any) -> Array:
        if self not in self._used:
            self._used.append(self)
            self._lags, self.links = self._original._lags(X), self._original._links(X)
            self._observed = None if self.links is None else self._values(X).copy()
        lags = self._lags[self.rows]
        if self.propagate is None or self._observed is None:
            return lags
        change = self.propagate(self._values(X) - self._observed[self.rows])
        if self.propagate is _clipped:  # Synthetic lags must stay where later steps are defined.
            change = np.clip(change, -0.01 * np.abs(lags), 0.01 * np.abs(lags))
        return lags + change


def _identity(values: Array) -> Array:
    return values


def _clipped(values: Array) -> Array:
    """The identity, which `_LagProxy` clips."""
    return values


class Steps(Variables):
    """The columns of ``X``, which reach a model's features through a chain's steps."""

    def __init__(self, chain: Chain, X: Any) -> None:
        rows, self._proxies = Rows(X), list[_LagProxy]()
        self._is_frame, self._is_sparse = rows.names is not None, rows.is_sparse
        self._training, self._steps = chain.results.training, []
        for name, step in chain.steps:
            inside = {
                id(lag): _LagProxy(lag, self._proxies).step for lag in _spatial_lags(step, set())
            }
            self._steps.append((name, deepcopy(step, inside) if inside else step))
        super().__init__(rows.frame(), rows.feature_names(list(range(rows.width))), self._run)
        stages = self._stages(X)
        self.transformed = stages[-1] if stages else X
        self._check_rowwise(stages)

    def _given(self, frame: pd.DataFrame) -> Any:
        """Return a frame in the form that ``X`` had."""
        if self._is_frame:
            return frame
        return sparse.csr_matrix(frame.to_numpy()) if self._is_sparse else frame.to_numpy()

    def _stages(self, X: Any) -> list[Any]:
        stages = []
        with parallel_backend("sequential"):  # Other processes would get copies of the proxies.
            for _, step in self._steps:
                stages.append(X := step.transform(X))
        return stages

    def _configure(
        self, propagate: Mapping[_LagProxy, Propagation], rows: Array | None = None
    ) -> None:
        for each in self._proxies:
            each.rows, each.propagate = slice(None) if rows is None else rows, propagate.get(each)

    def _run(self, frame: pd.DataFrame) -> Array:
        X = self._given(frame)
        return self._training.features_of(Rows([X, *self._stages(X)][-1]))

    @cached_property
    def observed(self) -> Array:
        return self._training.features_of(Rows(self.transformed))

    def features_at(self, frame: pd.DataFrame, rows: Array | None = None) -> Array:
        self._configure({} if rows is None else dict.fromkeys(self._proxies, _clipped), rows)
        return self._run(frame)

    @property
    def _linked(self) -> list[_LagProxy]:
        return [each for each in self._proxies if each.links is not None]

    def features_by_lag(self, frame: pd.DataFrame, rows: Array) -> list[tuple[Csr | None, Array]]:
        self._configure({}, rows)
        found: list[tuple[Csr | None, Array]] = [(None, own := self._run(frame))]
        for each in self._linked:
            self._configure({each: _identity}, rows)
            found.append((each.links, self._run(frame) - own))
        return found

    def features_jointly(self, frame: pd.DataFrame) -> Array:
        self._configure({each: each.links.__matmul__ for each in self._linked})
        return self._run(frame)

    def _check_rowwise(self, stages: list[Any]) -> None:
        """Refuse a step whose result for a row depends on the other rows of the call."""
        n = len(self.frame)
        rows = np.random.default_rng(0).permutation(n)[: min(100, n // 2)]
        self._configure({}, rows)
        X = self._given(self.frame.iloc[rows])
        for (name, step), whole in zip(self._steps, stages if len(rows) else [], strict=False):
            try:
                with parallel_backend("sequential"):
                    X = step.transform(X)
                given, wanted = _numbers(X, slice(None)), _numbers(whole, rows)
                tolerance = 1e-5 * np.nanmax(np.abs(wanted), axis=0, initial=0)
                if not np.any(np.abs(given - wanted) > tolerance):
                    continue
                cause = "its result for a row depends on the other rows"
            except Exception as error:  # The user's own step may raise anything.
                cause = f"it fails on a part of the rows ({type(error).__name__}: {error})"
            raise ValueError(
                f"effects cannot follow the step {_title(name, step)}: {cause}. Use "
                "SpatialLag for the neighbours' values, and a scaler for means; or ask for a "
                "given change with scenario, which runs the steps as they are."
            )

    def _in_steps(self) -> str:
        names = [_title(*pair) for pair in self._steps]
        return f", in the step{'s' * (len(names) > 1)} {', '.join(names)}" * bool(names)

    def between(self, position: int, high: Any, low: Any = None) -> Change:
        if not (linking := self._linked):
            return super().between(position, high, low)
        ends = [
            None if end is None else with_column(self.frame, position, end) for end in (high, low)
        ]

        def change(propagate: Mapping[_LagProxy, Propagation]) -> Array:
            self._configure(propagate)
            up, down = (self.observed if end is None else self._run(end) for end in ends)
            return up - down

        # If the later steps are linear in the lags, a unit gets its weight times one amount.
        own, joint = change({}), change({each: each.links.__matmul__ for each in linking})
        parts = [nonzero_change(own)]
        parts += [
            nonzero_change(change({each: _identity}) - own, links=each.links) for each in linking
        ]
        rest = joint - own
        for part in parts[1:]:
            rest[:, part.features] -= part.links @ part.values
        whole = nonzero_change(joint)
        tolerance = 1e-7 * np.abs(joint).max(axis=0) + 1e-14 * self._sizes
        if np.all(np.abs(rest).max(axis=0) <= tolerance):
            return Change([parts[0], *(part for part in parts[1:] if len(part.features))], whole)
        return Change([self._by_pair(position, high, low)], whole)

    @cached_property
    def _sizes(self) -> Array:
        return np.abs(self.observed).max(axis=0)

    @cached_property
    def _pairs(self) -> tuple[Csr, Array, Csr]:
        """Return the pattern of affected (down) and changed rows (across), and each pair's row.

        The last is the matrix that takes the pairs to their rows.
        """
        n = len(self.frame)
        pattern = sparse.eye_array(n, format="csr")
        for links in (abs(each.links) for each in self._linked):
            n_pairs = (links.astype(bool) @ np.diff(pattern.indptr)).sum()
            if n_pairs * self.observed.shape[1] > MOST_CELLS:
                raise ValueError(
                    "effects cannot follow this Pipeline at this size: steps that are not linear "
                    "come after a SpatialLag, so each link needs a row of its own. Put SpatialLag "
                    "last, or use durbin=."
                )
            pattern = pattern + links @ pattern
        items = np.arange(pattern.nnz)
        links = sparse.csr_array((np.ones(pattern.nnz), items, pattern.indptr), (n, pattern.nnz))
        return pattern, np.repeat(np.arange(n), np.diff(pattern.indptr)), links

    def _by_pair(self, position: int, high: Any, low: Any) -> FeatureChange:
        """Return the change in each row's features when one other row changes."""
        pattern, rows, links = self._pairs

        def along(links: Csr) -> Propagation:
            def propagate(values: Array) -> Array:
                passed = np.zeros_like(values)
                for k in np.flatnonzero(values.any(axis=0)):
                    given = sparse.csr_array(
                        (values[:, k], pattern.indices, pattern.indptr), pattern.shape
                    )
                    passed[:, k] = (links @ given)[rows, pattern.indices]
                return passed

            return propagate

        self._configure({each: along(each.links) for each in self._linked}, rows)
        frame, observed = self.frame.iloc[rows], self.frame.iloc[:, position]

        def features(values: Any) -> Array:
            if values is None:
                return self.observed[rows]
            both = pd.concat([observed.astype(values.dtype), pd.Series(values)], ignore_index=True)
            chosen = rows + len(observed) * (rows == pattern.indices)
            return self._run(with_column(frame, position, both.iloc[chosen].array))

        return nonzero_change(features(high) - features(low), links=links, sources=pattern.indices)


def _title(name: str, step: Any) -> str:
    return f"{name!r} ({type(step.step if isinstance(step, FeatureStep) else step).__name__})"


def _numbers(X: Any, rows: Array | slice) -> Array:
    """Return the numeric columns of some rows of whatever a step returns."""
    X = X.features if isinstance(X, SplitTable) else X
    if len(np.shape(X)) < 2 and not sparse.issparse(X):
        X = pd.DataFrame(X)
    frame = Rows(X.tocsr()[rows]).frame() if sparse.issparse(X) else Rows(X).frame().iloc[rows]
    return frame.select_dtypes(["number", "bool"]).to_numpy(dtype=np.float64, na_value=np.nan)
