"""
Tune and compare
================

Do a house's neighbours help to predict whether it has an attached garage, and which model makes
the most of them?

To be quick, we take the 3,000 most central house sales of Lucas County, Ohio. ``X`` has four
features, and the coordinates ``x`` and ``y`` in metres.
"""

from matplotlib import pyplot as plt
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import SpatialLogitLGMM, SpatialMultinomialLGMM, SpatialStackingClassifier
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.model_selection import SpatialBlockKFold, compare_models
from sklearn_spatial.pipeline import Pipeline, make_pipeline
from sklearn_spatial.plot import ComparisonDisplay, GraphDisplay, SearchDisplay
from sklearn_spatial.weights import KNNWeights

houses = load_lucas_county()
distance = ((houses.coords - houses.coords.median()) ** 2).sum(axis=1)
X = houses.data.join(houses.coords).loc[distance.nsmallest(3_000).index]
y, place = houses.target[X.index], ["x", "y"]
print(X.head(3))

# %%
# How many neighbours?
# --------------------
# A recipe such as `KNNWeights` builds the graph anew in each fold, so its parameters are tuned
# like any others. This package's ``Pipeline`` passes the coordinates around the scaler.

W = KNNWeights(coords=place)
pipe = Pipeline([("scale", StandardScaler()), ("model", SpatialLogitLGMM(W))])
shuffled = KFold(3, shuffle=True, random_state=0)
search = GridSearchCV(pipe, {"model__W__k": [2, 8, 32]}, scoring="neg_log_loss", cv=shuffled)
print(search.fit(X, y).best_params_)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
SearchDisplay.from_search(search, ax=left)
GraphDisplay.from_weights(search.best_estimator_["model"].W, X, ax=right)
right.locator_params(nbins=4)

# %%
# Which model?
# ------------
# The answer depends on where we shall predict. Shuffled folds fill gaps among known houses, and
# block folds ask about a region with none. The whole search enters the comparison, so that its
# choice never sees the rows on which it is scored.

features = make_column_transformer((StandardScaler(), list(houses.data)))
models = {
    "plain logit": make_pipeline(features, LogisticRegression()),
    "forest with x and y": RandomForestClassifier(min_samples_leaf=5, random_state=0),
    "spatial logit": search,
    "spatial stack": SpatialStackingClassifier(W=W),
}
schemes = {"Shuffled folds": shuffled, "Block folds": SpatialBlockKFold(3, coords=place)}
figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
for ax, (title, folds) in zip(axes, schemes.items(), strict=True):
    table = compare_models(models, X, y, cv=folds, scoring="neg_log_loss", coords=place)
    print(title, table.drop(columns="fit_time").round(3), sep="\n", end="\n\n")
    ComparisonDisplay(table).plot(ax).ax_.set_title(title)

# %%
# ``score`` is minus the held-out log loss, and ``p_value`` tests it against the best. Among known
# houses, neighbours cut the logit's loss by about a tenth. The stack is ahead of both logits,
# though its lead over the forest could be chance. In a new region there are no neighbours' labels
# to use: the spatial logit does as the plain one does, and no difference is clear.
#
# More than two classes
# ---------------------
# Only the last step changes. Here the target is the kind of garage.

kind = houses.frame["garage"][X.index].where(lambda each: each.isin(["attached", "detached"]))
kind = kind.astype(object).fillna("other or none")
models["spatial logit"] = make_pipeline(StandardScaler(), SpatialMultinomialLGMM(W))
logits = {name: models[name] for name in ("plain logit", "spatial logit")}
print(compare_models(logits, X, kind, cv=shuffled).drop(columns="fit_time").round(3))
plt.show()

# %%
# The answer
# ----------
# Neighbours help to fill gaps, with two classes or three. With two, the stack scored best there,
# and in a new region the neighbours gave no gain. So choose the folds that resemble the predictions
# that you will make.
