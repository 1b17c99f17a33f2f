"""Spillover, or shared conditions? Attached garages in one district of Toledo.

Neighbouring houses tend to agree on whether they have an attached garage. A lag reads that as
influence. A field reads it as something that the neighbourhood shares and the features leave out,
such as its developer. A model with both lets the data divide the likeness between them.
"""

import pandas as pd

from sklearn_spatial import SpatialProbitML
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.fields import MaternField
from sklearn_spatial.weights import KNNWeights

PLACE = ["x", "y"]


def main() -> None:
    houses = load_lucas_county()
    # A lag needs each house's true neighbours, so take a whole district, and no random sample.
    distance = ((houses.coords - houses.coords.median()) ** 2).sum(axis=1)
    district = distance.nsmallest(2_000).index
    X, y = houses.data.join(houses.coords).loc[district], houses.target.loc[district]

    W, field = KNNWeights(8, coords=PLACE), MaternField(coords=PLACE)
    models = {
        "lag": SpatialProbitML(W, smooth=True),
        "field": SpatialProbitML(field=field, smooth=True),
        "both": SpatialProbitML(W, field=field, smooth=True),
    }
    rows = {}
    for name, model in models.items():
        table = model.fit(X, y).coef_table()
        rows[name] = {"AIC": model.aic_, **table["coef"].filter(like="field")}
        if "rho" in table.index:
            rows[name] |= (
                table.loc["rho", ["coef", "ci_low", "ci_high"]].add_prefix("rho ").to_dict()
            )
    print(pd.DataFrame(rows).round(2).to_string(na_rep=""))

    alone, beside = rows["lag"], rows["both"]
    verdict = (
        "some influence remains" if beside["rho ci_low"] > 0 else "no influence is left to see"
    )
    print(
        f"\nAlone, the lag is {alone['rho coef']:.2f}. Beside a field with a range of "
        f"{beside['field range']:.0f} m it is {beside['rho coef']:.2f}: {verdict}."
    )


if __name__ == "__main__":
    main()
