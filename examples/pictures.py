"""Draw the Lucas County sales: held-out probabilities, the search for a radius, and its graph.

Usage: python examples/pictures.py [folder]
"""

import argparse
from pathlib import Path

from matplotlib import pyplot
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialLogitLGMM
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.plot import GraphDisplay, MapDisplay, SearchDisplay
from sklearn_spatial.weights import RadiusWeights


def main(folder: Path) -> None:
    houses = load_lucas_county()
    X, y = houses.data, houses.target
    model = SpatialLogitLGMM(W=RadiusWeights(radius=100, coords=houses.coords))
    pipe = Pipeline([("scale", StandardScaler()), ("model", model)]).set_output(transform="pandas")
    folds = KFold(3, shuffle=True, random_state=0)
    radii = {"model__W__radius": [50, 100, 200, 400]}
    search = GridSearchCV(pipe, radii, scoring="neg_log_loss", cv=folds).fit(X, y)
    best = search.best_estimator_
    held_out = cross_val_predict(best, X, y, cv=folds, method="predict_proba")[:, 1]
    plain = make_pipeline(StandardScaler(), LogisticRegression())
    plain_loss = -cross_val_score(plain, X, y, scoring="neg_log_loss", cv=folds).mean()

    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(10, 3.9), width_ratios=[1.75, 1], layout="constrained"
    )
    kilometres = (houses.coords - houses.coords.min()) / 1000
    MapDisplay.from_predictions(
        kilometres, held_out, kind="probability", label="Held-out probability", ax=left, cells=110
    )
    left.set(title=f"Attached garages in Lucas County, {len(y):,} sales", xlabel="km", ylabel="km")
    SearchDisplay.from_search(search, ax=right, label="SpatialLogitLGMM")
    right.axhline(plain_loss, color="grey", linestyle="--", label="LogisticRegression")
    right.set(title="How far do neighbours reach?", xlabel="Radius (m)")
    right.legend(frameon=False, loc="upper right", bbox_to_anchor=(1, 0.9))

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "lucas.png", dpi=110)
    GraphDisplay.from_weights(best["model"].W).figure_.savefig(folder / "lucas_graph.png")
    print(f"Wrote lucas.png and lucas_graph.png to {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="for the pictures")
    main(parser.parse_args().folder)
