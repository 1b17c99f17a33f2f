"""A table of fits as LaTeX that needs no package."""

import re
import textwrap
import unicodedata
from collections.abc import Collection, Mapping

# Each row's name and cells.
TextRows = list[tuple[str, list[str]]]

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "²": r"\textsuperscript{2}",
    "≤": r"\ensuremath{\le}",
    "≥": r"\ensuremath{\ge}",
    "×": r"\ensuremath{\times}",
    "±": r"\ensuremath{\pm}",
    "−": r"\ensuremath{-}",
    "\n": " ",
}
_SYMBOLS = {"rho": r"$\rho$", "rho2": r"$\rho_2$", "lambda": r"$\lambda$"}
# LaTeX has no command for the capitals that look like Latin ones, or for omicron.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _character(character: str) -> str:
    if character not in _GREEK:
        return _SPECIAL.get(character, character)
    name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
    return rf"\ensuremath{{\{name.title() if character.isupper() else name}}}"


def escape(text: str) -> str:
    """Return LaTeX that prints the text as it is."""
    escaped = re.sub(r"-(?=-)", "-{}", "".join(map(_character, text)))
    # After the end of a row, these would be read as its options.
    return "{}" + escaped if escaped.lstrip()[:1] in ("[", "*") else escaped


def _number(cell: str) -> str:
    """Set a number in math mode, with its stars outside the width that is centred."""
    if match := re.fullmatch(r"\[(-?[\d.e+-]+), (-?[\d.e+-]+)\]", cell):
        return f"{{}}[{_number(match[1])}, {_number(match[2])}]"
    if not (match := re.fullmatch(r"(\(?-?[\d.]+)(?:e([-+]\d+))?(\)?)(\**)", cell)):
        return escape(cell)
    digits, power, end, stars = match.groups()
    power = rf"\times 10^{{{int(power)}}}" if power else ""
    return f"${digits}{power}{end}$" + rf"\rlap{{$^{{{stars}}}$}}" * bool(stars)


def _wrapped(cell: str) -> str:
    """Break a long cell, so that it does not widen its column."""
    lines = textwrap.wrap(cell, 13, break_long_words=False)
    if len(lines) < 2:
        return _number(cell)
    return r"\begin{tabular}[t]{@{}c@{}}" + r"\\".join(map(escape, lines)) + r"\end{tabular}"


def table(
    headings: list[str],
    panels: Mapping[str, TextRows],
    foot: TextRows,
    stars: list[float],
    notes: list[str],
    parameters: Collection[str],
    caption: str | None,
    label: str | None,
    statistic: str,
) -> str:
    """Return a floating table. Among ``parameters``, the lags are set as Greek letters."""

    def line(name: str, cells: list[str]) -> str:
        return " & ".join([name, *cells]) + r" \\"

    def spanning(text: str) -> str:
        return rf"\multicolumn{{{1 + len(headings)}}}{{l}}{{{text}}} \\"

    def name_of(row: str) -> str:
        stem = re.split(r"[\[:]", row)[0]
        is_lag = row in parameters and stem in _SYMBOLS
        return _SYMBOLS[stem] + escape(row[len(stem) :]) if is_lag else escape(row)

    lines = [r"\begin{table}[htbp]", r"\centering\small"]
    lines += [rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")]
    lines += [
        rf"\{key}{{{text}}}" for key, text in (("caption", caption), ("label", label)) if text
    ]
    lines += [r"\smallskip"] * bool(caption)
    columns = r"c@{\hspace{1.7em}}" * len(headings)
    lines += [rf"\begin{{tabular}}{{l{columns}}}", r"\toprule", line("", [*map(escape, headings)])]
    for kind, rows in panels.items():
        lines += [r"\midrule", *[spanning(rf"\emph{{Average {kind} effects}}")] * bool(kind)]
        lines += [line(name_of(name), [*map(_number, cells)]) for name, cells in rows]
    lines += [r"\midrule", *(line(escape(name), [*map(_wrapped, cells)]) for name, cells in foot)]
    key = ", ".join(f"$^{{{'*' * k}}}p<{level:g}$" for k, level in enumerate(stars, 1))
    below = "Standard errors in parentheses" if statistic == "se" else r"95\% intervals in brackets"
    lines += [r"\bottomrule", spanning(rf"\footnotesize {below}. {key}".strip()), r"\end{tabular}"]
    lines += [
        rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize Note {k}: {escape(note)}}}"
        for k, note in enumerate(notes, 1)
    ]
    return "\n".join([*lines, r"\end{table}", ""])
