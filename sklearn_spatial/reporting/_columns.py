"""What one fit, ours or statsmodels', puts in its column of a table."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sklearn_spatial import inspection
from sklearn_spatial._estimators.base import inference_of
from sklearn_spatial._inference import report
from sklearn_spatial._inference.derived import scaled_caution
from sklearn_spatial._inference.sandwich import cluster_counts, counted_units
from sklearn_spatial._inference.summary import Quoted
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.inspection._names import TermNames, variables_in

NUMBERS = ["coef", "std_err", "p_value", "ci_low", "ci_high"]
# A table's row for each of the summary's facts that it shows. It shows every test too.
_STATISTICS = {
    "Pseudo R² (McFadden, unconditional)": "Pseudo R² (McFadden)",
    "R² (squared correlation, unconditional)": "R²",
    "Log-likelihood": "Log-likelihood",
    "AIC": "AIC",
    "BIC": "BIC",
    "Instrument strength (first-stage F)": "First-stage F",
}
_SCALED = "Some features are standardised, so their coefficients are per standard deviation."
FOOT = [
    *("N", "Model", "Method"),
    *(f"{what} {name}" for name in ("W", "M", "error_W") for what in ("Weights", "Neighbours in")),
    *("Sampling weights", "Covariance", "Clusters", "Penalty (C)", *_STATISTICS.values()),
]


@dataclass
class Column:
    """A fit's numbers by panel, and the lines that go below them."""

    panels: dict[str, pd.DataFrame]  # Each has the rows of ``names``, or none.
    names: TermNames
    foot: dict[str, str]
    notes: list[str] = field(default_factory=list)
    last: list[str] = field(default_factory=list)  # The rows that follow all features.


def of_model(estimator: Any, kinds: list[str], X: Any) -> Column:
    chain = Chain.with_coefficients(estimator)
    results = inference_of(chain.model)
    table = results.coefficient_table(0.05)
    foot, notes = _foot(chain, results)
    notes += report.cautions(results, table[:0] if kinds else table)
    if not kinds:
        notes += [_SCALED] * bool(chain.steps and scaled_caution(results.training.own_features))
        names = chain.term_names(table.index)
        last = [
            label
            for label, sources in zip(names.labels, names.sources, strict=True)
            if not sources and not label.startswith("intercept")
        ]
        return Column({"": table[NUMBERS]}, names, foot, notes, last)
    table = inspection.effects(estimator, X if chain.steps else None)
    terms = table.index.get_level_values(-1)
    names = TermNames.of(table.index, {t: [re.sub(r"\[.*\]$", "", t)] for t in terms}, {})
    ends = ["", "_se", "_p_value", "_ci_low", "_ci_high"]
    panels = {k: table[[k + end for end in ends]].set_axis(NUMBERS, axis=1) for k in kinds}
    if "indirect" in panels and not panels["indirect"]["coef"].any():
        panels["indirect"] = panels["indirect"][:0]
    return Column(panels, names, foot, notes)


def _foot(chain: Chain, results: Any) -> tuple[dict[str, str], list[str]]:
    """Return the lines below the estimates, and notes on the tests that are left out."""
    facts, training, notes = results.facts(), results.training, []
    method = facts["Method"].partition(",")[0]
    foot = {
        "N": f"{counted_units(training).sum():,}",
        "Model": results.model_name,
        "Method": "maximum likelihood" if method.startswith("plain") else method,
    }
    for name, graph in training.graphs.items():
        recipe = training.sources[name].recipe
        rule = re.sub(r"(, )?(metric|max_links)=[^,)]*", "", " ".join(repr(recipe).split()))
        foot[f"Weights {name}"] = "given" if recipe is None else rule.replace("(, ", "(")
        foot[f"Neighbours in {name}"] = f"{graph.nnz / graph.shape[0]:.1f}"
    foot["Sampling weights"] = "yes" * training.is_weighted
    foot["Covariance"] = re.split(r", [\d,]+ (?:\w+ )*clusters", facts.get("Covariance", ""))[0]
    if counts := cluster_counts(training.clusters, counted_units(training)):
        names = names_in(chain.model.cluster) or []
        ends = [f" ({name})" for name in names] if len(names) == len(counts) else [""] * len(counts)
        foot["Clusters"] = ", ".join(f"{n:,}{end}" for n, end in zip(counts, ends, strict=True))
    if results.is_penalised:
        foot["Penalty (C)"] = f"{results.settings['C']:g}"
    for name, fact in facts.items():
        value, degrees, p = fact.numbers if isinstance(fact, Quoted) else [np.nan] * 3
        if name in _STATISTICS or "first-stage" in name:
            foot[_STATISTICS.get(name, name)] = str(fact)
        elif np.isfinite(degrees) and np.isnan(p):  # The fact says why the test is left out.
            foot[name], _, reason = fact.partition(": ")
            notes += [f"{name} is {fact}."] * bool(reason)
        elif np.isfinite(p):
            foot[name] = (
                f"{value:.2f} ({degrees:g} df, p {f'= {p:.3f}' if p >= 1e-3 else '< 0.001'})"
            )
    return foot, notes


def of_statsmodels(result: Any, kinds: list[str]) -> Column:
    model = result.model
    terms = list(result.params.index if hasattr(result.params, "index") else model.exog_names)
    if isinstance(model.data.orig_exog, np.ndarray):  # It numbers columns from 1, and we from 0.
        terms = [re.sub(r"^x(\d+)$", lambda m: f"x{int(m[1]) - 1}", t) for t in terms]
    terms = [re.sub(r"^(const|Intercept)$", "intercept", str(term)) for term in terms]
    terms = [re.sub(r"(?<!\))\[T\.True\]", "", term) for term in terms]
    values = [np.asarray(each) for each in (result.params, result.bse, result.pvalues)]
    ends, index = np.asarray(result.conf_int()), pd.Index(terms)
    if has_classes := values[0].ndim == 2:
        classes = [model._ynames_map[k + 1] for k in range(values[0].shape[1])]
        index = pd.MultiIndex.from_product([terms, [str(c).rpartition("=")[2] for c in classes]])
        ends = ends.reshape(len(classes), len(terms), 2).swapaxes(0, 1).reshape(-1, 2)
    table = pd.DataFrame(np.column_stack([*map(np.ravel, values), ends]), index, NUMBERS)
    variables = [
        str(name) for name in getattr(getattr(model.data, "frame", None), "columns", terms)
    ]
    sources = {term: variables_in(term, variables) for term in terms}
    foot, is_linear = _statsmodels_foot(result), hasattr(result, "rsquared")
    if not kinds:
        return Column({"": table}, TermNames.of(index, sources, {}), foot)

    is_plain = not has_classes and not any(re.search(r"[:(\[]", term) for term in terms)
    if not is_plain or not (is_linear or hasattr(result, "get_margeff")):
        raise ValueError(
            "statsmodels' marginal effects move each column alone, so they are taken only for one "
            "outcome and plain columns. For the plain model, fit one of sklearn_spatial's classes "
            "without weights, with the same formula."
        )
    table = table.drop("intercept", errors="ignore")
    if not is_linear:
        found = result.get_margeff()
        numbers = found.margeff, found.margeff_se, found.pvalues, found.conf_int()
        table = pd.DataFrame(np.column_stack(numbers), table.index[: len(found.margeff)], NUMBERS)
    panels = {kind: table[:0] if kind == "indirect" else table for kind in kinds}
    return Column(panels, TermNames.of(table.index, sources, {}), foot)


@np.errstate(all="ignore")  # A weight of zero makes statsmodels' likelihood infinite.
def _statsmodels_foot(result: Any) -> dict[str, str]:
    model, name = result.model, type(result.model).__name__
    link = type(model.family.link).__name__.lower() if hasattr(model, "family") else None
    family = {"MNLogit": "multinomial logit", "Logit": "logit", "Probit": "probit"}.get(name, name)
    weights = np.ones(int(result.nobs))
    for key in ["weights"] * (name == "WLS") + ["freq_weights", "var_weights"]:
        weights = weights * getattr(model, key, 1)
    groups = np.ravel(getattr(result, "n_groups", []))
    foot = {
        "N": f"{np.count_nonzero(weights):,}",
        "Model": "linear" if hasattr(result, "rsquared") else link or family,
        "Method": "least squares" if name in ("OLS", "WLS", "GLS") else "maximum likelihood",
        "Sampling weights": "yes" * bool(np.ptp(weights[weights > 0])),
        "Covariance": getattr(result, "cov_type", ""),
        "Clusters": ", ".join(f"{count:,}" for count in groups),
    }
    if not hasattr(result, "aic") or name in ("QuantReg", "GEE", "RLM"):
        foot["Method"] = name
    statistics = [("R²", "rsquared", 4), ("Pseudo R² (McFadden)", "prsquared", 4)]
    statistics += [("Log-likelihood", "llf", 2), ("AIC", "aic", 2)]
    for row, key, decimals in [*statistics, ("BIC", "bic_llf" if link else "bic", 2)]:
        value = getattr(result, key, np.nan) if foot["Method"] != name else np.nan
        foot[row] = f"{value:.{decimals}f}" if np.isfinite(value) else ""
    return foot
