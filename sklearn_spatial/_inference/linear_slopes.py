"""The slopes of all variables that enter the features linearly, from two runs of the steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._inference.effects import FeatureChange
from sklearn_spatial._types import Array, Csr

# A numeric column with at most this many values may hold the codes of a factor.
FEW = 20


def with_column(frame: pd.DataFrame, position: int, values: Any) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    changed.isetitem(position, values)
    return changed


def linear_slopes(
    frame: pd.DataFrame,
    observed: Array,
    sample: Array,
    features_by_lag: Callable[[pd.DataFrame, Array], list[tuple[Csr | None, Array]]],
    joint: Callable[[pd.DataFrame], Array],
    positions: list[int],
) -> dict[int, list[FeatureChange]]:
    """Return those among ``positions``. The functions are methods of ``Variables``."""
    n, sampled, columns = len(frame), observed[sample], {}
    for at in positions:
        if frame.dtypes.iloc[at].kind in "fiu" and frame.iloc[sample, at].nunique() > FEW:
            columns[at] = frame.iloc[:, at].to_numpy(dtype=np.float64, na_value=np.nan)
    if not columns:
        return {}
    others = np.random.default_rng(0).permutation(n)
    tolerance = 1e-9 * np.ptp(sampled, axis=0) + 1e-14 * np.abs(sampled).max(axis=0)

    # 1. On the sample, give each variable in turn the values of other rows.
    rows, blocks = np.tile(sample, len(columns)), np.repeat(list(columns), len(sample))
    trial, found = frame.iloc[rows], {}
    for at, values in columns.items():
        trial = with_column(trial, at, values[np.where(blocks == at, others[rows], rows)])
    results = features_by_lag(trial, rows)
    for at, values in columns.items():
        step, parts = values[others[sample]] - values[sample], []
        for links, features in results:
            change = features[blocks == at] - (sampled if links is None else 0)
            slope = step @ change / (step @ step) * (np.abs(change).max(axis=0) > tolerance)
            if not np.all(np.abs(change - np.outer(step, slope)) <= tolerance):
                break
            moved = np.flatnonzero(slope)
            if links is None or len(moved):
                parts.append(
                    FeatureChange(moved, np.broadcast_to(slope[moved], (n, len(moved))), links)
                )
        else:
            found[at] = parts

    # 2. Check those slopes on every row.
    expected = np.array(observed, order="F")
    for at, parts in found.items():
        frame, step = with_column(frame, at, columns[at][others]), columns[at][others] - columns[at]
        for part in parts:
            lagged = step if part.links is None else part.links @ step
            expected[:, part.features] += lagged[:, None] * part.values
    return found if found and np.all(np.abs(joint(frame) - expected) <= 100 * tolerance) else {}
