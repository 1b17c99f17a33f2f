"""The base class of the regressors."""

from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from sklearn_spatial._estimators.base import SpatialEstimator, check_rows, inference_of
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._models.intervals import prediction_interval
from sklearn_spatial._types import Array


class SpatialRegressor(RegressorMixin, SpatialEstimator):
    """The methods of every regressor."""

    _constants = {"outcome": "number"}

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R². With ``unlabelled="keep"``, rows without a target do not count."""
        return self._score_by(r2_score, X, y, sample_weight)

    @documented()
    def predict(self, X: Any, *, W: Any = None, M: Any = None, error_W: Any = None) -> Array:
        """Return each row's expected target.

        With ``conditional=True`` the targets of the training neighbours count, and a row's own
        does not. ``new_rows`` says whether the rows of ``X`` are each other's neighbours too.

        {rows}

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._scores(X, W=W, M=M, error_W=error_W)

    @documented()
    def predict_interval(self, X: Any, alpha: float = 0.05, *, kind: str = "outcome") -> Array:
        """Return an interval around `predict`, for each row's outcome or for its expected value.

        It allows for the error of the estimates, and for what the training targets leave unknown
        of a field and of the neighbours' latent outcomes. Where the truth is a continuous surface,
        a lag without a ``field`` gives intervals for the mean that are too short.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            Training units, held-out units or new places.
        {alpha}
        kind : {"outcome", "mean"}, default="outcome"
            Whether to bound a new outcome, or its expected value given everything but the row's
            own noise. With ``conditional=False`` that is its expected value given the features.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper end.
        """
        if kind not in ("outcome", "mean"):
            raise ValueError(f'kind must be "outcome" or "mean". Got {kind!r}.')
        return prediction_interval(inference_of(self, alpha), check_rows(self, X), alpha, kind)
