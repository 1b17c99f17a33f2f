"""From training data to results, by maximum likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._linalg.cholesky.symbolic import FactorTooLarge
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.likelihood.information import information_criteria
from sklearn_spatial._models.likelihood.maximum import fit_likelihood
from sklearn_spatial._models.likelihood.results import LikelihoodResults, likelihood_of
from sklearn_spatial._predict.conditioning import assign_folds
from sklearn_spatial._regression.convergence import not_converged, on_boundary
from sklearn_spatial._regression.design import stand_ins
from sklearn_spatial._rows.table import examples


def fit_by_likelihood(fitting: Fitting, kind: type[LikelihoodResults]) -> LikelihoodResults:
    """Maximise the likelihood of the outcome for which ``kind`` holds the results."""
    training = fitting.training = kind.checked_target(fitting)
    settings, family = fitting.settings, kind.family_of(training, fitting.settings)
    likelihood, design = likelihood_of(training, settings, family)
    try:
        maximum = fit_likelihood(
            likelihood, max_iter=settings["max_iter"], tol=settings["tol"], report=fitting.report
        )
    except FactorTooLarge as error:
        raise ValueError(
            f"The likelihood would need {error} on this graph, whose links are too many or join "
            f"too distant places. Use fewer or nearer neighbours, or {settings['alternative']}."
        ) from None
    problems = [_separation(fitting, kind)] if maximum.separated else []
    problems += [not_converged(settings["max_iter"])] * (not maximum.converged)
    for text in problems + on_boundary(maximum.lags, likelihood.limits):
        fitting.warn(text, ConvergenceWarning)

    # A period without labels takes the lags of the last one before it that has some.
    codes, by_graph = training.period_codes, (len(training.linked), -1 if training.linked else 1)
    if training.linked and codes is not None and not settings["pool_lags"]:
        taken = stand_ins(np.bincount(codes, training.labelled))
        maximum = replace(maximum, lags=maximum.lags.reshape(by_graph)[:, taken].ravel())
    n_periods, k = 1 if training.periods is None else len(training.periods), design.n_intercepts
    beta = family.unit(maximum.parameters) * (design.to_user @ maximum.beta)
    intercept, coef = beta[:k] if k else np.zeros(n_periods), beta[k:]
    if training.classes is not None:  # A classifier's attributes have one more axis.
        intercept, coef = intercept[None], coef[None]
    shares = (np.abs(maximum.lags) / likelihood.limits).reshape(by_graph)
    aic, bic = information_criteria(likelihood, maximum)
    return fitting.results(
        kind,
        theta=maximum.theta,
        coef=coef,
        intercept=intercept.sum(axis=-1) if training.periods is None else intercept,
        lags=maximum.lags.reshape(by_graph).T * np.ones((n_periods, 1)),
        strength=float(1 - np.prod(1 - shares, axis=0).min()),
        sites=maximum.sites,
        folds=assign_folds(training.features, fitting.seed),
        n_iter=maximum.n_iter,
        log_likelihood=float(maximum.log_likelihood),
        aic=aic,
        bic=bic,
    )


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
