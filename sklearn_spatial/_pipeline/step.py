"""One transformer of a Pipeline, run on the features alone."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._pipeline.columns import ColumnsRead, columns_read, parameters
from sklearn_spatial._pipeline.table import SplitTable, as_frame, is_frame, names_of, take
from sklearn_spatial._rows.table import count_rows, examples
from sklearn_spatial._types import Array

_SAMPLE = 50
_SAME_ROWS = (
    "Each row must keep its place, or it would get another's location and target. Filter or sort "
    "X and y before the Pipeline."
)


class Plan(TypedDict):
    """What the fit of a step settled. A dictionary, since it is stored."""

    later: ColumnsRead  # What the later steps read.
    # The set-aside columns that the step gets. With None it gets the features in their own form.
    given: list[str] | None
    is_array: bool  # Whether its input had no names.
    names_in: list[str]
    returned: list[str]  # The columns of its result, as it calls them.
    # The name of each column of its result; None for the copy of one that is set aside.
    names_out: list[str | None]
    positions: dict[str, int]
    joined: list[str]


class FeatureStep(BaseEstimator):
    """Keeps from ``step`` the index and the columns that later steps read.

    It takes a table or a `SplitTable`, and returns a `SplitTable` unless it ``joins`` its result.
    """

    def __init__(self, step: Any, name: str, later: ColumnsRead, joins: bool = False) -> None:
        self.step = step
        self.name = name
        self.later = later
        self.joins = joins

    plan: Plan | None = None

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        self.fit_transform(X, y, **params)
        return self

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Any:
        def run(features: Any) -> Any:
            if hasattr(self.step, "fit_transform"):
                return self.step.fit_transform(features, y, **params)
            return self.step.fit(features, y, **params).transform(features)

        return self._first_run(X, run)

    def transform(self, X: Any, **params: Any) -> Any:
        if (plan := self.plan) is None:  # The step was fitted outside this Pipeline.
            return self._first_run(X, lambda features: self.step.transform(features, **params))
        table = self._split(X, [])
        named = [name for name in plan["positions"] if name in self.later["aside"]]
        if named and not (table.aside or is_frame(table.features)):
            raise ValueError(
                f"X is an array, so it lacks the columns {examples(named)}, which the model reads "
                "by name. Pass a DataFrame, as in fit."
            )
        features = self._input(table, plan["given"])
        if plan["is_array"] and is_frame(features):  # A slice gets the joined table.
            features = features.to_numpy()
        result = self.step.transform(features, **params)
        self._check_rows(features, result)
        return self._output(table, self._as_in_fit(result, plan["returned"]), plan)

    def inverse_transform(self, X: Any, **params: Any) -> Any:
        assert self.plan is not None
        table = self._split(X, [])
        features = self.step.inverse_transform(table.features, **params)
        return replace(table, features=features, names=self.plan["names_in"]).joined(table.aside)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        if self.plan is None:
            return self.step.get_feature_names_out(input_features)
        return np.array(self.plan["joined"], dtype=object)

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.step)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            return self.plan is not None or check_is_fitted(self.step) is None
        except NotFittedError:
            return False

    def _split(self, X: Any, own: list[Any]) -> SplitTable:
        table = X if isinstance(X, SplitTable) else SplitTable.of(X, self.later["aside"] + own)
        table = table.set_aside(table.resolve(self.later["aside"], geometries=True))
        known = self.plan["positions"] if self.plan else {}
        return replace(table, positions=table.positions | known)

    def _input(self, table: SplitTable, given: list[str] | None) -> Any:
        if given is None:
            return table.features
        return table.joined([name for name in given if name in table.aside])

    def _first_run(self, X: Any, run: Callable[[Any], Any]) -> Any:
        """Run the step, and settle which columns it gets and what its result is called."""
        own, self.plan = columns_read(self.step), None
        table = self._split(X, own["aside"])
        given: list[str] | None = None
        if any(not isinstance(key, str) for key in own["features"]):
            given = list(table.aside)  # Positions count the set-aside columns too.
        elif own["is_spatial"] or own["features"]:
            named = table.resolve(own["aside"] + own["features"], own["is_spatial"])
            given = [name for name in table.aside if name in named]
        # The user's own code does not declare its columns. It gets more if it fails to find one.
        is_custom = any(_is_custom(value) for *_, value in parameters(self.step))
        attempts, errors = [given] + [given or [], list(table.aside)] * is_custom, []
        for given in attempts:
            features = self._input(table, given)
            try:
                result = run(features)
                break
            except Exception as error:
                if not (is_custom and _is_missing_column(error, table)):
                    raise
                errors.append(error)
        else:
            raise errors[-1]
        self._check_rows(features, result)
        if is_custom and not own["is_spatial"]:
            self._check_order(features)

        names_in = table.order(given or [])
        names = self._names(features, names_in, result)
        self._check_positions(table, result, names)
        plan = Plan(
            later=self.later,
            given=given,
            is_array=not is_frame(features),
            names_in=names_in,
            returned=names_of(result),
            names_out=self._final_names(table, result, names, given or [], bool(errors)),
            positions={},
            joined=[],
        )
        for name in set(self.later["compared"]) & set(table.names) - set(plan["names_out"]):
            raise ValueError(
                f"{self._title} loses the column {name!r}, which the weights read as similar. It "
                f"is a feature too, so it goes through the steps. Use similar=X[[{name!r}]]."
            )
        output = self._output(table, result, plan)
        self.plan = plan
        return output

    def _names(self, features: Any, names_in: list[str], result: Any) -> list[str | None]:
        """Return the step's own names for its result, with None where it has none."""
        own = names_of(result)
        is_named = is_frame(result) and own == list(getattr(result, "column_names", result.columns))
        if is_named and is_frame(features) and names_in == list(names_of(features)):
            return list(own)
        try:
            if len(names := self.step.get_feature_names_out(names_in)) == len(own):
                return [str(name) for name in names]
        except (AttributeError, TypeError, ValueError):
            pass
        if is_named:
            return list(own)
        if len(own) != len(names_in) or sparse.issparse(result) or sparse.issparse(features):
            return [None] * len(own)
        # A column keeps its name if the result is a monotone function of it.
        pairs = zip(names_in, *(_columns(each) for each in (features, result)), strict=True)
        return [name if _is_monotone(old, new) else None for name, old, new in pairs]

    def _final_names(
        self, table: SplitTable, result: Any, names: list[Any], given: list[str], asked: bool
    ) -> list[str | None]:
        """Mark the copies of set-aside columns, and restore the names that later steps read.

        Code that ``asked`` for a set-aside column may return a new version of it.
        """
        kept, final = table.resolve(self.later["aside"], geometries=True), list[str | None]()
        stems = [str(name).rpartition("__")[2] for name in names]
        for at, (name, stem) in enumerate(zip(names, stems, strict=True)):
            sources = [each for each in given if each in kept and (name is None or each == stem)]
            if name in given and name in kept:
                final.append(name if asked else None)
            elif any(
                name == f"remainder__{each}" or _is_copy(table.aside[each], take(result, [at]))
                for each in sources
            ):
                final.append(None)
            elif name is None or name in kept:
                final.append(f"{self.name}{at}" if name is None else f"{self.name}__{name}")
            else:
                is_wanted = stem in self.later["features"] + self.later["aside"]
                is_free = stems.count(stem) == 1 and stem not in kept
                final.append(stem if is_wanted and is_free else name)
        return final

    def _output(self, table: SplitTable, result: Any, plan: Plan) -> Any:
        names = [name for name in plan["names_out"] if name is not None]
        if len(names) < len(plan["names_out"]):
            result = take(result, [at for at, n in enumerate(plan["names_out"]) if n is not None])
        kept = table.resolve(self.later["aside"], geometries=True)
        aside = {name: part for name, part in table.aside.items() if name in kept}
        if isinstance(result, pd.DataFrame) and table.index is not None:
            result = result.set_axis(table.index)
        elif isinstance(result, pd.DataFrame):
            result = result.set_axis(names, axis=1)
        table = replace(table, features=result, names=names, aside=aside)
        table = table.set_aside(table.resolve(self.later["aside"], geometries=True))
        if not plan["joined"]:
            plan["positions"], plan["joined"] = table.positions, table.order(table.aside)
        return table.joined(table.aside) if self.joins else table

    def _as_in_fit(self, result: Any, returned: list[str]) -> Any:
        """Return a result with its columns in the order that they had in fit."""
        names = names_of(result)
        is_named = is_frame(result) and returned != [f"x{at}" for at in range(len(returned))]
        if names == returned or (len(names) == len(returned) and not is_named):
            return result
        if sorted(names) == sorted(returned):
            return take(result, [names.index(name) for name in returned])
        raise ValueError(
            f"{self._title} returns other columns than in fit: they differ in "
            f"{examples(sorted(set(names) ^ set(returned)))}. Pass the columns of the fit, and use "
            "transformers that remember theirs, such as OneHotEncoder in place of get_dummies."
        )

    @property
    def _title(self) -> str:
        return f"The step {self.name!r} ({type(self.step).__name__})"

    def _check_rows(self, features: Any, result: Any) -> None:
        before, after = (x.shape[0] if hasattr(x, "shape") else len(x) for x in (features, result))
        if before != after:
            raise ValueError(
                f"{self._title} takes {count_rows(before)} and returns {after:,}. {_SAME_ROWS}"
            )
        if isinstance(features, pd.DataFrame) and isinstance(result, pd.DataFrame):
            old, new = features.index, result.index
            is_fresh = new.equals(pd.RangeIndex(after))
            if not (is_fresh or new.equals(old)) and new.isin(old).all():
                raise ValueError(f"{self._title} changes the order of the rows. {_SAME_ROWS}")

    def _check_positions(self, table: SplitTable, result: Any, names: list[Any]) -> None:
        """Refuse positions that seem to count the step's result, as scikit-learn's Pipeline does.

        The sign is a step that changes those columns of ``X``, and passes others to their places.
        """
        stems = [str(name).rpartition("__")[2] for name in names]
        for key, name in table.by_position.items():
            if not (isinstance(key, int) and key < len(stems) and name in table.aside):
                return
            if name not in stems or stems[key] not in table.names:
                return
            passed = take(table.features, [table.names.index(stems[key])])
            is_changed = not _is_copy(table.aside[name], take(result, [stems.index(name)]))
            if not (is_changed and _is_copy(passed, take(result, [key]))):
                return
        if table.by_position:
            raise ValueError(
                f"{self._title} moves other columns to the positions {list(table.by_position)}, "
                "which a later step reads. In this Pipeline they count the columns of X, where "
                f"they are {list(table.by_position.values())}. Give names, or positions in X."
            )

    def _check_order(self, features: Any) -> None:
        """Refuse a step that moves rows without an index to show it, by a trial on a few."""
        try:
            n = features.shape[0]
            rows = np.arange(0, n, 1 + n // _SAMPLE)
            shuffle = np.random.default_rng(0).permutation(len(rows))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results = [
                    self.step.transform(getattr(features, "iloc", features)[each])
                    for each in (rows, rows[shuffle])
                ]
            first, second = (
                pd.util.hash_pandas_object(as_frame(each), index=False).to_numpy()
                for each in results
            )
            is_moved = sorted(first) == sorted(second) and (first[shuffle] != second).any()
        except Exception:  # The user's own step need not work on a part of the rows.
            return
        if is_moved:
            raise ValueError(f"{self._title} changes the order of the rows. {_SAME_ROWS}")


def _is_custom(value: Any) -> bool:
    """Tell whether a transformer runs code that is neither scikit-learn's nor ours."""
    is_foreign = type(value).__module__.partition(".")[0] not in ("sklearn", "sklearn_spatial")
    return isinstance(value, FunctionTransformer) or (is_foreign and hasattr(value, "transform"))


def _is_missing_column(error: Exception, table: SplitTable) -> bool:
    quoted = re.findall(r"""["'`](.*?)["'`]""", str(error))
    is_named = any(name in quoted for name in table.aside)
    return is_named or isinstance(error, LookupError | AttributeError)


def _columns(X: Any) -> list[pd.Series]:
    return [column for _, column in as_frame(X).items()]


def _is_copy(old: Any, new: Any) -> bool:
    return np.array_equal(_columns(old)[0], _columns(new)[0])


def _is_monotone(old: pd.Series, new: pd.Series) -> bool:
    if old.dtype.kind not in "fiub" or new.dtype.kind not in "fiub":
        return False
    pairs = pd.DataFrame({"old": old, "new": new})[:: 1 + len(old) // 1_000].dropna()
    values = pairs.sort_values("old")["new"]
    return values.is_monotonic_increasing or values.is_monotonic_decreasing
