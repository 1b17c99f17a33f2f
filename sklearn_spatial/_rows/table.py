"""The user's ``X``, taken apart into features, labels and named columns."""

from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from sklearn_spatial._rows.frames import as_pandas
from sklearn_spatial._types import Array

KEEP_INDEX = (
    "use sklearn_spatial.pipeline.Pipeline, or call scikit-learn's "
    'pipeline.set_output(transform="pandas")'
)
# Features are held as dense floats. These bound what a compact X may be blown up to.
MOST_CELLS, MOST_COLUMNS = 250_000_000, 5_000


def examples(values: Any, most: int = 3) -> str:
    """Show the first few of some labels, so that their type can be seen."""
    shown = ", ".join(map(repr, pd.Index(values[:most]).tolist()))
    return shown + (", ..." if len(values) > most else "")


def count_rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"


def describe_rows(which: Array, index: pd.Index | None) -> str:
    """Count the rows of a mask, and show the first few by their labels or positions."""
    shown = np.flatnonzero(which) if index is None else index[which]
    return f"{count_rows(len(shown))} ({examples(shown)})"


def is_geometry(column: Any) -> bool:
    """Tell whether a column holds shapely geometries."""
    if column.dtype.name == "geometry":
        return True
    if column.dtype != object:
        return False
    return hasattr(next((item for item in column if item is not None), None), "geom_type")


def check_finite(values: Array, names: list[Any], what: str, cure: str) -> None:
    """Refuse NaN and infinity, naming the columns and the number of rows."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return
    faults = [
        f"{kind} in column {names[column]!r} ({count_rows(counts[column])})"
        for kind, test in (("NaN", np.isnan), ("infinity", np.isinf))
        for counts in [test(values).sum(axis=0)]
        for column in np.flatnonzero(counts)[:5]
    ]
    if faults:
        raise ValueError(f"{what} contains {', '.join(faults)}. {cure}")


def check_size(n: int, width: int, what: str) -> None:
    """Refuse compact features that would fill the memory as dense floats."""
    if n * width > MOST_CELLS or width > MOST_COLUMNS:
        raise ValueError(
            f"{what}, with {count_rows(n)} and {width:,} features. The models need it dense, "
            f"which takes {8 * n * width / 1e9:,.1f} GB, and a fit several times that. The limit "
            f"is {MOST_CELLS:,} cells and {MOST_COLUMNS:,} features. Use fewer columns, as with "
            "OneHotEncoder(max_categories=100) or TargetEncoder. If the memory is there, pass "
            "the features in X as dense floats."
        )


def as_numbers(column: Any, what: str, cure: str) -> Array:
    """Convert one column to floats, with NaN for what is missing."""
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} is complex.")
    try:
        if column.dtype.kind in "mM":
            raise ValueError("dates and durations have no unit")
        if isinstance(column, np.ndarray) or column.dtype.kind in "fiub":
            if isinstance(column.dtype, np.dtype):
                return np.asarray(column, dtype=np.float64)
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.asarray(column, dtype=object)
        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{what} is not numeric ({error}). {cure}") from error


class Rows:
    """A view of ``X``. ``index`` is None unless ``X`` is a pandas DataFrame.

    A frame of any library is read by column, and each column keeps its dtype.
    """

    def __init__(self, X: Any) -> None:
        self.index: pd.Index | None = X.index if isinstance(X, pd.DataFrame) else None
        self.names: list[Any] | None = None
        X = as_pandas(X)
        if isinstance(X, pd.DataFrame):
            self.names = X.columns.tolist()
            if not len(X):
                raise ValueError(
                    f"Found array with 0 sample(s) (shape={X.shape}) while a minimum of 1 is "
                    "required."
                )
        else:
            X = check_array(
                X, accept_sparse="csr", dtype=None, ensure_all_finite=False, input_name="X"
            )
        self._X = X
        self.n, self.width = X.shape

    def describe(self, which: Array) -> str:
        return describe_rows(which, self.index)

    def geometry_columns(self) -> list[int]:
        if self.names is None:
            return []
        return [
            position
            for position, dtype in enumerate(self._X.dtypes)
            if dtype.kind == "O" and is_geometry(self._X.iloc[:, position])
        ]

    def geometry_name(self) -> Hashable | None:
        """Return the name of the active geometry column, or of the only one."""
        names = [self._X.columns[position] for position in self.geometry_columns()]
        if len(names) > 1:
            return getattr(self._X, "active_geometry_name", None)
        return names[0] if names else None

    def is_level(self, name: Hashable) -> bool:
        return self.index is not None and name is not None and name in self.index.names

    def position(self, name: Hashable, parameter: str) -> int | None:
        """Return the position of a column, or None for an index level."""
        if self.names is not None and name in self.names:
            if self.names.count(name) > 1:
                raise ValueError(f"{parameter} names {name!r}, but X has two such columns.")
            return self.names.index(name)
        if self.is_level(name):
            return None
        if isinstance(name, int | np.integer):
            if -self.width <= name < self.width:
                return int(name) % self.width
            raise ValueError(
                f"{parameter} asks for column {name}, but X has {self.width} feature(s) "
                f"(n_features = {self.width}). Positions count from 0. A selector or an ensemble "
                "that drops columns must leave this one where it is."
            )
        if self.names is None:
            raise ValueError(
                f"{parameter} names {name!r}, but X is an array: in a Pipeline, {KEEP_INDEX}. "
                "Pass a DataFrame, or give column positions."
            )
        renamed = [other for other in self.names if str(other).endswith(f"__{name}")]
        cure = (
            f"A ColumnTransformer has renamed it {renamed[0]!r}: use "
            "sklearn_spatial.pipeline.Pipeline, or give the transformer "
            "verbose_feature_names_out=False."
            if renamed
            else f"Its columns are {examples(self.names, 8)}. If a Pipeline step drops the "
            "column, use sklearn_spatial.pipeline.Pipeline, which keeps it."
        )
        raise ValueError(
            f"{parameter} names {name!r}, which is neither a column nor an index level of X. {cure}"
        )

    def column(self, name: Hashable, parameter: str) -> Any:
        """Return a column or an index level, as a Series, an Index or an array."""
        position = self.position(name, parameter)
        if position is None:
            return self._X.index.get_level_values(name)
        if self.names is None:
            return self.values(position)
        label = self._X.columns[position]
        return self._X[label] if self._X.columns.is_unique else self._X.iloc[:, position]

    def labels(self) -> Iterator[Array]:
        """Yield each index level and each column that may hold labels."""
        if self.index is not None:
            yield from (
                np.asarray(self.index.get_level_values(k)) for k in range(self.index.nlevels)
            )
        yield from map(self.values, [] if self.is_sparse else self.feature_columns([]))

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self._X))

    def values(self, position: int) -> Array:
        """Return a column as an array, in its own dtype."""
        if self.names is not None:
            return np.asarray(self._X.iloc[:, position])
        return self._dense([position])[:, 0] if self.is_sparse else self._X[:, position]

    def feature_columns(self, taken: Collection[int | None]) -> list[int]:
        left_out = {*taken, *self.geometry_columns()}
        return [position for position in range(self.width) if position not in left_out]

    def feature_names(self, columns: list[int]) -> list[str]:
        if self.names is None or not any(isinstance(name, str | tuple) for name in self.names):
            return [f"x{position}" for position in columns]
        return [str(self.names[position]) for position in columns]

    def frame(self, columns: list[int] | None = None) -> pd.DataFrame:
        """Return some columns, by default all, with their dtypes. It is to be read only."""
        columns = list(range(self.width)) if columns is None else columns
        if self.names is not None:
            return self._X if self._is_whole(columns) else self._X.iloc[:, columns]
        self._check_size(columns)
        frame = pd.DataFrame(self._dense(columns), columns=self.feature_names(columns), copy=False)
        return frame.infer_objects() if self._X.dtype == object else frame

    def features(self, columns: list[int], allow_nan: bool = False) -> Array:
        """Return some columns as finite floats, perhaps as a view of the caller's data."""
        if columns and max(columns) >= self.width:
            raise ValueError(f"X has {self.width} features, fewer than it had in fit.")
        self._check_size(columns)
        names = self.feature_names(columns)
        if self.names is None:
            values = np.asarray(self._dense(columns), dtype=np.float64)
        else:
            values = self._frame_values(self.frame(columns), names)
        checked = np.where(np.isnan(values), 0.0, values) if allow_nan else values
        check_finite(checked, names, "Input X", "Drop those rows, or impute the values.")
        return values

    def _is_whole(self, columns: list[int]) -> bool:
        return list(columns) == list(range(self.width))

    def _dense(self, columns: list[int]) -> Array:
        part = self._X if self._is_whole(columns) else self._X[:, columns]
        return part.toarray() if sparse.issparse(part) else part

    def _check_size(self, columns: list[int]) -> None:
        """Refuse, before allocating, one-hot columns that would fill the memory as floats."""
        if self.n * len(columns) <= MOST_CELLS and len(columns) <= MOST_COLUMNS:
            return
        dtypes = [self._X.dtype] if self.names is None else self._X.dtypes.iloc[columns]
        compact = [
            isinstance(each, pd.SparseDtype) or getattr(each, "itemsize", 8) == 1 for each in dtypes
        ]
        if sparse.issparse(self._X) or np.mean(compact) > 0.5:
            check_size(self.n, len(columns), "X is sparse or one-hot")

    @staticmethod
    def _frame_values(frame: pd.DataFrame, names: list[str]) -> Array:
        if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
            return frame.to_numpy(dtype=np.float64)
        values = np.empty(frame.shape, order="F")
        for position, name in enumerate(names):
            column, cure = (
                frame.iloc[:, position],
                "Correct that value, or encode labels with OneHotEncoder",
            )
            if column.dtype.kind in "mM":
                cure = "Turn it into a number, such as the year or a count of days"
            values[:, position] = as_numbers(
                column, f"Column {name!r} of X", f"{cure}; or drop the column."
            )
        return values
