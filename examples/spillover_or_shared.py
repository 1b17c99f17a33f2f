"""
Spillover, or shared conditions?
================================

Neighbouring houses tend to agree on whether they have an attached garage. Do they influence each
other, or do they share something that the features leave out, such as a developer?

A lag reads the likeness as influence, and a field reads it as shared conditions. The difference
matters, since only with a lag does a change to one house reach the others. A lag needs each house's
true neighbours, so we take all 2,000 sales of one district of Toledo. Unsold houses are missing.
"""

import pandas as pd
from matplotlib import pyplot as plt

from sklearn_spatial import SpatialProbitML
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.diagnostics import likelihood_ratio_test, specification_tests
from sklearn_spatial.fields import MaternField
from sklearn_spatial.plot import TermDisplay
from sklearn_spatial.weights import KNNWeights

houses = load_lucas_county()
distance = ((houses.coords - houses.coords.median()) ** 2).sum(axis=1)
district = distance.nsmallest(2_000).index
X, y = houses.data.join(houses.coords).loc[district], houses.target.loc[district]

# %%
# Three models
# ------------
# A curve that is forced to be straight leaves a pattern on the map too, so age gets a spline.

W, field = KNNWeights(8, coords=["x", "y"]), MaternField(coords=["x", "y"])
models = {
    "lag": SpatialProbitML(W, smooth=["age"]).fit(X, y),
    "field": SpatialProbitML(field=field, smooth=["age"]).fit(X, y),
    "both": SpatialProbitML(W, field=field, smooth=["age"]).fit(X, y),
}
table = pd.concat({name: model.coef_table() for name, model in models.items()})
spatial = table.filter(regex="rho|field ", axis=0)
print(spatial[["coef", "ci_low", "ci_high"]].round(2), end="\n\n")
print("AIC:", {name: round(model.aic_, 1) for name, model in models.items()})

# %%
# Is each term needed?
# --------------------

tests = {
    "a field, beside the lag": likelihood_ratio_test(models["lag"], models["both"]),
    "a lag, beside the field": likelihood_ratio_test(models["field"], models["both"]),
}
print(pd.DataFrame(tests).T.round(4), end="\n\n")
print(specification_tests(models["both"]).round(3))

# %%
# Beside a field the lag falls from about 0.4 to about 0.25. The model with both has the lowest AIC,
# and the likelihood ratios keep both terms. But the last test doubts, at the 5% level, that the
# neighbours' features imply the same lag as their outcomes do, as they would under true spillover.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
TermDisplay.from_estimator(models["both"], X, "field", ax=left)
TermDisplay.from_estimator(models["both"], X, "age", ax=right)
left.locator_params(nbins=4)
left.set_title("What the neighbourhood shares")
right.set(title="The effect of age", xlabel="Age, in centuries")

# %%
# What it does to the effects
# ---------------------------
# The indirect effect is that of a larger lot on the other houses' probabilities.

effects = pd.concat(
    {name: each.effects(variables=["log_lot_size"]) for name, each in models.items()}
)
print(effects.droplevel(1)[["direct", "indirect", "indirect_se"]].round(3))
plt.show()

# %%
# The answer
# ----------
# Shared conditions are clearly present, and a model without them nearly doubles the indirect
# effect. Some likeness between close neighbours remains. It may be influence, or conditions on a
# smaller scale than the field's, so we would report it as dependence, and claim no cause.
