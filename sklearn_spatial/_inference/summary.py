"""A fit's report, for a terminal and for a notebook."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

_WIDTH = 88


def _number(value: float) -> str:
    return f"{value:.4g}"


class Quoted(str):
    """A line of a summary that keeps its numbers: a value, and for a test its df and p-value."""

    numbers: tuple[float, float, float]


def quoted(value: Any, form: str = "", text: str | None = None) -> Quoted:
    """Return a number in a format, or a χ² test, as a fact. A ``text`` is shown in its place."""
    found = Quoted(format(value, form) if text is None else text)
    if not hasattr(value, "p_value"):
        found.numbers = float(value), math.nan, math.nan
    elif value.degrees > 0:
        found.numbers = value.statistic, value.degrees, value.p_value
    else:
        found.numbers = math.nan, 0, math.nan
    return found


class Summary(str):
    """The report as text. A notebook shows it as tables.

    Attributes
    ----------
    statistics : DataFrame
        A row for each line that quotes a number; columns ``value``, ``df`` and ``p_value``.
    tables : dict of DataFrame
        The tables, by heading.
    cautions : list of str
    """

    statistics: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    cautions: list[str]
    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        facts: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        cautions: Sequence[str],
    ) -> "Summary":
        """Lay out named facts, titled tables and sentences of caution."""
        width = max(map(len, facts), default=0)
        lines = [title, "=" * len(title)]
        lines += [f"{name:<{width}}  {value}" for name, value in facts.items()]
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>"
            for name, value in facts.items()
        )
        html = [f"<h3>{escape(title)}</h3><table>{rows}</table>"]
        for heading, table in tables.items():
            lines += ["", heading, "-" * len(heading), table.to_string(float_format=_number)]
            html += [f"<h4>{escape(heading)}</h4>", table.to_html(float_format=_number)]
        if cautions:
            lines += ["", "Cautions", "--------"]
            lines += [
                textwrap.fill(text, _WIDTH, initial_indent="- ", subsequent_indent="  ")
                for text in cautions
            ]
            items = "".join(f"<li>{escape(text)}</li>" for text in cautions)
            html.append(f"<h4>Cautions</h4><ul>{items}</ul>")
        summary = cls("\n".join(lines))
        numbers = {name: fact.numbers for name, fact in facts.items() if isinstance(fact, Quoted)}
        columns = ["value", "df", "p_value"]
        summary.statistics = pd.DataFrame(list(numbers.values()), list(numbers), columns, float)
        summary.tables, summary.cautions = dict(tables), list(cautions)
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        summary._html = "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *html, "</div>"])
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
