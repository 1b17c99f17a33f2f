"""Held-out accuracy of every classifier of the package, and of its rivals, on real data.

With ``--cache``, each fold's predictions are kept, so that the table can be made in pieces:

    python benchmarks/accuracy.py --cache build/accuracy --sets baltimore katrina
    python benchmarks/accuracy.py --cache build/accuracy --models SpatialProbitML --again
    python benchmarks/accuracy.py --cache build/accuracy
"""

import argparse
import hashlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy_rivals import NEIGHBOURS, Array, rivals
from common import print_table, read_data
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import sklearn_spatial
from sklearn_spatial.datasets import load_baltimore, load_lucas_county
from sklearn_spatial.model_selection import SpatialBlockKFold
from sklearn_spatial.weights import KNNWeights

STACKING = "SpatialStackingClassifier"
BINARY = [
    "SpatialLogitLGMM",
    "SpatialProbitLGMM",
    "SpatialLogitGMM",
    "SpatialProbitGMM",
    "SpatialProbitML",
    "LocalLagClassifier",
]
MULTINOMIAL = ["SpatialMultinomialLGMM", "SpatialMultinomialGMM"]
OURS = [*BINARY, *MULTINOMIAL, STACKING]
MODELS = [*rivals(0), *OURS]
PLACE = ["east", "north"]
# A class that a fold's training rows lack, or that no tree votes for, costs this and not infinity.
FLOOR = 1e-6

Sample = tuple[pd.DataFrame, Array]


def located(features: pd.DataFrame, points: Any, target: Any) -> Sample:
    """Return the features with the coordinates as last columns, and the classes' numbers."""
    X = features.astype(float)
    X[PLACE] = np.asarray(points, dtype=float)
    return X, np.unique(np.asarray(target), return_inverse=True)[1]


def baltimore() -> Sample:
    houses = load_baltimore()
    return located(houses.data, houses.coords, houses.target)


def katrina() -> Sample:
    frame = read_data("katrina.csv")
    degrees = frame[["long", "lat"]] - frame[["long", "lat"]].mean()
    metres = 111_195 * degrees * [np.cos(np.radians(frame["lat"].mean())), 1]
    return located(frame.drop(columns=["long", "lat", "y1", "y2", "y3"]), metres, frame["y2"])


def lucas(walls: bool) -> Sample:
    houses = load_lucas_county()
    return located(houses.data, houses.coords, houses.frame["wall"] if walls else houses.target)


def castilla(farm: bool) -> Sample:
    frame = read_data("castilla_land_use.csv")
    target = frame["landuse"] == "farm" if farm else frame["landuse"]
    return located(frame[["elevation", "orientation", "slope"]], frame[["x", "y"]], target)


SETS: dict[str, Callable[[], Sample]] = {
    "baltimore": baltimore,
    "katrina": katrina,
    "lucas-garage": lambda: lucas(walls=False),
    "castilla-farm": lambda: castilla(farm=True),
    "lucas-walls": lambda: lucas(walls=True),
    "castilla-uses": lambda: castilla(farm=False),
}


def load(name: str, rows: int) -> Sample:
    X, y = SETS[name]()
    kept = np.sort(np.random.default_rng(0).permutation(len(y))[: rows or None])
    return X.iloc[kept], y[kept]


def splits(scheme: str, X: pd.DataFrame) -> Iterator[tuple[Array, Array]]:
    """Yield five folds. A small set is split at random three times, to steady its figures."""
    if scheme == "block":
        yield from SpatialBlockKFold(5, coords=PLACE).split(X)
    else:
        for seed in range(3 if len(X) < 1_000 else 1):
            yield from KFold(5, shuffle=True, random_state=seed).split(X)


def predict_fold(name: str, sample: Sample, train: Array, test: Array) -> tuple[Array, float]:
    """Return the test rows' probabilities of all classes, and the CPU seconds that they took."""
    X, y = sample
    if name in OURS:
        model = getattr(sklearn_spatial, name)(W=KNNWeights(NEIGHBOURS, coords=PLACE))
    else:
        model = rivals(len(train))[name]
    probabilities = np.zeros((len(test), y.max() + 1))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        model.fit(X.iloc[train], y[train])
        probabilities[:, model.classes_] = model.predict_proba(X.iloc[test])
        return probabilities, time.process_time() - start


def warm_up(name: str, sample: Sample) -> None:
    """Keep imports and compilation out of the times."""
    if name in OURS or name == "GPBoost":
        rows = np.random.default_rng(0).permutation(len(sample[1]))
        predict_fold(name, sample, rows[:150], rows[150:200])


def scores(y: Array, probabilities: Array) -> dict[str, float]:
    """Score pooled predictions. With many classes, the AUC is weighted by their sizes."""
    truth = y[:, None] == np.arange(probabilities.shape[1])
    squares = np.mean(np.sum((probabilities - truth) ** 2, axis=1))
    areas = {c: roc_auc_score(truth[:, c], probabilities[:, c]) for c in np.unique(y)}
    return {
        "log loss": -np.mean(np.log(np.maximum(probabilities[truth], FLOOR))),
        "Brier": squares / 2 if truth.shape[1] == 2 else squares,
        "AUC": sum(area * np.mean(y == c) for c, area in areas.items()),
    }


def evaluate(name: str, sample: Sample, scheme: str, options: Any) -> dict[str, float]:
    """Return a model's scores over all folds, from the cache where it has them."""
    X, y = sample
    labels, predicted, seconds, warm = [], [], [], False
    for train, test in splits(scheme, X):
        parts = (np.ascontiguousarray(X), y, train, test)
        key = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]
        path = options.cache and options.cache / f"{name}-{key}.npz"
        if path and path.is_file() and not options.again:
            with np.load(path) as kept:
                probabilities, spent = kept["probabilities"], float(kept["seconds"])
        else:
            if not warm:
                warm_up(name, sample)
                warm = True
            probabilities, spent = predict_fold(name, sample, train, test)
            if path:
                np.savez(path, probabilities=probabilities, seconds=spent)
        labels.append(y[test])
        predicted.append(probabilities)
        seconds.append(spent)
    return scores(np.concatenate(labels), np.vstack(predicted)) | {"CPU s": np.mean(seconds)}


def print_losses(results: pd.DataFrame) -> None:
    """Print the log losses side by side, and what the targets ask of them."""
    losses = results.pivot_table("log loss", "model", "set", sort=False)
    losses = losses.loc[[name for name in MODELS if name in losses.index]]
    rows: list[dict[str, object]] = []
    for name, row in losses.iterrows():
        scored = row.dropna()
        line: dict[str, object] = {"model": name, **row.astype(object).fillna("")}
        line["mean"] = scored.mean()
        for other, heading in [(STACKING, "over stacking"), ("logit", "over logit")]:
            if other in losses.index:
                line[heading] = f"{(scored / losses.loc[other]).mean() - 1:+.1%}"
        rows.append(line)
    if STACKING in losses.index and len(losses) > 1:
        gaps = losses.loc[STACKING] / losses.drop(STACKING).min() - 1
        rows.append({"model": "stacking over the best other", **gaps.map("{:+.1%}".format)})
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument(
        "--folds", nargs="+", choices=["random", "block"], default=["random", "block"]
    )
    parser.add_argument("--rows", type=int, default=6_000, help="sample of a large set; 0 for all")
    parser.add_argument("--cache", type=Path, help="folder that keeps each fold's predictions")
    parser.add_argument("--again", action="store_true", help="replace what the cache holds")
    options = parser.parse_args()
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)

    records = []
    for set_name in options.sets:
        sample = load(set_name, options.rows)
        unsuited = MULTINOMIAL if sample[1].max() == 1 else BINARY
        for scheme in options.folds:
            for name in (name for name in options.models if name not in unsuited):
                found = evaluate(name, sample, scheme, options)
                records.append({"folds": scheme, "set": set_name, "model": name, **found})
                print(f"{set_name}, {scheme}, {name}: {found['log loss']:.4f}", file=sys.stderr)

    targets = {
        "random": "stacking has the lowest mean, and is at most +2% over the best other",
        "block": "stacking has the lowest mean, and no class of the package is +5% over logit",
    }
    by_scheme = list(pd.DataFrame(records).groupby("folds", sort=False))
    for scheme, results in by_scheme:
        print(f"## Log loss under {scheme} folds\n\nTarget: {targets[scheme]}.\n")
        print_losses(results)
    for scheme, results in by_scheme:
        print(f"## All scores under {scheme} folds\n")
        print_table(results.drop(columns="folds").to_dict("records"))


if __name__ == "__main__":
    main()
