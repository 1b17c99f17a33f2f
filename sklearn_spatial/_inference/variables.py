"""The user's variables, and what a change in each does to a model's features."""

import warnings
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._inference.effects import Change, Contrast, FeatureChange
from sklearn_spatial._inference.linear_slopes import FEW, linear_slopes, with_column
from sklearn_spatial._inference.tables import feature_labels
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._rows.formula_text import factors_in
from sklearn_spatial._rows.labels import is_level_like, levels_of
from sklearn_spatial._rows.table import examples, is_geometry
from sklearn_spatial._types import Array, Csr

_STEP = 1e-5
_SAMPLE = 200
MOST_LEVELS = 1_000


class NoDerivative(ValueError):
    """A variable's effect cannot be found."""


def nonzero_change(difference: Array, **links: Any) -> FeatureChange:
    """Return the columns of ``difference`` that are not zero."""
    features = np.flatnonzero(difference.any(axis=0))
    return FeatureChange(features, difference[:, features], **links)


def variable_positions(names: list[str], given: Any, parameter: str) -> list[int]:
    """Return the positions of the variables that a parameter gives by name or position."""
    positions = []
    listed: list[Any] = [] if given is None else names_in(given) or list(given)
    for name in listed:
        is_position = isinstance(name, int | np.integer) and 0 <= name < len(names)
        if not is_position and name not in names:
            raise ValueError(
                f"{parameter} names {name!r}, which is none of the variables: {examples(names, 8)}."
            )
        positions.append(int(name) if is_position else names.index(name))
    return positions


def _scaled(change: Change, factors: Array) -> Change:
    """Return a derivative times a factor for each row that changes."""
    parts = []
    for part in change.parts:
        own = factors if part.sources is None else factors[part.sources]
        parts.append(replace(part, values=part.values * own[:, None]))
    return Change(parts)


class Variables:
    """The columns of a frame, which become features row by row.

    Without ``encode`` they are the features themselves. The base level of each of ``factors`` is
    the one that has no column of its own; that of any other variable is its first.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        names: list[str],
        encode: Callable[[pd.DataFrame], Array] | None = None,
        factors: Collection[str] = (),
    ) -> None:
        self.frame, self.names, self._encode, self._factors = frame, names, encode, factors

    @staticmethod
    def of_formula(formula: Formula, frame: pd.DataFrame) -> "Variables":
        factors = factors_in(formula.text, list(frame))
        return Variables(frame, list(frame), formula.of_frame, factors)

    def features_at(self, frame: pd.DataFrame, rows: Array | None = None) -> Array:
        """Return the features of altered copies of some ``rows``, or of all.

        With ``rows`` the result only shows which features change, and whether smoothly.
        """
        return frame.to_numpy(dtype=np.float64) if self._encode is None else self._encode(frame)

    @cached_property
    def observed(self) -> Array:
        return self.features_at(self.frame)

    def features_by_lag(self, frame: pd.DataFrame, rows: Array) -> list[tuple[Csr | None, Array]]:
        """Return the features of altered ``rows``, and their change through each spatial lag."""
        return [(None, self.features_at(frame, rows))]

    def features_jointly(self, frame: pd.DataFrame) -> Array:
        """Return the features when all rows are altered at once."""
        return self.features_at(frame)

    def _linear(self, positions: list[int]) -> dict[int, list[FeatureChange]]:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                return linear_slopes(
                    self.frame,
                    self.observed,
                    self.sample,
                    self.features_by_lag,
                    self.features_jointly,
                    positions,
                )
        except ValueError:  # Some step is not defined at the permuted rows.
            return {}

    def between(self, position: int, high: Any, low: Any = None) -> Change:
        """Return the change as a variable goes to ``high`` from ``low``, or from its values."""
        before = self.observed
        if low is not None:
            before = self.features_at(with_column(self.frame, position, low))
        part = nonzero_change(self.features_at(with_column(self.frame, position, high)) - before)
        return Change([part], part)

    def contrasts(
        self, positions: list[int], discrete: Any, skipped: Collection[Hashable], in_logs: bool
    ) -> Callable[[int], Iterator[Contrast]]:
        """Return a function that yields the table's rows for the variable at one of ``positions``.

        One that enters no feature has none. With ``in_logs``, a derivative is with respect to the
        variable's logarithm.
        """
        as_levels, labels = self._discrete(discrete), feature_labels(self.names)
        linear = {} if self._encode is None else self._linear(positions)

        def rows_of(at: int) -> Iterator[Contrast]:
            column = self.frame.iloc[:, at]
            is_skipped = self.names[at] in skipped or is_geometry(column)
            for each in [] if is_skipped else self._rows(at, labels[at], at in as_levels, linear):
                if in_logs and each.base is None:
                    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
                    each = replace(each, change=_scaled(each.change, np.nan_to_num(values)))
                yield each

        return rows_of

    def _rows(
        self, position: int, label: str, has_levels: bool, linear: dict[int, list[FeatureChange]]
    ) -> Iterator[Contrast]:
        column = self.frame.iloc[:, position]
        has_levels |= is_level_like(column) or pd.api.types.infer_dtype(column) == "boolean"
        if self._encode is None and not has_levels:
            ones = np.ones((len(column), 1))
            yield Contrast(label, Change([FeatureChange(np.array([position]), ones)]))
        elif not has_levels and position in linear:
            if any(len(part.features) for part in linear[position]):
                yield Contrast(label, Change(linear[position]))
        elif has_levels or column.dtype.kind in "mM":
            yield from self._by_level(position, label) if self._moved_by(position).any() else []
        elif (is_smooth := self._is_smooth(position, self._moved_by(position))) is not None:
            yield from (self._derivative if is_smooth else self._by_level)(position, label)

    def _discrete(self, discrete: Any) -> list[int]:
        for at in (positions := variable_positions(self.names, discrete, "discrete")):
            column = self.frame.iloc[:, at]
            if not is_level_like(column) and (count := column.nunique()) > FEW:
                raise ValueError(
                    f"discrete names {self.names[at]!r}, which has {count:,} distinct values. It "
                    "is for columns of 0 and 1, or of a few codes. For a step in a quantity, use "
                    "scenario."
                )
        return positions

    @cached_property
    def sample(self) -> Array:
        """A few rows in random order, with those of each feature's minimum and maximum."""
        n, features = len(self.frame), self.observed
        some = np.random.default_rng(0).choice(n, min(_SAMPLE, (n + 1) // 2), replace=False)
        return pd.unique(np.concatenate([some, features.argmin(axis=0), features.argmax(axis=0)]))

    @cached_property
    def _sampled(self) -> Array:
        return self.observed[self.sample]

    def _sample_features(self, position: int, values: Any) -> Array:
        """Return the sample's features for each block of ``values``, which is its length."""
        rows = np.tile(self.sample, len(values) // len(self.sample))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Encoders warn of these synthetic values.
            found = self.features_at(with_column(self.frame.iloc[rows], position, values), rows)
        return found.reshape(-1, len(self.sample), found.shape[1])

    def _moved_by(self, position: int) -> Array:
        """Return which features change when a variable takes others of its values."""
        column, size = self.frame.iloc[:, position], len(self.sample)
        try:
            codes = pd.factorize(column, sort=not is_level_like(column))[0]
        except TypeError:  # No encoder reads lists and other unhashable values.
            codes = np.full(len(column), -1)
        if codes.max() < 0:
            return np.zeros(self.observed.shape[1], bool)
        # One row for each value. The last item is for missing values.
        first_rows = np.zeros(codes.max() + 2, int)
        first_rows[codes] = np.arange(len(codes))
        chosen = first_rows[np.linspace(0, codes.max(), size).round().astype(int)]
        chosen = np.where(codes[self.sample] < 0, self.sample, [chosen, chosen[::-1]]).ravel()
        change = np.abs(self._sample_features(position, column.iloc[chosen].array) - self._sampled)
        return change.max(axis=(0, 1)) > 1e-10 * np.abs(self._sampled).max(axis=0)

    def _perturbed(self, position: int) -> tuple[Array, Array, Array]:
        """Return a number's values, and each a short step up and down within their range."""
        values = self.frame.iloc[:, position].to_numpy(dtype=np.float64, na_value=np.nan)
        known = values[np.isfinite(values)]
        if not len(known) or known.min() == known.max():
            step = _STEP * np.maximum(np.abs(values), 1)
            return values, values + step, values - step
        # Near zero the step is shorter, as a logarithm needs.
        sizes = np.abs(known[known != 0])
        least = np.quantile(sizes[:: 1 + len(sizes) // 2_000], 0.01) if known.min() <= 0 else 0
        step = _STEP * np.minimum(known.std(), np.maximum(np.abs(values), least))
        step = np.maximum(step, 1e-10 * np.abs(values))
        return values, *np.clip([values + step, values - step], known.min(), known.max())

    def _is_smooth(self, position: int, moved: Array) -> bool | None:
        """Tell whether a number has a derivative, or else is used as levels. None if unused."""
        values, up, down = (each[self.sample] for each in self._perturbed(position))
        ends = [up, down, values + (up - values) / 4, values + (down - values) / 4]
        count = self.frame.iloc[:, position].nunique
        try:
            found = self._sample_features(position, np.concatenate(ends))
        except (ValueError, KeyError, IndexError):  # An encoder refuses unknown levels.
            if count() <= MOST_LEVELS:
                return False if moved.any() else None
            raise
        long, short = found[0] - found[1], 4 * (found[2] - found[3])
        ranges = np.ptp(self._sampled, axis=0)
        rounding = 1e-13 * np.abs(self._sampled).max(axis=0)
        has_slope = np.abs(long).max(axis=0) > rounding
        if not (moved.any() or has_slope.any()):
            return None
        steps = np.where(up > down, up - down, np.inf)[:, None]
        gaps, sizes = (np.sum(np.abs(each) / steps, axis=0) for each in (long - short, long))
        if not np.any((moved & ~has_slope) | (has_slope & (gaps > 0.05 * sizes))):
            return True
        # An encoder that ignores unknown levels jumps at every value, and a threshold at few.
        jumps = np.any(np.abs(found[:2] - self._sampled) > 0.01 * ranges + rounding, axis=(0, 2))
        if count() <= (MOST_LEVELS if jumps.mean() > 0.5 else FEW):
            return False
        raise NoDerivative(
            f"The features jump as {self.names[position]!r} changes, or are infinitely steep, as "
            f"with bins, a threshold or the root of zero{self._in_steps()}. So there is no "
            "derivative to report. Put the bins in X as a categorical column, as pandas.cut makes "
            "it; or ask for a step of a given size with sklearn_spatial.inspection.scenario."
        )

    def _in_steps(self) -> str:
        """Return where to look for what has no derivative, as the end of a sentence."""
        return ""

    def _derivative(self, position: int, label: str) -> Iterator[Contrast]:
        _, up, down = self._perturbed(position)
        # A value that is missing, and so imputed, does not move.
        steps = np.where(up > down, up - down, np.inf)
        yield Contrast(label, _scaled(self.between(position, up, down), 1 / steps))

    def _by_level(self, position: int, label: str) -> Iterator[Contrast]:
        column = self.frame.iloc[:, position]
        levels, codes = levels_of(column), pd.factorize(column, sort=True)[0]
        if len(levels) > MOST_LEVELS:
            raise NoDerivative(
                f"{self.names[position]!r} has {len(levels):,} levels, and the limit for a table "
                f"of effects is {MOST_LEVELS:,}. Merge rare levels, or give dates as numbers."
            )
        # The features of one row at each level. A missing value comes last, as its code is -1.
        first_rows = np.roll(np.unique(codes, return_index=True)[1], -(codes.min() < 0).item())
        values, rows = column.iloc[first_rows].array, np.full(len(first_rows), self.sample[0])
        trial = with_column(self.frame.iloc[rows], position, values)
        coding = self.features_by_lag(trial, rows)[0][1]
        base, *others = self._level_order(position, coding[: len(levels)])

        shifted = (codes + 1) % len(values)
        gaps = self.features_jointly(with_column(self.frame, position, values[shifted]))
        gaps = gaps - self.observed - coding[shifted] + coding[codes]
        # Without an interaction or a lag, a level adds the same few columns to every row.
        is_additive = bool(np.all(np.abs(gaps) <= 1e-12 * np.abs(self.observed).max(axis=0)))

        def change(code: int) -> Change:
            if not is_additive:
                return self.between(position, values[np.full(len(codes), code)])
            if code == base:
                part = nonzero_change(coding[base] - coding[codes])
            else:
                part = nonzero_change(coding[[code]] - coding[base])
                part = replace(part, values=np.repeat(part.values, len(codes), axis=0))
            return Change([part], part)

        at_base = change(base)
        for code in others:
            level = levels[code]
            level = int(level) if isinstance(level, float) and level.is_integer() else level
            yield Contrast(f"{label}[{level}]", change(code), at_base, is_additive)

    def _level_order(self, position: int, coding: Array) -> Array:
        """Return the levels, the base first, given a row of features for each."""
        is_coded = coding[:, np.ptp(coding, axis=0) > 0] != 0
        is_treatment = np.count_nonzero(~is_coded.any(axis=1)) == 1
        if is_treatment and is_coded.size and self.names[position] in self._factors:
            return np.argsort(is_coded.argmax(axis=1) + is_coded.any(axis=1), kind="stable")
        return np.arange(len(coding))
