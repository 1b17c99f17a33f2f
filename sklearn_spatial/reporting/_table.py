"""Several fits side by side."""

import re
from collections.abc import Mapping, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial._inference.tables import KINDS
from sklearn_spatial._rows.table import examples
from sklearn_spatial.reporting import _latex
from sklearn_spatial.reporting._columns import FOOT, Column, of_model, of_statsmodels
from sklearn_spatial.reporting._latex import TextRows


class NotedTable(pd.DataFrame):
    """A table whose last rows hold long notes, which are printed below it."""

    def _parts(self) -> tuple[pd.DataFrame, list[str]]:
        is_note = self.index.astype(str).str.fullmatch(r"Note \d+")
        notes = [f"{name}: {max(cells)}" for name, *cells in self[is_note].itertuples()]
        return pd.DataFrame(self)[~is_note], notes

    def to_string(self, *args: Any, **options: Any) -> Any:
        if args or options.get("buf") is not None:
            return super().to_string(*args, **options)
        body, notes = self._parts()
        return "\n".join([body.to_string(**options), *[""] * bool(notes), *notes])

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        body, notes = self._parts()
        html = [body.to_html(), *(f"<p>{escape(note)}</p>" for note in notes)]
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *html, "</div>"])


def model_table(
    models: Mapping[str, Any],
    *,
    effects: bool | str = False,
    X: Any = None,
    keep: Any = None,
    drop: Any = None,
    rename: Mapping[str, str] | None = None,
    statistic: str = "se",
    rows: Mapping[str, Any] | None = None,
    latex: bool = False,
    digits: int = 3,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    caption: str | None = None,
    label: str | None = None,
) -> Any:
    """Set fits side by side: estimates with stars, errors below them, and each fit's statistics.

    Parameters
    ----------
    models : dict
        A heading for each fit: a model with coefficients, a Pipeline or search that ends in one,
        or a result of statsmodels.
    effects : bool or {"direct", "indirect", "total"}, default=False
        Whether to show average effects, of all three kinds or of one, in place of coefficients.
    X : DataFrame or array, optional
        The training rows, with which a Pipeline's effects are those of their variables. Our own
        Pipeline knows them until it is pickled.
    keep, drop : list of names, optional
        The rows to show, in this order, or to leave out. A name is that of a row, or else of a term
        or a variable, for all its rows. A factor that is left out becomes a row that says "yes".
    rename : dict, optional
        New names for rows, terms or factors. Rows of different fits may get one name.
    statistic : {"se", "ci"}, default="se"
        What stands below an estimate: its standard error, or its 95% interval.
    rows : dict, optional
        Rows of your own. Each has a list of cells, or a dict of them by heading.
    latex : bool, default=False
        Whether to return LaTeX. It needs no package, and uses booktabs if that is loaded.
    digits : int, default=3
        The decimals. A row gets more if its errors would show under two digits.
    stars : sequence of float, default=(0.1, 0.05, 0.01)
        An estimate gets a star for each of these that its p-value is below.
    caption, label : str, optional
        LaTeX's caption, as LaTeX, and its label.

    Returns
    -------
    DataFrame or str
        Cells are text. Each estimate's error is in the next row, which has no name. The last rows
        give each fit's weights, clusters, statistics and tests, and its cautions as notes.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.reporting import model_table
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> fits = {"plain": SpatialLagRegressor(), "lag": SpatialLagRegressor(sample.W)}
    >>> table = model_table({k: fit.fit(sample.data, sample.target) for k, fit in fits.items()})
    >>> table.loc["N"].tolist()
    ['300', '300']
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('models must map a heading to each fit, as in {"lag": a, "errors": b}.')
    if not (isinstance(effects, bool | np.bool_) or effects in KINDS):
        raise ValueError(f"effects must be True, False or one of {KINDS}. Got {effects!r}.")
    if not (isinstance(digits, int | np.integer) and digits >= 0):
        raise ValueError(f"digits must be an integer of at least 0. Got {digits!r}.")
    if not np.iterable(stars) or not all(0 < level < 1 for level in stars):
        raise ValueError(f"stars must list p-values, or be () for none. Got {stars!r}.")
    if statistic not in ("se", "ci"):
        raise ValueError(f'statistic must be "se" or "ci". Got {statistic!r}.')
    kinds = [effects] if isinstance(effects, str) else list(KINDS) * bool(effects)
    columns = [
        of_statsmodels(fit, kinds) if hasattr(fit, "bse") else of_model(fit, kinds, X)
        for fit in models.values()
    ]
    shown, foot = _choose(columns, keep, drop)
    foot += _own_rows(rows or {}, list(models), digits)
    for name in dict.fromkeys([*FOOT, *(name for each in columns for name in each.foot)]):
        cells = [each.foot.get(name, "") for each in columns]
        foot += [(name, cells)] * (any(cells) and name not in (rows or {}))
    notes = list(dict.fromkeys(note for each in columns for note in each.notes))
    marks = [", ".join(str(k) for k, n in enumerate(notes, 1) if n in c.notes) for c in columns]
    foot += [("Notes", marks)] * bool(notes)

    rename, levels = dict(rename or {}), sorted(stars, reverse=True)
    titles = _titles(columns, rename, [name for name, _ in foot])
    foot = [(str(rename.get(name, name)), cells) for name, cells in foot]
    panels = {}
    for kind in kinds or [""]:
        numbers = [_numbers(each, kind, shown, titles) for each in columns]
        order = dict.fromkeys(titles[label] for label in shown)
        panels[kind] = [
            row for name in order for row in _pair(name, numbers, digits, levels, statistic)
        ]
    if latex:
        parameters = {name for each in columns for name in each.last}
        headings = list(map(str, models))
        return _latex.table(
            headings, panels, foot, levels, notes, parameters, caption, label, statistic
        )

    lines = [
        (f"{kind}: {name}" if name and len(kinds) > 1 else name, cells)
        for kind, panel in panels.items()
        for name, cells in panel
    ]
    for k, note in enumerate(notes, 1):
        foot.append((f"Note {k}", [note * (note in each.notes) for each in columns]))
    names, texts = zip(*lines, *foot, strict=True)
    return NotedTable(list(texts), list(names), pd.Index(list(models), tupleize_cols=False))


def _labels(columns: list[Column], name: Any, parameter: str) -> list[str]:
    """Return the rows of all fits that a label, a term or a variable stands for."""
    found = [each.names.labels[at] for each in columns for at in each.names.rows(name)]
    if not found:
        known = list(dict.fromkeys(label for each in columns for label in each.names.labels))
        raise ValueError(f"{parameter} names {name!r}, which no fit has: {examples(known, 12)}.")
    return [str(name)] if name in found else found


def _choose(columns: list[Column], keep: Any, drop: Any) -> tuple[list[str], TextRows]:
    """Return the labels to show, in order, and a row for each factor that is left out."""
    keep, drop = ([names] if isinstance(names, str) else names for names in (keep, drop))
    last = {label for each in columns for label in each.last}
    shown = [label for each in columns for label in each.names.labels]
    shown.sort(key=lambda label: (label in last, not label.startswith("intercept")))
    if keep is not None:
        shown = [label for name in keep for label in _labels(columns, name, "keep")]
    dropped = {name: _labels(columns, name, "drop") for name in ([] if drop is None else drop)}
    shown = [x for x in dict.fromkeys(shown) if not any(x in each for each in dropped.values())]

    factors: dict[str, set[str]] = {}
    for each in columns:
        for name, positions in each.names.factors().items():
            factors.setdefault(name, set()).update(each.names.labels[at] for at in positions)
    for name, labels in dropped.items():  # Dummies that the user made.
        if all(re.match(rf"(\w+__)?{re.escape(str(name))}_", label) for label in labels):
            factors.setdefault(name, set()).update(labels)
    return shown, [
        (name, ["no" if labels.isdisjoint(each.names.labels) else "yes" for each in columns])
        for name, labels in factors.items()
        if labels.isdisjoint(shown)
    ]


def _own_rows(rows: Any, headings: list[Any], digits: int) -> TextRows:
    def text(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, Real) and value == value:
            return f"{value:,}" if isinstance(value, Integral) else f"{value:z.{digits}f}"
        return "" if value is None or isinstance(value, Real) else str(value)

    if not isinstance(rows, Mapping):
        raise ValueError('rows must map a name to its cells, as in {"Sample": ["all", "urban"]}.')
    found = []
    for name, cells in rows.items():
        if isinstance(cells, Mapping) and set(cells) <= set(headings):
            cells = [cells.get(heading) for heading in headings]
        elif isinstance(cells, pd.Series) and set(cells.index) <= set(headings):
            cells = cells.reindex(headings)
        if isinstance(cells, str | Mapping) or np.shape(cells) != (len(headings),):
            raise ValueError(
                f"The row {name!r} needs a list with a cell for each of the {len(headings)} fits, "
                f"or a dict by their headings, {examples(headings, 8)}."
            )
        found.append((str(name), [text(cell) for cell in cells]))
    return found


def _titles(columns: list[Column], rename: dict[Any, Any], foot: list[str]) -> dict[str, str]:
    """Return the title of each label. A new name for a term or a factor keeps what follows it."""
    titles = {label: label for each in columns for label in each.names.labels}
    for name, new in sorted(rename.items(), key=lambda item: item[0] in titles):
        for label in [] if name in foot else _labels(columns, name, "rename"):
            start = re.match(
                rf"(\w+__)?(C\({re.escape(str(name))}\)|{re.escape(str(name))})", label
            )
            if start:
                titles[label] = f"{new}{label[start.end() :]}"
            else:
                is_alone = len(set(_labels(columns, name, "rename"))) == 1
                titles[label] = str(new) if is_alone else label.replace(str(name), str(new), 1)
    return titles


def _numbers(column: Column, kind: str, shown: list[str], titles: dict[str, str]) -> dict[str, Any]:
    """Return a fit's numbers by the title of their row."""
    found = {}
    for label, numbers in zip(column.names.labels, column.panels[kind].to_numpy(), strict=False):
        if label in shown and titles[label] in found:
            raise ValueError(f"rename gives two rows of one fit the name {titles[label]!r}.")
        if label in shown:
            found[titles[label]] = numbers
    return found


def _pair(
    name: str, fits: list[dict[str, Any]], digits: int, levels: list[float], statistic: str
) -> TextRows:
    """Return a row of estimates, and one of their errors or intervals."""
    found = [each[name] for each in fits if name in each]
    least = min((each[1] for each in found if each[1] > 0), default=1)
    decimals = max(digits, 1 - int(np.floor(np.log10(least))))
    form = f"z.{decimals}f" if decimals <= max(digits, 7) else "z.2e"
    above, below = [""] * len(fits), [""] * len(fits)
    for at in (at for at, each in enumerate(fits) if name in each):
        value, error, p, low, high = fits[at][name]
        above[at] = f"{value:{form}}" + "*" * sum(p < level for level in levels)
        if error > 0:
            below[at] = (
                f"({error:{form}})" if statistic == "se" else f"[{low:{form}}, {high:{form}}]"
            )
    return [(name, above), ("", below)] * bool(found)
