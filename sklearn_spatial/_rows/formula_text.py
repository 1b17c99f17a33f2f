"""Reading the text of a formula, and explaining its errors."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import numpy as np

from sklearn_spatial._rows.table import examples

# A quoted name; text, which is none; a bare name, unless it is a function's or a keyword.
_NAME = re.compile(
    r"""`([^`]*)`|Q\(\s*["'](.*?)["']\s*\)|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])([^\W\d][\w.]*+)(\(|\s*=(?!=))?"
)
_QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
_ALL_COLUMNS = re.compile(r"(?<![\w.)\]])\.(?!\w)")
_ALIAS = re.compile(r"\b_v\d+_\b")
_FACTOR = re.compile(r"\bC\(\s*(_v\d+_)\s*[,)]")
_POWER = re.compile(r"(\^|\*\*)\s*[2-9]")


class FormulaText:
    """A formula in which each variable has a plain alias.

    formulaic confuses names that are no identifiers, with each other and with its own functions.
    """

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text = text
        self.alias = {name: f"_v{k}_" for k, name in enumerate(names)}
        self._names = {alias: name for name, alias in self.alias.items()}
        self._spelling: dict[str, str] = {}
        self.aliased = _NAME.sub(self._replace, text)

    def _replace(self, match: re.Match[str]) -> str:
        quoted, called, bare, follows = match.groups()
        name, rest = quoted or called or bare, ""
        if bare and bare not in self.alias and not bare.startswith(("np.", "contr.")):
            name = bare.partition(".")[0]
            rest = match[0].removeprefix(name)
        if name not in self.alias or (follows and not rest.startswith(".")):
            return match[0]
        spelling = f"Q({name!r})" if called else match[0].removesuffix(rest)
        self._spelling.setdefault(self.alias[name], spelling)
        return self.alias[name] + rest

    @property
    def has_dot(self) -> bool:
        """Whether the formula has the dot that stands for all columns."""
        return bool(_ALL_COLUMNS.search(_QUOTED.sub("q", self.aliased)))

    def variables(self, part: str) -> list[str]:
        """Return the variables that a part of the aliased formula uses, in its order."""
        return [self._names[alias] for alias in dict.fromkeys(_ALIAS.findall(part))]

    def categorical(self, part: str) -> list[str]:
        """Return the variables that stand alone inside ``C(...)``."""
        return [self._names[alias] for alias in _FACTOR.findall(part)]

    def bare(self, factor: str) -> str | None:
        """Return the variable that a factor is, or None if it is an expression."""
        return self._names.get(factor)

    def restore(self, label: str, factors: Collection[str] = ()) -> str:
        """Put the names back in a label. Those of bare ``factors`` need no backticks."""

        def name_of(match: re.Match[str]) -> str:
            spelling = self._spelling.get(match[0], self._names.get(match[0], match[0]))
            is_bare = match[0] in factors and spelling.startswith("`")
            return spelling[1:-1] if is_bare else spelling

        expressions = sorted(set(factors) - set(self._names), key=len, reverse=True)
        pattern = "|".join([*map(re.escape, expressions), _ALIAS.pattern])
        return re.sub(
            pattern, lambda m: self.restore(m[0]) if m[0] in expressions else name_of(m), label
        )

    def terms(self, aliased: str | None = None) -> list[list[str]]:
        """Return each term's factors."""
        from formulaic import Formula, SimpleFormula

        context = {"__formulaic_variables_available__": list(self._names)}
        parsed = Formula.from_spec(aliased or self.aliased, context=context)
        if not isinstance(parsed, SimpleFormula):
            raise SyntaxError(
                "It has several parts; only one right-hand side, without | or ~, is read"
            )
        return [[factor.expr for factor in term.factors] for term in parsed]

    def check_powers(self) -> None:
        for power in _POWER.finditer(text := self.aliased):
            if self.terms(text[: power.start()] + text[power.end() :]) == self.terms():
                raise SyntaxError(
                    f"In a formula {power[0]} crosses terms, and adds nothing here. Write a square "
                    "as I(x**2)"
                )

    @contextmanager
    def explained(self, columns: list[str], hint: str = "") -> Iterator[None]:
        """Turn formulaic's errors into ones that name the formula, and any cure."""
        from formulaic.errors import FormulaicError

        try:
            with np.errstate(all="ignore"):
                yield
        except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
            cause = self.restore(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n\n")[0])
            message = f"The formula {self.text!r} fails. {cause.rstrip('.')}. {hint}".strip()
            if missing := re.search(r"NameError: (?:name )?[`'](.*?)[`']", cause):
                close = get_close_matches(missing[1], columns, 1)
                message = (
                    f"The formula {self.text!r} uses {missing[1]!r}, which is neither a column of "
                    "X nor a function that formulas know (NumPy's are there, as np.sqrt). "
                    + (f"Did you mean {close[0]!r}?" if close else f"X has {examples(columns, 8)}.")
                )
            raise ValueError(message) from error


def factors_in(text: str, names: Collection[str]) -> list[str]:
    """Return the variables that stand alone inside ``C(...)``."""
    parsed = FormulaText(text, names)
    return parsed.categorical(parsed.aliased)


def right_hand_side(text: Any) -> str:
    if not isinstance(text, str) or not text.strip(" ~"):
        raise ValueError(f'formula must be text such as "age + wall", or None. Got {text!r}.')
    if match := re.match(r"\s*(?:`[^`]*`|[\w.]+(?:\([^~]*\))?)\s*~", text):
        raise ValueError(
            f"formula is the right-hand side only, and y goes to fit: leave out "
            f"{match[0].strip()!r} from {text!r}."
        )
    if re.search(r"(?<![\w.])lag\(", _QUOTED.sub("q", text)):
        raise ValueError(
            f"The formula {text!r} has lag(...), which formulaic reads as the row before. For the "
            "neighbours' mean, name the variable in durbin=[...]."
        )
    return text.strip().removeprefix("~").strip()
