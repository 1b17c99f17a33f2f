"""The names of a coefficient table's rows."""

import pandas as pd

from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._inference.tables import feature_labels

# Each weights parameter, in the filter's order, and the name of its lag.
LAG_NAMES = {"W": "rho", "M": "rho2", "error_W": "lambda"}


def flat_labels(fit: Fit, has_intercept: bool) -> list[str]:
    """Return the intercepts, features and lags; what is a period's own reads ``rho[2001]``."""
    periods = fit.training.periods
    times = [""] if periods is None else [f"[{t}]" for t in pd.Index(periods).astype(str)]
    lag_times = [""] if fit.settings.get("pool_lags", True) else times
    labels = [f"intercept{t}" for t in times] * has_intercept
    labels += feature_labels(fit.training.feature_names)
    return labels + [LAG_NAMES[name] + t for name in fit.linked for t in lag_times]
