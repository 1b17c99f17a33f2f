"""The clusters that the user names for standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._rows.fields import codes_of, names_in
from sklearn_spatial._rows.table import KEEP_INDEX, Rows, count_rows, examples
from sklearn_spatial._types import Array

_MOST_WAYS = 3


def read_clusters(rows: Rows, cluster: Any) -> tuple[Array | None, list[int | None]]:
    """Return a code for each row, and the columns of ``X`` that gave it.

    Several columns are several ways of clustering, and give a column of codes each.
    """
    if cluster is None:
        return None, []
    names = names_in(cluster)
    if names is not None and len(names) == rows.n > rows.width:  # A list of each row's cluster.
        names = None
    if names is None:
        values = _matched(rows, cluster)
    else:
        values = np.column_stack([np.asarray(rows.column(n, "cluster"), object) for n in names])
    if (missing := pd.isna(values).any(axis=1)).any():
        raise ValueError(
            f"cluster is missing in {count_rows(missing.sum())}. Drop those rows, or give each of "
            "them a cluster of its own."
        )
    if values.shape[1] > _MOST_WAYS:
        raise ValueError(
            f"cluster has {values.shape[1]} columns, each a way of clustering, and the limit is "
            f"{_MOST_WAYS}. If they name one cluster together, join them into one column."
        )
    ways = [codes_of(column[:, None]) for column in values.T]
    for codes, label in zip(ways, values[0], strict=True):
        if not codes.any():
            raise ValueError(
                f"All rows are in a single cluster ({examples([label])}), which leaves nothing to "
                "measure errors by. Name smaller groups, 20 or more if you can, or leave it out."
            )
    codes = ways[0] if len(ways) == 1 else np.column_stack(ways)
    return codes, [rows.position(name, "cluster") for name in names or []]


def _matched(rows: Rows, table: Any) -> Array:
    """Return a table's values for the rows: by index if both have one, or else by position."""
    values = np.asarray(table, object)
    if values.ndim not in (1, 2):
        raise ValueError(f"cluster must name columns of X, or be a Series; got {table!r:.80}.")
    values, index = values.reshape(len(values), -1), rows.index
    if index is None or not isinstance(table, pd.Series | pd.DataFrame):
        if len(values) != rows.n:
            raise ValueError(
                f"cluster has {len(values):,} values, but X has {count_rows(rows.n)}, and no index "
                f"matches them. Name a column of X, or pass a Series with X's index. A Pipeline "
                f"loses the index unless you {KEEP_INDEX}."
            )
        return values
    ids = table.index
    if ids.equals(index):
        return values
    if ids.nlevels == 1 < index.nlevels and ids.name in index.names:
        index = index.get_level_values(ids.name)
    comparable = ids.is_unique and ids.nlevels == index.nlevels
    positions = ids.get_indexer(index) if comparable else np.full(rows.n, -1)
    if positions.min() < 0:
        raise ValueError(
            f"The index of cluster ({examples(ids)}) disagrees with the index of X, which has "
            f"{examples(index[positions < 0])}. Index the Series by X's ids, each once, or make it "
            "a column of X and give its name."
        )
    return values[positions]
