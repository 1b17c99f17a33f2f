"""Signs, at prediction, that rows have lost their ids on the way."""

import warnings

import numpy as np
import pandas as pd

from sklearn_spatial._data.sameness import equal_to_rounding
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.ids import Roster, counts_from_zero
from sklearn_spatial._rows.table import KEEP_INDEX
from sklearn_spatial._types import Array

_FRESH_INDEX = (
    "The rows of X are numbered from 0, but their features are not those that the units with "
    "these ids had in fit: the index looks fresh, and no longer says which unit of {name} each row "
    "is. This happens after reset_index(drop=True), and when a Pipeline with "
    'set_output(transform="pandas") is given a NumPy array. Pass a DataFrame that keeps its '
    "original index: X = pd.DataFrame(X) before splitting. For a scenario, pass all the training "
    "rows."
)


def _agree_only_by_chance(given: Array, known: Array, spread: Array) -> bool:
    """Tell whether rows look no more like their own units than like any others."""
    equal = equal_to_rounding(given, known, spread)
    if equal.all():
        return False
    for column in np.flatnonzero(equal.all(axis=0)):
        # A scenario leaves some columns alone, and one with many values identifies the rows.
        if len(np.unique(known[:, column])) > max(2, len(known) / 2):
            return False
    others = known[np.random.default_rng(0).permutation(len(known))]
    chance = equal_to_rounding(given, others, spread).all(axis=1).sum()
    return bool(equal.all(axis=1).sum() <= chance + 4 * np.sqrt(chance))


def _unrelated(given: Array, known: Array) -> bool:
    """Tell whether no column is a shifted, rescaled or shuffled version of its old self."""
    varying = np.flatnonzero((np.ptp(given, axis=0) > 0) & (np.ptp(known, axis=0) > 0))
    if len(known) < 8 or not len(varying):
        return False
    if np.allclose(np.sort(given, axis=0), np.sort(known, axis=0), rtol=1e-6, atol=0):
        return False
    return all(abs(np.corrcoef(given[:, j], known[:, j])[0, 1]) < 0.9 for j in varying)


def _digests(rows: Array) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(rows.astype(np.float32)), index=False)


def _found_elsewhere(given: Array, training: Array) -> bool:
    """Tell whether the rows are those of other training units, each of just one."""
    return bool(_digests(given).isin(_digests(training).drop_duplicates(keep=False)).all())


def check_fresh_index(
    roster: Roster,
    indexes: tuple[pd.Index | None, pd.Index | None],
    given: Array,
    known: Array,
    training: Array,
    spread: Array,
) -> None:
    """Refuse rows numbered from 0 that are not the units of those numbers.

    ``indexes`` are those of ``X`` in fit and now. ``given`` are the features of the rows that
    claim to be training units, and ``known`` the features that those units had.
    """
    fitted, index = indexes
    if index is None or not len(known) or not counts_from_zero(index):
        return
    if not _agree_only_by_chance(given, known, spread):
        return
    n, m, t = len(roster.ids), len(training), len(index)
    message = _FRESH_INDEX.format(name=roster.name)
    if m < n and counts_from_zero(fitted):
        # Two folds of equal size look like a scenario for all training rows, but for this.
        if t != m or (2 * m <= n and _unrelated(given, known)):
            raise ValueError(message)
    elif t < n and t != m:
        if _found_elsewhere(given, training):
            raise ValueError(message)
        if _unrelated(given, known):
            warnings.warn(message, stacklevel=2)


def check_reordered(
    roster: Roster, index: pd.Index | None, given: Array, training: Array, unchanged: Array
) -> None:
    """Refuse the training rows in another order, without the ids that would say so."""
    has_ids = index is not None and not counts_from_zero(index)
    # With one feature, permutation_importance looks just the same.
    if has_ids or len(given) != len(training) or np.count_nonzero(np.ptp(training, axis=0)) < 2:
        return
    if 2 * unchanged.sum() >= len(given):
        return
    if np.array_equal(np.sort(_digests(given)), np.sort(_digests(training))):
        raise ValueError(
            f"X holds the training rows in another order, and no ids that say which unit of "
            f"{roster.name} each is. Pass a DataFrame that keeps its original index: no "
            f"reset_index after sorting. In a Pipeline, {KEEP_INDEX}."
        )


def check_lost_index(roster: Roster, fitted_nodes: Array, unchanged: Array) -> None:
    """Refuse an array that seems to be in the order of the training frame, not of the ids."""
    in_order = bool((np.diff(fitted_nodes) > 0).all())
    if not in_order and 2 * unchanged.sum() < len(unchanged):
        raise ValueError(
            f"X is an array, which is matched to {roster.name} by position, but the model was "
            "fitted on a DataFrame in another order, and the features do not agree. Pass a "
            f"DataFrame whose index holds the ids. In a Pipeline, {KEEP_INDEX}."
        )


def position_cautions(training: TrainingData) -> list[str]:
    """Return a summary's caution about a fit whose rows only their order tied to the units."""
    rosters = [each.name for source in training.sources.values() for each in source.rosters()]
    if training.index is not None or not rosters:
        return []
    return [
        f"X had no index, so its rows were matched to {' and '.join(rosters)} by position. If "
        "they had been sorted or shuffled, the lag is wrong: pass a pandas DataFrame whose index "
        "holds the ids."
    ]
