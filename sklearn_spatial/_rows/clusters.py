"""The clusters that the user names for standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial._rows.table import KEEP_INDEX, Rows, count_rows, examples
from sklearn_spatial._types import Array

_MOST_WAYS = 3


def read_clusters(rows: Rows, cluster: Any) -> tuple[Array | None, list[int | None]]:
    """Return a code for each row, and the columns of ``X`` that gave it.

    Several columns are several ways of clustering, and give a column of codes each.
    """
    names = names_in(cluster)
    if cluster is None or names == []:
        return None, []
    if names is not None and len(names) == rows.n > rows.width:  # A list of each row's cluster.
        names = None
    if names is not None:
        columns = {f"cluster (column {name!r})": rows.column(name, "cluster") for name in names}
    else:
        is_several = isinstance(cluster, list | tuple) and len(cluster) < rows.n
        is_several = is_several and np.ndim(cluster[0]) == 1
        tables = [_matched(rows, table) for table in (cluster if is_several else [cluster])]
        given = [pd.Series(column, rows.index) for column in np.hstack(tables).T]
        columns = {"cluster" + f" (way {k + 1})" * (k > 0): each for k, each in enumerate(given)}
    if len(columns) > _MOST_WAYS:
        raise ValueError(
            f"cluster has {len(columns)} columns, each a way of clustering, and the limit is "
            f"{_MOST_WAYS}. If they name one cluster together, join them into one column."
        )
    ways = [_codes(column, what) for what, column in columns.items()]
    codes = ways[0] if len(ways) == 1 else np.column_stack(ways)
    return codes, [rows.position(name, "cluster") for name in names or []]


def _codes(column: Any, what: str) -> Array:
    cure = "Drop those rows, or give each of them a cluster of its own."
    codes, levels, _ = read_labels(column, what, cure)
    if len(levels) < 2:
        raise ValueError(
            f"All rows are in a single cluster ({examples(levels)}), which leaves nothing to "
            "measure errors by. Name smaller groups, 20 or more if you can, or leave cluster out."
        )
    return pd.factorize(codes)[0]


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
    elif ids.equals(index.droplevel(list(range(ids.nlevels, index.nlevels)))):
        return values  # Coordinates have been appended to the index of X.
    comparable = ids.is_unique and ids.nlevels == index.nlevels
    positions = ids.get_indexer(index) if comparable else np.full(rows.n, -1)
    if positions.min() < 0:
        raise ValueError(
            f"The index of cluster ({examples(ids)}) disagrees with the index of X, which has "
            f"{examples(index[positions < 0])}. Index the Series by X's ids, each once, or make it "
            "a column of X and give its name."
        )
    return values[positions]
