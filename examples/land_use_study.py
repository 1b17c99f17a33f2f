"""Which parcels get built on, and what would a new road change? A planner's study.

The model follows Geniaux and Diallo, "Spatial logit for large samples with local spatial lag
and regional spatial random effects using linearized GMM" (2011). A parcel's fate depends on
those around it (W), and on similar parcels in the other municipalities of its planning area (M).
The data are simulated from it, with normal noise, so the results can be held against the truth.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from sklearn_spatial import SpatialProbitGMM, SpatialProbitLGMM, SpatialProbitML
from sklearn_spatial.diagnostics import (
    dependence_tests,
    likelihood_ratio_test,
    specification_tests,
    wald_test,
)
from sklearn_spatial.inspection import effects, scenario
from sklearn_spatial.plot import EffectsDisplay, MapDisplay
from sklearn_spatial.preprocessing import SpatialLag
from sklearn_spatial.reporting import model_table
from sklearn_spatial.weights import MatchedWeights, RadiusWeights

PARCELS, BUILT_BEFORE = 4_000, 6_000
SIDE = 600  # Of a municipality, in metres. There are 6 by 6, in three planning areas.
RADIUS, RHO, RHO2 = 80, 0.4, 0.3
FORMULA = "np.log(area) + slope + I(slope**2) + zone * road_km + built_nearby"
STRUCTURES = ["block", "contiguous", "larger", "leader"]


def draw_municipalities(rng: np.random.Generator) -> gpd.GeoDataFrame:
    column, row = np.divmod(np.arange(36), 6)
    squares = shapely.box(column * SIDE, row * SIDE, (column + 1) * SIDE, (row + 1) * SIDE)
    facts = {"plan": column // 2, "population": rng.lognormal(8, 0.6, 36).round()}
    return gpd.GeoDataFrame(facts, geometry=squares)


def draw_places(rng: np.random.Generator, towns: gpd.GeoDataFrame, count: int) -> pd.DataFrame:
    """Scatter places over the municipalities, more densely near their centres."""
    town = rng.integers(len(towns), size=count)
    corners = towns.bounds[["minx", "miny"]].to_numpy()[town]
    east, north = (corners + SIDE * rng.beta(1.5, 1.5, (count, 2))).T
    places = pd.DataFrame({"east": east, "north": north, "town": town})
    return places.join(towns[["plan", "population"]], on="town")


def draw_parcels(rng: np.random.Generator, towns: gpd.GeoDataFrame) -> pd.DataFrame:
    parcels = draw_places(rng, towns, PARCELS)
    parcels["owner"] = rng.choice(["person", "firm", "public"], PARCELS, p=[0.7, 0.2, 0.1])
    parcels["zone"] = rng.choice(["dense", "scattered"], PARCELS)
    parcels["area"] = rng.lognormal(1.3, 1, PARCELS)  # In thousands of square metres.
    parcels["slope"] = rng.uniform(0, 20, PARCELS)
    parcels["road_km"] = rng.gamma(4, 0.15, PARCELS)
    # What was built before the study period is known in advance, so it is a feature.
    built = draw_places(rng, towns, BUILT_BEFORE)[["east", "north"]]
    density = SpatialLag(RadiusWeights(50, ["east", "north"]), places=built)
    for name, places in ("built_nearby", built), ("built_in_1950", built[: BUILT_BEFORE // 2]):
        density.set_params(places=places).set_output(transform="pandas")
        parcels[name] = density.fit_transform(parcels)["lag_count"]
    return parcels.assign(year=2000 + np.arange(PARCELS) % 24)  # In which it came up for sale.


def draw_outcome(
    rng: np.random.Generator, X: pd.DataFrame, W: RadiusWeights, M: MatchedWeights
) -> pd.Series:
    """Solve (I - ρ₂M)(I - ρW) y* = Xβ + ε by iteration, and build where y* is positive."""
    near, alike = (recipe.build().transform("r").sparse for recipe in (W, M))
    is_scattered = X["zone"] == "scattered"
    latent = 0.25 + 0.5 * np.log(X["area"]) + 0.05 * X["slope"] - 0.008 * X["slope"] ** 2
    latent += (
        0.1 * X["built_nearby"] - 0.8 * is_scattered + (0.8 * is_scattered - 1.5) * X["road_km"]
    )
    latent = latent.to_numpy() + rng.normal(size=len(X))
    for graph, lag in ((alike, RHO2), (near, RHO)):
        start = latent
        for _ in range(40):
            latent = start + lag * (graph @ latent)
    return pd.Series(np.where(latent > 0, "built", "open"), X.index).astype(
        pd.CategoricalDtype(["open", "built"], ordered=True)
    )


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    towns = draw_municipalities(rng)
    X = draw_parcels(rng, towns)
    W = RadiusWeights(RADIUS, X[["east", "north"]])
    M = MatchedWeights(
        k=10,
        region=X["town"],
        block=X["plan"],
        exact=X[["owner", "zone"]],
        similar=X[["area", "road_km"]],
        size=X["population"],
        contiguity=towns.geometry,
    )
    y = draw_outcome(rng, X, W, M)
    print(f"{PARCELS:,} parcels in {len(towns)} municipalities; {np.mean(y == 'built'):.0%} built.")
    print(f"Truth: radius {RADIUS} m, rho {RHO}, rho2 {RHO2}, matches among the whole block.")

    print("\n1. Are a plain probit's residuals spatially dependent? (p-values)")
    plain = SpatialProbitGMM(formula=FORMULA).fit(X, y)
    candidates = {"within 150 m": clone(W).set_params(radius=150)}
    candidates |= {among: clone(M).set_params(among=among) for among in STRUCTURES}
    tests = {name: dependence_tests(plain, X, y, each) for name, each in candidates.items()}
    p_values = pd.DataFrame({name: table["p_value"] for name, table in tests.items()}).T
    print(p_values.to_string(float_format="{:.2g}".format))

    print("\n2. Which radius? (held-out log loss of the quick, linearised model)")
    quick, radii = SpatialProbitLGMM(W, formula=FORMULA, conditional=False), [40, 60, 80, 120, 160]
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(quick, {"W__radius": radii}, scoring="neg_log_loss", cv=folds).fit(X, y)
    for radius, score in zip(radii, search.cv_results_["mean_test_score"], strict=True):
        print(f"{radius:5d} m  {-score:.4f}")

    print("\n3. The fits side by side")
    one_lag = SpatialProbitGMM(search.best_estimator_.W, formula=FORMULA, conditional=False)
    model = clone(one_lag).set_params(M=M).fit(X, y)
    fits = {"Plain": plain, "One lag": one_lag.fit(X, y), "Two lags": model}
    # Planners and the market may tie the parcels of one town, or of one year, together.
    fits["Clustered"] = clone(one_lag).set_params(cluster=["town", "year"]).fit(X, y)
    # Buildings nearby may share unobserved causes with the outcome. Old ones share fewer.
    instruments = {"endogenous": ["built_nearby"], "instruments": ["built_in_1950"]}
    fits["Instrumented"] = clone(one_lag).set_params(**instruments).fit(X, y)
    layout = {
        "drop": ["intercept"],
        "rename": {"np.log(area)": "Area (log)", "road_km": "Distance to a road (km)"},
        "rows": {"Share built": [np.mean(y == "built")] * len(fits)},
    }
    print(model_table(fits, **layout))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "land_use.tex").write_text(
        model_table(fits, statistic="ci", latex=True, **layout), "utf-8"
    )

    print("\n4. Does the model with two lags miss anything?")
    print(specification_tests(model).round(3))

    print("\n5. Hypotheses")
    tests = {
        "Slope has no effect": wald_test(model, "slope"),
        "Roads matter alike in both zones": wald_test(model, "zone:road_km"),
        "The two lags are equal": wald_test(model, "rho = rho2"),
    }
    formulas = FORMULA, f"{FORMULA} + owner"
    nested = [SpatialProbitML(one_lag.W, formula=each).fit(X, y) for each in formulas]
    tests["Owners are alike (likelihood ratio)"] = likelihood_ratio_test(*nested)
    print(pd.DataFrame(tests).T.round(3))
    lags = model.cov_params().loc[["rho", "rho2"], ["rho", "rho2"]]
    total, error = model.rho_ + model.rho2_, np.sqrt(lags.to_numpy().sum())
    print(f"The lags sum to {total:.2f}, with a standard error of {error:.2f}.")

    print("\n6. Effects on the probability of being built, and that of a road by zone")
    table = model.effects()
    print(table[["direct", "indirect", "total", "total_ci_low", "total_ci_high"]].round(3))
    print(effects(model, X, variables=["road_km"], by="zone").iloc[:, :6].round(3))
    print("Elasticities")
    print(model.effects(variables=["area", "road_km"], method="eyex").iloc[:, :6].round(3))

    print("\n7. A new road, from west to east")
    after = X.assign(road_km=np.minimum(X["road_km"], np.abs(X["north"] - 3.5 * SIDE) / 1_000))
    changes = scenario(model, X, after)
    print(changes.round(4))
    print(scenario(model, X, after, by="plan").round(4))
    count, low, high = PARCELS * changes.loc["all", ["change", "ci_low", "ci_high"]]
    print(f"About {count:.0f} more parcels get built on ({low:.0f} to {high:.0f}).")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    EffectsDisplay(table).plot(left)
    MapDisplay.from_scenario(model, X, after, ax=right)
    right.axhline(3.5 * SIDE, color="black", linewidth=0.8)
    right.set(title="A new road", xlabel="Metres east", ylabel="Metres north")
    figure.savefig(folder / "land_use.png", dpi=100)
    print(f"Wrote land_use.tex and land_use.png to {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="for the results")
    main(parser.parse_args().folder)
