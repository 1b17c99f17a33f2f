"""What all recipes share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_spatial._graph.links import focal_units, subgraph
from sklearn_spatial._graph.memory import BYTES_PER_LINK, FEWER_LINKS, memory_limit
from sklearn_spatial._rows.fields import LABELS, POINTS, names_in
from sklearn_spatial._stored.format import Stored
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._clone import clone_sharing_weights, without_extras
from sklearn_spatial.weights._memo import pass_memo
from sklearn_spatial.weights._source import UnitInputs, link_rows

MAX_LINKS = 200_000_000
_INTERPRETER = 250e6  # The bytes that Python and the libraries take.


class _Brief:
    """Stands for a table in a repr."""

    def __init__(self, table: Any) -> None:
        rows = table.shape[0] if hasattr(table, "shape") else len(table)
        self._text = f"<{type(table).__name__} of {rows:,} rows>"

    def __repr__(self) -> str:
        return self._text


def brief(value: Any) -> Any:
    """Return a parameter, or for a table something with a short repr."""
    return _Brief(value) if hasattr(value, "__len__") and names_in(value) is None else value


class Recipe(Stored, BaseEstimator):
    """A rule that links units.

    A subclass lists in ``_fields`` the parameters that give a value for each unit, and
    gets those values in ``_link``, where ``"points"`` holds the locations in a Euclidean
    space. Units come to ``_link`` in the order that breaks ties.
    """

    coords: Any
    metric: str
    exclude_same: Any
    max_links: int

    _has_links = True
    # The parameter that holds a distance, if one does.
    _limit = ""
    # Distances that differ by less are equal. Set on the copy that a fit keeps.
    _rounding = 0.0
    # Fields whose columns in X are features as well.
    _also_features: tuple[str, ...] = ()
    # Other tables, which ``_learn`` reads and a fitted model need not keep.
    _learned_from: tuple[str, ...] = ()

    def build(self, X: Any = None) -> Any:
        """Return the graph among the rows of ``X``, before standardising.

        Parameters
        ----------
        X : DataFrame or array, optional
            The rows, as they would be given to ``fit``. If the recipe holds a table of
            all units, leave it out to link them all.

        Returns
        -------
        libpysal.graph.Graph
            Its ids are the index of ``X``, in the same order, or positions for an array.
        """
        from libpysal.graph import Graph

        ids, links = link_rows(self, X)
        if not ids.is_unique:
            raise ValueError(
                "A Graph needs one id for each row, but the index of X has duplicates. Use "
                "X.reset_index(drop=True)."
            )
        links = subgraph(links, np.arange(len(ids)))[0]
        # libpysal marks a unit without neighbours by a link to itself, of weight zero.
        islands = np.flatnonzero(np.diff(links.indptr) == 0)
        at = links.indptr[islands]
        index = pd.MultiIndex(
            levels=[ids.to_flat_index()] * 2,
            codes=[np.insert(end, at, islands) for end in (focal_units(links), links.indices)],
            names=["focal", "neighbor"],
        )
        return Graph(pd.Series(np.insert(links.data, at, 0), index, name="weight"), is_sorted=True)

    def __sklearn_clone__(self) -> Any:
        return pass_memo(self, clone_sharing_weights(self), is_clone=True)

    def __getstate__(self) -> dict[str, Any]:
        return without_extras(super().__getstate__())

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        shown = {name: brief(value) for name, value in self.get_params(deep=False).items()}
        return BaseEstimator.__repr__(self._with(shown), N_CHAR_MAX)

    def _with(self, changes: dict[str, Any]) -> Any:
        return type(self)(**{**self.get_params(deep=False), **changes})

    def _for_fit(self) -> Any:
        """Return the copy that a fit keeps, which has no tables."""
        copy = self._with(dict.fromkeys([*self._fields(), *self._learned_from]))
        return pass_memo(self, copy, is_clone=False)

    def _fields(self) -> dict[str, str]:
        """Return the kind of each parameter that gives a value for each unit."""
        groups = {} if self.exclude_same is None else {"exclude_same": LABELS}
        return {"coords": POINTS, **groups}

    def _check(self) -> None:
        self._check_choice("metric", ("euclidean", "haversine"))
        self._check_number("max_links", Real, 0)

    def _learn(self, inputs: UnitInputs, spherical: bool) -> UnitInputs:
        """Return what ``_link`` must know of the training units, whichever it is given."""
        return {}

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        raise NotImplementedError

    def _link_across(self, points: Array, places: Array, spherical: bool) -> Csr:
        """Return the links from each of ``points`` to a second set of places."""
        raise ValueError(
            f"{type(self).__name__} cannot link to a second set of places. Use KNNWeights, "
            "RadiusWeights or KernelWeights."
        )

    def _reach(self, tree: Any, points: Array, spherical: bool) -> Array | None:
        """Bound how far from each of ``points`` its neighbours lie, among those of ``tree``.

        None means that a new unit may change the neighbours of any other.
        """
        return None

    def _check_choice(self, name: str, choices: Any) -> None:
        value = getattr(self, name)
        if not isinstance(value, str) or value not in choices:
            raise ValueError(
                f"{name} of {type(self).__name__} must be one of "
                f"{', '.join(map(repr, choices))}; got {value!r}."
            )

    def _check_flag(self, name: str) -> None:
        if not isinstance(getattr(self, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {getattr(self, name)!r:.80}.")

    def _check_number(self, name: str, kind: type, least: int) -> None:
        value: Any = getattr(self, name)
        if isinstance(value, bool) or not (isinstance(value, kind) and value >= least):  # type: ignore[operator]
            noun = "an integer" if kind is Integral else "a number"
            raise ValueError(
                f"{name} of {type(self).__name__} must be {noun} of at least {least}; got "
                f"{value!r:.80}."
            )

    def _check_links(self, count: int, cure: str) -> None:
        if count > self.max_links:
            raise ValueError(
                f"{type(self).__name__} would make {count:,} links, more than "
                f"max_links={self.max_links:,}. {cure} If that many are meant, raise max_links."
            )
        if count > self._most_links:
            raise ValueError(
                f"{type(self).__name__} would make {count:,} links, which need over "
                f"{count * BYTES_PER_LINK / 1e9:,.1f} GB, and this process may take "
                f"{memory_limit() / 1e9:,.1f} GB in all. {FEWER_LINKS}"
            )

    @property
    def _most_links(self) -> float:
        """The number of links that ``max_links`` and the memory allow."""
        return min(self.max_links, max(memory_limit() - _INTERPRETER, 1e8) / BYTES_PER_LINK)

    @property
    def _nearest(self) -> int:
        """The number of nearest neighbours that a unit is linked to, or 0 if that is no rule."""
        return 0
