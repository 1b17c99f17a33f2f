"""Which training units the rows to predict are."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._data.by_place import Recogniser
from sklearn_spatial._data.colocated import Residents
from sklearn_spatial._data.lost_index import check_fresh_index, check_lost_index, check_reordered
from sklearn_spatial._data.off_map import extent_of, warn_if_off_the_map, warn_if_typed_anew
from sklearn_spatial._data.sameness import equal_to_rounding, id_source, same_place, sites, spreads
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._rows.columns import attributes_of, read_columns
from sklearn_spatial._rows.ids import Claim
from sklearn_spatial._rows.periods import later_periods
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array
from sklearn_spatial.weights._source import Facts


@dataclass
class QueryRows:
    """The rows to predict."""

    claim: Claim
    features: Array
    facts: dict[str, Facts]
    columns: dict[str, Array]
    attributes: Array


class Matcher:
    """Reads rows to predict, and finds them among the units of one layout."""

    def __init__(self, training: TrainingData) -> None:
        self.training, self.n, self._cached = training, len(training.order), training.cached

    def read(self, X: Any, repeats: bool = False) -> QueryRows:
        """Take ``X`` apart. With ``repeats``, it may give an id twice."""
        training, rows = self.training, Rows(X)
        slices = None
        if training.periods is not None:
            slices = later_periods(rows, training.period, training.periods)
        claim = Claim(rows, training.period, slices, repeats)
        facts = {name: source.read(claim) for name, source in training.sources.items()}
        for name, source in training.sources.items():
            if source.has_points and source.fields["coords"].names is not None:
                extent = self._cached(("extent", name), partial(self._extent, name))
                warn_if_off_the_map(source.points(facts[name]), extent)
        features = training.features_of(rows)
        columns = read_columns(training.named_columns.values(), rows)
        return QueryRows(claim, features, facts, columns, attributes_of(features, columns))

    def _extent(self, name: str) -> Array:
        return extent_of(self.training.sources[name].points(self.training.facts[name]))

    @property
    def _spread(self) -> Array:
        return self._cached("spread", lambda: spreads(self.training.attributes))

    def unchanged(self, features: Array, units: Array) -> Array:
        known = self.training.attributes[units]
        same = np.all(features == known, 1)
        same[~same] = np.all(equal_to_rounding(features[~same], known[~same], self._spread), 1)
        return same

    def identify(self, query: QueryRows, stray_labels: bool = True) -> tuple[Array, Array]:
        """Return each row's training unit or -1, and the units whose labels must not count.

        With ``stray_labels``, a row beside the unit that has its index label is that unit.
        """
        name, none = id_source(self.training.sources), np.empty(0, dtype=np.intp)
        if not self.training.sources:
            return np.full(len(query.attributes), -1), none
        if name is not None:
            return self._by_id(query, name), none
        self._return_strays(query, query.claim.rows.index if stray_labels else None)
        return self._by_place(query)

    @property
    def _residents(self) -> Residents:
        training = self.training
        return self._cached(
            "residents",
            lambda: Residents(self._sites, training.period_codes, training.attributes),
        )

    @property
    def twins(self) -> Array:
        """For each unit, the one that stands for it when rows are recognised one by one."""
        has_ids = id_source(self.training.sources) is not None
        return np.arange(self.n) if has_ids else self._residents.twins

    def identify_each(self, query: QueryRows) -> tuple[Array, Array, Array]:
        """Return the training units that each row is, the degrees, and if its label decided.

        Without ids the index only tells apart the residents of a shared address.
        """
        name = id_source(self.training.sources)
        if name is not None:
            units = self._by_id(query, name)[:, None]
            return units, (units >= 0).astype(float), units[:, 0] >= 0
        self._return_strays(query, None)
        places = sites(self.training.sources, query.facts)
        named = partial(self._named, query, places)
        return self._residents.find(places, query.claim.slices, query.attributes, named)

    def _named(self, query: QueryRows, places: Array, rows: Array) -> Array:
        """Return the namesake of each of ``rows`` or -1, if the index is still the training one.

        Tools that stack or mask rows number them anew, which puts labels at wrong addresses.
        """
        units, index = np.full(len(places), -1), query.claim.rows.index
        named_rows, named_units = self._namesakes(query, places)
        units[named_rows] = named_units
        nameless = rows[units[rows] < 0]
        if len(named_rows) and len(nameless) and self._recogniser.knows(index[nameless]).any():  # type: ignore[index]
            return np.full(len(rows), -1)
        return units[rows]

    def _by_id(self, query: QueryRows, name: str) -> Array:
        training, roster = self.training, self.training.sources[name].roster
        assert roster is not None

        def keys(facts: Facts, slices: Array | None) -> Array:
            return facts["node"] + (0 if slices is None else slices * len(roster.ids))

        fitted = self._cached(
            "ids", lambda: pd.Index(keys(training.facts[name], training.period_codes))
        )
        units = fitted.get_indexer(keys(query.facts[name], query.claim.slices))
        given, known = query.attributes[units >= 0], units[units >= 0]
        unchanged = self.unchanged(given, known)
        if not unchanged.all():
            index = query.claim.rows.index
            if index is None and training.index is not None:
                check_lost_index(roster, fitted.to_numpy()[np.argsort(training.order)], unchanged)
            features = training.attributes
            check_reordered(roster, index, given, features, unchanged)
            indexes = (training.index, index)
            check_fresh_index(roster, indexes, given, features[known], features, self._spread)
            warn_if_typed_anew(roster, index, given, known, features)
        return units

    @property
    def _sites(self) -> Array:
        return self._cached("sites", lambda: sites(self.training.sources, self.training.facts))

    @property
    def _recogniser(self) -> Recogniser:
        def make() -> Recogniser:
            training = self.training
            labels = None if training.index is None else training.index[training.order]
            return Recogniser(self._sites, training.period_codes, training.attributes, labels)

        return self._cached("recogniser", make)

    def _return_strays(self, query: QueryRows, labels: pd.Index | None) -> None:
        """Put rows that rounding has moved back at their units' places."""
        training, claim = self.training, query.claim
        if not any(source.has_points for source in training.sources.values()):
            return
        places = sites(training.sources, query.facts)
        rows, hosts = self._recogniser.strays(places, claim.slices, query.attributes, labels)
        for name, facts in query.facts.items() if len(rows) else []:
            for key in {"coords", "shapes"} & set(facts):
                facts[key][rows] = training.facts[name][key][hosts]

    def _namesakes(self, query: QueryRows, places: Array) -> tuple[Array, Array]:
        """Pair rows with the units at their place that have their label, or their position."""
        training, slices, index = self.training, query.claim.slices, query.claim.rows.index
        if (index is None or training.index is None) and len(places) == self.n:
            in_period = slices is None or bool(
                np.all(slices[training.order] == training.period_codes)
            )
            if in_period and same_place(places[training.order], self._sites).all():
                return training.order, np.arange(self.n)
        return self._recogniser.namesakes(places, slices, index)

    def _by_place(self, query: QueryRows) -> tuple[Array, Array]:
        training, features, slices = self.training, query.attributes, query.claim.slices
        places = sites(training.sources, query.facts)

        def about(rows: Array) -> tuple[Array, Array | None, Array]:
            return places[rows], None if slices is None else slices[rows], features[rows]

        named_rows, named_units = self._namesakes(query, places)
        if training.copies is not None:
            named_units = training.copies[named_units]
        units = np.full(len(features), self.n)
        unchanged = self.unchanged(features[named_rows], named_units)
        np.minimum.at(units, named_rows[unchanged], named_units[unchanged])

        rest = np.flatnonzero(units == self.n)
        rows, alike = self._recogniser.lookalikes(*about(rest))
        rows = rest[rows]
        if training.copies is not None:
            alike = training.copies[alike]
        np.minimum.at(units, rows, alike)
        # A row that could be any of several units must hear from none of them.
        silenced = alike[alike != units[rows]]

        altered = units[named_rows] == self.n
        rows, claimed = named_rows[altered], named_units[altered]
        rest = np.setdiff1d(np.flatnonzero(units == self.n), rows)
        heirs, seats, crowds = self._recogniser.successors(*about(rest))
        rows, claimed = np.append(rows, rest[heirs]), np.append(claimed, seats)
        if len(rows):
            # A unit takes the features of one row only. Any other claimants are new units, which
            # must not hear from it; nor must an heir that may have the wrong seat in a crowd.
            free = ~np.isin(claimed, units)
            disputed = claimed[~free | pd.Index(claimed).duplicated()]
            silenced = np.concatenate([silenced, disputed, crowds])
            rows, claimed = rows[free], claimed[free]
            order = lexical_order([claimed, *features[rows].T], len(rows))
            first = order[np.unique(claimed[order], return_index=True)[1]]
            np.minimum.at(units, rows[first], claimed[first])
        return np.where(units < self.n, units, -1), silenced

    def moved(self, name: str, query: QueryRows, known: Array, units: Array) -> Array:
        """Return the rows that give a training unit another location, group or the like."""
        moved = np.zeros(len(known), dtype=bool)
        for key, field in self.training.sources[name].fields.items():
            if field.names is not None and len(known):
                given, old = (
                    query.facts[name][key][known],
                    self.training.facts[name][key][units[known]],
                )
                moved |= (given != old).any(1) if old.dtype == object else ~same_place(given, old)
        return known[moved]
