"""Bias, error and coverage of full GMM, and the size of the dependence tests."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import accuracy_of, counting_warnings, print_table, sample_count
from designs import structural_design
from sklearn.model_selection import KFold, cross_val_score

from sklearn_spatial import SpatialLogitGMM, SpatialLogitLGMM, SpatialProbitGMM, SpatialProbitLGMM
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial.datasets import load_baltimore
from sklearn_spatial.diagnostics import dependence_tests
from sklearn_spatial.weights import KNNWeights

STEPS = (None, "weights", "instruments")


def coverage(samples: int) -> None:
    """Bias and coverage on samples from the model that is fitted."""
    rows: list[dict[str, object]] = []
    for structural in (True, False):
        for rho in (0.3, 0.6, 0.85):
            tables: dict[str, list[pd.DataFrame]] = {"spatial": [], "independent": []}
            for seed in range(samples):
                sample = structural_design(rho, seed, structural)
                model = SpatialProbitGMM(sample.W, conditional=False)
                model.fit(sample.data, sample.target)
                for cov_type, found in tables.items():
                    found.append(model.set_params(cov_type=cov_type).coef_table())
            spatial, naive = (accuracy_of(found, [0, 1, -0.5, rho]) for found in tables.values())
            rows.append(
                {
                    "outcomes": "structural" if structural else "independent",
                    "ρ": str(rho),
                    "bias of ρ": spatial["bias"]["rho"],
                    "RMSE of ρ": spatial["rmse"]["rho"],
                    "coverage: intercept, β₁, β₂, ρ": ", ".join(
                        f"{share:.1%}" for share in spatial["coverage"]
                    ),
                    'lowest with `"independent"`': f"{naive['coverage'].min():.1%}",
                }
            )
            print(*rows[-1].values(), file=sys.stderr)
    print_table(rows)


def second_steps(samples: int) -> None:
    """Compare the second steps, and the linearised estimator, on the structural design."""
    models: dict[str, Any] = {f"`{step!r}`": SpatialProbitGMM(second_step=step) for step in STEPS}
    models["linearised"] = SpatialProbitLGMM()
    rows: dict[str, dict[str, object]] = {name: {"estimator": name} for name in models}
    for rho in (0.3, 0.6, 0.85):
        drawn = [structural_design(rho, seed) for seed in range(samples // 2)]
        for name, model in models.items():
            model.set_params(conditional=False)
            fits = [(model.fit(s.data, s.target, W=s.W).rho_, model.coef_[0, 0]) for s in drawn]
            errors = np.array(fits) - [rho, 1]
            rmse = np.sqrt((errors**2).mean(axis=0))
            rows[name][f"ρ = {rho}"] = f"{errors[:, 0].mean():+.3f}, {rmse[0]:.3f}, {rmse[1]:.3f}"
    houses = load_baltimore()
    for name, model in models.items():
        logit = SpatialLogitLGMM if name == "linearised" else SpatialLogitGMM
        model = logit(**model.get_params() | {"W": KNNWeights(8, houses.coords)})
        folds = KFold(5, shuffle=True, random_state=0)
        scores = cross_val_score(
            model, houses.data, houses.target, cv=folds, scoring="neg_log_loss"
        )
        rows[name]["Baltimore log loss"] = -scores.mean()
    print("Bias of ρ, RMSE of ρ, RMSE of β₁\n")
    print_table(list(rows.values()))


def test_sizes(samples: int) -> None:
    """How often a true null is rejected at 5%."""
    drawn = [structural_design(0.0, seed) for seed in range(4 * samples)]
    p_values = [
        dependence_tests(SpatialProbitLGMM(), s.data, s.target, s.W)["p_value"] for s in drawn
    ]
    shares = dict((pd.DataFrame(p_values) < 0.05).mean())
    drawn = [structural_design(0.6, seed) for seed in range(samples)]
    fits = (SpatialProbitGMM(s.W, conditional=False).fit(s.data, s.target) for s in drawn)
    rejected = [results_of(fit).inference.overidentification.p_value < 0.05 for fit in fits]
    shares["over-identification, ρ = 0.6"] = np.mean(rejected)
    print_table([{"test": name, "rejected": f"{share:.1%}"} for name, share in shares.items()])


PARTS = {
    "coverage": coverage,
    "steps": second_steps,
    "tests": test_sizes,
}

if __name__ == "__main__":
    parser = sample_count(__doc__, 500)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    for part in arguments.parts:
        with counting_warnings():
            PARTS[part](arguments.samples)
