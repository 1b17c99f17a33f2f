"""A Pipeline that keeps the index and the coordinates out of its steps."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import wraps
from typing import Any, Self

import pandas as pd
from sklearn import pipeline
from sklearn.utils.metaestimators import available_if

from sklearn_spatial import inspection
from sklearn_spatial._pipeline.columns import ColumnsRead, columns_read, parameters, union
from sklearn_spatial._pipeline.step import FeatureStep, Plan
from sklearn_spatial._pipeline.table import is_frame, names_of
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._types import Array
from sklearn_spatial.inspection._chain import Chain

__all__ = ["Pipeline", "make_pipeline"]


def _delegated(name: str) -> Any:
    """Return scikit-learn's method of that name, run on the wrapped steps."""

    @wraps(getattr(pipeline.Pipeline, name))
    def method(self: "Pipeline", X: Any, *args: Any, **params: Any) -> Any:
        is_fit = name.startswith("fit")
        if is_fit:
            self._begin_fit()
        plain = self._plain(params, is_fit)
        if is_fit and args and isinstance(args[0], pd.Series) and _may_gain_index(plain, X):
            args = args[0].reset_index(drop=True), *args[1:]
        result = getattr(plain, name)(X, *args, **params)
        if is_fit:
            self._end_fit(plain, X)
        return self if result is plain else result

    method.__module__ = __name__
    return available_if(lambda self: getattr(pipeline.Pipeline(self.steps), name))(method)


def _may_gain_index(plain: pipeline.Pipeline, X: Any) -> bool:
    """Tell whether an array may reach the model as a frame, to keep a position beyond its end."""
    given = [value for _, name, value in parameters(plain.steps[-1]) if name == "coords"]
    keys = {key for value in given for key in names_in(value) or [] if isinstance(key, int)}
    return not isinstance(X, pd.DataFrame) and max(keys, default=-1) >= len(keys)


def _model_has(name: str) -> Callable[["Pipeline"], Any]:
    return lambda self: getattr(self._model, name)


class Pipeline(pipeline.Pipeline):
    """scikit-learn's Pipeline, for a last step that knows where each row is.

    The index of ``X`` is set aside, and so is every column that a later step reads and that is no
    feature: coordinates, geometry, period, cluster, groups, exposure, trials and instruments. The
    other columns go through the steps. The last step gets both parts, with the steps' names for
    the features. Nothing needs ``set_output``, and no step scales the coordinates.

    Parameters
    ----------
    steps : list of (name, estimator)
        Transformers, and then a model, or a search or Pipeline that holds one.
    transform_input : list of str, optional
        With metadata routing, the arguments of ``fit`` that go through the steps too.
    memory : str or joblib.Memory, optional
        Where to cache the fitted transformers.
    verbose : bool, default=False
        Whether to print the time that each step takes.

    Notes
    -----
    A step that needs a set-aside column gets it: ``SpatialLag``, a ``ColumnTransformer`` that names
    it, or a function of your own that looks it up. Positions, as in ``coords=[0, 1]``, are those in
    ``X``. A step must keep the rows and their order.

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sklearn_spatial import SpatialLogitGMM
    >>> from sklearn_spatial.datasets import load_baltimore
    >>> from sklearn_spatial.pipeline import Pipeline
    >>> from sklearn_spatial.weights import KNNWeights
    >>> houses = load_baltimore()
    >>> model = SpatialLogitGMM(W=KNNWeights(8, ["X", "Y"]))
    >>> pipe = Pipeline([("scale", StandardScaler()), ("model", model)])
    >>> list(pipe.fit(houses.data.join(houses.coords), houses.target).coef_table().index)
    ['intercept', 'PRICE', 'AGE', 'LOTSZ', 'rho']
    """

    # In a slice, what the steps that were cut off read.
    _later: ColumnsRead | None = None
    # What fit settled for each step, by its path. Slices share the dictionary.
    _plans: dict[str, Plan] | None = None
    _names_in: list[str] | None = None
    _has_names = False
    # The training rows, for effects. They are not stored.
    _X: Any = None

    fit = _delegated("fit")
    fit_transform = _delegated("fit_transform")
    fit_predict = _delegated("fit_predict")
    transform = _delegated("transform")
    inverse_transform = _delegated("inverse_transform")
    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")
    score_samples = _delegated("score_samples")
    score = _delegated("score")

    @available_if(_model_has("summary"))
    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return the last step's summary, in the units of the transformed features."""
        return self._model.summary(*args, **kwargs)

    @available_if(_model_has("coef_table"))
    def coef_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the last step's estimates with standard errors, tests and intervals."""
        return self._model.coef_table(alpha)

    @available_if(_model_has("cov_params"))
    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the last step's estimates."""
        return self._model.cov_params()

    @available_if(_model_has("predict_interval"))
    def predict_interval(self, X: Any, *args: Any, **kwargs: Any) -> Array:
        """Transform ``X``, and return the last step's interval for each row."""
        chain = Chain.of(self)
        return chain.model.predict_interval(chain.transform(X), *args, **kwargs)

    @available_if(_model_has("effects"))
    def effects(self, X: Any = None, **options: Any) -> pd.DataFrame:
        """Return each variable's direct, indirect and total effect, in the units of ``X``.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features), optional
            The training rows. A pickle does not hold them, so a loaded Pipeline needs them.
        **options
            Those of `sklearn_spatial.inspection.effects`.

        Returns
        -------
        DataFrame
            A row for each variable or level.
        """
        return inspection.effects(self, X, **options)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns of ``transform(X)``, the set-aside ones included."""
        return self._plain({}).get_feature_names_out(input_features)

    @property
    def n_features_in_(self) -> int:
        """The number of columns of ``X`` in ``fit``, the set-aside ones included."""
        return super().n_features_in_ if self._names_in is None else len(self._names_in)

    @property
    def feature_names_in_(self) -> Array:
        """The names of those columns."""
        if self._names_in is None or not self._has_names:
            return super().feature_names_in_
        return pd.Index(self._names_in).to_numpy(dtype=object)

    def __getitem__(self, ind: Any) -> Any:
        part = super().__getitem__(ind)
        if isinstance(ind, slice):
            start, stop, _ = ind.indices(len(self))
            part._later = self._read_by(self.steps[stop:], self._later)
            part._plans = self._plans
            if start == 0:
                part._names_in, part._has_names = self._names_in, self._has_names
        return part

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        if self._later is not None:
            twin._later = self._later
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_X"}

    @property
    def _model(self) -> Any:
        """The estimator at the end of nested Pipelines and searches."""
        model = self
        while isinstance(model, pipeline.Pipeline) or hasattr(model, "refit"):
            is_pipeline = isinstance(model, pipeline.Pipeline)
            model = model[-1] if is_pipeline else getattr(model, "best_estimator_", model.estimator)
        return model

    @staticmethod
    def _read_by(steps: list[Any], later: ColumnsRead | None) -> ColumnsRead:
        return union(columns_read(*steps), later or columns_read())

    def _plain(self, params: dict[str, Any], is_fit: bool = False) -> pipeline.Pipeline:
        """Return scikit-learn's Pipeline of the same steps, each wrapped if it must be."""
        plain = _wrapped(self, self._read_by(list(params.values()), self._later), "")
        steps = [each for _, each in _leaves(plain) if isinstance(each, FeatureStep)]
        for step in steps:
            step.joins = step is steps[-1]
            if not is_fit and (plan := (self._plans or {}).get(step.name)):
                step.plan, step.later = plan, union(plan["later"], columns_read(*params.values()))
        return plain

    def _flat_steps(self) -> list[tuple[str, Any]]:
        """Return the steps as they run, those of nested Pipelines too. `Chain` reads them."""
        return list(_leaves(self._plain({})))

    def _begin_fit(self) -> None:
        self._plans = self._plans if self._later is not None and self._plans is not None else {}
        self._names_in = self._X = None

    def _end_fit(self, plain: pipeline.Pipeline, X: Any) -> None:
        assert self._plans is not None
        steps = [each for _, each in _leaves(plain) if isinstance(each, FeatureStep)]
        self._plans.update({step.name: step.plan for step in steps if step.plan})
        _unwrap(plain, self)
        if steps and len(getattr(X, "shape", ())) == 2:
            self._names_in = names_of(X)
            self._has_names = is_frame(X) and all(isinstance(name, str) for name in X.columns)
        if hasattr(self, "effects"):
            self._X = X.copy() if hasattr(X, "copy") else copy(X)


def _wrapped(outer: pipeline.Pipeline, later: ColumnsRead, path: str) -> pipeline.Pipeline:
    """Return a plain copy of a Pipeline, with a `FeatureStep` before every spatial step."""
    steps: list[tuple[str, Any]] = []
    for name, step in reversed(outer.steps):
        inner = step
        is_model = not hasattr(step, "transform")
        if type(step) is pipeline.Pipeline or (type(step) is Pipeline and not is_model):
            inner = _wrapped(step, later, f"{path}{name}__")
        elif later["is_spatial"] and not is_model:
            inner = FeatureStep(step, path + name, later)
        steps.insert(0, (name, inner))
        later = union(columns_read(step), later)
    plain = pipeline.Pipeline(steps)
    vars(plain).update(vars(outer), steps=steps)
    return plain


def _leaves(plain: pipeline.Pipeline) -> Iterator[tuple[str, Any]]:
    for name, step in plain.steps:
        yield from _leaves(step) if type(step) is pipeline.Pipeline else [(name, step)]


def _unwrap(plain: pipeline.Pipeline, outer: pipeline.Pipeline) -> None:
    """Put the fitted steps back. With ``memory`` they are not the objects that were given."""
    steps = []
    for (name, fitted), (_, step) in zip(plain.steps, outer.steps, strict=True):
        if type(fitted) is pipeline.Pipeline:
            _unwrap(fitted, step)
            fitted = step
        steps.append((name, fitted.step if isinstance(fitted, FeatureStep) else fitted))
    outer.steps = steps


def make_pipeline(
    *steps: Any, memory: Any = None, transform_input: Any = None, verbose: bool = False
) -> Pipeline:
    """Return a `Pipeline` whose steps are named after their classes, in lower case.

    Parameters
    ----------
    *steps : estimators
        Transformers, and then a model.
    memory, transform_input, verbose
        As in `Pipeline`.

    Returns
    -------
    Pipeline

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sklearn_spatial import SpatialLogitGMM
    >>> from sklearn_spatial.pipeline import make_pipeline
    >>> list(make_pipeline(StandardScaler(), SpatialLogitGMM()).named_steps)
    ['standardscaler', 'spatiallogitgmm']
    """
    named = pipeline.make_pipeline(*steps).steps
    return Pipeline(named, transform_input=transform_input, memory=memory, verbose=verbose)
