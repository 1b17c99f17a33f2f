"""Every form of fixed graph, as ids and a sparse matrix."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._graph.links import csr, focal_units, from_links
from sklearn_spatial._rows.frames import as_pandas
from sklearn_spatial._rows.table import as_numbers, count_rows, examples
from sklearn_spatial._types import Array, Csr


def read_graph(
    graph: Any, name: str, labels: pd.Index | None = None
) -> tuple[pd.Index | None, Csr]:
    """Return a graph's ids, None if it has none, and its links.

    The links may share memory with ``graph``, and may hold a diagonal and zeros. ``labels``
    are the rows' ids, which settle the spelling where a table has two.
    """
    graph = as_pandas(graph)
    ids, links = _convert(graph, name, labels)
    if not _has_valid_weights(links):  # The diagonal is dropped, whatever it holds.
        rows = focal_units(links)
        links = csr(np.where(rows == links.indices, 0.0, links.data), links.indices, links.indptr)
    if not _has_valid_weights(links):
        missing = ~np.isfinite(links.data)
        if missing.any():
            raise ValueError(
                f"The weights of {name} contain NaN or infinity in "
                f"{count_rows(len(np.unique(rows[missing])))}. An inverse distance is infinite "
                "between units at one address, and standardising a row without neighbours gives "
                "NaN: replace those weights."
            )
        raise ValueError(
            f"{name} has negative weights in {count_rows(len(np.unique(rows[links.data < 0])))}. "
            "A weight is the strength of a link: set them to zero, or use a positive kernel."
        )
    if _is_one_way(links):
        _warn_of_one_way(graph, name)
    if _holds_distances(links):
        warnings.warn(
            f"The weights of {name} look like distances, so the farthest neighbours count most. "
            "Convert them, as by 1 / distance, or use a recipe such as KernelWeights.",
            stacklevel=2,
        )
    return ids, links


def _has_valid_weights(links: Csr) -> bool:
    return not links.nnz or bool(links.data.min() >= 0 and links.data.max() < np.inf)


def _is_one_way(links: Csr) -> bool:
    """Tell whether there are links, and none of them has its reverse."""
    # Nearly every graph is cleared by a few of its links.
    for step in (1 + links.nnz // 200, 1):
        at = np.arange(0, links.nnz, step)
        focal, neighbour = np.searchsorted(links.indptr, at, side="right") - 1, links.indices[at]
        real = (focal != neighbour) & (links.data[at] > 0)
        if real.any() and links[neighbour[real], focal[real]].any():
            return False
    return bool(real.any())


def _holds_distances(links: Csr) -> bool:
    """Tell whether the weights are the sides of triangles, many of them flat, as on a map."""
    if links.nnz < 100 or np.ptp(links.data[:: 1 + links.nnz // 1_000]) == 0:
        return False
    random = np.random.default_rng(0)
    first = random.integers(links.nnz, size=2_000)
    apex = np.searchsorted(links.indptr, first.astype(np.int32), side="right") - 1
    second = random.integers(links.indptr[apex], links.indptr[apex + 1])
    base = links[links.indices[first], links.indices[second]]
    sides = np.sort([links.data[first], links.data[second], base], axis=0)
    # Standardised binary weights give every such triangle two equal sides.
    sides = sides[:, (sides[0] > 0) & (links.data[first] != links.data[second])]
    if len(np.unique(sides)) < 3:  # Links that count once or twice.
        return False
    flatness = sides[2] / (sides[0] + sides[1])
    return bool(len(flatness) >= 100 and flatness.max() < 1.02 and np.mean(flatness > 0.95) > 0.1)


def _warn_of_one_way(graph: Any, name: str) -> None:
    if hasattr(graph, "id_order"):
        cure = f"{name}.symmetrize()"
    elif "focal" in getattr(graph, "columns", ()):
        swapped = f'{name}.rename(columns={{"focal": "neighbor", "neighbor": "focal"}})'
        cure = f'pd.concat([{name}, {swapped}]).drop_duplicates(["focal", "neighbor"])'
    elif hasattr(graph, "adjacency"):
        cure = f"Graph.from_sparse({name}.sparse + {name}.sparse.T, ids={name}.unique_ids)"
    elif "focal" in getattr(getattr(graph, "index", None), "names", ()):
        cure = f'{name}.combine_first({name}.swaplevel().rename_axis(["focal", "neighbor"]))'
    else:
        cure = f"{name} + {name}.T"
    warnings.warn(
        f"No link of {name} has its reverse, so influence runs one way only. If each pair of "
        f"neighbours was listed once, add the reverse links: {name} = {cure}",
        stacklevel=2,
    )


def check_has_positions(graph: Any, ids: pd.Index | None, name: str) -> None:
    """Refuse an edge list that puts its units in no order, for rows that go by position."""
    if ids is None or ids.dtype.kind in "iu" or "focal" not in getattr(graph, "columns", ()):
        return
    if np.count_nonzero(np.diff(pd.factorize(graph["focal"])[0])) + 1 != len(ids):
        raise ValueError(
            f"X is an array, which is matched to {name} by position, but the edges of {name} do "
            f"not list its units ({examples(ids)}) one after another. Pass a DataFrame whose "
            "index holds those ids."
        )


def _convert(graph: Any, name: str, labels: pd.Index | None) -> tuple[pd.Index | None, Csr]:
    # Whoever holds a libpysal object has imported libpysal already.
    if issubclass(type(graph), getattr(sys.modules.get("libpysal.graph"), "Graph", ())):
        return _from_adjacency(graph.adjacency)
    if hasattr(graph, "id_order") and hasattr(graph, "sparse"):
        ids = None if graph.id_order is None else pd.Index(graph.id_order)
        return ids, _from_matrix(graph.sparse, name)
    if isinstance(graph, pd.Series | pd.DataFrame):
        return _from_frame(graph, name, labels)
    if sparse.issparse(graph) or isinstance(graph, np.ndarray | list):
        return None, _from_matrix(graph, name)
    raise TypeError(
        f"{name} must be a libpysal Graph or W, a square matrix, a DataFrame of edges (focal, "
        f"neighbor, weight) or a recipe such as KNNWeights(k=8, coords=...); got {graph!r:.80}."
    )


def _from_matrix(matrix: Any, name: str) -> Csr:
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be square, but its shape is {shape}. Cross-validation cuts a matrix "
            f"given to fit by rows only: pass it to the constructor ({name}=...), or pass a "
            "libpysal Graph. If these are locations, use a recipe such as KNNWeights(coords=...)."
        )
    if matrix.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: the weights of {name} are complex.")
    links = matrix.tocsr() if sparse.issparse(matrix) else sparse.csr_array(matrix.astype(float))
    return csr(links.data, links.indices, links.indptr)


def _from_adjacency(adjacency: pd.Series) -> tuple[pd.Index, Csr]:
    """Read a Graph through the codes of its index, so that no id is hashed twice."""
    levels, codes = adjacency.index.levels, adjacency.index.codes
    ids = levels[0][pd.unique(codes[0])]
    unknown = ids.get_indexer(levels[1]) < 0
    if unknown.any():
        used = np.bincount(codes[1], minlength=len(unknown)) > 0
        ids = ids.append(levels[1][unknown & used])
    focal, neighbour = (
        ids.get_indexer(level).astype(np.int32)[code]
        for level, code in zip(levels, codes, strict=True)
    )
    weight = adjacency.to_numpy(dtype=np.float64)
    return ids.rename(None), from_links(focal, neighbour, weight, len(ids))


def _from_frame(table: Any, name: str, labels: pd.Index | None) -> tuple[pd.Index, Csr]:
    if list(table.index.names) == ["focal", "neighbor"]:
        table = (table.rename("weight") if table.ndim == 1 else table).reset_index()
    if table.ndim == 2 and {"focal", "neighbor"} <= set(table.columns):
        return _from_edges(table, name)
    square = table.ndim == 2 and table.shape[0] == table.shape[1] and table.index.is_unique
    if square and set(table.index) == set(table.columns):
        return table.index, _from_matrix(_weights_in(table[table.index]), name)
    if square and (read := _from_saved(table, labels)):
        return read[0], _from_matrix(_weights_in(table)[:, read[1]], name)
    if table.ndim == 2 and table.shape[1] == table.shape[0] + 1 > 3:
        raise ValueError(
            f"{name} has one column more than it has rows. If the first holds the ids, read the "
            "file with index_col=0, or use set_index."
        )
    raise ValueError(
        f"As a DataFrame, {name} needs the columns 'focal' and 'neighbor' (and may have "
        "'weight'), or the same ids on its rows and columns. Rename the columns; for a matrix in "
        "the order of X, use to_numpy(); for locations, use a recipe such as KNNWeights."
    )


def _weights_in(table: pd.DataFrame) -> Array:
    return table.to_numpy(dtype=np.float64, na_value=np.nan)


def _from_saved(table: pd.DataFrame, labels: pd.Index | None) -> tuple[pd.Index, Array] | None:
    """Return the ids, and each row's column, of a table whose two axes spell the ids apart.

    A trip through a CSV file turns the index into numbers, and the header into text.
    """
    index, header = (
        pd.to_numeric(axis.to_flat_index().astype(str), errors="coerce") for axis in table.axes
    )
    if index.hasnans or not (index.is_unique and header.is_unique and index.isin(header).all()):
        return None
    columns = header.get_indexer(index)
    spelt = table.columns[columns]
    if labels is not None and labels.isin(spelt).sum() > labels.isin(table.index).sum():
        return spelt, columns
    return table.index, columns


def _from_edges(edges: pd.DataFrame, name: str) -> tuple[pd.Index, Csr]:
    kinds = {
        pd.api.types.infer_dtype(np.asarray(edges[end][:100])) for end in ("focal", "neighbor")
    }
    if "string" in kinds and kinds & {"integer", "floating"}:
        raise ValueError(
            f"One of the columns 'focal' and 'neighbor' of {name} has numbers and the other "
            "strings, as after melting a table that was read from a file, so no unit is in both. "
            "Give them one type with astype."
        )
    codes, ids = pd.factorize(pd.concat([edges["focal"], edges["neighbor"]]))
    ends: Array = codes.reshape(2, -1)
    if (ends < 0).any():
        raise ValueError(
            f"The columns 'focal' and 'neighbor' of {name} contain NaN in "
            f"{count_rows((ends < 0).any(axis=0).sum())}. Drop those edges, and list a unit "
            "without neighbours as an edge to itself."
        )
    if ids.dtype.kind in "iu":  # The order of the edges means nothing; that of numbers does.
        ends, ids = np.argsort(ids.argsort())[ends], ids.sort_values()
    weight = None
    if "weight" in edges.columns:
        weight = as_numbers(edges["weight"], f"Column 'weight' of {name}", "Convert it.")
    elif others := list(edges.drop(columns=["focal", "neighbor"]).select_dtypes("number")):
        warnings.warn(
            f"{name} has no column 'weight', so its edges count equally and {others} is ignored. "
            "Rename the column that holds the weights, or drop the others.",
            stacklevel=2,
        )
    links = from_links(ends[0], ends[1], weight, len(ids))
    if links.nnz < len(edges):
        pairs = pd.MultiIndex.from_frame(edges[["focal", "neighbor"]])
        raise ValueError(
            f"{name} lists some edges twice: {examples(pairs[pairs.duplicated()])}. Use "
            "drop_duplicates(['focal', 'neighbor']), or add up their weights."
        )
    return ids, links
