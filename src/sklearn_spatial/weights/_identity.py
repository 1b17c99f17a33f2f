"""Which training unit, if any, a row is when no ids say so."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sklearn_spatial._types import Array
from sklearn_spatial.weights._graph import ranges
from sklearn_spatial.weights._ids import Claim
from sklearn_spatial.weights._order import label_ranks, lexical_order
from sklearn_spatial.weights._recipe import Facts
from sklearn_spatial.weights._sources import Source

# Two roundings to single precision; and one before a scaler removed a large mean.
_RELATIVE_ROUNDING = 2.5e-7
_SPREAD_ROUNDING = 1e-5


def id_source(sources: dict[str, Source]) -> str | None:
    """Return the name of the first weights that know their units by id."""
    return next((name for name, source in sources.items() if source.roster is not None), None)


def sites(sources: dict[str, Source], facts: dict[str, Facts]) -> Array:
    """Return each unit's location as numbers: its coordinates, or a digest of its place."""
    for name, source in sources.items():
        if source.has_points:
            return facts[name]["coords"]
    place = next(iter(next(iter(facts.values())).values()))
    digest = pd.util.hash_pandas_object(pd.DataFrame(place), index=False).to_numpy()
    # Pieces of 16 bits survive the rounding that coordinates are allowed.
    return np.ascontiguousarray(digest).view(np.uint16).reshape(-1, 4).astype(np.float64)


def canonical_order(
    features: Array, sources: dict[str, Source], facts: dict[str, Facts], claim: Claim
) -> Array:
    """Order rows by what they hold.

    Features come first, so that neither the form of a graph nor the spelling of its ids
    makes a difference.
    """

    def keys() -> Iterator[Array]:
        yield from features.T
        if claim.slices is not None:
            yield claim.slices
        name = id_source(sources)
        roster = None if name is None else sources[name].roster
        if any(source.fields for source in sources.values()) and (roster is None or roster.bare):
            recipes = {key: source for key, source in sources.items() if source.fields}
            yield from sites(recipes, {key: facts[key] for key in recipes}).T
        if name is not None and roster is not None:
            yield roster.ranks[facts[name]["node"]]
        elif claim.rows.index is not None:
            yield label_ranks(claim.rows.index)

    return lexical_order(keys(), len(features))


def find_copies(
    order: Array, features: Array, sources: dict[str, Source], facts: dict[str, Facts], claim: Claim
) -> Array | None:
    """Return for each row the first that it repeats, as resampling makes them, or None.

    Copies agree in location, period, features and, where there is one, index label.
    """
    index = claim.rows.index
    if index.is_unique if index is not None else not features.shape[1]:
        return None
    keys = [*features.T, *sites(sources, facts).T]
    keys += [] if claim.slices is None else [claim.slices]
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


def spreads(features: Array) -> Array:
    """Return the features' standard deviations, from a sample if there are many rows."""
    return features[:: 1 + len(features) // 20_000].std(axis=0)


def _tolerance(features: Array, spread: Array) -> Array:
    return _RELATIVE_ROUNDING * np.abs(features) + _SPREAD_ROUNDING * spread


def equal_to_rounding(given: Array, known: Array, spread: Array) -> Array:
    """Compare features, value by value."""
    return np.abs(given - known) <= _tolerance(given, spread)


def same_place(given: Array, known: Array) -> Array:
    """Compare locations, of which one may have been through single precision."""
    close = np.abs(given - known) <= 1e-12 * np.abs(known)
    return (close | (given == known.astype(np.float32)) | (known == given.astype(np.float32))).all(
        1
    )


def _digest(places: Array, slices: Array | None) -> Array:
    """Return a float that is equal for equal places in one period."""
    digest = np.zeros(len(places), np.uint64) if slices is None else slices.astype(np.uint64)
    for bits in places.astype(np.float32).view(np.uint32).T:
        digest = (digest * np.uint64(0x9E3779B97F4A7C15) + bits) * np.uint64(0xBF58476D1CE4E5B9)
        digest ^= digest >> np.uint64(29)
    return (digest >> np.uint64(11)).astype(np.float64)


class _Lookup:
    """Finds the units that have a given key and a value in a given range."""

    def __init__(self, keys: Array, values: Array) -> None:
        # Complex numbers sort by their real part, then by their imaginary part.
        self._order = lexical_order([keys, values], len(keys))
        self._sorted = (keys + 1j * values)[self._order]

    def pairs(self, keys: Array, low: Array, high: Array) -> tuple[Array, Array]:
        first = np.searchsorted(self._sorted, keys + 1j * low, side="left")
        counts = np.searchsorted(self._sorted, keys + 1j * high, side="right") - first
        return np.repeat(np.arange(len(keys)), counts), self._order[ranges(first, counts)]


class Recogniser:
    """Recognises training units by their location, and their features or their label."""

    def __init__(
        self, places: Array, slices: Array | None, features: Array, labels: pd.Index | None
    ) -> None:
        self._places, self._features = places, features
        self._spread = spreads(features)
        # Equal features have equal projections; irrational weights keep dummies apart.
        scale = np.where(self._spread > 0, self._spread, np.inf)
        self._direction = np.sqrt(np.pi + np.arange(len(scale))) / scale
        keys = _digest(places, slices)
        self._by_features = _Lookup(keys, features @ self._direction)
        self._labels = None
        if labels is not None:
            codes, self._labels = pd.factorize(labels.to_flat_index(), use_na_sentinel=False)
            self._by_label = _Lookup(keys, codes)

    def namesakes(
        self, places: Array, slices: Array | None, labels: pd.Index | None
    ) -> tuple[Array, Array]:
        """Return the pairs of a row and a unit with the same place and label."""
        if labels is None or self._labels is None:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        codes = self._labels.get_indexer(labels.to_flat_index())
        rows, units = self._by_label.pairs(_digest(places, slices), codes, codes)
        near = same_place(places[rows], self._places[units])
        return rows[near], units[near]

    def lookalikes(
        self, places: Array, slices: Array | None, features: Array
    ) -> tuple[Array, Array]:
        """Return the pairs of a row and a unit with the same place and features."""
        centre = features @ self._direction
        margin = _tolerance(features, self._spread) @ self._direction
        rows, units = self._by_features.pairs(
            _digest(places, slices), centre - margin, centre + margin
        )
        alike = same_place(places[rows], self._places[units])
        alike &= equal_to_rounding(features[rows], self._features[units], self._spread).all(axis=1)
        return rows[alike], units[alike]
