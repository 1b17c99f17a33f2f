"""
A table for a paper
===================

Which parcels get built on, and what would a new road change? We go from tests on a plain probit to
a table of estimates, hypotheses and effects.

The model follows Geniaux and Diallo, "Spatial logit for large samples with local spatial lag and
regional spatial random effects using linearized GMM" (2011). A parcel's fate depends on those
around it (``W``), and on similar parcels in the other towns of its planning area (``M``). The 4,000
parcels are simulated, with a radius of 80 m and lags of 0.4 and 0.3. The script has the functions
that draw them; this page leaves them out.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib import pyplot as plt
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

# sphinx_gallery_start_ignore
PARCELS, BUILT_BEFORE = 4_000, 6_000
SIDE = 600  # Of a municipality, in metres. There are 6 by 6, in three planning areas.
RADIUS, RHO, RHO2 = 80, 0.4, 0.3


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


# sphinx_gallery_end_ignore
rng = np.random.default_rng(0)
towns = draw_municipalities(rng)
X = draw_parcels(rng, towns)
W = RadiusWeights(80, X[["east", "north"]])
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
print(X.assign(outcome=y).head(3).round(1).T)

# %%
# Is a spatial model needed?
# --------------------------
# We test a plain probit's residuals against each kind of neighbour. These are p-values.

formula = "np.log(area) + slope + I(slope**2) + zone * road_km + built_nearby"
plain = SpatialProbitGMM(formula=formula).fit(X, y)
candidates = {"within 150 m": clone(W).set_params(radius=150), "matched": M}
tests = {name: dependence_tests(plain, X, y, each)["p_value"] for name, each in candidates.items()}
print(pd.DataFrame(tests).to_string(float_format="{:.2g}".format))

# %%
# Both kinds matter. The quick, linearised estimator chooses the radius on held-out parcels.

quick = SpatialProbitLGMM(W, formula=formula, conditional=False)
folds = KFold(3, shuffle=True, random_state=0)
search = GridSearchCV(quick, {"W__radius": [40, 80, 160]}, scoring="neg_log_loss", cv=folds)
print(search.fit(X, y).best_params_)

# %%
# The table
# ---------
# Full GMM gives the estimates to report. Two further columns check the model with one lag. Parcels
# of one town, or of one year, may share shocks, so we cluster on both. Buildings nearby may share
# unobserved causes with the outcome, so we instrument them with those that stood in 1950.

one_lag = SpatialProbitGMM(search.best_estimator_.W, formula=formula, conditional=False)
variants = {
    "One lag": {},
    "Clustered": {"cluster": ["town", "year"]},
    "Instrumented": {"endogenous": ["built_nearby"], "instruments": ["built_in_1950"]},
    "Two lags": {"M": M},
}
fits = {"Plain": plain}
fits |= {name: clone(one_lag).set_params(**each).fit(X, y) for name, each in variants.items()}
layout = {"drop": ["intercept"], "rename": {"np.log(area)": "Area (log)", "road_km": "Road (km)"}}
print(model_table(fits, **layout).loc[:"N"].to_string())

# %%
# Clusters widen the errors a little, and the instrument changes little: the residual's coefficient
# gives no sign of endogeneity. The second lag matters more. Without it the coefficient of area,
# which is truly 0.5, is overstated by a third.
#
# Below ``N`` the table goes on with each fit's method and statistics. With ``latex=True`` it is
# ready to paste into a paper.

model = fits["Two lags"]
print(model_table({"Two lags": model}, keep=["rho", "rho2"], statistic="ci", latex=True))

# %%
# Tests
# -----
# The first table asks whether the model with two lags misses anything. The second holds our own
# hypotheses. A likelihood ratio needs two fits by maximum likelihood.

print(specification_tests(model).round(3), end="\n\n")
small, large = (SpatialProbitML(one_lag.W, formula=formula + f).fit(X, y) for f in ("", "+ owner"))
tests = {
    "Slope has no effect": wald_test(model, "slope"),
    "Roads matter alike in both zones": wald_test(model, "zone:road_km"),
    "The two lags are equal": wald_test(model, "rho = rho2"),
    "Owners are alike": likelihood_ratio_test(small, large),
}
print(pd.DataFrame(tests).T.round(3))

# %%
# Effects, and a new road
# -----------------------
# A coefficient is no effect on the probability, so a paper reports those too: here that of a
# kilometre to the road in each zone, and two elasticities.

columns = ["direct", "indirect", "total", "total_se"]
print(effects(model, X, variables=["road_km"], by="zone")[columns].round(3), end="\n\n")
print(model.effects(variables=["area", "road_km"], method="eyex")[columns].round(3), end="\n\n")

after = X.assign(road_km=np.minimum(X["road_km"], np.abs(X["north"] - 2_100) / 1_000))
count, low, high = len(X) * scenario(model, X, after).loc["all", ["change", "ci_low", "ci_high"]]
print(f"With the road, about {count:.0f} more parcels get built on ({low:.0f} to {high:.0f}).")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
EffectsDisplay(model.effects()).plot(left)
MapDisplay.from_scenario(model, X, after, ax=right)
right.axhline(2_100, color="black", linewidth=0.8)
right.set(title="A new road", xlabel="Metres east", ylabel="Metres north")
plt.show()

# %%
# The answer
# ----------
# Large parcels near a road and near buildings get built on. The model with two lags recovers the
# radius and both lags, and its tests find nothing missing. About half of each effect passes through
# other parcels. The road would add some 280 built parcels to the map.
