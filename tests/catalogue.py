"""Every estimator and recipe, with a small sample that suits each."""

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import sklearn_spatial
from sklearn_spatial import weights
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights._recipe import Recipe

NAMES = [name for name in sklearn_spatial.__all__ if name[0].isupper()]
XY = ["x", "y"]
N = 150

_drawn = make_spatial_classification(N, rho=0.4, link="probit", structural=True, random_state=3)
X, COORDS, W = _drawn.data, _drawn.coords, _drawn.W
_noise = np.random.default_rng(0).normal(size=N)
_continuous = pd.Series(np.linalg.solve(np.eye(N) - 0.4 * W.toarray(), X @ [1, -1] + _noise))


def make(name, W=None, coords=COORDS, **options):
    """Return an estimator. A local model's ``coords`` are left out where the recipe has them."""
    cls = getattr(sklearn_spatial, name)
    if name.startswith("Local") and W is not None and not isinstance(W, Recipe):
        options["coords"] = coords
    if name == "SpatialStackingClassifier":
        options.setdefault("estimator", make_pipeline(StandardScaler(), LogisticRegression()))
    return cls(W=W, **options)


CLASSIFIERS = [name for name in NAMES if is_classifier(make(name))]
BINARY = [name for name in CLASSIFIERS if not get_tags(make(name)).classifier_tags.multi_class]
WITH_TABLES = [name for name in NAMES if hasattr(make(name), "coef_table")]


COUNTS = ["SpatialBinomialML", "SpatialPoissonML", "SpatialNegativeBinomialML"]


def target(name):
    if name in COUNTS:
        random, mean = np.random.default_rng(1), np.exp(0.5 + 0.5 * _continuous)
        if name == "SpatialBinomialML":
            return pd.Series(random.random(N) < mean**2 / (3 + mean**2)).astype(float)
        own = random.gamma(4, 0.25, N) if "Negative" in name else 1.0
        return pd.Series(random.poisson(mean * own), dtype=float)
    if name == "SpatialTobitML":
        return np.maximum(_continuous + 1, 0)
    if name not in CLASSIFIERS:
        return _continuous.copy()
    if name in BINARY:
        return _drawn.target.copy()
    return _drawn.target + (_continuous > 1) * _drawn.target


def output(model, rows, **weights):
    return (model.predict_proba if is_classifier(model) else model.predict)(rows, **weights)


def fitted_output(name, W=W, X=X, y=None, **options):
    return output(make(name, W, **options).fit(X, target(name) if y is None else y), X)


def _cells(coords):
    points = shapely.points(np.asarray(coords))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points)))
    holder = shapely.STRtree(cells).query(points, "within")[1]
    return GeoSeries(cells[holder], index=coords.index)


def _matched(coords):
    region = pd.Series(np.floor(3 * coords["x"]), index=coords.index)
    return weights.MatchedWeights(4, region=region, similar=coords)


# Each takes a table of all units' locations.
RECIPES = {
    "KNNWeights": lambda coords: weights.KNNWeights(5, coords),
    "RadiusWeights": lambda coords: weights.RadiusWeights(0.12, coords),
    "KernelWeights": lambda coords: weights.KernelWeights(0.15, coords),
    "DelaunayWeights": weights.DelaunayWeights,
    "ContiguityWeights": lambda coords: weights.ContiguityWeights(_cells(coords)),
    "MatchedWeights": _matched,
}
