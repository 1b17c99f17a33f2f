"""Graphs that the candidates of one search share.

A search clones the user's estimator once, and clones that clone for every fit. The first clone
owns a memo, and the later ones refer to it weakly, so it ends with the search. The user's own
recipe, and a fit outside a search, have none.
"""

import threading
import weakref
from typing import Any

import numpy as np

from sklearn_spatial._types import Array, Csr

_MOST_BYTES, _MOST_GRAPHS = 500_000_000, 100


class _Memo:
    """The latest graphs, each with the settings and the inputs that it was made from."""

    def __init__(self) -> None:
        self._entries: list[tuple[Any, dict[str, Array], Csr, int]] = []
        self._lock = threading.Lock()

    def graph(self, recipe: Any, inputs: dict[str, Array], spherical: bool) -> Csr:
        settings = type(recipe), dict(vars(recipe)), spherical
        for known_settings, known, graph, _ in list(self._entries):
            alike = known_settings == settings and known.keys() == inputs.keys()
            if alike and all(np.array_equal(known[key], inputs[key]) for key in inputs):
                return graph
        graph = recipe._link(inputs, spherical)
        size = 12 * graph.nnz + sum(map(_bytes_in, inputs.values()))
        with self._lock:
            entries = self._entries
            entries.append((settings, inputs, graph, size))
            while len(entries) > _MOST_GRAPHS or sum(each[3] for each in entries) > _MOST_BYTES:
                del entries[0]
        return graph


# By recipe. Kept apart from the recipes, so that none of it is copied or pickled with them.
_owned: weakref.WeakKeyDictionary[Any, _Memo] = weakref.WeakKeyDictionary()
_shared: weakref.WeakKeyDictionary[Any, weakref.ref[_Memo]] = weakref.WeakKeyDictionary()


def _bytes_in(values: Array) -> int:
    shaped = values.size and isinstance(values.flat[0], bytes)
    return values.nbytes + (sum(map(len, values.flat)) if shaped else 0)


def _memo_of(recipe: Any) -> _Memo | None:
    return _shared[recipe]() if recipe in _shared else None


def pass_memo(recipe: Any, copy: Any, is_clone: bool) -> Any:
    """Return ``copy``, which now shares the recipe's memo, or as a first clone owns one."""
    memo = _memo_of(recipe) or (_owned.get(recipe) if is_clone else None)
    if memo is not None:
        _shared[copy] = weakref.ref(memo)
    elif is_clone:
        _owned[copy] = _Memo()
    return copy


def link_once(recipe: Any, inputs: dict[str, Array], spherical: bool) -> Csr:
    """Link the units, unless another candidate has. Graph and inputs are then to be read only."""
    memo = _memo_of(recipe)
    return (
        recipe._link(inputs, spherical) if memo is None else memo.graph(recipe, inputs, spherical)
    )
