"""The base class of the regressors."""

from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from sklearn_spatial._estimators.base import SpatialEstimator
from sklearn_spatial._estimators.docstrings import documented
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
