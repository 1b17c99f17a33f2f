"""Signs that rows were drawn with replacement."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array

# Among this many rows of a resample of ten million, some 45 repeat.
_HEAD = 30_000


def _hashes(table: pd.DataFrame) -> Array:
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def looks_bootstrapped(rows: Rows, y: Any) -> bool:
    """Tell whether rows repeat, with their targets, about as often as draws do.

    Dummies repeat too, but with other targets, or far more often. Values that a whole
    district shares come in runs.
    """
    if y is None or rows.n < 30:
        return False
    columns = []
    for at in range(rows.width)[:: 1 + rows.width // 50]:
        head = rows.values(at)[:_HEAD]
        if head.dtype.kind in "fiub":
            if (np.diff(np.sort(head)) != 0).all():
                return False
            columns.append(at)
    target = np.asarray(y)
    if not columns or target.size != rows.n:
        return False
    for size in sorted({min(_HEAD, rows.n), rows.n}):
        codes = pd.factorize(_hashes(pd.DataFrame({at: rows.values(at)[:size] for at in columns})))[
            0
        ]
        first, outcomes = (
            np.unique(codes, return_index=True)[1],
            pd.factorize(target.ravel()[:size])[0],
        )
        if (outcomes != outcomes[first[codes]]).any():
            return False
    repeats = rows.n - len(first)
    in_runs = np.count_nonzero(np.diff(codes) == 0) > repeats / 2
    # Sorted draws come in runs too, but leave many rows single.
    singles = np.mean(np.bincount(codes) == 1)
    return bool(repeats >= 0.2 * rows.n and singles > (0.4 if in_runs else 0.2))
