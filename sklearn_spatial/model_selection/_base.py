"""What the splitters share."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_consistent_length

from sklearn_spatial._data.places import locate
from sklearn_spatial._rows.ids import check_target_index
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array
from sklearn_spatial.weights._clone import without_extras
from sklearn_spatial.weights._recipe import brief
from sklearn_spatial.weights._source import Source, UnitInputs

PASSAGES = {
    "metric": """\
metric : {"euclidean", "haversine"}, default="euclidean"
    ``"haversine"`` takes longitude and latitude in degrees, and distances in metres.""",
    "coords": """\
coords : names or table, optional
    The rows' locations, in any form that a recipe takes. By default, the geometry column.""",
}


class MapSplitter(BaseCrossValidator):
    """Folds that are made from the rows' locations."""

    def __init__(self, n_splits: int, coords: Any, metric: str, random_state: Any) -> None:
        if not (isinstance(n_splits, int | np.integer) and n_splits >= 2):
            raise ValueError(f"n_splits must be an integer of at least 2; got {n_splits!r:.80}.")
        self.n_splits = n_splits
        self.coords = coords
        self.metric = metric
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups : object
            Ignored.

        Returns
        -------
        int
            ``n_splits``.
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and the test rows of each fold.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            The rows, matched to locations as in the estimators.
        y : array-like, optional
            The classes, if the folds are stratified. Its index is a check on that of ``X``.
        groups : object
            Ignored.

        Yields
        ------
        train, test : ndarray of int
            Positions of rows.
        """
        check_consistent_length(X, y)
        rows = Rows(X)
        source, inputs = locate(rows, self.coords, self.metric, bool(getattr(self, "buffer", 0)))
        check_target_index(rows, y, source.id_sets())
        yield from self._splits(source, inputs, y)

    def _splits(self, source: Source, inputs: UnitInputs, y: Any) -> list[tuple[Array, Array]]:
        raise NotImplementedError

    def _from_folds(self, folds: Array) -> list[tuple[Array, Array]]:
        tested = [folds == fold for fold in range(self.n_splits)]
        return [(np.flatnonzero(~test), np.flatnonzero(test)) for test in tested]

    def _check_enough(self, count: int, what: str = "distinct locations", cure: str = "") -> None:
        if count < self.n_splits:
            raise ValueError(
                f"The rows lie in {count} {what}, fewer than n_splits={self.n_splits}. Use fewer "
                f"folds{cure}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return without_extras(dict(vars(self)))

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        settings = ", ".join(f"{name}={brief(getattr(self, name))!r}" for name in names)
        return f"{type(self).__name__}({settings})"
