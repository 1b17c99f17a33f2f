"""Tests of whether a spatial model is needed, of whether a fitted one holds, and of hypotheses."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._data.targets import target_values
from sklearn_spatial._data.training import TrainingData, read_training_data
from sklearn_spatial._estimators.base import inference_of
from sklearn_spatial._inference import hypotheses, report
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._models.likelihood.tobit_results import TobitResults
from sklearn_spatial._models.linear.residual_tests import least_squares_tests
from sklearn_spatial._models.specification import run_tests
from sklearn_spatial._pipeline.columns import columns_read
from sklearn_spatial._regression.design import make_design
from sklearn_spatial._regression.links import LINKS, information
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.inspection._constraints import read_constraints

__all__ = ["dependence_tests", "likelihood_ratio_test", "specification_tests", "wald_test"]


class _NumericColumns:
    """An encoder that keeps the numeric columns, which are enough to tell the rows apart."""

    def __init__(self, rows: Rows, columns: list[int]) -> None:
        kinds = [dtype.kind for dtype in rows.frame(columns).dtypes]
        self._columns = [at for at, kind in zip(columns, kinds, strict=True) if kind in "fiub"]
        self.names = rows.feature_names(self._columns)

    def features(self, rows: Rows) -> Array:
        return np.nan_to_num(rows.features(self._columns, allow_nan=True))


def _regression_tests(
    estimator: Any, X: Any, y: Array, training: TrainingData, graph: Csr
) -> pd.DataFrame:
    y, chain = y.astype(float), Chain.of(estimator)
    model, results = chain.model, chain.results
    if isinstance(results, TobitResults) and np.isin(y, results.bounds).any():
        raise ValueError(
            "The tests of a regression do not hold for a censored target. Fit SpatialTobitML with "
            "the weights and read the likelihood ratio in its summary(), or test a probit of "
            "whether the target is censored."
        )
    residuals = y - np.ravel(estimator.predict(X))
    if np.abs(residuals).max() <= 1e-12 * np.abs(y).max():
        raise ValueError("The estimator fits y exactly, so there are no residuals to test.")
    X = chain.transform(X)  # The tests allow for the columns that the last step saw.
    if results is not None:
        X = results.training.features_of(Rows(X))
    features = np.asarray(X.toarray() if sparse.issparse(X) else X, float)[training.order]
    design = make_design(features, getattr(model, "fit_intercept", True)).matrix
    tests = least_squares_tests(design, y[training.order], residuals[training.order], graph)
    return pd.DataFrame.from_dict(tests, "index", columns=["statistic", "p_value"])


def dependence_tests(estimator: Any, X: Any, y: Any, W: Any) -> pd.DataFrame:
    """Test whether neighbours' residuals in a plain logit, probit or regression are correlated.

    A small p-value says that a spatial model is needed. Only a regression's robust tests say
    whether a lag or correlated errors are the cause.

    Parameters
    ----------
    estimator : binary classifier or linear regressor
        ``LogisticRegression``, ``LinearRegression``,
        a model of this package without weights (``SpatialProbitLGMM()``
        is the plain probit), or a Pipeline that ends in one. If it is not fitted, a clone is
        fitted to ``X`` and ``y``.
    X : DataFrame or array of shape (n_samples, n_features)
        The rows it was fitted on. Columns that ``W`` names as coordinates are left out for an
        estimator that did not see them.
    y : array-like of shape (n_samples,)
        Their targets.
    W : graph or recipe
        The neighbours. Weights are row-standardised.

    Returns
    -------
    DataFrame
        Columns ``statistic`` and ``p_value``; rows ``Pinkse-Slade`` (χ² with one degree of
        freedom), ``Kelejian-Prucha`` (standard normal, two-sided) and ``Pinkse`` (χ²). For a
        regressor, ``Moran's I`` (two-sided) and the Lagrange tests ``LM lag``, ``Robust LM lag``,
        ``LM error``, ``Robust LM error`` and ``LM SARMA``.

    Examples
    --------
    >>> from sklearn_spatial import SpatialProbitLGMM
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> from sklearn_spatial.diagnostics import dependence_tests
    >>> sample = make_spatial_classification(500, rho=0.7, structural=True, random_state=0)
    >>> tests = dependence_tests(SpatialProbitLGMM(), sample.data, sample.target, sample.W)
    >>> bool((tests["p_value"] < 0.01).all())
    True
    """
    training = read_training_data(X, y, {"W": W}, encode=_NumericColumns)
    graph = training.graphs.get("W")
    if graph is None or not graph.nnz:
        raise ValueError("W has no links among these rows, so there is nothing to test.")
    labels = target_values(y, training)

    width = len(training.feature_columns)
    is_located = set(columns_read(W)["aside"]) & set(columns_read(estimator)["aside"])
    is_narrow = not is_located and getattr(estimator, "n_features_in_", width) == width
    if is_narrow and width < np.shape(X)[1]:
        rows = Rows(X)
        X = (rows.features if rows.names is None else rows.frame)(training.feature_columns)
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        estimator = clone(estimator).fit(X, labels)
    results = Chain.of(estimator).results
    if results is not None and results.training.linked:
        warnings.warn(
            f"The tests assume a plain model, but this {results.name} was fitted with "
            "weights, so their p-values do not hold. Pass one that was fitted without weights, or "
            "use specification_tests.",
            stacklevel=2,
        )
    if is_regressor(estimator):
        return _regression_tests(estimator, X, labels, training, graph)
    classes = np.asarray(getattr(estimator, "classes_", []))
    if len(classes) != 2 or not np.isin(labels, classes).all():
        raise ValueError(
            f"The tests need two classes, and y must hold those that the estimator knows, "
            f"{classes.tolist()}."
        )

    link = LINKS["logit"] if results is None else results.link
    p = np.clip(estimator.predict_proba(X)[training.order, 1], 1e-15, 1 - 1e-15)
    outcome = (labels == classes[1])[training.order]
    index = special.logit(p) if link.name == "logit" else special.ndtri(p)
    variance = p * (1 - p)
    symmetric = graph + graph.T

    def standardized_form(residual: Array, variances: Array) -> float:
        """Return ``r' W r`` over its standard deviation for independent residuals."""
        form_variance = variances @ (symmetric.power(2) @ variances) / 2
        return float(residual @ (graph @ residual) / np.sqrt(form_variance))

    ones = np.ones(len(p))
    pinkse_slade = standardized_form((outcome - p) / np.sqrt(variance), ones)
    kelejian_prucha = standardized_form(outcome - p, variance)
    pinkse = standardized_form(
        link.residuals(index, outcome)[0], information(link, index).mean() * ones
    )
    normal = np.array([pinkse_slade, kelejian_prucha, pinkse])
    return pd.DataFrame(
        {"statistic": normal ** np.array([2, 1, 2]), "p_value": 2 * special.ndtr(-np.abs(normal))},
        index=["Pinkse-Slade", "Kelejian-Prucha", "Pinkse"],
    )


def specification_tests(model: Any) -> pd.DataFrame:
    """Test whether a fitted spatial model describes its training data.

    A small p-value speaks against the model. The rows ask:

    - ``residual dependence``: are neighbours' residuals more, or less, alike than the fit implies?
    - ``lagged features``: do the neighbours' features matter beyond the lag?
    - ``lag from features``: do the neighbours' features imply the same lag as the likeness of
      their outcomes? If not, the likelihood's lag is no measure of spillover.

    A row that does not apply is left out. The model is fitted again where a test needs that: a
    linearised one by full GMM, a local one with a constant lag, and a likelihood with one more
    term, on at most 20,000 units.

    Parameters
    ----------
    model : fitted estimator of this package
        Or a Pipeline, or a search, that ends in one.

    Returns
    -------
    DataFrame
        Columns ``statistic``, which is χ², ``df`` and ``p_value``.

    Examples
    --------
    >>> from sklearn_spatial import SpatialOrderedProbitML
    >>> from sklearn_spatial.datasets import make_spatial_ordered
    >>> from sklearn_spatial.diagnostics import specification_tests
    >>> errors = make_spatial_ordered(500, rho=0, lambda_=0.7, random_state=0)
    >>> lag = SpatialOrderedProbitML(W=errors.W).fit(errors.data, errors.target)
    >>> bool(specification_tests(lag).loc["lag from features", "p_value"] < 0.01)
    True
    """
    chain, tests = Chain.of(model), {}
    model, results = chain.model, chain.results
    if results is None:
        raise TypeError(
            f"specification_tests takes a model of this package, not a {type(model).__name__}. "
            "For a plain model, use dependence_tests(model, X, y, W)."
        )
    if isinstance(results, LagResults) and results.training.linked:
        tests = run_tests(results)
    if not tests:
        warnings.warn(
            f"No test applies to this {type(model).__name__}: they are for a lag or correlated "
            "errors. For a model without weights, use dependence_tests(model, X, y, W).",
            stacklevel=2,
        )
    rows = [(test.statistic, test.degrees, test.p_value) for test in tests.values()]
    return pd.DataFrame(rows, list(tests), ["statistic", "df", "p_value"])


def wald_test(model: Any, constraints: Any) -> pd.Series:
    """Test linear constraints on the estimates, with the covariance of ``cov_params()``.

    Where the noise has an estimated scale, as in ``SpatialLogitML``, constraints on coefficients
    that have no constant are tested without that scale, as the z of ``coef_table()`` is.

    Parameters
    ----------
    model : fitted estimator with coefficients
        Or a Pipeline, or a search, that ends in one. Its estimates are those of the last step.
    constraints : str, list of str, or (R, q)
        Linear equations in the rows of ``coef_table()``, such as ``"a = 2 * b, rho = 0"``. A
        variable's bare name tests that all its columns are zero: levels, powers, interactions and
        Durbin terms. A multinomial model's rows read ``age: forest``, and an equation in ``age``
        holds for each class. The text is parsed, and never run as code.

    Returns
    -------
    Series
        ``statistic``, which is χ², ``df`` and ``p_value``.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.diagnostics import wald_test
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> model = SpatialLagRegressor(sample.W).fit(sample.data, sample.target)
    >>> int(wald_test(model, "x0 = 1, rho = 0")["df"])
    2
    """
    chain = Chain.with_coefficients(model)
    results = inference_of(chain.model)
    table = report.coef_table(results, 0.05)
    known = table["std_err"].notna().to_numpy()
    smooth = np.isin([f"s({label})" for label in table.index], getattr(results, "smooth_names", []))
    R, q = read_constraints(constraints, chain.term_names(table.index), known, smooth)
    for text in results.warnings:  # Those of the fit, such as a lag on its boundary.
        if not text.startswith("The linearised estimate"):  # A replaced fit is a good one.
            warnings.warn(f"The p-value may not hold. {text}", stacklevel=2)
    return hypotheses.wald(results, table, R, q).rename_axis(table.columns.name)


def likelihood_ratio_test(small: Any, large: Any) -> pd.Series:
    """Test a model against a larger one that holds it as a special case.

    Both must maximise a likelihood on the same rows, without a penalty, sampling weights or
    clusters. A variance that is tested at zero, such as a field's or a random intercept's, lies on
    the boundary of its range: the p-value then comes from a mixture of χ² distributions.

    Parameters
    ----------
    small, large : fitted estimators
        Likelihood models, or any of this package's without weights; or Pipelines or searches that
        end in one.

    Returns
    -------
    Series
        ``statistic``; ``df``, the number of further parameters; and ``p_value``.

    Examples
    --------
    >>> from sklearn_spatial import SpatialProbitML
    >>> from sklearn_spatial.datasets import make_spatial_classification
    >>> from sklearn_spatial.diagnostics import likelihood_ratio_test
    >>> sample = make_spatial_classification(300, rho=0.6, structural=True, random_state=0)
    >>> fits = [SpatialProbitML(W).fit(sample.data, sample.target) for W in (None, sample.W)]
    >>> bool(likelihood_ratio_test(*fits)["p_value"] < 0.01)
    True
    """
    return hypotheses.likelihood_ratio(
        *(Chain.with_coefficients(m).results for m in (small, large))
    )
