"""Bias and coverage with an endogenous feature, and the size of the tests.

1,000 units, with a lag on the 6 nearest of uniform points. The price follows two instruments, the
other feature and a shock, which also enters the outcome. Outcomes are structural.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from collected import filtered, logistic, site
from common import accuracy_of, counting_warnings, print_table, sample_count

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitGMM,
    SpatialProbitGMM,
    SpatialProbitLGMM,
)

N = 1_000
TESTS = {"exogeneity": "Exogeneity (Wald)", "J": "Over-identification (Hansen J)"}


class Design(NamedTuple):
    kind: Any
    rho: float
    shock: float = 1.0  # Its coefficient in the outcome.
    strength: float = 0.6  # Each instrument's coefficient in the price.
    smooth: bool = False  # Whether the shock and the instruments are spatially correlated.
    binary: bool = False  # Whether the price is cut into two values.


DESIGNS = {
    "linear": Design(SpatialLagRegressor, 0.5),
    "linear, exogenous": Design(SpatialLagRegressor, 0.5, shock=0),
    "probit GMM": Design(SpatialProbitGMM, 0.5),
    "probit GMM, exogenous": Design(SpatialProbitGMM, 0.5, shock=0),
    "logit GMM": Design(SpatialLogitGMM, 0.5),
    "linearised probit, ρ = 0.2": Design(SpatialProbitLGMM, 0.2),
    "linearised probit, ρ = 0.8": Design(SpatialProbitLGMM, 0.8),
    "probit GMM, smooth shock": Design(SpatialProbitGMM, 0.5, smooth=True),
    "probit GMM, weak instruments": Design(SpatialProbitGMM, 0.5, strength=0.05),
    "probit GMM, binary feature": Design(SpatialProbitGMM, 0.5, binary=True),
}


def draw(design: Design, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    place, columns = site(N, design.rho), rng.normal(size=(N, 4))
    if design.smooth:
        columns[:, 1:] = filtered(site(N, 0.8), columns[:, 1:])
    size, cost, tax, shock = columns.T
    price = design.strength * (cost + tax) + 0.3 * size + shock
    price = np.sign(price) if design.binary else price
    own, noise = size - price + design.shock * shock, rng.normal(size=N)
    X = pd.DataFrame({"size": size, "price": price, "cost": cost, "tax": tax})
    if design.kind is SpatialLagRegressor:
        return X, place.solve(own + noise)
    noise = filtered(place, noise)
    return X, filtered(place, own) + (
        logistic(noise) if design.kind is SpatialLogitGMM else noise
    ) > 0


def row(name: str, samples: int) -> dict[str, object]:
    design, tables, naive, rejected, weak = DESIGNS[name], [], [], [], []
    W, truth = site(N, design.rho).W, [0, 1, -1, design.rho]
    for seed in range(samples):
        X, y = draw(design, np.random.default_rng([2, seed]))
        options = {"endogenous": "price", "instruments": ["cost", "tax"], "conditional": False}
        model = design.kind(W, **options).fit(X, y)
        tables.append(model.coef_table().loc[["intercept", "size", "price", "rho"]])
        summary = model.summary()
        rejected.append(summary.statistics["p_value"][list(TESTS.values())] < 0.05)
        weak.append(any("outside instruments are weak" in text for text in summary.cautions))
        if seed % 10 == 0:
            plain = design.kind(W, conditional=False).fit(X[["size", "price"]], y)
            naive.append(np.ravel(plain.coef_)[1])
    found, rates = accuracy_of(tables, truth), np.mean(rejected, axis=0)
    return {
        "model": name,
        "price: bias": found["bias"]["price"],
        "if ignored": np.mean(naive) + 1,
        "ρ: bias": found["bias"]["rho"],
        "price: coverage": f"{found['coverage']['price']:.1%}",
        "all: coverage": f"{found['coverage'].min():.1%} to {found['coverage'].max():.1%}",
        **{f"{test} rejects": f"{rate:.1%}" for test, rate in zip(TESTS, rates, strict=True)},
        "called weak": f"{np.mean(weak):.0%}",
    }


if __name__ == "__main__":
    parser = sample_count(__doc__, 300)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(DESIGNS)))
    arguments = parser.parse_args()
    with counting_warnings():
        print_table([row(list(DESIGNS)[k], arguments.samples) for k in arguments.rows])
