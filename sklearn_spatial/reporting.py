"""Tables that set several fits side by side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial import inspection
from sklearn_spatial._estimators.base import inference_of
from sklearn_spatial._inference import latex as tex
from sklearn_spatial._inference.average_effects import average_effects, warn_of_effects
from sklearn_spatial._inference.tables import KINDS
from sklearn_spatial.inspection._chain import Chain

__all__ = ["model_table"]

_NUMBERS = ["coef", "std_err", "p_value"]
# A table's row for each of the summary's facts that it shows.
_STATISTICS = {
    "Pseudo R² (McFadden, unconditional)": "Pseudo R² (McFadden)",
    "R² (squared correlation, unconditional)": "R²",
    "Log-likelihood": "Log-likelihood",
    "AIC": "AIC",
    "BIC": "BIC",
    "Instrument strength (first-stage F)": "First-stage F",
}
_FOOT = ["N", "Model", "Method", "Penalty (C)", *_STATISTICS.values()]
_PARAMETER = re.compile(r"(rho2?|lambda|scale|cut\d+)(\[.*\]|: .*)?")


@dataclass
class _Column:
    """A fit's numbers by panel, and the lines that go below them."""

    panels: dict[str, pd.DataFrame]
    foot: dict[str, str]
    last: list[str] = field(default_factory=list)  # The rows that follow all features.


def model_table(
    models: Mapping[str, Any],
    *,
    effects: bool | str = False,
    X: Any = None,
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
        The training rows, with which a Pipeline's effects are those of their variables.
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
        Cells are text. Each estimate's error is in the next row, which has no name.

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
    kinds = [effects] if isinstance(effects, str) else list(KINDS) * bool(effects)
    columns = [
        _of_statsmodels(fit, kinds) if hasattr(fit, "bse") else _of_model(fit, kinds, X)
        for fit in models.values()
    ]
    levels = sorted(stars, reverse=True)
    panels = {kind: _rows(columns, kind, digits, levels) for kind in kinds or [""]}
    foot = [(name, [each.foot.get(name, "") for each in columns]) for name in _FOOT]
    foot = [(name, cells) for name, cells in foot if any(cells)]
    is_penalised = any("Penalty (C)" in each.foot for each in columns)
    notes = ["Errors and stars ignore the bias that a penalty causes."] * is_penalised
    if latex:
        parameters = {name for each in columns for name in each.last}
        return tex.table(
            list(map(str, models)), panels, foot, levels, notes, parameters, caption, label
        )

    rows = [
        (f"{kind}: {name}" if name and len(kinds) > 1 else name, cells)
        for kind, panel in panels.items()
        for name, cells in panel
    ]
    names, cells = zip(*rows, *foot, strict=True)
    corner = "ignoring the penalty's bias" if is_penalised else None
    headings = pd.Index(list(models), name=corner, tupleize_cols=False)
    return pd.DataFrame(list(cells), index=list(names), columns=headings)


def _rows(columns: list[_Column], kind: str, digits: int, levels: list[float]) -> tex.TextRows:
    """Return a row of estimates and a row of errors for each term that any fit has."""
    tables = [each.panels[kind] for each in columns]
    last = {name for each in columns for name in each.last}
    names = dict.fromkeys(name for table in tables for name in table.index)
    rows = []
    for name in sorted(names, key=lambda name: (name in last, not name.startswith("intercept"))):
        found = [table.loc[name].to_numpy() if name in table.index else None for table in tables]
        least = min((each[1] for each in found if each is not None and each[1] > 0), default=1)
        decimals = max(digits, 1 - int(np.floor(np.log10(least))))
        form = f".{decimals}f" if decimals <= max(digits, 7) else ".2e"
        cells = [("", "") if each is None else _cells(each, form, levels) for each in found]
        rows += [(name, [above for above, _ in cells]), ("", [below for _, below in cells])]
    return rows


def _cells(numbers: Any, form: str, levels: list[float]) -> tuple[str, str]:
    value, error, p = numbers
    stars = "*" * sum(p < level for level in levels)
    return f"{value:z{form}}{stars}", f"({error:{form}})" if error > 0 else ""


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Name each row by its term, and then its class and period."""
    if table.index.nlevels > 1:
        if table.index.names[0] == "class":
            table = table.swaplevel()
        table = table.set_axis([": ".join(str(k) for k in key if k != "") for key in table.index])
    return table


def _of_model(estimator: Any, kinds: list[str], X: Any) -> _Column:
    chain = Chain.with_coefficients(estimator)
    model, results = chain.model, inference_of(chain.model)
    facts = results.facts()
    method = facts["Method"].partition(",")[0]
    foot = {
        "N": f"{results.training.labelled.sum():,}",
        "Model": results.model_name,
        "Method": "maximum likelihood" if method.startswith("plain") else method,
    }
    if np.isfinite(C := results.settings.get("C", np.inf)):
        foot["Penalty (C)"] = f"{C:g}"
    foot |= {row: facts[name] for name, row in _STATISTICS.items() if name in facts}
    if not kinds:
        table = _flat(results.coefficient_table(0.05))
        if chain.steps and not hasattr(model, "feature_names_in_"):
            table = table.rename(_names_from_steps(chain))
        names = results.training.feature_names
        last = [name for name in table.index if _PARAMETER.fullmatch(name) and name not in names]
        return _Column({"": table[_NUMBERS]}, foot, last)
    if chain.steps:
        table = inspection.effects(estimator, X)
    else:
        table = average_effects(results, 0.05)
        warn_of_effects(results, derived=True)
    table = _flat(table)
    panels = {k: table[[k, f"{k}_se", f"{k}_p_value"]].set_axis(_NUMBERS, axis=1) for k in kinds}
    if "indirect" in panels and not panels["indirect"]["coef"].any():
        panels["indirect"] = panels["indirect"][:0]
    return _Column(panels, foot)


def _names_from_steps(chain: Chain) -> Any:
    """Return a function that gives the columns of an array the names that the steps have."""
    names = None
    for _, step in chain.steps:
        if not hasattr(step, "get_feature_names_out"):
            return str
        names = step.get_feature_names_out(names)
    return lambda row: re.sub(r"^(lag\()?x(\d+)", lambda m: f"{m[1] or ''}{names[int(m[2])]}", row)  # type: ignore[index]


def _of_statsmodels(result: Any, kinds: list[str]) -> _Column:
    model, name = result.model, type(result.model).__name__
    terms = list(result.params.index) if hasattr(result.params, "index") else None
    if terms is None:  # statsmodels numbers an array's columns from 1, and we from 0.
        terms = [re.sub(r"^x(\d+)$", lambda m: f"x{int(m[1]) - 1}", t) for t in model.exog_names]
    terms = [re.sub(r"^(const|Intercept)$", "intercept", str(term)) for term in terms]
    terms = [re.sub(r"(?<!\))\[T\.True\]", "", term) for term in terms]
    values = [np.asarray(each) for each in (result.params, result.bse, result.pvalues)]
    rows = terms
    if values[0].ndim == 2:
        classes = [model._ynames_map[k + 1] for k in range(values[0].shape[1])]
        rows = [f"{term}: {str(each).rpartition('=')[2]}" for term in terms for each in classes]
    table = pd.DataFrame(dict(zip(_NUMBERS, map(np.ravel, values), strict=True)), index=rows)

    is_linear = hasattr(result, "rsquared")
    link = type(model.family.link).__name__.lower() if hasattr(model, "family") else None
    family = {"MNLogit": "multinomial logit", "Logit": "logit", "Probit": "probit"}.get(name, name)
    foot = {
        "N": f"{int(result.nobs):,}",
        "Model": "linear" if is_linear else link or family,
        "Method": "least squares" if name in ("OLS", "WLS", "GLS") else "maximum likelihood",
    }
    if not hasattr(result, "aic") or name in ("QuantReg", "GEE", "RLM"):
        foot["Method"] = name
    statistics = [("R²", "rsquared", 4), ("Pseudo R² (McFadden)", "prsquared", 4)]
    statistics += [("Log-likelihood", "llf", 2), ("AIC", "aic", 2)]
    for row, key, decimals in [*statistics, ("BIC", "bic_llf" if link else "bic", 2)]:
        if foot["Method"] != name and hasattr(result, key):
            foot[row] = f"{getattr(result, key):.{decimals}f}"
    if not kinds:
        return _Column({"": table}, foot)

    if (
        values[0].ndim == 2
        or any(re.search(r"[:(\[]", term) for term in terms)
        or not (is_linear or hasattr(result, "get_margeff"))
    ):
        raise ValueError(
            "statsmodels' marginal effects move each column alone, so they are taken only for one "
            "outcome and plain columns. For the plain model, fit one of sklearn_spatial's classes "
            "without weights, with the same formula."
        )
    table = table.drop("intercept", errors="ignore")
    if not is_linear:
        found = result.get_margeff()
        table[:] = np.column_stack([found.margeff, found.margeff_se, found.pvalues])
    return _Column({kind: table[:0] if kind == "indirect" else table for kind in kinds}, foot)
