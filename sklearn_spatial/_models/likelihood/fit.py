"""From training data to results, by maximum likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._linalg.algebra import inverse_root
from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.likelihood.fit_terms import fit_with_terms
from sklearn_spatial._models.likelihood.information import information_criteria
from sklearn_spatial._models.likelihood.problem import Likelihood
from sklearn_spatial._models.likelihood.results import LikelihoodResults, likelihood_of
from sklearn_spatial._models.likelihood.terms import FIELD, GROUPS
from sklearn_spatial._predict.conditioning import N_FOLDS
from sklearn_spatial._regression.convergence import not_converged, on_boundary
from sklearn_spatial._regression.design import source_periods
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array


def fit_by_likelihood(fitting: Fitting, kind: type[LikelihoodResults]) -> LikelihoodResults:
    """Maximise the likelihood of the outcome for which ``kind`` holds the results."""
    training = fitting.training = kind.checked_target(fitting)
    settings, family = fitting.settings, kind.family_of(training, fitting.settings)
    if (field := settings.get(FIELD)) is not None:  # Its locations are with the training data.
        settings[FIELD] = {"range": field.range, "resolution": field.resolution}
    likelihood, design = likelihood_of(training, settings, family)
    try:
        added, likelihood, maximum = fit_with_terms(fitting, likelihood)
    except FactorTooLarge as error:
        raise ValueError(_too_large(fitting, error)) from None
    problems = [_separation(fitting, kind)] if maximum.separated else []
    problems += [not_converged(settings["max_iter"])] * (not maximum.converged)
    for text in problems + on_boundary(maximum.lags, likelihood.limits):
        fitting.warn(text, ConvergenceWarning)

    # A period without labels takes the lags of the last one before it that has some.
    codes, by_graph = training.period_codes, (len(training.linked), -1 if training.linked else 1)
    if training.linked and codes is not None and not settings["pool_lags"]:
        taken = source_periods(np.bincount(codes, training.labelled))
        maximum = replace(maximum, lags=maximum.lags.reshape(by_graph)[:, taken].ravel())
    n_periods, k = 1 if training.periods is None else len(training.periods), design.n_intercepts
    beta = family.unit(maximum.parameters) * (design.to_user @ maximum.beta)
    intercept, coef = beta[:k] if k else np.zeros(n_periods), beta[k:]
    if training.classes is not None:  # A classifier's attributes have one more axis.
        intercept, coef = intercept[None], coef[None]
    shares = (np.abs(maximum.lags) / likelihood.limits).reshape(by_graph)
    aic, bic = information_criteria(likelihood, maximum)
    results = fitting.results(
        kind,
        theta=maximum.theta,
        coef=coef,
        intercept=intercept.sum(axis=-1) if training.periods is None else intercept,
        lags=maximum.lags.reshape(by_graph).T * np.ones((n_periods, 1)),
        strength=float(1 - np.prod(1 - shares, axis=0).min()),
        sites=maximum.sites,
        added=added,
        folds=_folds(likelihood, fitting.seed),
        n_iter=maximum.n_iter,
        log_likelihood=float(maximum.log_likelihood),
        aic=aic,
        bic=bic,
    )
    if results.uses_labels and likelihood.graphs is not None and likelihood.graphs.groups is None:
        vars(results)["lag_structure"] = likelihood.graphs
    return results


def _folds(likelihood: Likelihood, seed: int) -> Array:
    """Split the units into the groups whose labels are hidden together.

    The split follows the units' leverages, which no recoding of the features changes, and those of
    their neighbours, which tell apart units with the same features.
    """
    X, graphs = likelihood.labels.X, likelihood.graphs
    key = np.ones(len(X))
    if graphs is not None:
        key += len(X) * np.sum((X @ inverse_root(X.T @ X)) ** 2, axis=1)
        for graph in list(graphs.matrices) * 4:
            key = key + (graph @ key + graph.T @ key / np.e) / (
                np.pi * abs(graph).sum(axis=1).max()
            )
    folds = np.empty(len(X), np.int8)
    order = np.argsort(np.round(key / np.abs(key).mean(), 9), kind="stable")
    folds[order] = np.random.default_rng(seed).permutation(len(X)) % N_FOLDS
    return folds


def _too_large(fitting: Fitting, error: FactorTooLarge) -> str:
    """Say what a factor would need, and which parts of the model may be the cause."""
    training, settings, causes = fitting.training, fitting.settings, []
    if training.linked:
        causes.append(
            "on this graph, whose links are too many or join too distant places. Use fewer or "
            f"nearer neighbours, or {settings['alternative']}"
        )
    if GROUPS in training.columns:
        causes.append(
            "for random_effects whose many levels are crossed with each other or scattered over "
            "the map. Merge levels, or leave a column out"
        )
    if settings.get(FIELD):
        causes.append("for this field. Give MaternField a larger resolution")
    joined = ". The size may also be needed ".join(causes)
    return f"The likelihood would need {error} {joined}."


def _separation(fitting: Fitting, kind: type[LikelihoodResults]) -> str:
    """Name the periods or the features whose coefficients have no finite value."""
    training, periods = fitting.training, fitting.training.periods
    if periods is not None and fitting.settings["fit_intercept"]:
        y = pd.Series(training.y).where(training.labelled).groupby(training.period_codes)
        if len(uniform := y.nunique().loc[lambda count: count == 1].index):
            return (
                f"All labels are the same in some periods ({examples(periods[uniform])}), "
                "whose intercepts then have no finite value. Merge those periods with others."
            )
    return kind.separation_warning(training, fitting.settings)
