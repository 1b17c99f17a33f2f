"""scikit-learn's checks. Their targets are fractions, which these classes refuse."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_spatial import SpatialBinomialML, SpatialNegativeBinomialML, SpatialPoissonML
from sklearn_spatial.weights import KNNWeights


class Rounding:
    def counts(self, y):
        values = np.asarray(y)
        if y is None or values.dtype.kind == "c" or not values.size:
            return y
        if not np.isfinite(values := values.astype(float)).all():
            return y
        if isinstance(self, SpatialBinomialML):
            return 1 * (values > values.mean())
        return np.abs(values).round()

    def fit(self, X, y):
        return super().fit(X, self.counts(y))

    def score(self, X, y):
        return super().score(X, self.counts(y))


class Poisson(Rounding, SpatialPoissonML):
    pass


class NegativeBinomial(Rounding, SpatialNegativeBinomialML):
    pass


class Binomial(Rounding, SpatialBinomialML):
    pass


@parametrize_with_checks([Poisson(KNNWeights(3, [0, 1])), NegativeBinomial(), Binomial()])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learn_checks(estimator, check):
    check(estimator)
