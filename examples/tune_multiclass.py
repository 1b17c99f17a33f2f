"""Predict the kind of garage of Lucas County's houses, tuning the number of neighbours."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialMultinomialLGMM
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.pipeline import Pipeline
from sklearn_spatial.weights import KNNWeights


def main() -> None:
    houses = load_lucas_county()
    X, y = houses.data, houses.frame["garage"]
    folds = StratifiedKFold(3, shuffle=True, random_state=0)

    model = SpatialMultinomialLGMM(W=KNNWeights(coords=houses.coords))
    pipe = Pipeline([("scale", StandardScaler()), ("model", model)])
    search = GridSearchCV(
        pipe, {"model__W__k": [4, 8, 16]}, scoring="neg_log_loss", cv=folds, verbose=2
    ).fit(X, y)

    plain = Pipeline([("scale", StandardScaler()), ("model", LogisticRegression(C=np.inf))])
    scores = {
        "no neighbours": cross_val_score(plain, X, y, scoring="neg_log_loss", cv=folds).mean()
    }
    results = search.cv_results_
    for k, score in zip(results["param_model__W__k"], results["mean_test_score"], strict=True):
        scores[f"{k} neighbours"] = score
    print("\nHeld-out log loss")
    for name, score in scores.items():
        print(f"{name:>14}  {-score:.4f}")

    best = search.best_estimator_
    print(f"\nThe best model has a lag of {best[-1].rho_:.2f}. Its effects of age, by class:")
    print(best.effects(variables=["age"]).iloc[:, :6].round(4))


if __name__ == "__main__":
    main()
