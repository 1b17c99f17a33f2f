"""Time and memory of fits with a field. Compilation is excluded, and each part is run alone.

``gpboost``: a logit on 20,000 points beside GPBoost's. ``million``: a logit on a million points.
``lag``: a probit with a lag, alone and beside a field. ``levels``: 10,000 random intercepts.
"""

import argparse
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import print_table
from field_designs import PLACE, draw, matern
from sklearn.metrics import log_loss

from sklearn_spatial import SpatialLogitML, SpatialProbitML
from sklearn_spatial.fields import MaternField

FIELD = MaternField(PLACE)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def logit_sample(n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw five features and a field of range 0.2 on the unit square."""
    rng = np.random.default_rng(0)
    points, features = rng.random((n, 2)), rng.normal(size=(n, 5))
    latent = features @ [1, -0.5, 0.5, 0, 0.25] + matern(points, rng, 0.2)
    X = pd.DataFrame(np.hstack([points, features]), columns=[*PLACE, *"abcde"])
    return X, latent + rng.logistic(size=n) > 0


def beside_gpboost() -> list[dict[str, object]]:
    import gpboost

    X, y = logit_sample(22_000)
    train, test = slice(20_000), slice(20_000, None)
    model, ours = timed(SpatialLogitML(field=FIELD).fit, X[train], y[train])
    points, design = X[PLACE].to_numpy(), X.drop(columns=PLACE).assign(one=1.0).to_numpy()
    options = {"gp_approx": "vecchia", "num_neighbors": 20, "likelihood": "bernoulli_logit"}
    process = gpboost.GPModel(gp_coords=points[train], cov_function="exponential", **options)
    theirs = timed(process.fit, y=1.0 * y[train], X=design[train])[1]
    chances = process.predict(
        X_pred=design[test], gp_coords_pred=points[test], predict_response=True
    )
    losses = [log_loss(y[test], each) for each in (model.predict_proba(X[test]), chances["mu"])]
    return [
        {"model": name, "seconds": seconds, "times ours": seconds / ours, "held-out loss": loss}
        for name, seconds, loss in zip(("ours", "GPBoost"), (ours, theirs), losses, strict=True)
    ]


def million() -> list[dict[str, object]]:
    model, seconds = timed(SpatialLogitML(field=FIELD).fit, *logit_sample(1_000_000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [{"seconds": seconds, "peak GB": peak, "range, truly 0.2": model.field_range_}]


def lag() -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for n in (1_500, 20_000, 100_000):
        sample = draw(n, 0, rho=0.5)
        alone = timed(SpatialProbitML(sample.W).fit, sample.X[["a", "b"]], sample.y)[1]
        both = timed(SpatialProbitML(sample.W, field=FIELD).fit, sample.X, sample.y)[1]
        rows.append(
            {"rows": f"{n:,}", "lag alone": alone, "with a field": both, "ratio": both / alone}
        )
    return rows


def levels() -> list[dict[str, object]]:
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=100_000)})
    latent = X["a"] + rng.logistic(size=len(X))
    for name, count in (("many", 10_000), ("few", 100)):
        X[name] = rng.integers(count, size=len(X))
        latent += 0.7 * rng.normal(size=count)[X[name]]
    model, seconds = timed(SpatialLogitML(random_effects=["many", "few"]).fit, X, latent > 0)
    return [{"seconds": seconds, **model.coef_table()["coef"].filter(like="scale")}]


PARTS = {"gpboost": beside_gpboost, "million": million, "lag": lag, "levels": levels}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    part = PARTS[parser.parse_args().part]
    small = draw(400, 0)
    SpatialLogitML(small.W, field=FIELD).fit(small.X, small.y)
    print_table(part(), 4)
