"""What makes two rows the same unit, and an order of the units that ignores that of the rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._rows.ids import label_ranks
from sklearn_spatial._types import Array
from sklearn_spatial.weights._source import Source, UnitInputs

# Two roundings to single precision; and one before a scaler removed a large mean.
_RELATIVE_ROUNDING = 2.5e-7
_SPREAD_ROUNDING = 1e-5


def id_source(sources: dict[str, Source]) -> str | None:
    """Return the name of the first weights that know their units by id."""
    return next((name for name, source in sources.items() if source.unit_ids is not None), None)


def id_keys(inputs: UnitInputs, period_codes: Array | None) -> Array:
    """Return one number for each pair of a period and an id."""
    return (
        inputs["node"]
        if period_codes is None
        else inputs["node"] + (period_codes.astype(np.int64) << 32)
    )


def sites(sources: dict[str, Source], inputs: dict[str, UnitInputs]) -> Array:
    """Return each unit's location as numbers: its coordinates, or a hash of its region."""
    for name, source in sources.items():
        if source.has_points:
            return inputs[name]["coords"]
    place = next(iter(next(iter(inputs.values())).values()))
    hashed = pd.util.hash_pandas_object(pd.DataFrame(place), index=False).to_numpy()
    # Pieces of 16 bits survive the rounding that coordinates are allowed.
    return np.ascontiguousarray(hashed).view(np.uint16).reshape(-1, 4).astype(np.float64)


def canonical_order(
    features: Array,
    sources: dict[str, Source],
    inputs: dict[str, UnitInputs],
    period_codes: Array | None,
    index: pd.Index | None,
) -> Array:
    """Order rows by what they hold.

    Features come first, so that neither the form of a graph nor the spelling of its ids
    makes a difference.
    """

    def keys() -> Iterator[Array]:
        yield from features.T
        if period_codes is not None:
            yield period_codes
        name = id_source(sources)
        unit_ids = None if name is None else sources[name].unit_ids
        if any(source.fields for source in sources.values()) and (
            unit_ids is None or unit_ids.bare
        ):
            recipes = {key: source for key, source in sources.items() if source.fields}
            yield from sites(recipes, {key: inputs[key] for key in recipes}).T
        if name is not None and unit_ids is not None:
            yield unit_ids.ranks[inputs[name]["node"]]
        elif index is not None:
            yield label_ranks(index)

    return lexical_order(keys(), len(features))


def find_copies(
    order: Array,
    features: Array,
    sources: dict[str, Source],
    inputs: dict[str, UnitInputs],
    period_codes: Array | None,
    index: pd.Index | None,
) -> Array | None:
    """Return for each row the first that it repeats, as resampling makes them, or None.

    Copies agree in location, period, features and, where there is one, index label.
    """
    if index.is_unique if index is not None else not features.shape[1]:
        return None
    keys = [*features.T, *sites(sources, inputs).T]
    keys += [] if period_codes is None else [period_codes]
    keys += [] if index is None else [label_ranks(index)]
    repeats = np.arange(1, len(order))
    for key in keys:
        repeats = repeats[key[order[repeats]] == key[order[repeats - 1]]]
    if not len(repeats):
        return None
    first = np.arange(len(order))
    first[repeats] = 0
    copies = np.empty_like(order)
    copies[order] = order[np.maximum.accumulate(first)]
    return copies


def looks_resampled(copies: Array, y: Any) -> bool:
    """Tell copies from distinct units that are alike, for rows that have no labels to say.

    Resampling repeats over a third of the rows, and their targets with them.
    """
    if np.mean(copies != np.arange(len(copies))) < 0.2:
        return False
    target = np.asarray(y)
    return target.shape[:1] != copies.shape or bool(np.all(target == target[copies]))


def spreads(features: Array) -> Array:
    """Return the features' standard deviations, from a sample if there are many rows."""
    return features[:: 1 + len(features) // 20_000].std(axis=0)


def rounding(features: Array, spread: Array) -> Array:
    return _RELATIVE_ROUNDING * np.abs(features) + _SPREAD_ROUNDING * spread


def equal_to_rounding(given: Array, known: Array, spread: Array) -> Array:
    """Compare features, value by value."""
    return np.abs(given - known) <= rounding(given, spread)


def same_place(given: Array, known: Array) -> Array:
    """Compare locations, of which one may have been through single precision."""
    close = np.abs(given - known) <= 1e-12 * np.abs(known)
    return (close | (given == known.astype(np.float32)) | (known == given.astype(np.float32))).all(
        1
    )
