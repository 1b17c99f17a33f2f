"""The public methods that predict, and the choice of how their rows are placed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.targets import class_target, known_part
from sklearn_spatial._estimators.base import SpatialEstimator
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._linalg.filter import EXACT_UNITS
from sklearn_spatial._predict.joint import JointBatch, join, training_batch
from sklearn_spatial._predict.other_map import other_map
from sklearn_spatial._predict.plain import Plain
from sklearn_spatial._predict.rowwise import RowwiseBatch, is_rowwise, score_rowwise
from sklearn_spatial._regression.links import LINKS, Link
from sklearn_spatial._types import Array

_ROWS = """\
X : DataFrame or array of shape (n_samples, n_features)
    Training units, held-out units or new places.
W, M, error_W : graph or recipe, optional
    The weights of another map, one for each that the fit had. Every row is then a new
    unit of that map, and no training label counts."""


def label_sources(batch: JointBatch) -> Array:
    """Return each unit's position among the training units, or -1 if its label does not count."""
    return np.where(batch.labelled, batch.origin, -1)


class Predictor(SpatialEstimator):
    """Places rows among the training units.

    A subclass gives ``_together`` and ``_alone``. With ``_far``, they return one kind of array,
    of which a weighted mean makes sense.
    """

    def _together(self, batch: JointBatch) -> Array:
        """Return the result for the rows of a scene."""
        raise NotImplementedError

    def _alone(self, batch: RowwiseBatch) -> Array:
        """Return the result for rows that have only the training units for neighbours."""
        raise NotImplementedError

    def _far(self, features: Array, period: int) -> Array:
        """Return the result of a calibrated model without neighbours."""
        fit, width = self._fit, self._fit.training.own_features.shape[1]

        def make() -> Plain:
            weights = fit.labelled * (1.0 if fit.weights is None else fit.weights)
            n_classes = len(fit.ranks) * is_classifier(self)
            own = self._tame_features[:, :width]
            return Plain(own, fit.training.period_codes, fit.y, weights, n_classes)

        return fit.training.cached("plain", make)(features[:, :width], period)

    def _tamed(self, own: Array) -> Array:
        """Return the own features with which rows are scored alone."""
        return own

    @property
    def _tame_features(self) -> Array:
        """Those of the training units, and their Durbin terms."""
        training = self._fit.training

        def make() -> Array:
            own = self._tamed(training.own_features)
            is_same = np.array_equal(own, training.own_features)
            return training.features if is_same else training.with_lags(own, training.graphs)

        return training.cached("tame", make)

    def _tame(self, batch: RowwiseBatch) -> None:
        """Give rows alone those features, and their neighbours' as Durbin terms."""
        training, width = batch.training, batch.training.own_features.shape[1]
        own, lags = self._tamed(batch.features[:, :width]), batch.features[:, width:]
        if training.lagged and (trained := self._tame_features) is not training.features:
            if batch.units is None:
                lags = batch.links[training.lag_graph].forward @ trained[:, training.lagged]
            else:
                lags = trained[batch.units, width:]
        batch.features = np.hstack([own, lags]) if training.lagged else own

    def _reach(self) -> tuple[float | None, float]:
        """Return the arguments with which `_join` keeps enough of the map."""
        return self._fit.estimate.strength, 1e-3

    def _scores(self, X: Any, **weights: Any) -> Array:
        """Return the result for each row of ``X``, on another map if there are ``weights``."""
        check_is_fitted(self)
        training = self._fit.training
        if weights := {name: given for name, given in weights.items() if given is not None}:
            return self._together(other_map(training, X, self._as_fitted(X), weights))
        if self._scores_alone():
            return self._each(X, self._alone, self._far)
        return self._together(self._join(X, *self._reach()))

    def _score_by(self, metric: Any, X: Any, y: Any, sample_weight: Any) -> float:
        found = self.predict(X)  # type: ignore[attr-defined]
        if self._fit.settings.get("unlabelled") == "keep":
            check_consistent_length(found, y, sample_weight)
            y, known = known_part(y)
            found = found[known]
            sample_weight = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(metric(y, found, sample_weight=sample_weight))

    def _scores_alone(self) -> bool:
        new_rows = self.get_params(deep=False)["new_rows"]
        return bool(self._fit.linked) and is_rowwise(
            self._fit.training, new_rows, self._uses_labels()
        )

    def _each(
        self, X: Any, near: Callable[[RowwiseBatch], Array], far: Callable[[Array, int], Array]
    ) -> Array:
        """Score rows alone, and let new ones fade from ``near`` to ``far`` with distance."""

        def score(batch: RowwiseBatch) -> Array:
            self._tame(batch)
            found = near(batch)
            if batch.units is None and len(rows := np.flatnonzero(batch.trust < 1)):
                plain = far(batch.features[rows], batch.period)
                found[rows] = plain + ((found[rows] - plain).T * batch.trust[rows]).T
            return found

        self._check_rows(X)
        verbose = self.get_params(deep=False).get("verbose", 0)
        return score_rowwise(
            Matcher(self._fit.training), X, score, self._labelled, verbose, threads=True
        )

    @property
    def _labelled(self) -> Array:
        return self._fit.training.cached("labelled", lambda: self._fit.labelled)

    def _check_rows(self, X: Any) -> None:
        check_is_fitted(self)
        if len(getattr(X, "shape", (0, 0))) < 2:
            check_array(X)
        validate_data(self, X, reset=False, skip_check_array=True)

    def _as_fitted(self, X: Any) -> Any:
        """Return ``X`` with the columns of the fit. Another map may name its places otherwise."""
        names = getattr(self, "feature_names_in_", None)
        is_frame = names is not None and isinstance(X, pd.DataFrame)
        if is_frame and set(names[self._fit.training.feature_columns]) <= set(X.columns):  # type: ignore[index]
            X = X.reindex(columns=names)
        self._check_rows(X)
        return X

    def _join(self, X: Any, strength: float | None = None, remainder: float = 1e-3) -> JointBatch:
        """Place the rows of ``X`` among the training units, together.

        Given the lag's ``strength`` as a share of its limit, units too distant to matter to
        those rows may be left out: together they have less than ``remainder`` of the influence.
        """
        self._check_rows(X)
        training, hops = self._fit.training, None
        is_local = self._fit.settings.get("inverse") != "limit"
        if strength is not None and is_local and len(training.order) > EXACT_UNITS:
            # A walk's weight falls by ``strength`` at each link, and few walks lead straight away.
            hops = int(np.ceil(np.log(remainder) / np.log(np.clip(strength, 0.4, 0.999))))
        batch = join(Matcher(training), X, hops=hops)
        batch.labelled &= self._labelled[batch.origin]
        return batch

    def _training_scene(self) -> JointBatch:
        batch = training_batch(self._fit.training)
        batch.features = batch.observed = self._tame_features
        batch.labelled &= self._labelled
        return batch

    def _uses_labels(self) -> bool:
        """Whether predictions are conditional. A fitted model can switch that off, not on."""
        wanted = bool(self.get_params(deep=False)["conditional"])
        if wanted and not self._fit.settings["conditional"]:
            raise ValueError(
                "This model was fitted with conditional=False, so it has not learnt to use the "
                "neighbours' labels. Fit it again with conditional=True."
            )
        return wanted


class SpatialRegressor(RegressorMixin, Predictor):
    """A regressor. Its result is the target."""

    def _uses_labels(self) -> bool:
        return bool(self.get_params(deep=False)["conditional"])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R². With ``unlabelled="keep"``, rows without a target do not count."""
        return self._score_by(r2_score, X, y, sample_weight)

    @documented(rows=_ROWS)
    def predict(self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None) -> Array:
        """Return each row's expected target.

        With ``conditional=True`` the targets of the training neighbours count, and a row's own
        does not. ``new_rows`` says whether the rows of ``X`` are each other's neighbours too.

        Parameters
        ----------
        {rows}

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._scores(X, W=W, M=M, error_W=error_W)


class SpatialClassifier(ClassifierMixin, Predictor):
    """A classifier. Its result is each class's log-probability, in the solver's order."""

    def _log_proba(self, X: Any, **weights: Any) -> Array:
        logs = self._scores(X, **weights)[:, self._fit.ranks]
        return np.ascontiguousarray(special.log_softmax(logs, axis=1))

    def _decision(self, X: Any, **weights: Any) -> Array:
        scores = self._log_proba(X, **weights)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores - scores[:, :1]

    def _rank_classes(self, codes: Array) -> Array:
        """Return the solver's number for each of ``classes_``."""
        return np.arange(len(self.classes_))

    def _read_target(self, y: Any, fit: Fit) -> None:
        self.classes_, codes = class_target(y, fit)
        fit.ranks = self._rank_classes(codes)
        fit.y = np.append(fit.ranks, -1).astype(codes.dtype)[codes]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy. With ``unlabelled="keep"``, rows without a target do not count."""
        return self._score_by(accuracy_score, X, y, sample_weight)

    @documented(rows=_ROWS)
    def predict(self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None) -> Array:
        """Return the likeliest class of each row.

        Parameters
        ----------
        {rows}

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        likeliest = self.predict_proba(X, W=W, M=M, error_W=error_W).argmax(axis=1)
        return self.classes_[likeliest]

    @documented(rows=_ROWS)
    def predict_proba(self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None) -> Array:
        """Return each row's probability of each class.

        With ``conditional=True`` the labels of the training neighbours in the same period
        count, and a row's own never does. ``new_rows`` says whether the rows of ``X`` are each
        other's neighbours too. A period after the last takes the last one's parameters; a row
        alone has no neighbours there, and gets a plain model's probability.

        Parameters
        ----------
        {rows}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return np.exp(self.predict_log_proba(X, W=W, M=M, error_W=error_W))

    @documented(rows=_ROWS)
    def predict_log_proba(
        self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None
    ) -> Array:
        """Return the logarithm of `predict_proba`, without underflow.

        Parameters
        ----------
        {rows}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        check_is_fitted(self)
        return self._log_proba(X, **_given(W=W, M=M, error_W=error_W))

    @documented(rows=_ROWS)
    def decision_function(
        self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None
    ) -> Array:
        """Return the index of the second of two classes, or the log-odds of each of many.

        Parameters
        ----------
        {rows}

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, positive where ``classes_[1]`` is the likelier; its logistic or
            normal distribution function is the probability.
        """
        check_is_fitted(self)
        return self._decision(X, **_given(W=W, M=M, error_W=error_W))


def _given(**weights: Any) -> dict[str, Any]:
    return {name: value for name, value in weights.items() if value is not None}


class LinkedClassifier(SpatialClassifier):
    """A classifier whose probabilities are a function of an index."""

    _link_name = "logit"

    @property
    def _link(self) -> Link:
        return LINKS[self._fit.settings.get("link", self._link_name)]


class BinaryClassifier(LinkedClassifier):
    """A classifier with ``P(y = 1) = F(index)``. Its result is the index."""

    def _rank_classes(self, codes: Array) -> Array:
        if len(self.classes_) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes: "
                "use SpatialMultinomialLGMM or SpatialMultinomialGMM."
            )
        return np.arange(2)

    def _far(self, features: Array, period: int) -> Array:
        logs = super()._far(features, period)
        odds = logs[:, 1] - logs[:, 0]
        if self._link.name == "logit":
            return odds
        return -np.sign(odds) * special.ndtri_exp(logs.min(axis=1))

    def _decision(self, X: Any, **weights: Any) -> Array:
        return self._scores(X, **weights)

    def _log_proba(self, X: Any, **weights: Any) -> Array:
        return self._link.log_cdf(self._scores(X, **weights)[:, None] * [-1, 1])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
