"""Spatial discrete-choice models as scikit-learn estimators."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "SpatialLogitLGMM": "linearized",
    "SpatialProbitLGMM": "linearized",
    "SpatialLogitGMM": "gmm",
    "SpatialProbitGMM": "gmm",
    "SpatialProbitML": "likelihood",
    "SpatialMultinomialLGMM": "multinomial",
    "SpatialMultinomialGMM": "multinomial",
    "SpatialLagRegressor": "lag_regressor",
    "LocalLagRegressor": "local_regressor",
    "LocalLagClassifier": "local_classifier",
    "SpatialStackingClassifier": "stacking",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"sklearn_spatial._estimators.{_HOMES[name]}"), name)
