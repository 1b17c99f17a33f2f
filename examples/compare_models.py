"""Compare the spatial classifiers with a logit and a forest, on two sets of house sales.

Random folds ask how well a model fills gaps among known places, and block folds how well it
does in a new region. To be quick, this takes 2,000 of the Lucas County sales and three folds.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialLogitLGMM, SpatialStackingClassifier
from sklearn_spatial.datasets import load_baltimore, load_lucas_county
from sklearn_spatial.model_selection import SpatialBlockKFold
from sklearn_spatial.weights import KNNWeights


def compare(features: pd.DataFrame, coords: pd.DataFrame, y: pd.Series) -> pd.DataFrame:
    """Return each model's held-out log loss under both kinds of folds."""
    X, place = features.join(coords), list(coords.columns)
    W = KNNWeights(coords=place)  # Columns that a recipe names are not features.
    scaled_features = make_column_transformer((StandardScaler(), list(features.columns)))
    models = {
        "plain logit": make_pipeline(scaled_features, LogisticRegression()),
        "forest with coordinates": RandomForestClassifier(min_samples_leaf=5, random_state=0),
        "SpatialLogitLGMM": SpatialLogitLGMM(W=W),
        "SpatialStackingClassifier": SpatialStackingClassifier(W=W),
    }
    schemes = {
        "random folds": KFold(3, shuffle=True, random_state=0),
        "block folds": SpatialBlockKFold(3, coords=place),
    }
    losses = pd.DataFrame(np.nan, index=list(models), columns=list(schemes))
    for name, model in models.items():
        for scheme, folds in schemes.items():
            probabilities = cross_val_predict(model, X, y, cv=folds, method="predict_proba")
            losses.loc[name, scheme] = log_loss(y, probabilities)
    return losses


def main() -> None:
    baltimore, lucas = load_baltimore(), load_lucas_county()
    tasks = {
        "Baltimore: county or city": (baltimore, baltimore.data),
        "Lucas County: attached garage": (lucas, lucas.data.sample(2_000, random_state=0)),
    }
    for title, (houses, features) in tasks.items():
        print(f"{title}, {len(features):,} sales; held-out log loss, lower is better", flush=True)
        with warnings.catch_warnings():
            # These lags are strong: the linearised estimator says, in each fold, that it fell back.
            warnings.filterwarnings("ignore", "The linearised")
            losses = compare(features, houses.coords, houses.target[features.index])
        print(losses.round(3), end="\n\n", flush=True)

    model = SpatialStackingClassifier(W=KNNWeights(coords=baltimore.coords))
    print(model.fit(baltimore.data, baltimore.target).summary())


if __name__ == "__main__":
    main()
