"""Repeat the five papers' simulations, and the Boston table of the slides on a local lag.

Each part writes a CSV to docs/benchmarks/papers, and the larger ones a figure too. The papers' own
numbers are in published.csv.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import paper_designs
from common import counting_warnings, if_data, read_data, sample_count
from matplotlib import pyplot as plt
from sklearn.model_selection import KFold, cross_val_predict

from sklearn_spatial import LocalLagRegressor, SpatialLagRegressor
from sklearn_spatial.weights import DelaunayWeights, KernelWeights

HERE = Path(__file__).resolve().parent
OUTPUT = HERE.parent / "docs" / "benchmarks" / "papers"
DRAWN = ("two-lags", "blocks", "classes")
PARTS = (*DRAWN, "errors", "local", "local-implied")
SYMBOLS = {"rho2": "ρ₂", "rho": "ρ", "beta": "β", "lambda": "λ"}
COLOURS = ("#0072B2", "#D55E00", "#009E73")


def measure(design: paper_designs.Design, samples: int) -> Iterator[dict[str, object]]:
    """Yield a row for each estimator and parameter. A local lag's units are pooled."""
    trials = [design.trial(seed) for seed in range(samples)]
    print(design.name, file=sys.stderr, flush=True)
    for estimator in trials[0]:
        fits = [trial[estimator] for trial in trials]
        for k, (parameter, truth) in enumerate(design.truth.items()):
            misses = np.array([fit.values[k] for fit in fits]) - truth
            row = {"design": design.name, "estimator": estimator, "parameter": parameter}
            row |= {"samples": samples, "truth": np.mean(truth), "mean": np.mean(misses + truth)}
            row["rmse"] = np.sqrt(np.mean(misses**2))
            if fits[0].errors is not None:
                errors = np.array([fit.errors[k] for fit in fits])
                row["coverage"] = np.mean(np.abs(misses) < 1.96 * errors)
            if fits[0].replaced is not None:
                row["replaced"] = np.mean([fit.replaced for fit in fits])
            yield row


def simulate(part: str, samples: int) -> pd.DataFrame:
    designs = getattr(paper_designs, part.replace("-", "_"))()
    ours = pd.DataFrame([row for each in designs for row in measure(each, samples)])
    published = pd.read_csv(HERE / "published.csv", index_col="part")
    published = published.loc[part.removesuffix("-implied")]
    published = published.rename(columns={"mean": "paper's mean", "rmse": "paper's rmse"})
    return ours.merge(published, how="left")


def draw(part: str) -> None:
    """Draw a row for each design, and a panel for each figure of each parameter."""
    table = pd.read_csv(OUTPUT / f"{part}.csv")
    table["bias"], table["paper's bias"] = (
        table[k] - table["truth"] for k in ("mean", "paper's mean")
    )
    designs, estimators = (list(table[key].unique()) for key in ("design", "estimator"))
    parameters = [name for name in table["parameter"].unique() if name != "intercept"]
    panels = [(parameter, kind) for parameter in parameters for kind in ("bias", "rmse")]
    if "replaced" in table:
        panels.append((parameters[0], "replaced"))
    size = (10, 1.4 + len(designs) * (0.1 + 0.09 * len(estimators)))
    figure, axes = plt.subplots(1, len(panels), sharey=True, figsize=size, layout="constrained")
    handles = {}
    for ax, (parameter, kind) in zip(axes, panels, strict=True):
        for k, estimator in enumerate(estimators):
            rows = table.query("parameter == @parameter and estimator == @estimator")
            at = rows["design"].map(designs.index) + 0.25 * (k - (len(estimators) - 1) / 2)
            style: dict[str, Any] = {"color": COLOURS[k], "markersize": 4.5}
            (handles[estimator],) = ax.plot(rows[kind], at, "o", **style)
            if (theirs := rows.get(f"paper's {kind}")) is not None and theirs.notna().any():
                ax.hlines(at, rows[kind], theirs, COLOURS[k], linewidth=0.7)
                (handles[f"{estimator}, in the paper"],) = ax.plot(
                    theirs, at, "o", mfc="w", **style, zorder=1.9
                )
        name = " in period ".join(SYMBOLS.get(word, word) for word in parameter.split())
        title = {"replaced": "share\nreplaced", "rmse": f"{name}\nRMSE"}.get(
            kind, f"{name}\n{kind}"
        )
        ax.set_title(title, fontsize=9)
        ax.axvline(0, color="0.4", linewidth=0.7)
        for row in range(0, len(designs), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        ax.tick_params(labelsize=8, left=False)
        ax.locator_params(axis="x", nbins=max(2, 16 // len(panels)))
        ax.xaxis.set_major_formatter("{x:.2g}")
    axes[0].set(yticks=range(len(designs)), yticklabels=designs, ylim=(len(designs) - 0.5, -0.5))
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    figure.savefig(OUTPUT / f"{part}.png", dpi=110)


def boston() -> pd.DataFrame:
    """Return the slides' table for the Boston tracts, and two models that they do not have."""
    tracts = read_data("boston_tracts.csv")
    X = tracts[["CRIM", "ZN", "INDUS", "CHAS", "AGE", "TAX", "PTRATIO", "B"]].join(
        [tracts[["NOX", "RM"]] ** 2, np.log(tracts[["DIS", "RAD", "LSTAT"]])]
    )
    y, coords = np.log(tracts["MEDV"]), tracts[["x", "y"]]
    W = DelaunayWeights(coords)
    # So steep a kernel needs a low cut-off, or the outer tracts would have no neighbours.
    kernel = KernelWeights(0.225, coords, kernel="power_exponential", power=1.1, cutoff=1e-30)
    models = {
        "least squares": SpatialLagRegressor(),
        "constant lag": SpatialLagRegressor(W, instrument_order=3),
        "local lag": LocalLagRegressor(W, bandwidth=4.34, instrument_order=3),
        "constant lag, kernel": SpatialLagRegressor(kernel, instrument_order=3),
        "local lag, kernel": LocalLagRegressor(kernel, bandwidth=3.13, instrument_order=3),
        "adaptive": LocalLagRegressor(W, adaptive=True),
        "adaptive, local features": LocalLagRegressor(
            W, adaptive=True, local_features=["RM", "LSTAT"]
        ),
    }
    found = {}
    for name, model in models.items():
        column = dict(model.fit(X, y).coef_table()["coef"])
        column["sum of squared residuals"] = np.sum(model._results.residuals**2)
        for share in (0, 0.25, 0.5, 0.75, 1) if np.ndim(model.rho_) else ():
            column[f"rho, quantile {share}"] = np.quantile(model.rho_, share)
        for size in (10, 50):
            folds = KFold(round(len(X) / size), shuffle=True, random_state=0)
            missed = cross_val_predict(model, X, y, cv=folds) - y
            column[f"held-out MSE, {size} at a time"] = np.mean(missed**2)
        found[name] = column
    ours = pd.DataFrame(found).melt(var_name="model", value_name="here", ignore_index=False)
    published = pd.read_csv(HERE / "published_boston.csv")
    return ours.dropna().reset_index(names="figure").merge(published, how="left")


if __name__ == "__main__":
    parser = sample_count(__doc__, 100)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}, boston; all by default"
    )
    parser.add_argument("--draw", action="store_true", help="only draw the stored numbers")
    options = parser.parse_args()
    for name in options.parts or (*PARTS, "boston"):
        with if_data(), counting_warnings():
            if not options.draw:
                result = boston() if name == "boston" else simulate(name, options.samples)
                result.to_csv(OUTPUT / f"{name}.csv", index=False, float_format="%.4g")
            if name in DRAWN:
                draw(name)
