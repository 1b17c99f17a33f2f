"""The names by which a user refers to the rows of a table of estimates."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

_LEVEL = re.compile(r"\[[^\[\]]*\](?=$|:|\))")


def _tight(name: Any) -> str:
    """Drop the spaces and backticks of a term, which formulaic sets in its own way."""
    return re.sub(r"[ `]", "", str(name)) if re.search(r"[(:`]", str(name)) else str(name)


def variables_in(feature: str, variables: Collection[str]) -> list[str]:
    """Return the variables in a feature's name, as scikit-learn's steps or a formula write it."""
    if feature in variables or not variables:
        return [feature]
    longest_first = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    pattern = rf"(?:^|(?<=[ (:`])|(?<=lag_))({longest_first})(?![^\W_]|[(=])"
    return re.findall(pattern, _LEVEL.sub("", re.sub(r"^(\w+?__)+", "", feature)))


@dataclass(frozen=True)
class TermNames:
    """Each row's label, that label without its class and period, and the variables in it."""

    labels: list[str]
    terms: list[str]
    sources: list[list[str]]

    @classmethod
    def of(
        cls, index: pd.Index, sources: Mapping[str, list[str]], renamed: Mapping[str, str]
    ) -> "TermNames":
        """Name the rows of a table. A row of a multinomial model reads ``term: class``."""
        keys = list(index) if index.nlevels > 1 else [(key,) for key in index]
        keys = [key[::-1] for key in keys] if index.names[0] == "class" else keys
        terms = [renamed.get(key[0], key[0]) for key in keys]
        labels = [
            ": ".join(str(each) for each in (term, *key[1:]) if each != "")
            for term, key in zip(terms, keys, strict=True)
        ]
        return cls(labels, terms, [sources.get(key[0], []) for key in keys])

    @property
    def names(self) -> list[str]:
        """Every name that stands for some rows."""
        stems = [_LEVEL.sub("", term) for term in self.terms]
        plain = [term.rpartition("__")[2] for term in self.terms]
        prefixes = [term[:at] for term in plain for at, mark in enumerate(term) if mark == "_"]
        variables = [name for names in self.sources for name in names]
        found = [*self.labels, *self.terms, *stems, *plain, *variables, *prefixes]
        return [name for name in dict.fromkeys(found) if name and self.rows(name)]

    def rows(self, name: Any, whole: bool = False) -> list[int]:
        """Return the rows of a label, or else of a term, or else of a variable.

        With ``whole``, a variable comes first: it has all the rows that it enters.
        """
        of_variable = [at for at, names in enumerate(self.sources) if name in names]
        if whole and of_variable:
            return of_variable
        plain, name = [term.rpartition("__")[2] for term in self.terms], _tight(name)
        for names in self.labels, self.terms, [_LEVEL.sub("", term) for term in self.terms], plain:
            if found := [at for at, each in enumerate(names) if _tight(each) == name]:
                return found
        # Dummies that the user made are called zone_a, zone_b and so on.
        dummies = [at for at, term in enumerate(plain) if term.startswith(f"{name}_")]
        return of_variable or dummies * (len(dummies) > 1)

    def factors(self) -> dict[str, list[int]]:
        """Return the rows of the levels of each variable that has some, without interactions."""
        found: dict[str, list[int]] = {}
        for at, (term, names) in enumerate(zip(self.terms, self.sources, strict=True)):
            is_dummy = len(names) == 1 and term.rpartition("__")[2].startswith(f"{names[0]}_")
            if len(names) == 1 and (is_dummy or _LEVEL.search(term)):
                found.setdefault(names[0], []).append(at)
        return found
