"""Bias, coverage and cost with features of the alternatives and choice sets.

1,000 units choose among three classes, with a lag on the 6 nearest of uniform points. Each class
has a rent, with one coefficient, and there is one ordinary feature. Outcomes are structural.
"""

import time
from typing import Any

import numpy as np
import pandas as pd
from collected import filtered, site
from common import accuracy_of, counting_warnings, print_table, sample_count
from scipy import special

from sklearn_spatial import SpatialMultinomialGMM, SpatialMultinomialLGMM
from sklearn_spatial.datasets import make_spatial_panel

N, RENTS = 1_000, ["rent0", "rent1", "rent2"]
INTERCEPTS, SLOPES = np.array([0, 0.1, -0.1]), np.array([0, 1, -0.5])
ALTERNATIVES = {"rent": dict(enumerate(RENTS))}
AVAILABLE = {0: "can0", 2: "can2"}

# The class, the lag, and what a unit passes on of the rent of a class that it cannot choose.
DESIGNS = [
    (SpatialMultinomialGMM, 0.2, "mean"),
    (SpatialMultinomialGMM, 0.45, "mean"),
    (SpatialMultinomialGMM, 0.7, "mean"),
    (SpatialMultinomialGMM, 0.7, "own"),
    (SpatialMultinomialLGMM, 0.2, "mean"),
]


def draw(rho: float, passed: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A fifth of the units cannot choose the first class, and a fifth cannot choose the last."""
    place, rents, x = site(N, rho), rng.normal(size=(N, 3)), rng.normal(size=N)
    can = rng.uniform(size=(N, 3)) < [0.8, 1, 0.8]
    own = INTERCEPTS + np.outer(x, SLOPES) + (rents * can if passed == "mean" else rents)
    errors = -np.log(-special.log_ndtr(filtered(place, rng.normal(size=(N, 3)))))
    y = np.where(can, filtered(place, own) + errors, -np.inf).argmax(axis=1)
    X = pd.DataFrame(np.where(can, rents, np.nan), columns=RENTS)
    return X.assign(x=x, can0=can[:, 0], can2=can[:, 2]), y


def row(kind: Any, rho: float, passed: str, samples: int) -> dict[str, object]:
    options = {"alternatives": ALTERNATIVES, "available": AVAILABLE, "conditional": False}
    model, tables = kind(site(N, rho).W, **options), []
    for seed in range(samples):
        tables.append(model.fit(*draw(rho, passed, np.random.default_rng([3, seed]))).coef_table())
    found = accuracy_of(tables, [*INTERCEPTS[1:], *SLOPES[1:], 1, rho])
    bias, coverage = found["bias"].to_numpy(), found["coverage"].to_numpy()
    return {
        "model": kind.__name__,
        "ρ": rho,
        "passes on": passed,
        "ρ: bias": bias[-1],
        "rent: bias": bias[-2],
        "others: largest bias": np.abs(bias[:-2]).max(),
        "ρ: coverage": f"{coverage[-1]:.1%}",
        "rent: coverage": f"{coverage[-2]:.1%}",
        "others: coverage": f"{coverage[:-2].min():.1%} to {coverage[:-2].max():.1%}",
    }


def cost(kind: Any, n: int) -> dict[str, object]:
    """Time a fit against one that takes the three rents as ordinary features."""
    coef = np.column_stack([np.eye(3), SLOPES])
    sample = make_spatial_panel(n, rho=[0.3], coef=coef - coef[0], random_state=0)
    X, y = (
        sample.data.iloc[:, :4].set_axis([*RENTS, "x"], axis=1).droplevel("period"),
        sample.target.to_numpy(),
    )
    can = (np.random.default_rng(0).uniform(size=(n, 2)) < 0.8) | (y[:, None] == [0, 2])
    fits = {
        "ordinary": (kind(sample.W), X),
        "alternatives": (kind(sample.W, alternatives=ALTERNATIVES), X),
        "and available": (
            kind(sample.W, alternatives=ALTERNATIVES, available=AVAILABLE),
            X.assign(can0=can[:, 0], can2=can[:, 1]),
        ),
    }
    seconds = dict.fromkeys(fits, np.inf)
    for name in [*fits] * 3:
        start = time.process_time()
        fits[name][0].fit(fits[name][1], y)
        seconds[name] = min(seconds[name], time.process_time() - start)
    ratios = {name: seconds[name] / seconds["ordinary"] for name in list(fits)[1:]}
    return {"model": kind.__name__, "units": f"{n:,}", "CPU seconds": seconds["ordinary"]} | ratios


if __name__ == "__main__":
    parser = sample_count(__doc__, 300)
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(DESIGNS)))
    parser.add_argument("--units", type=int, nargs="*", default=[3_000, 100_000], help="to time")
    arguments, kinds = parser.parse_args(), (SpatialMultinomialLGMM, SpatialMultinomialGMM)
    with counting_warnings():
        print_table([row(*DESIGNS[k], arguments.samples) for k in arguments.rows])
        print_table([cost(kind, n) for kind in kinds for n in arguments.units], digits=2)
