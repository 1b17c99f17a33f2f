"""Check that a change to the code leaves every estimator's results as they were.

    python benchmarks/unchanged.py record FILE    # before the change
    python benchmarks/unchanged.py compare FILE   # after it: fit again, and compare
    python benchmarks/unchanged.py reopen FILE    # after it: open the stored models, and compare

A third argument keeps only the cases whose name matches that regular expression.
"""

import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression

import sklearn_spatial
from sklearn_spatial import diagnostics, inspection, weights
from sklearn_spatial.datasets import make_spatial_classification

XY = ["x", "y"]
TOLERANCE = 1e-6
NAMES = [name for name in sklearn_spatial.__all__ if name[0].isupper()]


def sample(n: int) -> tuple[pd.DataFrame, np.ndarray, Any]:
    """Return the rows, a continuous outcome with a lag, and its graph."""
    drawn = make_spatial_classification(n, rho=0.4, random_state=1)
    random = np.random.RandomState(0)
    X = drawn.data.join(drawn.coords.set_axis(XY, axis=1))
    latent = own = X["x0"].to_numpy() - X["x1"].to_numpy() + random.normal(size=n)
    for _ in range(30):
        latent = own + 0.4 * drawn.W @ latent
    X["zone"] = (5 * X["x"]).astype(int) * 5 + (5 * X["y"]).astype(int)
    X["year"], X["wall"] = np.arange(n) % 2, random.choice(["brick", "stone", "wood"], n)
    return X, latent, drawn.W


def variants(graph: Any) -> dict[str, dict[str, Any]]:
    """Return constructor options by name. A class is run with those that it takes."""
    near, far = weights.KNNWeights(5, XY), weights.KNNWeights(11, XY)
    return {
        "plain": {},
        "knn": {"W": near},
        "graph": {"W": graph},
        "radius": {"W": weights.RadiusWeights(0.06, XY)},
        "together": {"W": near, "new_rows": "together"},
        "unconditional": {"W": weights.DelaunayWeights(XY), "conditional": False},
        "addresses": {"W": far},
        "two lags": {"W": near, "M": far},
        "errors": {"error_W": near},
        "lag and errors": {"W": near, "error_W": far},
        "formula": {"W": near, "formula": "x0 + I(x0**2) + x1 * wall", "durbin": ["x1"]},
        "panel": {"W": near, "period": "year", "pool_lags": False, "unlabelled": "keep"},
        "clusters": {"W": near, "cluster": "zone"},
        "weights": {"W": near, "class_weight": "balanced"},
        "ridge": {"W": near, "C": 0.5, "fit_intercept": False},
        "independent": {"W": near, "cov_type": "independent"},
        "nugget": {"W": near, "nugget": True},
        "series": {"W": near, "inverse": "series"},
        "second step": {"W": near, "second_step": "weights"},
        "slopes": {"W": near, "local_features": ["x0"], "quadratic": True},
        "default learners": {"W": near, "estimator": None},
        "large": {"W": near},
    }


def cases() -> Iterator[tuple[str, Any, pd.DataFrame, np.ndarray]]:
    """Yield each case's name, its unfitted model, and all its rows."""
    small, large = sample(400), sample(7_000)
    for name in NAMES:
        cls = getattr(sklearn_spatial, name)
        for label, options in variants(small[2]).items():
            is_slow = label == "large" and re.search(
                "Probit.*GMM|Local|Ordered|Tobit|LogitML|Binomial", name
            )
            if is_slow or not set(options) <= set(cls().get_params()):
                continue
            X, y, _ = large if label == "large" else small
            model = cls(**{"estimator": LogisticRegression()} if "Stacking" in name else {})
            model.set_params(**options)
            extra = {"formula": ["wall"], "panel": ["year"], "clusters": ["zone"]}.get(label, [])
            if label == "graph" and name.startswith("Local"):
                model.set_params(coords=X[XY])
            X = X[["x0", "x1", *XY * (label not in ("plain", "graph")), *extra]]
            X = X.round({"x": 1, "y": 1}) if label == "addresses" else X
            if is_classifier(model):
                y = np.digitize(y, [-1, 1] if re.search("Multinomial|Ordered", name) else [0])
            y = np.maximum(y, 0) if "Tobit" in name else y
            if re.search("Poisson|Binomial", name):
                y = np.clip(np.round(y), 0, 3)
            if "trials" in model.get_params():
                X = X.assign(trials=3)
                model.set_params(trials="trials")
            y = np.where(np.arange(len(y)) % 7, y, np.nan) if label == "panel" else y
            yield f"{name}: {label}", model, X, y


def outputs(model: Any, X: pd.DataFrame, n: int) -> dict[str, Any]:
    """Return the numbers that a model fitted to the first ``n`` rows gives, or its errors."""
    predict = model.predict_proba if is_classifier(model) else model.predict
    changed = X[:n].assign(x0=X["x0"][:n] + 0.1 * (np.arange(n) < 40))
    calls: dict[str, Callable[[], Any]] = {
        "all rows": lambda: predict(X),
        "new rows": lambda: predict(X[n:][:7]),
        "changed rows": lambda: predict(changed),
        "renumbered rows": lambda: predict(changed[::-1].reset_index(drop=True)),
        "another map": lambda: predict(X[n:], W=weights.KNNWeights(4, XY)),
        "summary": lambda: [float(v) for v in re.findall(r"-?\d+\.\d+", str(model.summary()))],
    }
    if hasattr(model, "coef_table"):
        calls |= {
            "coefficients": model.coef_table,
            "effects": model.effects,
            "intervals": lambda: model.predict_interval(X[n - 30 : n + 30]),
            "scenario": lambda: inspection.scenario(model, X[:n], changed),
            "tests": lambda: diagnostics.specification_tests(model) if n < 1_000 else 0,
        }
    for name in [*vars(model), *dir(type(model))]:
        if name.endswith("_") and name[0] != "_" and name != "feature_names_in_":
            calls[name] = lambda name=name: getattr(model, name)
    found = {}
    for name, call in calls.items():
        try:
            found[name] = np.asarray(call(), float)
        except (ValueError, AttributeError) as error:
            found[name] = type(error).__name__
    return found


def differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    """Describe each output that is not what it was."""
    for name, before in old.items():
        after = new.get(name, "AttributeError")
        if isinstance(before, str) or isinstance(after, str) or before.shape != after.shape:
            if str(before) != str(after):
                yield f"{name}: was {str(before)[:60]}, is {str(after)[:60]}"
            continue
        # A summary shows four digits.
        tolerance = 2e-3 if name == "summary" else TOLERANCE
        if not np.allclose(before, after, tolerance, tolerance, equal_nan=True):
            yield f"{name}: differs by {np.nanmax(np.abs(before - after)):.2g}"


def main(action: str, file: str, pattern: str = "") -> int:
    warnings.simplefilter("ignore")
    recorded = {} if action == "record" else pickle.loads(Path(file).read_bytes())
    count = failures = 0
    for name, model, X, y in cases():
        if not re.search(pattern, name) or (action != "record" and name not in recorded):
            continue
        n, count = len(X) * 4 // 5, count + 1
        model = pickle.loads(recorded[name][0]) if action == "reopen" else model.fit(X[:n], y[:n])
        if action == "record":
            recorded[name] = pickle.dumps(model), outputs(model, X, n)
        elif found := list(differences(recorded[name][1], outputs(model, X, n))):
            failures += 1
            print(name, *found, sep="\n    ", flush=True)
    if action == "record":
        Path(file).write_bytes(pickle.dumps(recorded))
    print(f"{count} cases, {failures} changed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
