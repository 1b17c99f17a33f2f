"""The base class of every estimator: it checks the input, and delegates to the results."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import copy, deepcopy
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sklearn_spatial._compile import shared_thread_pool
from sklearn_spatial._data.panel import check_once_a_period
from sklearn_spatial._data.targets import known_part, plain_values, with_target
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._estimators import selection
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.parameters import RULES, Rule, check_parameters
from sklearn_spatial._inference import report
from sklearn_spatial._inference.average_effects import average_effects, warn_of_effects
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._inference.tables import critical_value
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._predict.progress import progress
from sklearn_spatial._predict.results import Options, Results
from sklearn_spatial._rows.columns import COLUMN_PARAMETERS
from sklearn_spatial._stored.format import Stored
from sklearn_spatial._types import Array
from sklearn_spatial.weights._clone import clone_sharing_weights, without_extras

# The parameters that say how the rows of X become units and features.
_DATA_OPTIONS = ("standardize", "period", "cluster", "formula", "durbin", "fit_intercept")


class SpatialEstimator(Stored, BaseEstimator):
    """A subclass is a constructor, and a ``fit`` that names its model family's fitting function."""

    # Settings that the class fixes. ``outcome`` says how the target is read.
    _constants: ClassVar[dict[str, str]]
    # The checks of the parameters. Those that have one are kept with the results, as settings.
    _rules: ClassVar[dict[str, Rule]] = RULES
    # What turns the columns of X into features, if that is not a formula.
    _encode: ClassVar[Any] = None
    _has_coefficients: ClassVar[bool] = True
    _results: Results

    coef_: Any = selection.Coefficients()
    feature_importances_ = property(selection.feature_importances)

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's ``locals()``, as scikit-learn asks."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def _fit(
        self,
        solve: Callable[[Fitting], Results],
        X: Any,
        y: Any,
        sample_weight: Any = None,
        **weights: Any,
    ) -> Self:
        """Fit with ``solve``, and set all fitted attributes or none."""
        self._forget()
        try:
            check_parameters(self, self._rules, self.get_params(deep=False))
            with (
                progress(type(self).__name__, getattr(self, "verbose", 0)) as show,
                self._threads(),
            ):
                fitting = self._prepare(X, y, sample_weight, weights, show)
                with fitting.training.explaining_memory():
                    results = solve(fitting)
        except BaseException:
            self._forget()
            raise
        # The copies keep the results as they are, whatever is done to the attributes.
        self.__dict__.update({name: copy(value) for name, value in results.attributes().items()})
        self._results = results
        return self

    def _threads(self) -> AbstractContextManager[None]:
        """Return the context for our own solvers. A stack's learners keep BLAS's threads."""
        return shared_thread_pool() if self._has_coefficients else nullcontext()

    def _forget(self) -> None:
        """Remove the attributes of an earlier fit."""
        results = self.__dict__.pop("_results", None)
        for name in (
            "n_features_in_",
            "feature_names_in_",
            *(results.attributes() if results else ()),
        ):
            self.__dict__.pop(name, None)

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any, weights: dict[str, Any], show: Any
    ) -> Fitting:
        """Read and check the input. Weights that are None are the constructor's."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        parameters, settings = self.get_params(deep=False), self._settings()
        training = read_training_data(
            X,
            y,
            {name: parameters[name] if given is None else given for name, given in weights.items()},
            encode=type(self)._encode,
            columns={name: parameters[name] for name in COLUMN_PARAMETERS if name in parameters},
            **{name: parameters[name] for name in _DATA_OPTIONS if name in parameters},
        )
        validate_data(self, X, skip_check_array=True)
        settings["has_feature_names"] = hasattr(self, "feature_names_in_")
        if parameters.get("formula") is not None:
            settings["fit_intercept"] = training.encoder.has_intercept
        check_once_a_period(training)
        state = parameters.get("random_state")
        seed = state.randint(2**31 - 1) if isinstance(state, np.random.RandomState) else state or 0
        fitting = Fitting(training, settings, self._options(), int(seed), show)
        fitting.check_graphs()
        fitting.training = with_target(training, y, sample_weight, settings)
        for text in selection.warnings_of_moved_columns(self, training):
            fitting.warn(text)
        return fitting

    def _settings(self) -> dict[str, Any]:
        parameters = {
            name: value.item() if isinstance(value, np.generic) else _copied(value)
            for name, value in self.get_params(deep=False).items()
            if name in self._rules and name != "random_state"
        }
        return {"name": type(self).__name__} | self._constants | parameters

    def _options(self) -> Options:
        names = [each.name for each in fields(Options) if each.name in vars(self)]
        values = {name: vars(self)[name] for name in names}
        check_parameters(self, self._rules, values)
        return Options(**values)

    def _scores(self, X: Any, **weights: Any) -> Array:
        """Return the rows' scores; on another map, if any of the ``weights`` are given."""
        results = results_of(self)
        if not (weights := {name: given for name, given in weights.items() if given is not None}):
            with self._threads():
                return results.predict(check_rows(self, X))
        # Another map may have other names for its locations.
        names, as_fitted = getattr(self, "feature_names_in_", None), X
        if names is not None and isinstance(X, pd.DataFrame):
            has_features = set(names[results.training.feature_columns]) <= set(X.columns)
            as_fitted = X.reindex(columns=names) if has_features else X
        return results.predict_other_map(X, check_rows(self, as_fitted), weights)

    def _score_by(self, metric: Any, X: Any, y: Any, sample_weight: Any) -> float:
        found = self.predict(X)  # type: ignore[attr-defined]
        if self._results.settings.get("unlabelled") == "keep":
            check_consistent_length(found, y, sample_weight)
            y, known = known_part(y)
            found = found[known]
            sample_weight = None if sample_weight is None else np.asarray(sample_weight)[known]
        if self._results.is_classifier:
            y, found = plain_values(y), plain_values(found)
        return float(metric(y, found, sample_weight=sample_weight))

    @available_if(lambda self: self._has_coefficients)
    @documented()
    def coef_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with standard errors, tests and intervals.

        Parameters
        ----------
        {alpha}

        Returns
        -------
        DataFrame
            Rows ``intercept``, the features, ``rho``, ``rho2`` and ``lambda`` (those that the
            model has); columns ``coef``, ``std_err``, ``z``, ``p_value``, ``ci_low`` and
            ``ci_high``. A multinomial model's are indexed by ``term``, ``class`` and, in a panel,
            ``period``, with ``""`` where a level does not apply; its base class has no rows. What
            varies over the map is given by its mean. What the data cannot give, such as an
            aliased feature's coefficient, has NaN in all but the first column.
        """
        return report.coef_table(inference_of(self, alpha), alpha)

    @available_if(lambda self: self._has_coefficients)
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates.

        Returns
        -------
        DataFrame
            Its rows and columns are the rows of `coef_table`. An estimate without a standard error
            has NaN in both.
        """
        return report.cov_params(inference_of(self))

    @available_if(lambda self: self._has_coefficients)
    @documented()
    def effects(
        self,
        alpha: float = 0.05,
        *,
        discrete: Any = None,
        variables: Any = None,
        method: str = "dydx",
    ) -> pd.DataFrame:
        """Return each variable's average effect on the target, or on the probabilities.

        The direct effect is that of a unit's own variable, the indirect effect that of the same
        change in all other units of its period. A number gets the derivative, through all its
        terms and Durbin columns. In a formula, a boolean, a string or a categorical gets the change
        from its base level. For a Pipeline, use `sklearn_spatial.inspection.effects`.

        Parameters
        ----------
        {alpha}
        discrete : list of names, optional
            Numeric columns, such as those of 0 and 1, to treat as levels.
        variables : list of names, optional
            The variables whose effects are wanted. The others cost nothing.
        method : {"dydx", "eyex", "dyex", "eydx"}, default="dydx"
            As in statsmodels: ``ey`` takes the logarithm of the prediction, and ``ex`` that of the
            variable, so ``"eyex"`` is the mean elasticity. Levels keep their change from the base.

        Returns
        -------
        DataFrame
            A row for each variable or level, and with many classes for each class; columns
            ``direct``, ``indirect`` and ``total``, each also with ``_se``, ``_p_value``,
            ``_ci_low`` and ``_ci_high``. Sample weights weigh the means.
        """
        results = inference_of(self, alpha)
        with self._threads():
            table = average_effects(
                results, alpha, discrete=discrete, chosen=variables, method=method
            )
        warn_of_effects(results, True, discrete)
        return table

    @documented()
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients and effects, with the fit's facts, tests and cautions.

        Parameters
        ----------
        {alpha}

        Returns
        -------
        str
            Text for a terminal, which a notebook shows as tables.
        """
        with self._threads():
            return report.summary(inference_of(self, alpha), alpha)

    def __getstate__(self) -> dict[str, Any]:
        return without_extras(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if results := vars(self).get("_results"):  # Settings added since get their defaults.
            self._results = replace(results, settings=self._settings() | results.settings)

    def __sklearn_is_fitted__(self) -> bool:
        return "_results" in vars(self)

    def __sklearn_clone__(self) -> Self:
        return clone_sharing_weights(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _copied(value: Any) -> Any:
    """Return a parameter that the user cannot change after the fit."""
    return deepcopy(value) if isinstance(value, dict | list) else value


def results_of(model: SpatialEstimator) -> Any:
    """Return a fitted estimator's results, under the options that it has now."""
    check_is_fitted(model)
    return model._results.using(model._options())


def inference_of(model: SpatialEstimator, alpha: float = 0.05) -> Any:
    """Return the results with their covariance computed, after checking the intervals' level."""
    results = results_of(model)
    critical_value(alpha)
    with progress(results.name, results.options.verbose) as show, model._threads():
        show("standard errors")
        results.covariance  # noqa: B018
    return results


def check_rows(model: SpatialEstimator, X: Any) -> Any:
    """Return ``X``, if it has the columns that the model was fitted with."""
    unread = model._results.training.named_columns.get("instruments")
    if unread and isinstance(X, pd.DataFrame):  # Predictions do not need the instruments.
        names = list(getattr(model, "feature_names_in_", []))
        if list(X.columns) == [name for name in names if name in X or name not in unread.names]:
            X = X.reindex(columns=names)
    if len(getattr(X, "shape", (0, 0))) < 2:
        check_array(X)
    validate_data(model, X, reset=False, skip_check_array=True)
    return X
