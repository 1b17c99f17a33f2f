"""Features that differ by class and share a coefficient, and classes that a unit cannot choose.

A class that a unit cannot choose still has a latent utility there, which enters the neighbours'.
Its own features are not read at that unit: they count at their training means.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._rows.columns import read_columns
from sklearn_spatial._rows.table import Rows, count_rows, examples
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_RESERVED = ("intercept", "rho", "rho2")

# Names the rows that a mask over the units marks, for an error.
Describe = Callable[[Array], str]


def _counted(marked: Array) -> str:
    return count_rows(int(marked.sum()))


@record("choice_sets")
@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """Reads the columns that ``alternatives`` and ``available`` name. Classes are the solver's."""

    classes: list[Any]
    features: list[Hashable]  # The names of the features, each of which has one coefficient.
    names: list[Hashable]  # Of the columns of X that hold the features' values.
    loadings: Array  # Whether a column holds a class's value of a feature, by these three.
    means: Array  # Of each column, where it is read.
    indicators: Array  # For each class, its column among those of ``available``, or -1.

    @classmethod
    def learn(cls, training: TrainingData, settings: dict[str, Any]) -> "ChoiceSets | None":
        """Check the two parameters against the training units. Return None if neither is given."""
        features, restricted = (settings.get(key) or {} for key in ("alternatives", "available"))
        if not (features or restricted) or training.classes is None:
            return None
        classes = training.classes[np.argsort(training.ranks)].tolist()
        named = {key: each.names for key, each in training.named_columns.items()}
        columns = named.get("alternatives", [])
        loadings = np.zeros((len(columns), len(classes), len(features)))
        for k, (name, by_class) in enumerate(features.items()):
            for c, column in _by_class(by_class, classes, f"alternatives[{name!r}]"):
                loadings[columns.index(column), c, k] = 1
        indicators = np.full(len(classes), -1)
        for c, column in _by_class(restricted, classes, "available"):
            indicators[c] = named["available"].index(column)
        if taken := [name for name in features if name in {*training.feature_names, *_RESERVED}]:
            raise ValueError(
                f"alternatives has the name {taken[0]!r}, which another term of the model has "
                "too. Rename it."
            )

        sets = cls(classes, list(features), columns, loadings, np.zeros(len(columns)), indicators)
        values = sets.values(training, lambda marked: _rows(training, marked))
        sets._check_choices(training)
        counts = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
        return replace(sets, means=np.nansum(values, axis=0) / counts)

    def _check_choices(self, training: TrainingData) -> None:
        if (available := self.available(training)) is None:
            return
        impossible = training.labelled & ~available[np.arange(len(available)), training.y]
        if impossible.any():
            chosen = [self.classes[c] for c in np.unique(training.y[impossible])]
            raise ValueError(
                f"The chosen class ({examples(chosen)}) is not available in "
                f"{_rows(training, impossible)}. Correct y or the columns of available there, or "
                "drop those rows."
            )
        if not np.any(training.labelled & (available.sum(axis=1) > 1)):
            raise ValueError(
                "No unit with a label has more than one class available, so there is no choice "
                "to explain. Check the columns of available."
            )

    def available(self, units: Units, describe: Describe = _counted) -> Array | None:
        """Return whether each unit can choose each class, or None if there is no restriction."""
        if self.indicators.max() < 0:
            return None
        given = units.columns["available"]
        flags = np.where(self.indicators < 0, 1, given[:, self.indicators])
        if (invalid := (flags != 0) & (flags != 1)).any():
            c = invalid.any(axis=0).argmax()
            raise ValueError(
                f"available[{self.classes[c]!r}] must be true or false (1 or 0), but is "
                f"{examples(np.unique(flags[invalid[:, c], c]))} in {describe(invalid[:, c])}."
            )
        if (empty := flags.sum(axis=1) == 0).any():
            raise ValueError(
                f"No class is available in {describe(empty)}. Make one available there, or drop "
                "those rows."
            )
        return flags == 1

    def values(self, units: Units, describe: Describe = _counted) -> Array:
        """Return the columns' values, with NaN where no class that they serve is available."""
        available = self.available(units, describe)
        given = units.columns.get("alternatives", units.features[:, :0])
        is_read = True if available is None else available @ self.loadings.any(axis=2).T
        if (missing := np.isnan(given) & is_read).any():
            j = missing.any(axis=0).argmax()
            raise ValueError(
                f"The column {self.names[j]!r} of alternatives is missing (NaN) in "
                f"{describe(missing[:, j])}, where its class is available. Fill the values in, or "
                "mark the class there with available=."
            )
        return np.where(is_read, given, np.nan)

    def check(self, training: TrainingData, X: Any) -> None:
        """Refuse later rows whose columns are invalid, and say which they are."""
        rows = Rows(X)
        columns = read_columns(training.named_columns.values(), rows)
        units = replace(training, features=np.zeros((rows.n, 0)), columns=columns)
        self.values(units, rows.describe)

    def filled(self, units: Units) -> Array:
        """Return the columns as they enter the utilities."""
        values = self.values(units)
        return np.where(np.isnan(values), self.means, values)

    @property
    def contrasts(self) -> Array:
        """The map from the columns to each feature's value in each class, less that in class 0."""
        return self.loadings[:, 1:] - self.loadings[:, :1]


def _by_class(mapping: Any, classes: list[Any], what: str) -> list[tuple[int, Hashable]]:
    """Return the solver's number and the column of each class that a mapping names."""
    if (
        not isinstance(mapping, Mapping)
        or not all(isinstance(column, str | int | np.integer) for column in mapping.values())
        or (not mapping and what != "available")
    ):
        raise ValueError(
            f"{what} must map classes of y to one column of X each, as in "
            f"{{{classes[0]!r}: 'column'}}; got {mapping!r:.80}."
        )
    if unknown := [label for label in mapping if label not in classes]:
        raise ValueError(
            f"{what} names the class {unknown[0]!r}, but the classes of y are "
            f"{examples(sorted(classes), 8)}. In cross-validation, every fold needs every class."
        )
    return [(classes.index(label), column) for label, column in mapping.items()]


def _rows(training: TrainingData, marked: Array) -> str:
    """Count the marked units, and give the labels or positions of their first rows in X."""
    rows = np.sort(training.order[marked])
    labels = rows if training.index is None else training.index[rows]
    return f"{_counted(marked)} ({examples(labels)})"
