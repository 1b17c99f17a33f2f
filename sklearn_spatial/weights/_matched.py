"""Neighbours chosen by likeness among the units of other regions."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from sklearn_spatial._graph.links import from_links, from_pairs, groups_of, positions_in
from sklearn_spatial._graph.neighbours import Finder
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._graph.polygons import touching_pairs
from sklearn_spatial._rows.fields import LABELS, NUMBERS, codes_of
from sklearn_spatial._rows.geometry import crs_of, read_shapes, working_crs
from sklearn_spatial._rows.remote import fetch
from sklearn_spatial._rows.table import examples
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._fixed import read_graph
from sklearn_spatial.weights._recipe import MAX_LINKS, Recipe
from sklearn_spatial.weights._source import UnitInputs

# Up to this many pairs are quicker to list than to search.
_LISTED_PAIRS = 10_000


class _Candidates:
    """Each unit's ``k`` most similar among the candidates that it has been compared with."""

    def __init__(self, points: Array, k: int) -> None:
        n = len(points)
        self._points, self._k = points, k
        self._order = lexical_order(points.T, n)
        self._ranks = positions_in(self._order, n)
        # An entry is a distance in single precision, whose bits sort as it does, and then
        # the candidate's rank: so sorting entries also breaks ties, rounded ones included.
        self._none = np.iinfo(np.int64).max
        self._entries = np.full((n, k), self._none)

    def _keep_best(self, focal: Array, distances: Array, candidates: Array, allowed: Any) -> None:
        bits = distances.astype(np.float32).view(np.int32).astype(np.int64)
        entries = np.where(allowed, bits << 32 | self._ranks[candidates], self._none)
        self._entries[focal] = np.sort(np.hstack([self._entries[focal], entries]))[:, : self._k]

    def compare(self, focal: Array, candidates: Array, allowed: Any = True) -> None:
        """Compare focal units with candidates. For small sets, ``allowed`` may mask pairs."""
        points = self._points
        if len(focal) * len(candidates) <= _LISTED_PAIRS:
            self._keep_best(focal, cdist(points[focal], points[candidates]), candidates, allowed)
            return
        candidates = np.sort(candidates)
        finder = Finder(points[candidates])
        distances, found = finder.query(points[focal], min(self._k, len(candidates)))
        self._keep_best(focal, distances, candidates[found], True)

    def compare_tiers(self, units: Array, tiers: Array, upward: bool) -> None:
        """Compare each unit with those of all other tiers, or of higher ones.

        Halving the tiers repeatedly covers every pair once, through a few trees.
        """
        own = tiers[units]
        distinct = np.unique(own)
        if len(distinct) < 2:
            return
        if len(units) ** 2 <= _LISTED_PAIRS:
            self.compare(units, units, own[:, None] < own if upward else own[:, None] != own)
            return
        below = own < distinct[len(distinct) // 2]
        self.compare(units[below], units[~below])
        if not upward:
            self.compare(units[~below], units[below])
        self.compare_tiers(units[below], tiers, upward)
        self.compare_tiers(units[~below], tiers, upward)

    def graph(self) -> Csr:
        focal, slot = np.nonzero(self._entries != self._none)
        neighbour = self._order[self._entries[focal, slot] & 0xFFFFFFFF]
        return from_links(focal, neighbour, None, len(self._points))


@public("sklearn_spatial.weights")
class MatchedWeights(Recipe):
    """Link each unit to the ``k`` most similar units of other regions, with equal weights.

    This measures spillover between jurisdictions without linking all their units, after
    Geniaux and Diallo, "Spatial logit for large samples with local spatial lag and regional
    spatial random effects using linearized GMM" (2011).

    ``region``, ``similar``, ``exact``, ``block``, ``size`` and ``exclude_same`` each name
    columns or index levels of ``X``, or hold a table of all units. Columns named in
    ``similar`` remain features; the others do not.

    Parameters
    ----------
    k : int, default=10
        Number of neighbours. A unit with fewer candidates takes them all.
    region : names or table
        Each unit's region, such as its municipality. No link lies within one.
    similar : names or table
        Numbers, compared by Mahalanobis distance with the training units' covariance.
    exact : names or table, optional
        Categories that neighbours must share.
    block : names or table, optional
        The group of regions, such as a planning area, that links stay within.
    among : {"block", "contiguous", "larger", "leader"}, default="block"
        Where in its block a unit's candidates are: in all other regions; in regions that
        touch its own; in regions larger than its own; or in the largest region.
    size : name or table, optional
        The size of each unit's region, such as its population. ``"larger"`` and
        ``"leader"`` need it.
    contiguity : graph or GeoSeries, optional
        Which regions touch: a fixed graph whose ids are the regions, or their polygons,
        indexed by region. ``"contiguous"`` needs it.
    exclude_same : names or table, optional
        A group for each unit. Links inside a group are dropped, and not replaced.
    max_links : int, default=200_000_000
        A larger graph is refused before it is built.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_spatial.weights import MatchedWeights
    >>> X = pd.DataFrame({"town": list("aabb"), "area": [1, 9, 8, 2]}, index=list("pqrs"))
    >>> MatchedWeights(k=1, region="town", similar="area").build(X).neighbors
    {'p': ('s',), 'q': ('r',), 'r': ('q',), 's': ('p',)}
    """

    _also_features = ("similar",)
    _learned_from = ("contiguity",)

    def __init__(
        self,
        k: int = 10,
        *,
        region: Any = None,
        similar: Any = None,
        exact: Any = None,
        block: Any = None,
        among: str = "block",
        size: Any = None,
        contiguity: Any = None,
        exclude_same: Any = None,
        max_links: int = MAX_LINKS,
    ) -> None:
        self.k = k
        self.region = region
        self.similar = similar
        self.exact = exact
        self.block = block
        self.among = among
        self.size = size
        self.contiguity = contiguity
        self.exclude_same = exclude_same
        self.max_links = max_links

    def _fields(self) -> dict[str, str]:
        names = ("region", "similar", "exact", "block", "size", "exclude_same")
        return {
            name: NUMBERS if name in ("similar", "size") else LABELS
            for name in names
            if getattr(self, name) is not None
        }

    def _check(self) -> None:
        self._check_number("k", Integral, 1)
        self._check_number("max_links", Real, 0)
        needs = {"block": "region", "contiguous": "contiguity", "larger": "size", "leader": "size"}
        self._check_choice("among", needs)
        meanings = {
            "region": "the column that holds each unit's region",
            "similar": "the numeric columns on which units are compared",
            "size": "the column that holds the size of each unit's region",
            "contiguity": "a graph among the regions, or their polygons",
        }
        for name in ("region", "similar", needs[self.among]):
            if getattr(self, name) is None:
                raise ValueError(
                    f"MatchedWeights(among={self.among!r}) needs {name}: {meanings[name]}."
                )

    def _learn(self, inputs: UnitInputs, spherical: bool) -> UnitInputs:
        values = inputs["similar"]
        values = values[lexical_order(values.T, len(values))]  # Sums in one order, always.
        scale = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
        standard = (values - values.mean(axis=0)) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(values))
        # A column that repeats others adds no direction.
        lengths = np.sqrt(np.where(variances > 1e-10, variances, np.inf))
        # Rotating back leaves a result that does not depend on the signs of the axes.
        whitening = (axes / lengths) @ axes.T / scale[:, None]
        learned = {"centre": values.mean(axis=0), "whitening": whitening}
        return (
            {**learned, **self._read_contiguity(inputs)} if self.among == "contiguous" else learned
        )

    def _read_contiguity(self, inputs: UnitInputs) -> UnitInputs:
        table = fetch(self.contiguity)
        if hasattr(table, "geometry"):
            crs, spherical = crs_of(table.geometry), False
            if crs is not None:
                crs, spherical = working_crs(crs, False, "contiguity")
            shapes = read_shapes(table.geometry, crs, spherical)
            drawn = np.flatnonzero(~pd.isna(shapes))
            pairs = np.column_stack(touching_pairs(shapes[drawn], spherical=spherical))
            ids, graph = table.index, from_pairs(drawn[pairs], None, len(shapes))
        else:
            ids, graph = read_graph(table, "contiguity", pd.Index(inputs["region"][:, 0]))
        ids = pd.RangeIndex(graph.shape[0]) if ids is None else ids
        if not ids.is_unique:
            raise ValueError(
                f"contiguity has some regions twice: {examples(ids[ids.duplicated()])}. Merge "
                "their polygons with dissolve."
            )
        pairs = np.column_stack(graph.nonzero())
        return {"regions": np.array(ids, dtype=object), "touching": pairs}

    def _link(self, inputs: UnitInputs, spherical: bool) -> Csr:
        n = len(inputs["region"])
        k = max(1, min(int(self.k), n - 1))
        self._check_links(n * k, f"Lower k, which is {self.k:,}.")
        # Not a matrix product, whose rounding may differ between equal rows.
        centred = inputs["similar"] - inputs["centre"]
        points = sum(np.outer(*pair) for pair in zip(centred.T, inputs["whitening"], strict=True))
        nearest = _Candidates(np.asarray(points), k)

        nothing = np.empty((n, 0), dtype=object)
        block = inputs.get("block", nothing)
        strata = groups_of(codes_of(np.hstack([block, inputs.get("exact", nothing)])))
        regions = codes_of(np.hstack([block, inputs["region"]]))
        if self.among == "contiguous":
            _compare_contiguous(nearest, strata, inputs)
        elif self.among == "leader":
            sizes = _sizes(inputs, regions)
            leads = sizes == pd.Series(sizes).groupby(codes_of(block)).transform("max").to_numpy()
            for units in strata:
                nearest.compare(units[~leads[units]], units[leads[units]])
                nearest.compare_tiers(units[leads[units]], regions, upward=False)
        else:
            upward = self.among == "larger"
            tiers = _sizes(inputs, regions) if upward else regions
            for units in strata:
                nearest.compare_tiers(units, tiers, upward)
        return nearest.graph()


def _sizes(inputs: UnitInputs, regions: Array) -> Array:
    sizes = inputs["size"]
    if sizes.shape[1] != 1:
        raise ValueError(f"size must be one column, but it has {sizes.shape[1]}.")
    common = sizes[np.unique(regions, return_index=True)[1][regions], 0]
    uneven = ~np.isclose(sizes[:, 0], common, rtol=1e-6, atol=0)
    if uneven.any():
        raise ValueError(
            "size must be the same for all units of a region, but it varies in "
            f"{examples(pd.unique(inputs['region'][uneven, 0]))}. Give the region's size, not the "
            "unit's."
        )
    return common


def _compare_contiguous(nearest: _Candidates, strata: list[Array], inputs: UnitInputs) -> None:
    known = pd.Index(inputs["regions"])
    labels = inputs["region"]
    named = pd.Index(labels[:, 0] if labels.shape[1] == 1 else list(map(tuple, labels)))
    regions = known.get_indexer(named)
    if regions.min() < 0:
        raise ValueError(
            f"contiguity lacks the regions {examples(named[regions < 0].unique())}; it has "
            f"{examples(known)}. Its ids must be the values of region, of the same type."
        )
    touching = from_links(inputs["touching"][:, 0], inputs["touching"][:, 1], None, len(known))
    for units in strata:
        members = {regions[units[group[0]]]: units[group] for group in groups_of(regions[units])}
        for region, focal in members.items():
            around = touching.indices[touching.indptr[region] : touching.indptr[region + 1]]
            candidates = [
                members[other] for other in around if other != region and other in members
            ]
            if candidates:
                nearest.compare(focal, np.concatenate(candidates))
