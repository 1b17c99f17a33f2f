"""Spatial discrete-choice models as scikit-learn estimators."""

from sklearn_spatial._estimators.counts import (
    SpatialBinomialML,
    SpatialNegativeBinomialML,
    SpatialPoissonML,
)
from sklearn_spatial._estimators.gmm import SpatialLogitGMM, SpatialProbitGMM
from sklearn_spatial._estimators.likelihood_binary import SpatialLogitML, SpatialProbitML
from sklearn_spatial._estimators.likelihood_ordered import SpatialOrderedProbitML
from sklearn_spatial._estimators.likelihood_tobit import SpatialTobitML
from sklearn_spatial._estimators.linear import SpatialLagRegressor
from sklearn_spatial._estimators.linearized import SpatialLogitLGMM, SpatialProbitLGMM
from sklearn_spatial._estimators.local import LocalLagClassifier, LocalLagRegressor
from sklearn_spatial._estimators.multinomial import SpatialMultinomialGMM, SpatialMultinomialLGMM
from sklearn_spatial._estimators.stacking import SpatialStackingClassifier

__version__ = "0.3.0"

__all__ = [
    "SpatialLogitLGMM",
    "SpatialProbitLGMM",
    "SpatialLogitGMM",
    "SpatialProbitGMM",
    "SpatialProbitML",
    "SpatialLogitML",
    "SpatialOrderedProbitML",
    "SpatialTobitML",
    "SpatialBinomialML",
    "SpatialPoissonML",
    "SpatialNegativeBinomialML",
    "SpatialMultinomialLGMM",
    "SpatialMultinomialGMM",
    "SpatialLagRegressor",
    "LocalLagRegressor",
    "LocalLagClassifier",
    "SpatialStackingClassifier",
]
