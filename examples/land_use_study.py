"""Which parcels get built on? A land-use study from end to end, on simulated data.

The steps follow Geniaux and Diallo, "Spatial logit for large samples with local spatial lag
and regional spatial random effects using linearized GMM" (2011). A parcel's fate depends on
those around it (W), and on similar parcels in the other municipalities of its planning area (M).
The data are drawn from that model, so each step can be held against the truth.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import special
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from sklearn_spatial import SpatialLogitLGMM
from sklearn_spatial.diagnostics import dependence_tests
from sklearn_spatial.preprocessing import SpatialLag
from sklearn_spatial.weights import MatchedWeights, RadiusWeights

PARCELS, BUILT_BEFORE = 9_000, 12_000
SIDE = 850  # Of a municipality, in metres. There are 6 by 6, in three planning areas.
RADIUS, RHO, RHO2 = 80, 0.4, 0.3
INTERCEPT = -0.6
COEFFICIENTS = pd.Series({"log_area": 0.8, "road": -0.6, "slope": -1.0, "lag_count": 0.15})
STRUCTURES = ["block", "contiguous", "larger", "leader"]
FOLDS = KFold(3, shuffle=True, random_state=0)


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


def draw_outcome(
    rng: np.random.Generator, X: pd.DataFrame, W: RadiusWeights, M: MatchedWeights
) -> pd.Series:
    """Solve (I - ρ₂M)(I - ρW) y* = Xβ + ε by iteration, and build where y* is positive."""
    noise = special.logit(rng.random(len(X)))
    latent = INTERCEPT + X[COEFFICIENTS.index].to_numpy() @ COEFFICIENTS.to_numpy() + noise
    for recipe, lag in ((M, RHO2), (W, RHO)):
        graph, start = recipe.build().transform("r").sparse, latent
        for _ in range(40):
            latent = start + lag * (graph @ latent)
    return pd.Series(latent > 0, X.index, name="built")


def held_out_loss(model: object, X: pd.DataFrame, y: pd.Series) -> float:
    return -cross_val_score(model, X, y, cv=FOLDS, scoring="neg_log_loss").mean()


def main() -> None:
    rng = np.random.default_rng(0)
    towns = draw_municipalities(rng)
    parcels = draw_places(rng, towns, PARCELS)
    parcels["owner"] = rng.choice(["person", "firm", "public"], PARCELS, p=[0.7, 0.2, 0.1])
    parcels["zone"] = rng.choice(["dense", "scattered"], PARCELS)
    parcels[["log_area", "road", "slope"]] = rng.normal(size=(PARCELS, 3))
    coords = parcels[["east", "north"]]

    # What was built before the study period is known in advance, so its lag is a feature.
    built = draw_places(rng, towns, BUILT_BEFORE)[["east", "north"]]
    density = SpatialLag(RadiusWeights(50, coords), places=built).set_output(transform="pandas")
    X = density.fit_transform(parcels[["log_area", "road", "slope"]])

    W = RadiusWeights(RADIUS, coords)
    M = MatchedWeights(
        k=10,
        region=parcels["town"],
        block=parcels["plan"],
        exact=parcels[["owner", "zone"]],
        similar=parcels[["log_area", "road"]],
        size=parcels["population"],
        contiguity=towns.geometry,
    )
    y = draw_outcome(rng, X, W, M)
    print(f"{PARCELS:,} parcels in {len(towns)} municipalities; {y.mean():.0%} get built on.")
    print(f"Truth: radius {RADIUS} m, rho {RHO}, rho2 {RHO2}, matches among the whole block.")

    print("\n1. Are the residuals of a plain logit spatially dependent? (p-values)")
    plain = LogisticRegression(C=np.inf).fit(X, y)
    matched = {among: clone(M).set_params(among=among) for among in STRUCTURES}
    candidates = {"within 150 m": RadiusWeights(150, coords), **matched}
    tests = {name: dependence_tests(plain, X, y, each) for name, each in candidates.items()}
    p_values = pd.DataFrame({name: table["p_value"] for name, table in tests.items()}).T
    print(p_values.to_string(float_format="{:.2g}".format))

    print("\n2. Which radius? (held-out log loss of a model with one lag)")
    radii = [40, 60, 80, 120, 160]
    # As in the paper: a third-order series for the inverse, and no use of the neighbours' labels.
    model = SpatialLogitLGMM(W=W, inverse="series", conditional=False)
    search = GridSearchCV(model, {"W__radius": radii}, scoring="neg_log_loss", cv=FOLDS).fit(X, y)
    for radius, score in zip(radii, search.cv_results_["mean_test_score"], strict=True):
        print(f"{radius:5d} m  {-score:.4f}")
    one_lag = search.best_estimator_

    print(f"\n3. A second lag, on each matched structure (radius {one_lag.W.radius} m)")
    models = {"plain logit": SpatialLogitLGMM(), "one lag": one_lag}
    models |= {among: clone(one_lag).set_params(M=recipe) for among, recipe in matched.items()}
    results = {"truth": {"intercept": INTERCEPT, **COEFFICIENTS, "rho": RHO, "rho2": RHO2}}
    for name, each in models.items():
        each.fit(X, y)
        results[name] = {
            "intercept": each.intercept_[0],
            **dict(zip(X.columns, each.coef_[0], strict=True)),
            **{lag: getattr(each, f"{lag}_", np.nan) for lag in ("rho", "rho2")},
            "log loss": held_out_loss(each, X, y),
        }
    table = pd.DataFrame(results).T
    print(table.to_string(float_format="{:.4f}".format, na_rep=""))

    best = table.loc[STRUCTURES, "log loss"].idxmin()
    print(f"\n4. The best model with two lags: among={best!r}\n")
    print(models[best].summary())


if __name__ == "__main__":
    main()
