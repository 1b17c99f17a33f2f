"""Which features ``durbin=`` names."""

from typing import Any

import numpy as np

from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._rows.table import KEEP_INDEX, Rows, examples


def lagged_features(
    durbin: Any, names: list[str], rows: Rows, formula: Formula | None
) -> list[int]:
    """Return the positions among the features ``names`` of those whose lags are wanted.

    A name is that of a feature or a term; or else of a variable, for the terms made of it alone.
    """
    if durbin is None or isinstance(durbin, bool | np.bool_):
        return list(range(len(names))) if durbin else []
    if isinstance(durbin, str | int | np.integer):
        durbin = [durbin]
    if not np.iterable(durbin) or not all(isinstance(n, str | int | np.integer) for n in durbin):
        raise ValueError(f"durbin must be True, False or a list of variables. Got {durbin!r}.")
    lagged: set[int] = set()
    for name in durbin:
        if not isinstance(name, str):
            name = rows.feature_names([rows.position(name, "durbin") or 0])[0]
        terms = names if formula is None else formula.terms
        found = [k for k in range(len(names)) if _tight(name) in map(_tight, (names[k], terms[k]))]
        if not found and formula is not None:
            found = [k for k, sources in enumerate(formula.sources) if sources == [name]]
        if not found:
            cure = "" if formula is None else " Give it a term of its own in the formula."
            if rows.names is None:
                cure += f" X is an array: give positions; or, in a Pipeline, {KEEP_INDEX}."
            raise ValueError(
                f"durbin names {name!r}, which is none of the model's features: "
                f"{examples(names, 8)}.{cure}"
            )
        lagged.update(found)
    return sorted(lagged)


def _tight(name: str) -> str:
    """Drop the spaces of a call, which formulaic sets in its own way."""
    return name.replace(" ", "") if "(" in name else name
