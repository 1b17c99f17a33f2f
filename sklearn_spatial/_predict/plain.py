"""The model without neighbours that predicts rows far from the training units."""

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_spatial._regression.links import LINKS
from sklearn_spatial._regression.plain import fit_plain
from sklearn_spatial._types import Array

# More rows would add time and no accuracy.
_ENOUGH = 200_000
# Periods' dummies are this large, so that the penalty hardly touches their intercepts.
_DUMMY = 10.0


class PlainModel:
    """Least squares, or for ``n_classes`` a logit with a unit ridge on standardised features."""

    def __init__(
        self, features: Array, codes: Array | None, y: Array, weights: Array, n_classes: int = 0
    ) -> None:
        rows = np.flatnonzero(weights > 0)
        step, y = 1 + len(rows) // _ENOUGH, y[rows]
        # A rare class keeps all its rows.
        whole = np.bincount(y)[y] < 100 * step if n_classes else np.zeros(len(rows), dtype=bool)
        kept = whole | (np.arange(len(rows)) % step == 0)
        rows, y = rows[kept], y[kept]
        weights = weights[rows] * np.where(whole[kept], 1, step)
        # NumPy is several times quicker on a few long columns if each is contiguous.
        features, self._n_classes = np.asfortranarray(features[rows]), n_classes
        self._centre, scale = features.mean(axis=0), features.std(axis=0)
        self._scale = np.where(scale > 1e-12 * np.abs(self._centre), scale, np.inf)
        self._n_periods = 1 if codes is None else int(codes[-1]) + 1
        X = self._design(features, 0 if codes is None else codes[rows])
        weights, self._classes = weights / weights.mean(), np.unique(y) if n_classes else None
        if n_classes == 2:
            X = np.vstack([np.ones(len(X)), X.T]).T
            ridge = np.diag(np.arange(X.shape[1]) > 0) * 1.0
            beta = fit_plain(X, y, LINKS["logit"], weights=weights, ridge=ridge).beta
            self._intercept, self._coef = beta[:1], beta[None, 1:]
            return
        solver = "newton-cholesky" if X.shape[1] * n_classes <= 600 else "lbfgs"
        logit = LogisticRegression(solver=solver, tol=1e-7, max_iter=1_000)
        model = (logit if n_classes else LinearRegression()).fit(X, y, sample_weight=weights)
        self._intercept, self._coef = model.intercept_, model.coef_

    def _design(self, features: Array, periods: Array | int) -> Array:
        dummies = _DUMMY * (np.eye(self._n_periods) - 1 / self._n_periods)[periods]
        dummies = np.broadcast_to(dummies, (len(features), self._n_periods))
        return np.vstack([((features - self._centre) / self._scale).T, dummies.T]).T

    def __call__(self, features: Array, period: int) -> Array:
        """Return the expected target, or each class's log-probability."""
        index = self._design(features, period) @ self._coef.T + self._intercept
        if not self._n_classes:
            return index
        # A class that has no weight is all but impossible.
        scores = np.full((len(index), self._n_classes), -700.0)
        scores[:, self._classes] = index * [0, 1] if index.shape[1] == 1 else index
        return scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
