"""Linear constraints on a model's estimates, read from text. Nothing in it is run as code."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array
from sklearn_spatial.inspection._names import TermNames

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORM = 'Write linear equations and names, as in "a = 2 * b, rho = 0, wall".'
# A token is an operator or a number, as text; or a name, as a list of one.
Token = str | list[str]


def read_constraints(
    given: Any, names: TermNames, known: Array, smooth: Array
) -> tuple[Array, Array]:
    """Return R and q of ``R @ estimates = q``.

    Only the ``known`` rows count in a group. The ``smooth`` ones have a spline beside them.
    """
    if isinstance(given, Mapping):
        given = [f"{key} = {value}" for key, value in given.items()]
    if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
        given = ", ".join(given)
    if not isinstance(given, str):
        return _from_matrix(given, len(known))
    rows: list[Array] = []
    tested: set[int] = set()
    for tokens in filter(None, _split(_tokens(given, names), ",")):
        if len(tokens) == 1 and isinstance(tokens[0], list):
            group = names.rows(tokens[0][0], whole=True)
            if smooth[group].any():
                raise ValueError(
                    f"{tokens[0][0]!r} has a smooth term, which a Wald test would leave out. Use "
                    "likelihood_ratio_test against a fit without the variable; or test its linear "
                    f'part alone, with "{names.labels[group[0]]} = 0".'
                )
            group = [at for at in group if known[at]] or group
            rows += list(np.eye(len(known) + 1)[[at for at in group if at not in tested]])
            tested.update(group)
        else:
            rows += _equations(tokens, names, known)
    if not rows:
        raise ValueError(f"There are no constraints in {given!r}. {_FORM}")
    return np.array(rows)[:, :-1], np.array(rows)[:, -1]


def _from_matrix(given: Any, size: int) -> tuple[Array, Array]:
    from formulaic.utils.constraints import LinearConstraints

    try:
        found = LinearConstraints.from_spec(given, [f"p{k}" for k in range(size)])
        return found.constraint_matrix.astype(float), found.constraint_values.astype(float)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"constraints must be text, or a matrix R or a pair (R, q) with a column for each of "
            f"the {size} rows of coef_table(). {_FORM}"
        ) from error


def _tokens(text: str, names: TermNames) -> list[Token]:
    """Cut text into tokens. The model's own names need no quotes, whatever they hold."""
    patterns = [
        r"\s*".join(map(re.escape, name.replace(" ", "")))
        if re.search("[(:]", name)
        else re.escape(name)
        for name in sorted(names.names, key=len, reverse=True)
        if not re.fullmatch(_NUMBER, name)
    ]
    name = "|".join(patterns) or "$."
    token = re.compile(rf"\s*(?:({name})(?![\w.(\[:])|`(.*?)`|({_NUMBER})(?!\w)|(==?|[-+*/,()]))")
    found, at = list[Token](), 0
    while text[at:].strip():
        match = token.match(text, at)
        if not match or (match[2] is not None and not names.rows(match[2])):
            word = match[2] if match else re.split(r"\s*[=,]|\s[-+*/]", text[at:])[0].strip()
            close = get_close_matches(word, names.names, 1)
            cure = (
                f"Did you mean {close[0]!r}?" if close else f"It has {examples(names.labels, 8)}."
            )
            raise ValueError(f"The constraints use {word!r}, which the model lacks. {cure} {_FORM}")
        at = match.end()
        if match[3]:
            found.append(np.format_float_positional(float(match[3]), trim="0"))
        else:
            found.append(match[4][0] if match[4] else [match[1] or match[2]])
    return found


def _split(tokens: list[Token], mark: str) -> list[list[Token]]:
    ends = [-1, *(at for at, token in enumerate(tokens) if token == mark), len(tokens)]
    return [tokens[start + 1 : stop] for start, stop in zip(ends, ends[1:], strict=False)]


def _equations(tokens: list[Token], names: TermNames, known: Array) -> list[Array]:
    """Return the rows ``[R, q]`` of one constraint.

    A name of several rows gives an equation for each, as a feature's does for each class.
    """
    groups = {token[0]: names.rows(token[0]) for token in tokens if isinstance(token, list)}
    several = [rows for rows in groups.values() if len(rows) > 1]
    endings = {
        tuple(re.sub(r"^[^[]*?(?=\[|: )", "", names.labels[at]) for at in rows) for rows in several
    }
    if len(endings) > 1:
        raise ValueError(
            f"In one equation, {examples(list(groups))} stand for rows that do not pair off. Name "
            f"single rows, such as {names.labels[several[0][0]]!r}."
        )
    found, size = [], len(known)
    for k in range(len(several[0]) if several else 1):
        if several and not all(known[rows[k]] for rows in several):
            continue
        positions = {name: rows[k % len(rows)] for name, rows in groups.items()}
        sides = [
            _side([t if isinstance(t, str) else f"p{positions[t[0]]}" for t in side], size)
            for side in _split(tokens, "=")
        ]
        found += [a - b for a, b in zip(sides, sides[1:], strict=False)] or sides
    return found


def _side(words: list[str], size: int) -> Array:
    """Return the weights of an expression, and then minus its constant."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    try:
        # formulaic would read a sign that follows another operator as a part of that.
        text = re.sub(r"([-+*/]) ([-+] [\w.]+)", r"\1 ( \2 )", " ".join(words))
        found = LinearConstraints.from_spec(text, [f"p{k}" for k in range(size)])
        return np.append(found.constraint_matrix[0], found.constraint_values[0])
    except (FormulaicError, RuntimeError, ArithmeticError, LookupError, TypeError) as error:
        raise ValueError(f"A constraint is incomplete, or is not linear. {_FORM}") from error
