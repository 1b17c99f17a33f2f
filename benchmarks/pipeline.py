"""What our Pipeline costs beside scikit-learn's, on the README's search."""

import time
import warnings

import numpy as np
from sklearn import pipeline
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialLogitLGMM
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.pipeline import Pipeline
from sklearn_spatial.weights import RadiusWeights

ROUNDS = 5


def main() -> None:
    houses = load_lucas_county()
    X, y = houses.data.join(houses.coords), houses.target

    def search(is_ours: bool) -> tuple[float, np.ndarray]:
        """Return the CPU seconds and the scores. Each search builds its graphs anew."""
        model = "model", SpatialLogitLGMM(W=RadiusWeights(100, ["x", "y"]))
        pipe = Pipeline([("scale", StandardScaler()), model])
        if not is_ours:
            scale = make_column_transformer(
                (StandardScaler(), list(houses.data)),
                remainder="passthrough",
                verbose_feature_names_out=False,
            )
            pipe = pipeline.Pipeline([("scale", scale), model]).set_output(transform="pandas")
        folds, start = KFold(5, shuffle=True, random_state=0), time.process_time()
        grid = GridSearchCV(
            pipe, {"model__W__radius": [100, 200]}, scoring="neg_log_loss", cv=folds
        )
        scores = grid.fit(X, y).cv_results_["mean_test_score"]
        return time.process_time() - start, scores

    warnings.simplefilter("ignore")
    gap = np.abs(search(True)[1] - search(False)[1]).max()
    ours, theirs = np.median([[search(True)[0], search(False)[0]] for _ in range(ROUNDS)], axis=0)
    print(f"Median CPU seconds of {ROUNDS} searches: ours {ours:.2f}, scikit-learn's {theirs:.2f}")
    print(f"Ratio {ours / theirs:.3f}; the scores differ by at most {gap:.1e}.")


if __name__ == "__main__":
    main()
