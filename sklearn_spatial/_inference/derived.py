"""Detection of features derived from others, whose separate effects would mislead."""

import re
from itertools import combinations_with_replacement

import numpy as np

from sklearn_spatial._types import Array, Csr

_ROWS, _COLUMNS = 400, 40
_NAMES = re.compile(
    r"lag_(.+?)(?:_2)?|lag\((.+)\)|W_(.+)|(.+?) ?(?:\^|\*\*) ?\d|(.+)_(?:sq|squared)"
)


def _by_name(names: list[str]) -> dict[int, str]:
    found = {}
    for k, name in enumerate(names):
        stem = match[match.lastindex or 0] if (match := _NAMES.fullmatch(name)) else None
        if stem in names:
            found[k] = f"made from {stem}"
        elif match := re.fullmatch(r"(.+)_sp_\d+", name):
            found[k] = f"a spline of {match[1]}"
    return found


def _products(features: Array, names: list[str]) -> dict[int, str]:
    """Find squares and products, however they were scaled or centred afterwards."""
    sample = features[:: 1 + len(features) // _ROWS, :_COLUMNS]
    varies = np.flatnonzero(np.ptp(sample, axis=0) > 0)
    if len(sample) < 20:
        return {}

    def unexplained(values: Array, *columns: Array) -> Array:
        basis = np.column_stack([np.ones(len(values)), *columns])
        rest = values - basis @ np.linalg.lstsq(basis, values, rcond=1e-10)[0]
        return np.mean(rest**2, axis=0)

    def standardize(values: Array) -> Array:
        return (values - values.mean(axis=0)) / values.std(axis=0)

    sample, found = standardize(sample[:, varies]), {}
    for a, b in combinations_with_replacement(range(len(varies)), 2):
        u, v = sample[:, a], sample[:, b]
        for k in np.flatnonzero(unexplained(sample, u, v, u * v) < 1e-10):
            if k in (a, b) or varies[k] in found:
                continue
            # Rare dummies can agree in a sample by chance.
            p, q, own = standardize(features.take(varies.take([a, b, int(k)]), axis=1)).T
            if unexplained(own, p, q, p * q) < 1e-10 < unexplained(own, p, q):
                factors = dict.fromkeys(names[varies[each]] for each in (a, b))
                found[int(varies[k])] = f"made from {' and '.join(factors)}"
    return found


def _lags(features: Array, names: list[str], graph: Csr) -> dict[int, str]:
    rows = slice(None, None, 1 + len(features) // _ROWS)
    own, lagged = (each - each.mean(axis=0) for each in (features[rows], graph[rows] @ features))
    norms = np.outer(*(np.linalg.norm(each, axis=0) for each in (own, lagged)))
    equal = (np.abs(own.T @ lagged) > (1 - 1e-8) * norms) & (norms > 0)
    # A feature that is constant within each connected component equals its own lag.
    equal[:, np.diag(equal).copy()] = False
    return {int(k): f"the neighbours' mean of {names[j]}" for k, j in np.argwhere(equal)}


def _levels(
    features: Array, names: list[str], as_levels: list[int], aliased: Array
) -> dict[int, str]:
    """Find the dummies of one factor, where their separate effects mislead.

    A dummy's derivative is its effect against the base level, which is right. It is not if no level
    is left out as the base, or if the dummy is set to 1 ``as_levels``, beside the others' ones.
    """
    head = features[:_ROWS]
    low, high = head.min(axis=0), head.max(axis=0)
    some = np.flatnonzero((high > low) & np.all((head == low) | (head == high), axis=0))
    dummies = (features[:, some] == high[some]).astype(np.float32)
    counts = dummies.T @ dummies
    # They are mutually exclusive, and too frequent to be so by chance.
    sizes = np.diag(counts)
    exclusive = (counts == 0) & (np.outer(sizes, sizes) > 8 * len(dummies))
    is_complete = (counts == 0) @ sizes + sizes == len(dummies)
    has_base = np.isin(some, np.arange(len(aliased))[aliased])
    is_due = np.isin(some, as_levels) | (is_complete & ~has_base & ~((counts == 0) @ has_base))
    return {
        int(some[k]): f"a level of one factor with {names[some[j]]}"
        for k, j in np.argwhere(exclusive & is_due[:, None])
    }


def derived_caution(
    features: Array, names: list[str], graph: Csr | None, as_levels: list[int], aliased: Array
) -> list[str]:
    """Return a sentence if some features look like squares, products, lags or dummies."""
    found = _levels(features, names, as_levels, aliased)
    found |= _products(features, names) | _by_name(names)
    found |= {} if graph is None else _lags(features, names, graph)
    listed = "; ".join(f"{names[k]} is {found[k]}" for k in sorted(found)[:3])
    text = (
        f"Some features look derived ({listed}{'; ...' * (len(found) > 3)}). These effects move "
        "each column as if the others could stay. For the effect of a variable through all its "
        "columns, call sklearn_spatial.inspection.effects(pipeline, X), or use formula=."
    )
    return [text] * bool(found)


def scaled_caution(features: Array) -> list[str]:
    """Return a sentence if some features have been through ``StandardScaler``."""
    is_scaled = (np.abs(features.mean(axis=0)) < 1e-6) & (np.abs(features.std(axis=0) - 1) < 1e-6)
    text = (
        "Some features are standardised, so their effects are per standard deviation. For the "
        "units of X, call sklearn_spatial.inspection.effects(pipeline, X)."
    )
    return [text] * bool(is_scaled.any())
