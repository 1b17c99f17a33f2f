"""Draw the guide's pictures beside this script: ``python docs/figures/draw.py``."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from sklearn.model_selection import KFold

from sklearn_spatial import SpatialLogitML
from sklearn_spatial.fields import MaternField
from sklearn_spatial.model_selection import SpatialBlockKFold
from sklearn_spatial.weights import DelaunayWeights, KNNWeights, RadiusWeights

BLUE, ORANGE, GREY = "#2166ac", "#e08214", "#cccccc"


def panels(*titles: str, height: float = 3.1) -> tuple[Figure, np.ndarray]:
    figure, axes = pyplot.subplots(1, len(titles), figsize=(9, height), layout="constrained")
    for ax, title in zip(axes, titles, strict=True):
        ax.set(xticks=[], yticks=[], aspect="equal")
        ax.set_title(title, fontsize=11)
    return figure, axes


def lattice(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of a square lattice, and their row-standardised rook weights."""
    cells = np.indices((side, side)).reshape(2, -1).T
    adjacent = cdist(cells, cells) == 1
    return cells, adjacent / adjacent.sum(axis=1, keepdims=True)


def lag(rng: np.random.Generator) -> Figure:
    lags = 0, 0.6, 0.9
    figure, axes = panels(*(f"ρ = {rho}" for rho in lags))
    _, W = lattice(40)
    own = rng.normal(size=len(W))
    for ax, rho in zip(axes, lags, strict=True):
        latent = np.linalg.solve(np.eye(len(W)) - rho * W, own - own.mean())
        ax.imshow(latent.reshape(40, 40) > 0, cmap="Blues", vmax=1.25)
    return figure


def neighbours(rng: np.random.Generator) -> Figure:
    points = np.vstack([rng.normal(0.3, 0.09, (25, 2)), rng.uniform(size=(30, 2))])
    recipes = {
        "KNNWeights(3)": KNNWeights(3, points),
        "RadiusWeights(0.15)": RadiusWeights(0.15, points),
        "DelaunayWeights()": DelaunayWeights(points),
    }
    figure, axes = panels(*recipes)
    for ax, recipe in zip(axes, recipes.values(), strict=True):
        linked = recipe.build().sparse.toarray() > 0
        ax.add_collection(LineCollection(points[np.argwhere(linked)], color="#999999", lw=0.7))
        ax.scatter(*points.T, s=18, c=np.where(linked.any(axis=1), BLUE, ORANGE), zorder=2)
    return figure


def spillover(rng: np.random.Generator) -> Figure:
    _, W = lattice(9)
    identity = np.eye(len(W))
    responses = {
        "A lag (ρ = 0.7)": np.linalg.inv(identity - 0.7 * W),
        "Lagged features": identity + 0.7 * W,
        "Correlated errors, or a field": identity,
    }
    figure, axes = panels(*responses, height=2.9)
    for ax, response in zip(axes, responses.values(), strict=True):
        image = ax.imshow(response[:, 40].reshape(9, 9), cmap="Blues", norm=LogNorm(1e-3, 1.2))
    figure.colorbar(image, ax=axes, label="change in the latent outcome", shrink=0.85)
    return figure


def prediction(rng: np.random.Generator) -> Figure:
    points = rng.uniform(size=(700, 2))
    points = points[(points[:, 0] < 0.62) | (points[:, 1] < 0.62)]
    X = pd.DataFrame(points, columns=["x", "y"])
    y = 2.5 * np.sin(8 * X["x"]) * np.cos(7 * X["y"]) + rng.logistic(size=len(X)) > 0
    model = SpatialLogitML(field=MaternField(["x", "y"]), formula="1").fit(X, y)
    grid = pd.DataFrame(lattice(60)[0][:, ::-1] / 59, columns=["x", "y"])
    maps = model.predict_proba(grid)[:, 1], np.diff(model.predict_interval(grid))
    figure, axes = panels("Observed outcomes", "Probability", "Width of its interval", height=2.8)
    axes[0].scatter(*points.T, s=7, c=np.where(y, "#b2182b", BLUE))
    for ax, values, cmap in zip(axes[1:], maps, ["RdBu_r", "Greys"], strict=True):
        image = ax.imshow(values.reshape(60, 60), origin="lower", cmap=cmap, vmin=0, vmax=1)
        figure.colorbar(image, shrink=0.8)
    return figure


def folds(rng: np.random.Generator) -> Figure:
    points = rng.uniform(size=(900, 2))
    splitters = {
        "Shuffled": KFold(5, shuffle=True, random_state=0),
        "Blocks": SpatialBlockKFold(5, coords=points, block_size=0.2),
        "A region, with a buffer": SpatialBlockKFold(5, coords=points, buffer=0.1),
    }
    figure, axes = panels(*splitters)
    for ax, splitter in zip(axes, splitters.values(), strict=True):
        train, test = next(splitter.split(points))
        ax.scatter(*points.T, s=9, c=GREY)
        ax.scatter(*points[train].T, s=9, c=BLUE)
        ax.scatter(*points[test].T, s=9, c=ORANGE)
    return figure


def outcomes(rng: np.random.Generator) -> Figure:
    _, W = lattice(30)
    latent = np.linalg.solve(np.eye(len(W)) - 0.9 * W, 0.45 * rng.normal(size=len(W)))
    maps = {
        "Latent outcome": latent,
        "Ordered classes": np.digitize(latent, [-0.5, 0.5]),
        "Censored at zero": latent.clip(0),
        "Poisson counts": rng.poisson(np.exp(latent)),
    }
    figure, axes = panels(*maps, height=2.4)
    for ax, values in zip(axes, maps.values(), strict=True):
        ax.imshow(values.reshape(30, 30), cmap="Blues", vmax=np.quantile(values, 0.98))
    return figure


if __name__ == "__main__":
    for draw in lag, neighbours, spillover, prediction, folds, outcomes:
        figure = draw(np.random.default_rng(0))
        figure.savefig(Path(__file__).parent / draw.__name__, dpi=110, bbox_inches="tight")
