"""How does land change use, and what would a subsidy to forest do?

Each period, a parcel takes the use with the best return, given its slope, its last use and its
neighbours' choices. Steep land cannot be farmed, and urban land stays urban. The data are
simulated, so the results can be held against the truth.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.neighbors import kneighbors_graph

from sklearn_spatial import SpatialMultinomialGMM
from sklearn_spatial.inspection import average_prediction, scenario
from sklearn_spatial.plot import MapDisplay
from sklearn_spatial.weights import KNNWeights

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


def main(folder: Path) -> None:
    X, use = simulate(np.random.default_rng(0))
    model = SpatialMultinomialGMM(
        KNNWeights(NEIGHBOURS, ["x", "y"]),
        formula="slope + before",
        alternatives={"rent": dict(zip(USES, RENTS, strict=True))},
        available={"farm": "can_farm", "forest": "can_forest"},
        period="year",
        pool_lags=True,
        conditional=False,
    ).fit(X, use)
    print(model.summary())
    print(f"The true lag is {RHO}, and the true coefficient of the rent is {RENT}.\n")

    print("A rent raises its own use and lowers the others:")
    print(model.effects(variables=["rent_forest"]).iloc[:, :6].round(4), end="\n\n")

    print("The transition matrix, from the row's use to the column's, with 95% intervals:")
    transitions = average_prediction(model, X, by="before")
    cells = transitions.apply("{0.estimate:.3f} [{0.ci_low:.3f}, {0.ci_high:.3f}]".format, axis=1)
    print(cells.unstack("class"), end="\n\n")

    latest = X.loc[[YEARS[-1]]]
    subsidised = latest.assign(rent_forest=latest["rent_forest"] + 0.5 * (latest["x"] < 4))
    print("A subsidy of 0.5 to forest in the west changes the uses' shares by:")
    print(scenario(model, latest, subsidised).round(4))

    display = MapDisplay.from_scenario(model, latest, subsidised, pos_label="forest")
    folder.mkdir(parents=True, exist_ok=True)
    display.figure_.savefig(folder / "land_use_change.png", dpi=110)
    print(f"Wrote land_use_change.png to {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="for the map")
    main(parser.parse_args().folder)
