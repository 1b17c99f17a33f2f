"""The models of other packages that ``accuracy.py`` compares with.

Each takes a table whose last two columns are the coordinates.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

Array = NDArray[Any]

NEIGHBOURS = 8


class Logit:
    """Logistic regression on the standardised features, with scikit-learn's default ridge."""

    def _columns(self, table: Array, training: bool) -> Array:
        return table[:, :-2]

    def fit(self, X: Any, y: Array) -> Self:
        self.classes_ = np.unique(y)
        self._model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        self._model.fit(self._columns(np.asarray(X), training=True), y)
        return self

    def predict_proba(self, X: Any) -> Array:
        return self._model.predict_proba(self._columns(np.asarray(X), training=False))


class NeighbourLogit(Logit):
    """The same, with each class's share among the nearest other training rows."""

    def _columns(self, table: Array, training: bool) -> Array:
        near = self._tree.query(table[:, -2:], NEIGHBOURS + training)[1]
        if training:
            # At a shared address, a row need not come first in its own list.
            own_last = np.argsort(near == np.arange(len(near))[:, None], axis=1, kind="stable")
            near = np.take_along_axis(near, own_last, axis=1)[:, :-1]
        return np.hstack([table[:, :-2], self._labels[near].mean(axis=1)])

    def fit(self, X: Any, y: Array) -> Self:
        self._tree, self._labels = KDTree(np.asarray(X)[:, -2:]), y[:, None] == np.unique(y)
        return super().fit(X, y)


class GaussianProcess:
    """GPBoost's probit with linear terms and a Gaussian process, one class against the rest.

    It uses Vecchia's approximation above 1,000 rows. Two guards only help it: the process's
    variance runs away where the map separates the classes, so it gets at most 20 iterations; and
    among many classes, one that is rare or whose variance has run away gets a plain logit.
    """

    def fit(self, X: Any, y: Array) -> Self:
        self.classes_, self._X, self._y = np.unique(y), np.asarray(X), y
        self._scaler = StandardScaler().fit(self._X[:, :-2])
        return self

    def _design(self, table: Array) -> Array:
        return np.column_stack([np.ones(len(table)), self._scaler.transform(table[:, :-2])])

    def _chance(self, y: Array, table: Array, iterations: int = 20) -> Array:
        import gpboost

        plain = Logit().fit(self._X, y).predict_proba(table)[:, 1]
        if y.mean() < 0.02:
            return plain
        vecchia = {"gp_approx": "vecchia", "num_neighbors": 10}
        process = gpboost.GPModel(
            gp_coords=self._X[:, -2:],
            cov_function="exponential",
            likelihood="bernoulli_probit",
            matrix_inversion_method="cholesky",
            **(vecchia if len(y) > 1_000 else {}),
        )
        try:
            process.fit(y=y, X=self._design(self._X), params={"maxit": iterations})
            if len(self.classes_) > 2 and np.ravel(process.get_cov_pars())[0] > 50:
                return plain
            wanted = {"X_pred": self._design(table), "gp_coords_pred": table[:, -2:]}
            return process.predict(predict_response=True, **wanted)["mu"]
        except gpboost.basic.GPBoostError:  # The variance has overflowed.
            if iterations == 1:
                raise
            return self._chance(y, table, iterations // 2)

    def predict_proba(self, X: Any) -> Array:
        labels = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        chances = np.column_stack(
            [self._chance(1.0 * (self._y == c), np.asarray(X)) for c in labels]
        )
        if len(labels) == 1:
            return np.hstack([1 - chances, chances])
        return chances / chances.sum(axis=1, keepdims=True)


def rivals(n: int) -> dict[str, Any]:
    """Return the rivals for ``n`` rows. With its defaults, boosting overfits a small set."""
    rounds, leaves = (100, 6) if n < 1_000 else (150, 15)
    return {
        "logit": Logit(),
        "logit+neighbours": NeighbourLogit(),
        "boosting": HistGradientBoostingClassifier(
            learning_rate=0.05,
            max_iter=rounds,
            max_leaf_nodes=leaves,
            l2_regularization=1.0,
            early_stopping=False,
            random_state=0,
        ),
        "forest": RandomForestClassifier(200, min_samples_leaf=5, random_state=0),
        "GPBoost": GaussianProcess(),
    }
