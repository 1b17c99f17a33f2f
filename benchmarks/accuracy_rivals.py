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

    It takes at most 20 iterations, and Vecchia's approximation above 1,000 rows. With many
    classes, the parameters are estimated on 1,500 rows; predictions use all the labels.
    """

    def _process(self, points: Array) -> Any:
        import gpboost

        vecchia = {"gp_approx": "vecchia", "num_neighbors": 10}
        return gpboost.GPModel(
            gp_coords=points,
            cov_function="exponential",
            likelihood="bernoulli_probit",
            matrix_inversion_method="cholesky",
            **(vecchia if len(points) > 1_000 else {}),
        )

    def fit(self, X: Any, y: Array) -> Self:
        table = np.asarray(X)
        self.classes_, self._y, self._points = np.unique(y), y, table[:, -2:]
        self._scaler = StandardScaler().fit(table[:, :-2])
        self._design = self._with_constant(table)
        return self

    def _with_constant(self, table: Array) -> Array:
        return np.column_stack([np.ones(len(table)), self._scaler.transform(table[:, :-2])])

    def _chance(self, y: Array, table: Array, sample: Array, iterations: int = 20) -> Array:
        from gpboost.basic import GPBoostError

        try:
            return self._fit_and_predict(y, table, sample, iterations)
        except GPBoostError:  # Where the map separates the classes, the variance overflows.
            if iterations == 1:
                raise
            return self._chance(y, table, sample, iterations // 2)

    def _fit_and_predict(self, y: Array, table: Array, sample: Array, iterations: int) -> Array:
        if y[sample].sum() < 5:
            return np.full(len(table), y.mean())
        fitted = self._process(self._points[sample])
        fitted.fit(y=y[sample], X=self._design[sample], params={"maxit": iterations})
        wanted = {"gp_coords_pred": table[:, -2:], "predict_response": True}
        if len(sample) == len(y):
            return fitted.predict(X_pred=self._with_constant(table), **wanted)["mu"]
        slopes = np.ravel(fitted.get_coef())
        return self._process(self._points).predict(
            y=y,
            cov_pars=np.ravel(fitted.get_cov_pars()),
            offset=self._design @ slopes,
            offset_pred=self._with_constant(table) @ slopes,
            **wanted,
        )["mu"]

    def predict_proba(self, X: Any) -> Array:
        table, rows = np.asarray(X), np.arange(len(self._y))
        if len(self.classes_) == 2:
            chance = self._chance(1.0 * (self._y == self.classes_[1]), table, rows)
            return np.column_stack([1 - chance, chance])
        sample = np.random.default_rng(0).permutation(rows)[:1_500]
        chances = np.column_stack(
            [self._chance(1.0 * (self._y == label), table, sample) for label in self.classes_]
        )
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
