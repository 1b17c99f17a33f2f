"""Write a stored model of each class, with its predictions, for the current format.

Run ``python tests/stored_models.py`` once when the format number changes, on the oldest
supported dependencies, whose pickles the newer ones can read. The folders of
earlier formats stay as they are: they are the proof that old models still open.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from catalogue import COUNTS, NAMES, XY, make, output
from sklearn.base import is_classifier

from sklearn_spatial import weights
from sklearn_spatial._stored.format import FORMAT
from sklearn_spatial.fields import MaternField
from sklearn_spatial.preprocessing import SpatialLag

FOLDER = Path(__file__).parent / "data" / "stored"
N_TRAINING = 90


def rows():
    """Features, places and groups, from a generator whose stream NumPy never changes."""
    generator = np.random.RandomState(0)
    places = generator.uniform(size=(120, 2))
    frame = pd.DataFrame(
        np.hstack([generator.normal(size=(120, 2)), places]), columns=["a", "b", *XY]
    )
    latent = frame["a"] - frame["b"] + 2 * np.sin(7 * frame["x"]) + 0.7 * generator.normal(size=120)
    frame = frame.assign(town=np.floor(3 * frame["x"]), year=np.arange(120) % 2)
    return frame.set_axis([f"unit {k}" for k in range(120)]), latent.to_numpy()


def models():
    """Every class, and between them every kind of weights that needs no other library."""
    near = weights.KNNWeights(4, XY)
    frame, _ = rows()
    matrix = weights.KNNWeights(3, XY).build(frame).sparse
    found = {name: make(name, near) for name in NAMES}
    matched = weights.MatchedWeights(3, region="town", similar=XY)
    found["SpatialLogitLGMM"].set_params(M=matched)
    found["SpatialProbitLGMM"].set_params(W=weights.KernelWeights(0.2, XY))
    found["SpatialLogitGMM"].set_params(error_W=weights.DelaunayWeights(XY))
    found["SpatialProbitGMM"].set_params(W=matrix.toarray())
    found["SpatialMultinomialLGMM"].set_params(W=weights.RadiusWeights(0.3, XY), period="year")
    found["SpatialStackingClassifier"].set_params(estimator=None)
    # A name's ending says what `inputs` adds to the rows.
    terms = {"formula": "bs(a, df=4, extrapolation='clip') + b * wall", "durbin": ["b"], "C": 1.0}
    gaps = {"period": "year", "unlabelled": "keep"}
    added = {"field": MaternField(XY), "random_effects": "town", "smooth": ["b"]}
    instruments = {"endogenous": ["a"], "instruments": ["cost"]}
    choices = {"alternatives": {"rent": {0: "a", 2: "b"}}, "available": {2: "open"}}
    return found | {
        "SpatialLogitGMM-text": make("SpatialLogitGMM", near, **terms),
        "SpatialStackingClassifier-text": make("SpatialStackingClassifier", near, estimator=None),
        "SpatialStackingClassifier-graph": make(
            "SpatialStackingClassifier", matrix.toarray(), estimator=None
        ),
        "SpatialProbitGMM-gaps": make("SpatialProbitGMM", near, class_weight="balanced", **gaps),
        "SpatialProbitML-gaps": make("SpatialProbitML", near, nugget=True, **gaps),
        "SpatialLagRegressor-gaps": make("SpatialLagRegressor", near, cluster="town", **gaps),
        "LocalLagRegressor-slopes": make("LocalLagRegressor", near, local_features=["a"]),
        "SpatialLogitML-terms": make("SpatialLogitML", near, **added),
        "SpatialPoissonML-terms": make("SpatialPoissonML", exposure="size", **added),
        "SpatialProbitGMM-instruments": make("SpatialProbitGMM", near, **instruments),
        "SpatialLagRegressor-instruments": make(
            "SpatialLagRegressor", near, cluster=["town", "year"], **instruments
        ),
        "SpatialMultinomialGMM-choices": make("SpatialMultinomialGMM", near, **choices),
        "SpatialLag-places": SpatialLag(near, places=frame[XY][:30], values=frame["a"][:30]),
        "SpatialLag": SpatialLag(weights.KernelWeights(6, XY, adaptive=True), columns=["a"]),
    }


def inputs(name, model):
    frame, y = rows()
    if isinstance(model.W, np.ndarray):
        frame = frame.reset_index(drop=True)
    if name.endswith("-text"):
        frame["wall"] = np.resize(["brick", "stone", "wood"], len(frame))
    if name == "SpatialPoissonML-terms":
        frame["size"] = 1 + np.arange(len(frame)) % 3
    if name.endswith("-instruments"):
        frame["cost"] = frame["a"] + np.sin(np.arange(len(frame)))
    if name.endswith("-choices"):
        frame["open"] = (y > 1) | (np.arange(len(frame)) % 5 > 0)
    if name.partition("-")[0] in COUNTS:
        y = 1.0 * (y > 0) if name == "SpatialBinomialML" else np.floor(np.exp(y / 3))
    if name == "SpatialTobitML":
        y = np.maximum(y, 0)
    if is_classifier(model):
        y = np.digitize(y, [-1, 1] if "Multinomial" in name or "Ordered" in name else [0])
    return frame, np.where(np.arange(len(y)) % 7, y, np.nan) if name.endswith("-gaps") else y


def results(model, X):
    return model.transform(X) if isinstance(model, SpatialLag) else output(model, X)


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, model in models().items():
        X, y = inputs(name, model)
        model.fit(X[:N_TRAINING], y[:N_TRAINING])
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=5))
        np.savetxt(folder / f"{name}.txt", results(model, X), fmt="%.8f")
