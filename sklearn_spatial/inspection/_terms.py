"""Each row's share of a model's field, splines and random intercepts."""

from typing import Any

import pandas as pd

from sklearn_spatial._estimators.base import check_rows, inference_of
from sklearn_spatial._models.likelihood.results import LikelihoodResults
from sklearn_spatial._models.likelihood.term_reports import term_values
from sklearn_spatial._rows.table import Rows
from sklearn_spatial.inspection._chain import Chain


def results_and_rows(estimator: Any, X: Any) -> tuple[LikelihoodResults[Any], Any]:
    """Return the results of a model that has added terms, and ``X`` as it reaches the model."""
    chain = Chain.of(estimator)
    if not (isinstance(chain.results, LikelihoodResults) and chain.results.added.n_parameters):
        raise ValueError(
            f"This {type(chain.model).__name__} has no field, random intercepts or smooth terms. "
            "Fit a likelihood class, such as SpatialLogitML, with field=, random_effects= or "
            "smooth=."
        )
    return inference_of(chain.model), check_rows(chain.model, chain.transform(X))


def terms(estimator: Any, X: Any) -> pd.DataFrame:
    """Return each row's share of the field, of each spline and of each random intercept.

    The values are posterior means given all the training labels, on the scale of the
    coefficients. With ``Xβ`` they add up to a row's own part of the latent outcome, before any lag
    spreads it. So a spline's column leaves out the variable's linear term. The errors include
    those of the coefficients. A level never seen, or a place far from the data, has zero, with
    the term's whole standard deviation for its error.

    Parameters
    ----------
    estimator : estimator
        A fitted model with ``field``, ``random_effects`` or ``smooth``, or a Pipeline or search
        that ends in one.
    X : DataFrame or array of shape (n_samples, n_features)
        Training units, held-out units or new places.

    Returns
    -------
    DataFrame
        A row for each of ``X``. Columns ``field``, ``s(depth)`` for a smooth variable ``depth``,
        and ``village`` for a column of ``random_effects``; each is followed by one with ``_se``.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitML
    >>> from sklearn_spatial.datasets import load_lucas_county
    >>> from sklearn_spatial.fields import MaternField
    >>> from sklearn_spatial.inspection import terms
    >>> sales = load_lucas_county().frame.iloc[::50]
    >>> X, y = sales[["x", "y", "age"]], sales["garage"] == "attached"
    >>> model = SpatialLogitML(field=MaternField(["x", "y"]), smooth=True).fit(X, y)
    >>> list(terms(model, X))
    ['field', 'field_se', 's(age)', 's(age)_se']
    """
    columns, names = [], []
    for name, values, errors in term_values(*results_and_rows(estimator, X)):
        columns += [values, errors]
        names += [name, f"{name}_se"]
    return pd.DataFrame(dict(enumerate(columns)), Rows(X).index).set_axis(names, axis=1)
