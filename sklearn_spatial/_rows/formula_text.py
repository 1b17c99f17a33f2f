"""Reading the text of a formula, and explaining its errors."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

import numpy as np

from sklearn_spatial._rows.table import (
    examples,
)

# A quoted name; text, which is none; a bare name, unless it is a function's or a keyword.
_NAME = re.compile(
    r"""`([^`]*)`|Q\(\s*["'](.*?)["']\s*\)|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])([^\W\d][\w.]*+)(\(|\s*=(?!=))?"
)
ALL_COLUMNS = re.compile(r"(?<![\w.)\]])\.(?!\w)")
_FACTOR = re.compile(r"""\bC\(\s*(`[^`]*`|Q\([^)]*\)|[\w.]+)\s*[,)]""")
_POWER = re.compile(r"(\^|\*\*)\s*[2-9]")


def mentioned(text: str, names: Collection[str]) -> list[str]:
    """Return the ``names`` that a formula or a term uses, in its order."""
    if text in names:
        return [text]
    found = []
    for quoted, called, bare, follows in _NAME.findall(text):
        root = bare.partition(".")[0]
        if "." in bare and bare not in names:
            found.append(root)
        elif not follows:
            found.append(quoted or called or bare)
    return [name for name in dict.fromkeys(found) if name in names]


def factors_in(text: str, names: Collection[str]) -> list[str]:
    """Return the variables that stand alone inside ``C(...)``."""
    return [name for inner in _FACTOR.findall(text) for name in mentioned(inner, names)]


def right_hand_side(text: Any) -> str:
    if not isinstance(text, str) or not text.strip(" ~"):
        raise ValueError(f'formula must be text such as "age + wall", or None. Got {text!r}.')
    if match := re.match(r"\s*(?:`[^`]*`|[\w.]+(?:\([^~]*\))?)\s*~", text):
        raise ValueError(
            f"formula is the right-hand side only, and y goes to fit: leave out "
            f"{match[0].strip()!r} from {text!r}."
        )
    if re.search(r"(?<![\w.`])lag\(", text):
        raise ValueError(
            f"The formula {text!r} has lag(...), which formulaic reads as the row before. For the "
            "neighbours' mean, name the variable in durbin=[...]."
        )
    return text.strip().removeprefix("~").strip()


def terms_of(text: str, names: list[str]) -> list[list[str]]:
    """Return each term's factors."""
    from formulaic import Formula, SimpleFormula

    parsed = Formula.from_spec(text, context={"__formulaic_variables_available__": names})
    if not isinstance(parsed, SimpleFormula):
        raise SyntaxError("It has several parts; only one right-hand side, without | or ~, is read")
    return [[factor.expr for factor in term.factors] for term in parsed]


def check_powers(text: str, names: list[str], terms: list[list[str]]) -> None:
    for power in _POWER.finditer(text):
        if terms_of(text[: power.start()] + text[power.end() :], names) == terms:
            raise SyntaxError(
                f"In a formula {power[0]} crosses terms, and adds nothing here. Write a square as "
                "I(x**2)"
            )


@contextmanager
def explained(text: str, names: list[str]) -> Iterator[None]:
    """Turn formulaic's errors into ones that name the formula and, if there is one, the cure."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n\n")
        message = f"The formula {text!r} fails. {cause[0].rstrip('.')}."
        if missing := re.search(r"NameError: (?:name )?[`'](.*?)[`']", cause[0]):
            close = get_close_matches(missing[1], names, 1)
            message = (
                f"The formula {text!r} uses {missing[1]!r}, which is neither a column of X nor a "
                "function that formulas know (NumPy's are there, as np.sqrt). "
                + (f"Did you mean {close[0]!r}?" if close else f"X has {examples(names, 8)}.")
            )
        raise ValueError(message) from error
