"""Whether a field or random intercepts tell a lag from shared conditions."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import counting_warnings, if_data, print_table, read_data, sample_count
from field_designs import PLACE, draw

from sklearn_spatial import SpatialProbitML
from sklearn_spatial.fields import MaternField
from sklearn_spatial.weights import KNNWeights

# What the features leave out, and the true lags with which it is tried.
TRUTHS: dict[str, tuple[dict[str, Any], tuple[float, ...]]] = {
    "a field like ours": ({}, (0.0, 0.5)),
    "a rougher field": ({"smoothness": 0.5}, (0.0, 0.5)),
    "a smoother field": ({"smoothness": 2.5}, (0.0, 0.5)),
    "a field, with smooth features": ({"smooth_features": True}, (0.0, 0.5)),
    "zones of 10 units": ({"smoothness": None, "zone_size": 10}, (0.0, 0.5)),
    "zones of 20 units": ({"smoothness": None, "zone_size": 20}, (0.0, 0.5)),
    "nothing": ({"smoothness": None}, (0.5,)),
}


def trial(truth: str, rho: float, seed: int) -> dict[str, Any]:
    sample = draw(1_500, seed, rho, **TRUTHS[truth][0])
    X, terms = sample.X, {"field": MaternField(PLACE)}
    if "zone" in X:
        X, terms = X.drop(columns=PLACE), {"random_effects": "zone"}
    alone = SpatialProbitML(sample.W).fit(X[["a", "b"]], sample.y)
    table = SpatialProbitML(sample.W, **terms).fit(X, sample.y).coef_table()
    lag = table.loc["rho"]
    return {
        "left out": truth,
        "lag": rho,
        "alone": alone.rho_ - rho,
        "error": lag.coef - rho,
        "covers": lag.ci_low <= rho <= lag.ci_high,
        "beta": table.loc["a", "coef"],
    }


def simulated(records: pd.DataFrame) -> None:
    def summary(errors: pd.Series) -> str:
        return f"{errors.mean():+.3f} ({np.sqrt(np.mean(errors**2)):.3f})"

    rows = [
        {
            "left out": truth,
            "lag": f"{rho:g}",
            "lag alone": summary(own["alone"]),
            "with the term": summary(own["error"]),
            "coverage": f"{own['covers'].mean():.0%}",
            "β₁": f"{own['beta'].mean():.2f}",
        }
        for (truth, rho), own in records.groupby(["left out", "lag"], sort=False)
    ]
    print_table(rows)


def katrina() -> None:
    firms, place, rows = read_data("katrina.csv"), ["long", "lat"], []
    X, field = firms.drop(columns=["y1", "y2", "y3"]), MaternField(place, metric="haversine")
    for target, months, k in (("y1", 3, 11), ("y2", 6, 15), ("y3", 12, 15)):
        W, row = KNNWeights(k, place, metric="haversine"), {"months": months}
        models = {"lag": {"W": W}, "field": {"field": field}, "both": {"W": W, "field": field}}
        for name, options in models.items():
            model = SpatialProbitML(**options).fit(X, firms[target])
            if "W" in options:
                lag = model.coef_table().loc["rho"]
                row[f"ρ, {name}"] = f"{lag.coef:.2f} ({lag.ci_low:.2f} to {lag.ci_high:.2f})"
            row[f"AIC, {name}"] = f"{model.aic_:.1f}"
        rows.append(row | {"field scale, both": f"{model.field_scale_:.2f}"})
    print_table(rows)


if __name__ == "__main__":
    parser = sample_count(__doc__, 200)
    parser.add_argument("--part", choices=["simulated", "katrina"], help="run one table only")
    arguments = parser.parse_args()
    with counting_warnings():
        if arguments.part != "katrina":
            records = []
            for seed in range(arguments.samples):
                records += [trial(t, rho, seed) for t, (_, lags) in TRUTHS.items() for rho in lags]
                print(f"{seed + 1} samples", end="\r", file=sys.stderr)
            simulated(pd.DataFrame(records))
        if arguments.part != "simulated":
            with if_data():
                katrina()
