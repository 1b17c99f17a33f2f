"""The models of counts: the lag's bias and coverage, held-out deviance beside GPBoost, and cost."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import accuracy_of, counting_warnings, if_data, print_table, read_data, sample_count
from scipy import special
from sklearn.base import clone
from sklearn.model_selection import KFold
from sklearn.utils import Bunch

from sklearn_spatial import (
    SpatialBinomialML,
    SpatialLogitML,
    SpatialNegativeBinomialML,
    SpatialPoissonML,
)
from sklearn_spatial.datasets import make_spatial_counts, make_spatial_nugget
from sklearn_spatial.fields import MaternField
from sklearn_spatial.weights import KNNWeights

PLACE = ["x", "y"]
MODELS = {
    "poisson": SpatialPoissonML(exposure="exposure"),
    "negative_binomial": SpatialNegativeBinomialML(exposure="exposure"),
    "binomial": SpatialBinomialML(trials="trials"),
}
COEF, SCALE, ALPHA = (0.5, -0.5), 0.5, 0.5


def draw(family: str, rho: float, mean: float, n: int, seed: int) -> tuple[Bunch, float]:
    """Return a sample with about that mean count, and its true intercept."""
    options = {"coef": COEF, "rho": rho, "scale": SCALE, "alpha": ALPHA, "family": family}
    intercept = -1.5 * (1 - rho)
    z = make_spatial_counts(2_000, intercept=intercept, random_state=0, **options).latent
    if family == "binomial":
        size = {"trials": max(round(mean / special.expit(z).mean()), 1)}
    else:
        size = {"exposure": mean / np.exp(z).mean()}
    return make_spatial_counts(
        n, intercept=intercept, random_state=seed, **options | size
    ), intercept


def lag(samples: int) -> None:
    """Estimates on 1,000 units."""
    for family, model in MODELS.items():
        rows: list[dict[str, object]] = []
        for rho in (0.3, 0.8):
            for mean in (0.2, 5, 500):
                tables = []
                for seed in range(samples):
                    sample, intercept = draw(family, rho, mean, 1_000, seed)
                    tables.append(model.fit(sample.data, sample.target, sample.W).coef_table())
                found = accuracy_of(tables, [intercept, *COEF, rho, SCALE, ALPHA][: len(tables[0])])
                row = {"family": family, "ρ": str(rho), "mean count": str(mean)}
                coverage = ", ".join(f"{share:.0%}" for share in found["coverage"].drop("rho"))
                rows.append(
                    row
                    | {"bias of ρ": found["bias"]["rho"], "RMSE": found["rmse"]["rho"]}
                    | {"coverage of ρ": f"{found['coverage']['rho']:.1%}", "of the rest": coverage}
                )
        print_table(rows)


def intervals(samples: int) -> None:
    """How often 95% and 50% intervals hold the counts of 250 units that a fit on 750 lacks."""
    rows: list[dict[str, object]] = []
    for family, model in MODELS.items():
        rows.append({"family": family})
        for rho, mean in ((0.3, 0.2), (0.8, 0.2), (0.8, 5), (0.3, 500), (0.8, 500)):
            inside = []
            for seed in range(max(samples // 15, 1)):
                sample = draw(family, rho, mean, 1_000, seed)[0]
                X, y = sample.data.join(sample.coords), sample.target.to_numpy()
                fitted = clone(model).set_params(W=KNNWeights(6, PLACE)).fit(X[:750], y[:750])
                ends = np.array([fitted.predict_interval(X[750:], a).T for a in (0.05, 0.5)])
                inside.append(((ends[:, 0] <= y[750:]) & (y[750:] <= ends[:, 1])).mean(axis=1))
            shares = np.mean(inside, axis=0)
            rows[-1][f"ρ = {rho}, mean {mean}"] = ", ".join(f"{share:.1%}" for share in shares)
    print_table(rows)


def real_tasks() -> Iterator[tuple[str, str, pd.DataFrame, pd.Series]]:
    with if_data():
        sets = read_data("yelloweye.csv")
        depth = np.log(sets["depth"]) - 4
        X = sets[PLACE].assign(depth=depth, squared=depth**2, exposure=sets["hook_count"])
        for family in ("negative_binomial", "poisson"):
            yield "yelloweye", family, X, sets["catch_count"]
    with if_data():
        villages = read_data("gambia_malaria.csv").groupby(PLACE, as_index=False)
        X = villages[["netuse", "treated", "green", "phc"]].mean()
        X["trials"] = villages.size()["size"]
        yield "Gambia's villages", "binomial", X, villages["pos"].sum()["pos"]


def by_gpboost(
    family: str, train: pd.DataFrame, y: pd.Series, test: pd.DataFrame, shape: float
) -> Any:
    """Use a Matérn covariance: exact on few places, and else Vecchia's approximation."""
    import gpboost

    own = train.drop(columns=[*PLACE, "exposure", "trials"], errors="ignore")

    def design(rows: pd.DataFrame) -> np.ndarray:
        return ((rows[own.columns] - own.mean()) / own.std()).assign(one=1.0).to_numpy()

    is_binomial = family == "binomial"
    options: dict[str, Any] = {"gp_approx": "vecchia", "num_neighbors": 20}
    if is_binomial:
        options = {"weights": train["trials"].to_numpy(float)}
    process = gpboost.GPModel(
        gp_coords=train[PLACE].to_numpy(),
        cov_function="matern",
        cov_fct_shape=shape,
        likelihood="binomial_logit" if is_binomial else family,
        matrix_inversion_method="cholesky",
        num_parallel_threads=1,
        **options,
    )
    if is_binomial:
        process.fit(y=(y / train["trials"]).to_numpy(), X=design(train))
    else:
        process.fit(
            y=y.to_numpy(float), X=design(train), offset=np.log(train["exposure"].to_numpy())
        )
    wanted = {"X_pred": design(test), "gp_coords_pred": test[PLACE].to_numpy()}
    if is_binomial:
        return process.predict(predict_response=True, **wanted)["mu"] * test["trials"]
    offsets = {"offset": np.log(train["exposure"]), "offset_pred": np.log(test["exposure"])}
    offsets = {name: values.to_numpy() for name, values in offsets.items()}
    return process.predict(predict_response=True, **wanted, **offsets)["mu"]


def real(samples: int) -> None:
    """Mean held-out deviance over five shuffled folds, and CPU seconds for a fold."""
    rows: list[dict[str, object]] = []
    for name, family, X, y in (task for task in real_tasks() if task[1] in MODELS):
        rows.append({"data": name, "family": family})
        terms: dict[str, Any] = {"plain": {}, "lag": {"W": KNNWeights(8, PLACE)}}
        terms |= {"field": {"field": MaternField(PLACE)}, "GPBoost": 0.5}
        if len(y) < 100:  # Our smoothness needs Bessel functions, which take minutes on more rows.
            terms["GPBoost, smoothness 1"] = 1.0
        for label, options in terms.items():
            expected, start = np.zeros(len(y)), time.process_time()
            data = X.drop(columns=PLACE) if label == "plain" else X
            for train, test in KFold(5, shuffle=True, random_state=0).split(X):
                known, new = (data.iloc[train], y.iloc[train]), data.iloc[test]
                if isinstance(options, float):
                    expected[test] = by_gpboost(family, *known, new, options)
                else:
                    model = clone(MODELS[family]).set_params(**options)
                    expected[test] = model.fit(*known).predict(new)
            deviance = 2 * special.kl_div(y, expected)
            if family == "binomial":
                deviance += 2 * special.kl_div(X["trials"] - y, X["trials"] - expected)
            rows[-1][label] = f"{deviance.mean():.3f} ({(time.process_time() - start) / 5:.1f} s)"
    print_table(rows)


def cost(samples: int) -> None:
    """CPU time of a fit over that of the logit, on one graph of 30,000 units."""

    def seconds(model: Any, sample: Bunch) -> float:
        start = time.process_time()
        model.fit(sample.data, sample.target, sample.W)
        return time.process_time() - start

    for family, model in MODELS.items():  # Compile first.
        seconds(model, draw(family, 0.5, 5, 6_000, 0)[0])
    rows: list[dict[str, object]] = []
    for rho in (0.3, 0.8):
        binary = make_spatial_nugget(30_000, coef=COEF, rho=rho, scale=SCALE, random_state=0)
        logit = min(seconds(SpatialLogitML(), binary) for _ in range(2))
        for mean in (0.2, 5, 500):
            rows.append({"ρ": str(rho), "mean count": str(mean), "logit, s": logit})
            for family, model in MODELS.items():
                rows[-1][family] = seconds(model, draw(family, rho, mean, 30_000, 0)[0]) / logit
    print_table(rows, digits=2)


PARTS = {part.__name__: part for part in (lag, intervals, real, cost)}

if __name__ == "__main__":
    parser = sample_count(__doc__, 150)
    parser.add_argument("--part", choices=PARTS, help="run one table only")
    parser.add_argument("--families", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    MODELS = {family: MODELS[family] for family in arguments.families}
    with counting_warnings():
        for name in [arguments.part] if arguments.part else PARTS:
            PARTS[name](arguments.samples)
