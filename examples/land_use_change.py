"""
Land-use change
===============

How does land move between farm, forest and town, and what would a subsidy to forest do?

Every five years, each of 1,500 parcels takes the use with the best return, given the rents, its
slope, its last use and its neighbours. Steep land cannot be farmed, and urban land stays urban.
The data are simulated, with a lag of 0.4 and a coefficient of 0.8 on the rent. The script has the
function that draws them; this page leaves it out.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.neighbors import kneighbors_graph

from sklearn_spatial import SpatialMultinomialGMM
from sklearn_spatial.inspection import average_prediction, scenario
from sklearn_spatial.plot import MapDisplay
from sklearn_spatial.weights import KNNWeights

# sphinx_gallery_start_ignore
PARCELS, YEARS, NEIGHBOURS = 1_500, [2005, 2010, 2015, 2020], 6
USES = np.array(["farm", "forest", "urban"])
RENTS = [f"rent_{use}" for use in USES]
RHO, RENT = 0.4, 0.8


def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """Return a row for each parcel and year, and the use that the parcel then takes."""
    x, y = rng.uniform(0, 10, (2, PARCELS))
    slope = np.abs(np.sin(x / 2) * np.cos(y / 3) + rng.normal(0, 0.3, PARCELS))
    W = sparse.csc_array(kneighbors_graph(np.column_stack([x, y]), NEIGHBOURS)) / NEIGHBOURS
    solve = splu(sparse.eye_array(PARCELS, format="csc") - RHO * W).solve
    sigma = np.linalg.norm(solve(np.eye(PARCELS)), axis=1, keepdims=True)

    use, frames, uses = (slope > 0.5).astype(int), [], []
    for _ in YEARS:
        is_rural = use != 2
        can = np.column_stack([is_rural & (slope < 1), is_rural, np.ones(PARCELS, bool)])
        rents = rng.normal(size=(PARCELS, 3))
        rents[:, 2] += 1 - np.hypot(x - 5, y - 5) / 3
        inertia = 2.0 * np.eye(3)[use]
        inertia[~is_rural] = inertia[is_rural].mean(axis=0)
        own = [0, -0.5, -1] + np.outer(slope, [0, 1, -0.5]) + inertia + RENT * rents * can
        utility = solve(own) / sigma + rng.gumbel(size=(PARCELS, 3))

        frame = pd.DataFrame(np.where(can, rents, np.nan), columns=RENTS)
        frame = frame.assign(can_farm=can[:, 0], can_forest=can[:, 1], before=USES[use])
        frames.append(frame.assign(slope=slope, x=x, y=y))
        use = np.where(can, utility, -np.inf).argmax(axis=1)
        uses.append(USES[use])
    X = pd.concat(frames, keys=YEARS, names=["year", "parcel"])
    return X, pd.Series(np.concatenate(uses), X.index, name="use")


# sphinx_gallery_end_ignore
X, use = simulate(np.random.default_rng(0))
print(X.head(3).round(2).to_string())

# %%
# The model
# ---------
# ``X`` has a row for each parcel and year. Each use has its own rent, and ``alternatives`` gives
# the three columns one coefficient. ``available`` names the columns that say what a parcel may
# become. With ``conditional=False`` predictions use features only, as a scenario must.
#
# ``before`` is the parcel's use in the period before. On your own data, take it from
# ``use.groupby("parcel").shift()``, with the rows in order of year, and drop the first year.

model = SpatialMultinomialGMM(
    KNNWeights(6, ["x", "y"]),
    formula="slope + before",
    alternatives={"rent": {"farm": "rent_farm", "forest": "rent_forest", "urban": "rent_urban"}},
    available={"farm": "can_farm", "forest": "can_forest"},
    period="year",
    pool_lags=True,
    conditional=False,
).fit(X, use)
print(model.coef_table().loc[["rent", "rho"], ["coef", "ci_low", "ci_high"]].round(2))

# %%
# Both intervals hold the truth. A higher rent raises the probability of its own use, mostly at the
# cost of farming, and about a third of the effect falls on other parcels.

print(model.effects(variables=["rent_forest"])[["direct", "indirect", "total"]].round(3))

# %%
# The transition matrix
# ---------------------
# It is the mean prediction by last use: from the row's use to the column's, with 95% intervals.

transitions = average_prediction(model, X, by="before")
cells = transitions.apply("{0.estimate:.3f} [{0.ci_low:.3f}, {0.ci_high:.3f}]".format, axis=1)
print(cells.unstack("class").to_string())

# %%
# A subsidy
# ---------
# We raise the rent of forest by 0.5 in the west, in the last period.

latest = X.loc[[2020]]
subsidised = latest.assign(rent_forest=latest["rent_forest"] + 0.5 * (latest["x"] < 4))
print(scenario(model, latest, subsidised).round(4))

display = MapDisplay.from_scenario(model, latest, subsidised, pos_label="forest")
display.ax_.axvline(4, color="black", linewidth=0.8)
display.ax_.set_title("A subsidy to forest, left of the line")
plt.show()

# %%
# The answer
# ----------
# Nearly nine in ten rural parcels keep their use from one period to the next. The subsidy raises
# the share of forest by about five points where it is paid, and by two over the whole map, nearly
# all of it taken from farms. Beyond the line it changes almost nothing.
