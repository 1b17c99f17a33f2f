"""
A first search
==============

Does a house have an attached garage? We choose the neighbours' radius for a spatial logit on 25,357
sales, and compare it with a plain logit. The first run also compiles a few loops.
"""

from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialLogitLGMM
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.pipeline import Pipeline, make_pipeline
from sklearn_spatial.weights import RadiusWeights

RADII = [50, 100, 200, 400]


def main() -> None:
    houses = load_lucas_county()
    X, y = houses.data.join(houses.coords), houses.target
    model = SpatialLogitLGMM(W=RadiusWeights(radius=200, coords=["x", "y"]))
    pipe = Pipeline([("scale", StandardScaler()), ("model", model)])  # x and y are not scaled.
    scoring = {"scoring": "neg_log_loss", "cv": KFold(5, shuffle=True, random_state=0)}
    search = GridSearchCV(pipe, {"model__W__radius": RADII}, verbose=3, **scoring).fit(X, y)

    plain = make_pipeline(StandardScaler(), LogisticRegression())
    baseline = cross_val_score(plain, houses.data, y, **scoring)
    print("\nHeld-out log loss (lower is better)")
    print(f"  LogisticRegression       {-baseline.mean():.4f}")
    for radius, score in zip(RADII, search.cv_results_["mean_test_score"], strict=True):
        print(f"  SpatialLogitLGMM, {radius:>3} m  {-score:.4f}")
    print(f"\nBest radius: {search.best_params_['model__W__radius']} m\n")
    print(search.best_estimator_.summary())


if __name__ == "__main__":
    main()
