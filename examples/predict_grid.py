"""
A map with its uncertainty
==========================

A survey visits 4,000 houses in Toledo. Where are attached garages common, and how far
can the map be trusted?

We draw the survey from the Lucas County sales. The other houses stay hidden, to check the answer.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from sklearn_spatial import SpatialLogitML
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.fields import MaternField
from sklearn_spatial.inspection import average_prediction
from sklearn_spatial.plot import MapDisplay

houses = load_lucas_county()
kilometres = (houses.coords - houses.coords.min()) / 1000
town = houses.data.join(kilometres).query("17 < x < 30 and 25 < y < 35")
survey = town.sample(4_000, random_state=0)
others, attached = town.drop(survey.index), houses.target

# %%
# Fit a field
# -----------
# A lag describes the units that were fitted. A map needs a surface between them, which is a field.

model = SpatialLogitML(field=MaternField(["x", "y"]), smooth=["age"])
model.fit(survey, attached[survey.index])
print(model.coef_table()[["coef", "ci_low", "ci_high"]].round(2))

# %%
# Predict a grid
# --------------
# We put the same, median house in every cell, so the map shows what the place adds. Cells
# more than 600 m from any surveyed house stay blank.

east, north = np.meshgrid(np.arange(17, 30, 0.05), np.arange(25, 35, 0.05))
grid = pd.DataFrame({**houses.data.median(), "x": east.ravel(), "y": north.ravel()})

figure, axes = plt.subplots(1, 2, figsize=(10.5, 3.8), sharey=True, layout="constrained")
display = MapDisplay.from_estimator(model, grid, uncertainty=True, max_distance=0.6, ax=axes)
display.colorbar_.set_label("Probability")
axes[0].set(title="An attached garage for the median house", xlabel="km", ylabel="km")
axes[1].set(title="Its uncertainty, at 95%", xlabel="km")

# %%
# The numbers behind the two maps come from ``predict_proba`` and ``predict_interval``. Here are
# the probability and its interval at the brightest spot, and in the dark centre.

places = grid[:2].assign(x=[21.1, 25.3], y=[28.2, 30.0])
print(np.column_stack([model.predict_proba(places)[:, 1], model.predict_interval(places)]).round(2))

# %%
# The share in each district
# --------------------------
# Houses of one district share the field's error, so it does not average out.
# `average_prediction` allows for that. Our districts are squares of 2 km, with over 300 houses.

square = (others[["x", "y"]] - [17, 25]).floordiv(2).astype(int).astype(str).agg("-".join, axis=1)
square = square[square.map(square.value_counts()) > 300].rename("district")
shares = average_prediction(model, others.loc[square.index], by=square)
shares["actual"] = attached.groupby(square).mean()
shares = shares.sort_values("estimate")
inside = shares["actual"].between(shares["ci_low"], shares["ci_high"])
print(f"{inside.sum()} of {len(shares)} intervals hold the actual share.")
print(f"The largest error is {(shares['estimate'] - shares['actual']).abs().max():.3f}.")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.vlines(shares.index, shares["ci_low"], shares["ci_high"], linewidth=6, label="95% interval")
ax.plot(shares.index, shares["actual"], "o", color="C1", label="Actual, among the hidden houses")
ax.set(xlabel="District", ylabel="Share with an attached garage")
ax.legend()
plt.show()

# %%
# The answer
# ----------
# For one and the same house, the probability runs from a few in a hundred in the centre to about
# nine in ten in the south-west. The field's range is about a kilometre, so a single cell is often
# very uncertain. A district's share is known far better, to within about five points. The intervals
# are for the houses' mean probability; an actual share has chance of its own on top, and can fall
# just outside.
