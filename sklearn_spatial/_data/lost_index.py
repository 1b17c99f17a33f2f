"""Signs that the index of the rows to predict no longer holds the units' ids."""

import warnings

import numpy as np
import pandas as pd

from sklearn_spatial._data.identity import equal_to_rounding, id_keys, spreads
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.ids import SHAP_CURE, counts_from_zero
from sklearn_spatial._rows.table import KEEP_INDEX
from sklearn_spatial._types import Array

# From this many rows on, a reset index shows in their correlation with the units' features.
_FEW = 8
_RESET_INDEX = (
    "The rows of X are numbered from 0, but their features are not those that the units with "
    "these ids had in fit: the index looks fresh, and no longer says which unit of {name} each row "
    "is. This happens after reset_index(drop=True), and when a Pipeline with "
    'set_output(transform="pandas") is given a NumPy array. Pass a DataFrame that keeps its '
    "original index: X = pd.DataFrame(X) before splitting. For a scenario, pass all the training "
    "rows."
)


def check_ids_are_meant(
    training: TrainingData,
    source: str,
    index: pd.Index | None,
    given: Array,
    units: Array,
    unchanged: Array,
) -> None:
    """Tell a scenario from rows whose numbers are no ids, and refuse the latter or warn of them.

    ``given`` are the attributes of the rows that the ids of ``source`` match to training ``units``.
    """
    unit_ids, fitted = training.sources[source].unit_ids, training.attributes
    assert unit_ids is not None
    # SHAP numbers its rows from 0, and leaves out those that it has evaluated already.
    is_numbered = index is None or (
        index.dtype.kind == "i" and index.is_monotonic_increasing and index[0] == 0
    )
    if is_numbered and _are_masked(given, fitted[units]):
        raise ValueError(
            "The rows of X are numbered from 0 and repeat a few values, as the rows that SHAP "
            f"makes up do, so each would be scored as an unrelated unit of {unit_ids.name}. "
            + SHAP_CURE
        )
    if index is not None and not counts_from_zero(index):
        return
    mostly_changed = 2 * unchanged.sum() < len(given)
    if mostly_changed and index is None and training.index is not None:
        keys = id_keys(training.inputs[source], training.period_codes)
        if (np.diff(keys[np.argsort(training.order)]) <= 0).any():
            raise ValueError(
                f"X is an array, which is matched to {unit_ids.name} by position, but the model "
                "was fitted on a DataFrame in another order, and the features do not agree. Pass a "
                f"DataFrame whose index holds the ids. In a Pipeline, {KEEP_INDEX}."
            )
    if mostly_changed and _is_permutation(given, fitted):
        raise ValueError(
            f"X holds the training rows in another order, and no ids that say which unit of "
            f"{unit_ids.name} each is. Pass a DataFrame that keeps its original index: no "
            f"reset_index after sorting. In a Pipeline, {KEEP_INDEX}."
        )
    if index is None:
        return
    known, spread, message = fitted[units], spreads(fitted), _RESET_INDEX.format(name=unit_ids.name)
    n_ids, n_fitted, n_rows = len(unit_ids.ids), len(fitted), len(index)
    if _agree_only_by_chance(given, known, spread):
        if n_fitted < n_ids and counts_from_zero(training.index):
            # Two folds of equal size look like a scenario for all training rows, but for this.
            if n_rows != n_fitted or (2 * n_fitted <= n_ids and _unrelated(given, known)):
                raise ValueError(message)
        elif n_rows < n_ids and n_rows != n_fitted:
            if _hashes(given).isin(_hashes(fitted).drop_duplicates(keep=False)).all():
                raise ValueError(message)  # Each row is one of the other training units.
            if _unrelated(given, known):
                warnings.warn(message, stacklevel=2)
    if n_rows < min(_FEW, n_fitted) and not _any_resembles(given, known, fitted, spread):
        warnings.warn(
            f"The rows of X are numbered from 0, so they are scored as the units with those ids in "
            f"{unit_ids.name}, but their features are not those units'. To score new places, keep "
            "the locations in columns of X and fit with a recipe that names them: "
            'coords=["x", "y"].',
            stacklevel=2,
        )


def _hashes(rows: Array) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(rows.astype(np.float32)), index=False)


def _is_permutation(given: Array, fitted: Array) -> bool:
    # With one feature, permutation_importance looks just the same.
    if len(given) != len(fitted) or np.count_nonzero(np.ptp(fitted, axis=0)) < 2:
        return False
    return np.array_equal(np.sort(_hashes(given)), np.sort(_hashes(fitted)))


def _are_masked(given: Array, known: Array) -> bool:
    """Tell whether rows mix the values of a few others. A scenario transforms the units' own."""
    varying = np.flatnonzero((np.ptp(given, axis=0) > 0) & (np.ptp(known, axis=0) > 0))
    repeats = False
    for new, old in zip(given.T[varying], known.T[varying], strict=True):
        n_new, n_old = len(np.unique(new)), len(np.unique(old))
        steps = [np.diff(each[np.lexsort([each, old])]) for each in (new, -new)]
        # Two values in a few rows are often monotone by chance.
        is_telling = n_old > 2 and (n_new > 2 or len(new) > 2 * _FEW)
        is_monotone = is_telling and any((each >= 0).all() for each in steps)
        if is_monotone or np.array_equal(new, old):
            return False
        repeats |= n_new <= 0.75 * n_old
    return repeats and len(varying) > 1


def _agree_only_by_chance(given: Array, known: Array, spread: Array) -> bool:
    """Tell whether rows look no more like their own units than like any others."""
    equal = equal_to_rounding(given, known, spread)
    for column in np.flatnonzero(equal.all(axis=0)):
        # A scenario leaves some columns alone, and one with many values identifies the rows.
        if len(np.unique(known[:, column])) > max(2, len(known) / 2):
            return False
    others = known[np.random.default_rng(0).permutation(len(known))]
    chance = equal_to_rounding(given, others, spread).all(axis=1).sum()
    return bool(equal.all(axis=1).sum() <= chance + 4 * np.sqrt(chance))


def _unrelated(given: Array, known: Array) -> bool:
    """Tell whether no column is a shifted, rescaled or shuffled version of its training values."""
    varying = np.flatnonzero((np.ptp(given, axis=0) > 0) & (np.ptp(known, axis=0) > 0))
    if len(known) < _FEW or not len(varying):
        return False
    if np.allclose(np.sort(given, axis=0), np.sort(known, axis=0), rtol=1e-6, atol=0):
        return False
    return all(abs(np.corrcoef(given[:, j], known[:, j])[0, 1]) < 0.9 for j in varying)


def _any_resembles(given: Array, known: Array, fitted: Array, spread: Array) -> bool:
    """Tell whether some row is close to its unit, or keeps a value that few units have."""
    sample = fitted[:: 1 + len(fitted) // 2_000]
    rare = equal_to_rounding(known[:, None], sample, spread).sum(axis=1) <= 1 + 0.05 * len(sample)
    close = (np.abs(given - known) <= 0.1 * spread).all(axis=1)
    return bool(close.any() or (rare & equal_to_rounding(given, known, spread)).any())


def position_cautions(training: TrainingData) -> list[str]:
    """Return a summary's caution about a fit whose rows only their order tied to the units."""
    id_sets = [each.name for source in training.sources.values() for each in source.id_sets()]
    if training.index is not None or not id_sets:
        return []
    return [
        f"X had no index, so its rows were matched to {' and '.join(id_sets)} by position. If "
        "they had been sorted or shuffled, the lag is wrong: pass a pandas DataFrame whose index "
        "holds the ids."
    ]
