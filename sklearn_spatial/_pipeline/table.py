"""``X`` on its way through the steps: the features, and the columns that are set aside."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._rows.frames import as_pandas
from sklearn_spatial._rows.table import check_size, is_geometry


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns")


def names_of(X: Any) -> list[str]:
    """Return the names of the columns. Where there are none, they are x0, x1 and so on."""
    labels = list(getattr(X, "column_names", X.columns)) if is_frame(X) else []
    if any(isinstance(label, str | tuple) for label in labels):
        return [str(label) for label in labels]
    shape: Any = getattr(X, "shape", ())
    return [f"x{at}" for at in range(shape[1] if len(shape) == 2 else 1)]


def take(X: Any, positions: list[int]) -> Any:
    """Return some columns of a frame, an array or a sparse matrix, in the same form."""
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, positions]
    if is_frame(X):
        return nw.from_native(X)[:, positions].to_native()
    return (X.tocsr() if sparse.issparse(X) else X)[:, positions]


def as_frame(X: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Return whatever a step gave as a pandas frame, with its rows numbered from 0."""
    if sparse.issparse(X):
        check_size(X.shape[0], X.shape[1], "The steps' result is sparse")
        X = X.toarray()
    X = as_pandas(X)
    frame = X.copy(deep=False) if is_frame(X) else pd.DataFrame(X, copy=False).infer_objects()
    frame.index = pd.RangeIndex(len(frame))
    if names is not None and names != list(frame.columns):
        frame.columns = pd.Index(names)
    return frame


@dataclass(frozen=True)
class SplitTable:
    """The features in whatever form the latest step gave them, and the rest of ``X``."""

    features: Any
    names: list[str]
    aside: dict[str, Any]  # Each is a table of one column, in the form that X has.
    # Where each column that was set aside goes in the joined table.
    positions: dict[str, int]
    # The name of each column that a parameter gives by position.
    by_position: dict[Hashable, str]
    index: pd.Index | None
    backend: Any  # The name of the library, for a frame that is not pandas'.
    geometry: str | None  # The active one of a GeoDataFrame.

    @classmethod
    def of(cls, X: Any, keys: Iterable[Hashable]) -> "SplitTable":
        """Begin with nothing set aside. Positions among ``keys`` are those in ``X``."""
        if isinstance(X, list | tuple) and len(X) and isinstance(X[0], list | tuple | np.ndarray):
            X = pd.DataFrame(X).to_numpy()
        if isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
            raise TypeError(f"A {type(X).__name__} is lazy. Collect or compute it first.")
        names, is_pandas = names_of(X), isinstance(X, pd.DataFrame | pd.Series)
        labels = list(X.columns) if isinstance(X, pd.DataFrame) else []
        by_position: dict[Hashable, str] = {}
        for key in keys:
            if isinstance(key, int | np.integer) and key in labels:
                by_position[key] = names[labels.index(key)]
            elif isinstance(key, int | np.integer) and -len(names) <= key < len(names):
                by_position[key] = names[key]
        backend = None
        if is_frame(X) and not is_pandas:
            backend = str(nw.from_native(X).implementation)
        geometry = getattr(X, "active_geometry_name", None) if is_pandas else None
        return cls(X, names, {}, {}, by_position, X.index if is_pandas else None, backend, geometry)

    def resolve(self, keys: Iterable[Hashable], geometries: bool) -> list[str]:
        """Return the names of the columns that ``keys`` give, and perhaps of all geometries."""
        names = [self.by_position.get(key, key) for key in keys]
        for table in [self.features, *self.aside.values()] if geometries else []:
            if isinstance(table, pd.DataFrame):
                objects = [at for at, dtype in enumerate(table.dtypes) if dtype.kind == "O"]
                names += [table.columns[at] for at in objects if is_geometry(table.iloc[:, at])]
        return [name for name in [*self.aside, *self.names] if name in names]

    def set_aside(self, names: Collection[str]) -> "SplitTable":
        """Move some columns out of the features."""
        moved = {name: at for at, name in enumerate(self.names) if name in names}
        if not moved:
            return self
        if twice := [name for name in moved if self.names.count(name) > 1]:
            raise ValueError(f"The model reads the column {twice[0]!r}, but X has two such.")
        rest = [at for at, name in enumerate(self.names) if name not in moved]
        return replace(
            self,
            features=take(self.features, rest),
            names=[self.names[at] for at in rest],
            aside=self.aside | {name: take(self.features, [at]) for name, at in moved.items()},
            positions=moved | self.positions,
        )

    def order(self, names: Iterable[str]) -> list[str]:
        """Return the names of the features, with some set-aside ones in their old positions."""
        wanted = {name: self.positions[name] for name in names}
        width, order = len(self.names) + len(wanted), list(self.names)
        given = {name: key for key, name in self.by_position.items() if name in wanted}
        wanted |= {name: key + width * (key < 0) for name, key in given.items()}  # type: ignore[operator, misc]
        for name in sorted(wanted, key=lambda name: (wanted[name], name not in given)):
            order.insert(max(wanted[name], 0), name)
        return order

    def joined(self, names: Collection[str]) -> Any:
        """Return the features and some set-aside columns, in the form that ``X`` has."""
        if self.index is None and self.backend is None and not names:
            return self.features.to_numpy() if is_frame(self.features) else self.features
        order, parts = self.order(names), [([name], self.aside[name]) for name in names]
        parts = [(self.names, self.features)] * bool(self.names) + parts
        labels = self._labels(order)
        if self.backend is not None and labels is order:
            columns: dict[str, Any] = {}
            for own, part in parts:
                columns |= dict(zip(own, _native_columns(part, self.backend), strict=True))
            return nw.from_dict({n: columns[n] for n in order}, backend=self.backend).to_native()
        frames = [pd.DataFrame(as_frame(part, own)) for own, part in parts]
        frame = pd.concat(frames, axis=1)[order] if names else frames[0]
        if self.index is None and labels is order:
            return frame.to_numpy()
        frame.index = frame.index if self.index is None else self.index
        if labels is not order:
            return frame.set_axis(labels, axis=1)
        return frame.set_geometry(self.geometry) if self.geometry in names else frame

    def _labels(self, order: list[str]) -> list[Any]:
        """Return ``order``; or integer labels, if too few columns are left for some position."""
        keys = {name: key for key, name in self.by_position.items() if name in self.aside}
        keys = {name: key for name, key in keys.items() if name in order}
        if all(key in (at := order.index(name), at - len(order)) for name, key in keys.items()):
            return order
        free = (at for at in range(2 * len(order)) if at not in keys.values())
        return [keys[name] if name in keys else next(free) for name in order]


def _native_columns(part: Any, backend: str) -> list[Any]:
    """Return the columns, with their own types if they are of that library already."""
    if is_frame(part) and str((frame := nw.from_native(part)).implementation) == backend:
        return list(frame.iter_columns())
    return [column.to_numpy() for _, column in as_frame(part).items()]
