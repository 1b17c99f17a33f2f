"""What a pickled model holds.

A stored model names public classes only. Private records travel as tagged
dictionaries, and sparse matrices and indexes as plain arrays, so that neither a moved
module nor a new SciPy or pandas can make it unreadable.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pkgutil import resolve_name
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._stored.migrations import MIGRATIONS, TAG

FORMAT = len(MIGRATIONS) + 1

Class = TypeVar("Class", bound=type)

_FORMAT_KEY = "_sklearn_spatial_format"
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_RENAMED: dict[str, dict[str, str]] = {}


@dataclass(frozen=True)
class _PublicClass:
    """Stands for the class at a public path, and is unpickled as that class."""

    path: str

    def __reduce__(self) -> Any:
        return resolve_name, (self.path,)


class _Blank(_PublicClass):
    """Makes an instance of that class without calling its constructor."""

    def __call__(self) -> Any:
        return object.__new__(resolve_name(self.path))

    def __reduce__(self) -> Any:
        return partial, (object.__new__, _PublicClass(self.path))


def public(module: str) -> Callable[[Class], Class]:
    """Pickle a class's instances under the path from which users import it.

    ``__module__`` stays as it is, so that ``inspect`` and editors find the source.
    """

    def mark(cls: Class) -> Class:
        def reduce(self: Any, protocol: int) -> Any:
            if type(self) is not cls:  # A user's subclass has a path of its own.
                return object.__reduce_ex__(self, protocol)
            return _Blank(f"{module}:{cls.__name__}"), (), self.__getstate__()

        cls.__reduce_ex__ = reduce  # type: ignore[method-assign, assignment]
        inherited = cls.__init__  # type: ignore[misc]
        if "__init__" not in vars(cls) and isinstance(inherited, FunctionType):
            # Python names the function, not the class, when an argument is unknown.
            own = FunctionType(
                inherited.__code__,
                inherited.__globals__,
                argdefs=inherited.__defaults__,
                closure=inherited.__closure__,
            )
            own.__kwdefaults__, own.__annotations__ = (
                inherited.__kwdefaults__,
                inherited.__annotations__,
            )
            own.__qualname__ = f"{cls.__name__}.__init__"
            cls.__init__ = own  # type: ignore[misc]
        return cls

    return mark


def record(tag: str, formerly: dict[str, str] | None = None) -> Callable[[Class], Class]:
    """Let a private dataclass be part of a fitted model.

    The tag and the field names belong to the stored format. Only fields are stored:
    a cache belongs in a ``cached_property``. A field that is added needs a default, and
    ``formerly`` maps the name that a field was stored under to its present one.
    """

    def register(cls: Class) -> Class:
        _CLASSES[tag], _TAGS[cls], _RENAMED[tag] = cls, tag, formerly or {}
        return cls

    return register


def _pack_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [_pack_index(index.get_level_values(i)) for i in range(index.nlevels)]
        return {TAG: "multi_index", "levels": levels}
    if isinstance(index, pd.RangeIndex):
        bounds = (index.start, index.stop, index.step)
        return {TAG: "range_index", "bounds": bounds, "name": index.name}
    return {TAG: "index", "values": np.asarray(index), "name": index.name}


def _pack(value: Any) -> Any:
    if type(value) in _TAGS:
        packed = {field.name: _pack(getattr(value, field.name)) for field in fields(value)}
        return {TAG: _TAGS[type(value)], **packed}
    if type(value) is sparse.csr_array:
        arrays = (value.data, value.indices, value.indptr)
        return {TAG: "csr", "arrays": arrays, "shape": value.shape}
    if isinstance(value, pd.Index):
        return _pack_index(value)
    if type(value) is dict:
        return {key: _pack(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_pack(item) for item in value)
    return value


def _unpack(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_unpack(item) for item in value)
    if type(value) is not dict:
        return value
    parts = {key: _unpack(item) for key, item in value.items() if key != TAG}
    match value.get(TAG):
        case None:
            return parts
        case "csr":
            return sparse.csr_array(parts["arrays"], shape=parts["shape"])
        case "index":
            return pd.Index(parts["values"], name=parts["name"], tupleize_cols=False)
        case "range_index":
            return pd.RangeIndex(*parts["bounds"], name=parts["name"])
        case "multi_index":
            return pd.MultiIndex.from_arrays(parts["levels"])
        case tag:
            return _CLASSES[tag](**{_RENAMED[tag].get(key, key): parts[key] for key in parts})


class Stored:
    """Mixin that pickles an estimator in the package's numbered format.

    It goes before ``BaseEstimator``, whose warning about another scikit-learn version
    it replaces: the state holds nothing of scikit-learn's, and a scikit-learn estimator
    inside it warns for itself.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {**_pack(vars(self)), _FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_FORMAT_KEY)
        if version > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, but this release "
                f"of sklearn-spatial reads formats up to {FORMAT}. Upgrade sklearn-spatial."
            )
        parameters = inspect.signature(type(self)).parameters
        for migrate in MIGRATIONS[version - 1 :]:
            state = migrate(state, list(parameters))
        # A parameter that was added since gets its default.
        defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
        vars(self).update(defaults | _unpack(state))
