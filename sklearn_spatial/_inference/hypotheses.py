"""Wald tests of linear constraints, and likelihood-ratio tests of nested fits."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference.report import is_rescaled
from sklearn_spatial._inference.results import LAG_NAMES, LagResults
from sklearn_spatial._inference.sandwich import cluster_counts, counted_units, too_few_clusters
from sklearn_spatial._linalg.algebra import independent_columns
from sklearn_spatial._rows.table import count_rows, examples
from sklearn_spatial._types import Array

# The rows of a coefficient table that are variances, so that zero is the boundary of their range.
_VARIANCE = re.compile(r"field scale|scale\(.*\)|alpha")
_NOT_NESTED = "The models are not nested: {}. Compare their AIC, or their held-out scores."


def _result(statistic: float, degrees: int, p_value: float) -> pd.Series:
    return pd.Series({"statistic": statistic, "df": degrees, "p_value": p_value})


def _own_parameters(results: LagResults) -> list[str]:
    """Return the names of the parameters that are neither intercepts, coefficients nor lags."""
    labels = results.terms.labels
    terms = labels.get_level_values(0) if isinstance(labels, pd.Index) else labels
    known = {"intercept", *LAG_NAMES.values()}
    return [
        term
        for term in dict.fromkeys(terms)
        if term.partition("[")[0] not in known
        and term.removesuffix(" (feature)") not in results.training.feature_names
    ]


def wald(results: LagResults, table: pd.DataFrame, R: Array, q: Array) -> pd.Series:
    """Test ``R @ estimates = q``, where the estimates are the rows of the coefficient ``table``."""
    used = np.flatnonzero(R.any(axis=0))
    if len(unknown := table.index[used][table["std_err"].iloc[used].isna()]):
        raise ValueError(
            f"{examples(unknown)} has no standard error, and so no test. summary() says why."
        )
    variances = [name for name in _own_parameters(results) if _VARIANCE.fullmatch(name)]
    for row, value in zip(R, q, strict=True):
        if not value and np.count_nonzero(row) == 1 and table.index[row != 0][0] in variances:
            raise ValueError(
                f"Zero is the boundary of {table.index[row != 0][0]!r}, where a Wald test does not "
                "hold. Fit the model without that term, and use likelihood_ratio_test."
            )
    R, table, jacobian = R[:, used], table.iloc[used], results.terms.to_user[used]
    errors = table["std_err"].to_numpy()
    if not (kept := independent_columns((R * errors) @ (R * errors).T)).all():
        raise ValueError(
            f"The constraints are not independent: number {np.argmin(kept) + 1} involves no "
            "estimate, or follows from the earlier ones or contradicts them. Leave it out."
        )
    # A homogeneous constraint on coefficients does not depend on their common scale.
    n_coefficients = results.design.matrix.shape[1]
    if is_rescaled(table).any() and not q.any() and jacobian[:, :n_coefficients].any(axis=1).all():
        jacobian = jacobian * (np.arange(jacobian.shape[1]) < n_coefficients)
    covariance = R @ jacobian @ results.covariance @ jacobian.T @ R.T
    degrees, counts = len(q), cluster_counts(results.clusters, counted_units(results.training))
    reason = too_few_clusters(min(counts, default=0), degrees)
    if reason or not independent_columns(covariance).all():
        raise ValueError(
            f"These constraints have no joint test: they have {reason or 'a singular covariance'}. "
            "Test fewer at once."
        )
    scale = np.sqrt(np.diag(covariance))
    gaps = (R @ table["coef"].to_numpy() - q) / scale
    statistic = float(gaps @ np.linalg.solve(covariance / np.outer(scale, scale), gaps))
    return _result(statistic, degrees, special.chdtrc(degrees, statistic))


def likelihood_ratio(small: LagResults, large: LagResults) -> pd.Series:
    """Test the restrictions that turn ``large`` into ``small``."""
    (low, few), (high, many) = _maximum(small), _maximum(large)
    rows = _matching_units(small.training, large.training)
    if reason := _not_nested(small, large, rows):
        if not _not_nested(large, small, np.argsort(rows)):
            raise ValueError("The first model holds the second. Give the smaller one first.")
        raise ValueError(_NOT_NESTED.format(reason))
    if (degrees := round(many - few)) <= 0:
        raise ValueError("The models have the same parameters, so there is nothing to test.")
    if high < low - 0.05 - 1e-5 * abs(low):
        raise ValueError(
            f"The larger model has the lower log-likelihood ({high:.2f} against {low:.2f}), so its "
            "fit has not reached the maximum. Raise max_iter, and read its warnings."
        )
    added = set(_own_parameters(large)) - set(_own_parameters(small))
    k = sum(bool(_VARIANCE.fullmatch(name)) for name in added)
    k += len(_smooth(large) - _smooth(small)) + (_has_nugget(large) > _has_nugget(small))
    # Each variance is estimated at zero half of the time (Self and Liang, "Asymptotic properties of
    # maximum likelihood estimators and likelihood ratio tests under nonstandard conditions").
    statistic, mixed = max(2 * (high - low), 0.0), degrees - np.arange(k + 1)
    tails = np.where(mixed > 0, special.chdtrc(mixed, statistic), statistic < 1e-6)
    return _result(statistic, degrees, float(stats.binom.pmf(np.arange(k + 1), k, 0.5) @ tails))


def _maximum(results: Any) -> tuple[float, float]:
    """Return a fit's log-likelihood and its number of parameters."""
    training = results.training
    if results.is_penalised or training.is_weighted or training.clusters is not None:
        raise ValueError(
            f"With a penalty, sampling weights or clusters, as this {results.name} has, a "
            "likelihood ratio is not χ². Use wald_test on the larger model."
        )
    if hasattr(results, "aic"):
        return results.log_likelihood, results.aic / 2 + results.log_likelihood
    if "AIC" not in (facts := results.fit_facts()):
        raise ValueError(
            f"This {results.name} was fitted by {results.method}, and has no likelihood. Use "
            "wald_test, or a class whose name ends in ML."
        )
    log_likelihood, aic = (facts[name].numbers[0] for name in ("Log-likelihood", "AIC"))
    return log_likelihood, aic / 2 + log_likelihood


def _matching_units(small: TrainingData, large: TrainingData) -> Array:
    """Return the unit of ``small`` that each unit of ``large`` is, if they have the same rows."""
    cure = "Fit both on the same rows: drop those with missing values first."
    if len(small.order) != len(large.order):
        sizes = f"{count_rows(len(small.order))} and {len(large.order):,}"
        raise ValueError(f"The models were fitted on different rows: {sizes}. {cure}")
    rows = np.arange(len(large.order))
    if small.index is not None and large.index is not None and not small.index.equals(large.index):
        is_comparable = small.index.is_unique and small.index.nlevels == large.index.nlevels
        rows = small.index.get_indexer(large.index) if is_comparable else rows * 0 - 1
        if rows.min() < 0:
            odd = examples(large.index[rows < 0])
            raise ValueError(f"The models were fitted on different rows, such as {odd}. {cure}")
    units = np.argsort(small.order)[rows[large.order]]

    def targets(training: TrainingData) -> pd.Series:
        values = training.y if training.classes is None else np.argsort(training.ranks)[training.y]
        return pd.Series(np.where(training.labelled, values, np.nan))

    if not np.array_equal(targets(small)[units], targets(large), equal_nan=True):
        raise ValueError(f"The models were fitted on different rows or targets. {cure}")
    return units


def _smooth(results: Any) -> set[str]:
    """Return the variables that have a smooth term."""
    return set(getattr(results, "smooth_names", ()))


def _has_nugget(results: LagResults) -> bool:
    return bool(results.settings.get("nugget"))


def _not_nested(small: LagResults, large: LagResults, units: Array) -> str:
    """Return why ``small`` is no special case of ``large``, or nothing if it is."""
    families = small.model_name, large.model_name
    if families[0] != families[1] and families != ("Poisson", "negative binomial"):
        return "one is a {} and the other a {}".format(*families)
    ours, theirs = small.training, large.training
    design, graphs = small.design.matrix[units], {}
    for name in ours.linked:
        graphs[name] = ours.graphs[name][units][:, units]
    if ours.linked == ["error_W"] and theirs.linked == ["W"] and theirs.lagged:
        # The common factor restriction: correlated errors are a special case of the Durbin model.
        graphs = {"W": graphs["error_W"]}
        design = np.hstack([design, graphs["W"] @ design])
    for name, graph in graphs.items():
        if name not in theirs.linked or abs(graph - theirs.graphs[name]).max() > 1e-9:
            return f"the second lacks the first one's weights {name}"
    if small.has_period_lags and graphs and not large.has_period_lags:
        return "only the first has a lag for each period"
    rows, basis = theirs.labelled, large.design.matrix[theirs.labelled]
    rest = design[rows] - basis @ np.linalg.lstsq(basis, design[rows], rcond=None)[0]
    if np.any(np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(design[rows], axis=0)):
        lacking = [name for name in ours.feature_names if name not in theirs.feature_names]
        named = f", such as {examples(lacking)}" * bool(lacking)
        return f"the second lacks some features of the first{named}"
    lacking = [name for name in _own_parameters(small) if name not in _own_parameters(large)]
    if lacking := lacking + sorted(_smooth(small) - _smooth(large)):
        return f"the second lacks {examples(lacking)}"
    return (what := _fixed_difference(small, large, units)) and f"they differ in {what}"


def _fixed_difference(small: Any, large: Any, units: Array) -> str:
    """Return something that both models take as given, and that is not the same in both."""
    ours, theirs = small.training, large.training
    for name in "lower", "upper":
        if small.settings.get(name) != large.settings.get(name):
            return name
    if groups := ours.named_columns.get("random_effects"):
        for name, codes in zip(groups.names, ours.columns["random_effects"][units].T, strict=True):
            at = theirs.named_columns["random_effects"].names.index(name)
            if not np.array_equal(codes, theirs.columns["random_effects"][:, at]):
                return f"the groups of {name!r}"
    if (places := ours.coordinates("field")) is not None:
        is_fixed = "field range" not in _own_parameters(large)
        if not np.allclose(places[units], theirs.coordinates("field")):
            return "the field's locations"
        if is_fixed and small.field_range != large.field_range:
            return "the field's range"
    if sets := getattr(small, "choice_sets", None):
        for k, name in enumerate(sets.features):
            at = large.choice_sets.features.index(name)
            values = sets.filled(ours)[units] @ sets.loadings[:, ours.ranks, k]
            others = (
                large.choice_sets.filled(theirs) @ large.choice_sets.loadings[:, theirs.ranks, at]
            )
            if not np.allclose(values, others):
                return f"the values of {name!r}"
    for name in "exposure", "trials", "available":
        first, second = ours.columns.get(name), theirs.columns.get(name)
        if not np.array_equal(None if first is None else first[units], second):  # type: ignore[arg-type]
            return name
    return ""
