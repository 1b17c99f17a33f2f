"""Features from the right-hand side of a formula, which formulaic reads.

A fitted model stores the formula and the training values of its variables, and nothing of
formulaic's. Whichever version is installed learns the levels and knots from them again.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._rows.formula_text import FormulaText, factors_in, right_hand_side
from sklearn_spatial._rows.table import Rows, check_finite, check_size
from sklearn_spatial._rows.variable import Variable, unseen_level
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

# This many of the training rows' features are stored, to check what is learnt again.
_CHECKED = 25
# A feature of which earlier ones leave a share in this range is lost to rounding, yet not aliased.
_LOST_TO_ROUNDING = 1e-11, 1e-5


@record("formula")
@dataclass(eq=False, repr=False)
class Formula:
    """Turns rows into the features of a formula."""

    text: str
    variables: list[Variable]
    names: list[str]
    terms: list[str]  # The term of each feature.
    sources: list[list[str]]  # The variables of each feature.
    has_intercept: bool
    checked: Array

    @classmethod
    def learn(cls, text: Any, rows: Rows, columns: list[int], fit_intercept: bool) -> "Formula":
        """Read a formula on the training rows. ``columns`` are those that ``.`` stands for."""
        text = right_hand_side(text) + " - 1" * (not fit_intercept)
        names = rows.feature_names(list(range(rows.width)))
        in_index = [] if rows.index is None else [n for n in rows.index.names if n is not None]
        positions: dict[str, int | None] = dict.fromkeys(in_index)
        positions |= {name: at for at, name in enumerate(names)}
        whole = FormulaText(text, positions)
        wanted = [names[at] for at in columns if whole.has_dot] + whole.variables(whole.aliased)
        wanted = list(dict.fromkeys(wanted))
        if twice := [name for name in wanted if names.count(name) > 1]:
            raise ValueError(f"The formula uses {twice[0]!r}, but X has two such columns.")
        parsed = FormulaText(text, wanted)
        with parsed.explained(names):
            terms = parsed.terms()
            parsed.check_powers()
        factors = [factor for term in terms for factor in term]
        used, categorical = parsed.variables(" ".join(factors)), factors_in(text, wanted)
        variables = [
            Variable.learn(name, positions[name], rows, name in categorical)
            if name in used
            # What the formula only takes away is neither read nor stored.
            else Variable(name, positions[name], np.zeros(0))
            for name in wanted
        ]
        if dates := [v.name for v in variables if v.is_date and parsed.alias[v.name] in factors]:
            raise ValueError(_date_advice(dates[0]))
        check_size(rows.n, _width(terms, parsed, variables), "The formula's matrix is one-hot")
        found = cls(text, variables, [], [], [], False, np.zeros(0))
        spec = vars(found)["_spec"] = found._learn_spec(rows.n, names)
        computed = []  # The first feature of each term that has an expression.
        for term, at in spec.term_indices.items():
            if str(term) == "1":
                found.has_intercept = True
                continue
            parts = [factor.expr for factor in term.factors]
            computed += [len(found.names)] * bool(len(at) and not all(map(parsed.bare, parts)))
            found.names += [parsed.restore(str(spec.column_names[k]), parts) for k in at]
            found.terms += [parsed.restore(":".join(parts), parts)] * len(at)
            found.sources += [parsed.variables(" ".join(parts))] * len(at)
        features = found.features(rows)
        found.checked = features[found._sample(rows.n)]
        found._check_rows_apart(features, computed)
        found._warn_if_lost_to_rounding(features[:: 1 + rows.n // 2_000])
        return found

    @property
    def used(self) -> list[Variable]:
        return [variable for variable in self.variables if len(variable.values)]

    @property
    def columns(self) -> list[int]:
        """The positions in ``X`` of the columns that are read."""
        return sorted(each.position for each in self.used if each.position is not None)

    def training_frame(self, rows: Any = slice(None)) -> pd.DataFrame:
        """Return the variables of the training rows, in the order in which those came."""
        return pd.DataFrame({each.name: each.shown(each.values[rows]) for each in self.used})

    def frame_of(self, rows: Rows) -> pd.DataFrame:
        """Return the variables of later rows."""
        values = {each.name: each.shown(each.read(rows)) for each in self.used}
        return pd.DataFrame(values, index=pd.RangeIndex(rows.n), copy=False)

    def features(self, rows: Rows) -> Array:
        return self.of_frame(self.frame_of(rows))

    def of_frame(self, frame: pd.DataFrame) -> Array:
        """Return the features of a frame like `training_frame`."""
        for factor, levels in self._levels(frame).items():
            known = self._known_levels[factor]
            if len(unseen := levels[~levels.isin(known)]):
                name = self._parsed.restore(factor)
                what = f"The term {name} of the formula"
                if names := self._parsed.categorical(factor):
                    what = f"Column {names[0]!r} of X, in {name},"
                raise unseen_level(what, unseen, known)
        values = self._evaluate(self._spec, frame)
        cure = "The formula has no value there, as with the logarithm of zero."
        check_finite(values, self.names, "The formula's matrix", cure)
        return values

    @cached_property
    def _parsed(self) -> FormulaText:
        return FormulaText(self.text, [each.name for each in self.variables])

    def _aliased(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.rename(columns=self._parsed.alias).reset_index(drop=True)

    def _explained(self, columns: list[str]) -> Any:
        dates = [each.name for each in self.used if each.is_date]
        return self._parsed.explained(columns, _date_advice(dates[0]) if dates else "")

    def _learn_spec(self, n: int, columns: list[str]) -> Any:
        from formulaic import model_matrix

        frame = self.training_frame().reindex(pd.RangeIndex(n))
        frame = self._aliased(frame.reindex(columns=[each.name for each in self.variables]))
        with self._explained(columns):
            options = {"context": _context(), "na_action": "ignore", "output": "numpy"}
            return model_matrix(self._parsed.aliased, frame, **options).model_spec

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> Array:
        if not self.names:
            return np.zeros((len(frame), 0))
        with self._explained(list(frame.columns)):
            matrix = spec.get_model_matrix(self._aliased(frame), context=_context())
            return np.asarray(matrix, dtype=np.float64)[:, self.has_intercept :]

    def _levels(self, frame: pd.DataFrame) -> dict[str, pd.Index]:
        """Return the distinct values of each expression that becomes dummies."""
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        spec, found = self._spec, {}
        for factor, (_, state) in spec.encoder_state.items():
            if "categories" in state and not self._parsed.bare(factor):
                scope = TRANSFORMS | _context() | dict(self._aliased(frame).items())
                with self._explained([]):
                    values = stateful_eval(factor, scope, None, spec.transform_state, spec)
                values = getattr(values, "__wrapped__", values)
                found[factor] = pd.Index(np.asarray(pd.Series(values).unique()))
        return found

    @cached_property
    def _known_levels(self) -> dict[str, pd.Index]:
        """The levels that occur in the training rows, and that the formula does not leave out."""
        return {
            factor: pd.Index([each for each in declared if each in levels], tupleize_cols=False)
            for factor, levels in self._levels(self.training_frame()).items()
            for declared in [self._spec.encoder_state[factor][1]["categories"]]
        }

    @staticmethod
    def _sample(n: int) -> Array:
        # Backwards and from the middle on, so that what depends on other rows shows.
        return np.unique(np.linspace(n // 2, n - 1, _CHECKED).astype(int))[::-1]

    def _differing(self, spec: Any, rows: Array, expected: Array) -> list[str]:
        """Return the terms to which some training rows, on their own, give other values."""
        again = self._evaluate(spec, self.training_frame(rows).reindex(pd.RangeIndex(len(rows))))
        if again.shape != expected.shape:
            return self.terms
        scale = np.maximum(np.abs(self.checked).max(axis=0), np.abs(expected))
        same = np.abs(again - expected) <= 1e-7 * scale + 1e-12
        return [term for term, agrees in zip(self.terms, same.all(0), strict=True) if not agrees]

    def _check_rows_apart(self, features: Array, computed: list[int]) -> None:
        """Refuse a term that uses other rows. A minimum or a maximum shows in a row alone."""
        values = features[:, computed]
        extremes = np.union1d(values.argmin(axis=0), values.argmax(axis=0))
        for rows in [self._sample(len(features)), *extremes[:, None]] if computed else []:
            if differing := self._differing(self._spec, rows, features[rows]):
                raise ValueError(
                    f"The term {differing[0]} of the formula depends on the other rows of X, so it "
                    "would mean something else in each fold. Use center(...) or scale(...), which "
                    "remember the fit; or make it a column of X."
                )

    def _warn_if_lost_to_rounding(self, features: Array) -> None:
        """Warn of powers of a variable that is far from zero, such as the year."""
        for each in self.used:
            own = [k for k, sources in enumerate(self.sources) if sources == [each.name]]
            if each.levels is not None or not 1 < len(own) < min(20, len(features)):
                continue
            centred = features[:, own] - features[:, own].mean(axis=0)
            left = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
            low, high = np.outer(_LOST_TO_ROUNDING, np.linalg.norm(centred, axis=0))
            if len(lost := np.flatnonzero((low < left) & (left < high))):
                name = self._parsed.restore(self._parsed.alias[each.name])
                warnings.warn(
                    f"{each.name!r} is so far from zero that {self.names[own[lost[0]]]} cannot be "
                    "told from the terms before it, and its coefficient is lost to rounding. "
                    f"Centre the variable, as in I(center({name})**3), or use poly({name}, 3).",
                    stacklevel=2,
                )

    @cached_property
    def _spec(self) -> Any:
        n = max((len(each.values) for each in self.used), default=1)
        spec = self._learn_spec(n, [])
        if self.names and (differing := self._differing(spec, self._sample(n), self.checked)):
            raise ValueError(
                f"The installed formulaic gives the term {differing[0]} other values than the "
                "version with which this model was fitted. Fit the model again."
            )
        return spec


def _date_advice(name: str) -> str:
    return (
        f"Column {name!r} of X holds dates or durations, which have no unit in a formula. Turn it "
        "into a number, such as the year or a count of days; or put it in C(...) for dummies."
    )


@cache
def _context() -> dict[str, Any]:
    """Return a ``bs`` that goes on beyond its outer knots: a test fold nearly always does."""
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(x: Any, *args: Any, _state: Any, **options: Any) -> Any:
        return basis_spline(x, *args, _state=_state, **({"extrapolation": "extend"} | options))

    return {"bs": stateful_transform(bs)}


def _width(terms: list[list[str]], parsed: FormulaText, variables: list[Variable]) -> int:
    """Return a lower bound on the number of columns that the terms' levels make."""
    known = {each.name: each for each in variables}

    def dummies(factor: str) -> int:
        name = parsed.bare(factor) or next(iter(parsed.categorical(factor)), None)
        if name is None or (parsed.bare(factor) and known[name].levels is None):
            return 1
        return max(len(pd.unique(known[name].values)) - 1, 1)

    return sum(math.prod(map(dummies, term)) for term in terms)
