"""
Counts: infant deaths in North Carolina
=======================================

Rates of sudden infant death differ widely among North Carolina's 100 counties. Is there a spatial
pattern beyond what the counties' births explain?

The data, for 1974 to 1978, are those of Cressie, *Statistics for Spatial Data*, as distributed with
libpysal. The births are the exposure: twice the births should bring twice the deaths.
"""

from importlib import resources

import geopandas
import pandas as pd
from matplotlib import pyplot as plt

from sklearn_spatial import SpatialNegativeBinomialML, SpatialPoissonML
from sklearn_spatial.diagnostics import likelihood_ratio_test
from sklearn_spatial.model_selection import SpatialBlockKFold, compare_models
from sklearn_spatial.weights import ContiguityWeights

counties = geopandas.read_file(resources.files("libpysal") / "examples/sids2/sids2.shp")
counties = counties.set_index("NAME").set_crs(4267, allow_override=True).to_crs(32119)
deaths, births = counties["SID74"], counties["BIR74"]
X = pd.DataFrame({"nonwhite": counties["NWBIR74"] / births, "births": births})
borders = ContiguityWeights(counties.geometry)

# %%
# The pattern, before and after a covariate
# -----------------------------------------
# With ``error_W``, each county's log rate has an error that is correlated with those across its
# borders; ``lambda`` says how strongly. We fit that without features, and then with the share of
# births that were recorded as non-white.

spatial = SpatialPoissonML(error_W=borders, exposure="births")
for columns in ["births"], ["nonwhite", "births"]:
    table = spatial.fit(X[columns], deaths).coef_table()
    print(table[["coef", "ci_low", "ci_high"]].round(2), end="\n\n")

# %%
# Alone, the rates are strongly correlated across borders: ``lambda`` is about 0.7. With the
# covariate its interval takes in zero, and almost every other value. But ``scale`` stays above
# zero, so the counts still vary more than Poisson counts do.
#
# Spatial, or only overdispersed?
# -------------------------------
# The negative binomial gives each county extra variation of its own, with no map. ``score`` is
# minus the deviance in held-out regions, and ``p_value`` tests it against the best.

models = {
    "Poisson": SpatialPoissonML(exposure="births"),
    "negative binomial": SpatialNegativeBinomialML(exposure="births"),
    "Poisson, lag": SpatialPoissonML(borders, exposure="births"),
    "Poisson, correlated errors": spatial,
}
table = compare_models(models, X, deaths, cv=SpatialBlockKFold(5, coords=counties.geometry))
table["AIC"] = [model.fit(X, deaths).aic_ for model in models.values()]
print(table[["score", "p_value", "AIC"]].round(2), end="\n\n")
print(likelihood_ratio_test(models["Poisson"], models["negative binomial"]).round(4))

# %%
# The test rejects the plain Poisson model. Neither spatial model improves on the negative binomial,
# by AIC or in new regions, so we report the simpler one. It also shows which counties lie outside
# their 95% intervals.

model = models["negative binomial"]
print(model.coef_table()[["coef", "ci_low", "ci_high"]].round(3), end="\n\n")

bounds = pd.DataFrame(model.predict_interval(X), X.index, ["low", "high"])
counts = bounds.assign(expected=model.predict(X).round(1), deaths=deaths)
print(counts.query("deaths < low or deaths > high"))

# %%
# Four in a hundred is what chance would give, though Anson's count is nearly three times its
# expected one. With the same exposure everywhere, a prediction is a rate.

rates = {"Observed": 1000 * deaths / births, "Expected": model.predict(X.assign(births=1000))}
figure, axes = plt.subplots(2, figsize=(8, 5.5), layout="constrained")
for ax, (title, rate) in zip(axes, rates.items(), strict=True):
    counties.assign(rate=rate).plot("rate", ax=ax, vmin=0, vmax=6)
    ax.set_title(title)
    ax.set_axis_off()
figure.colorbar(axes[0].collections[0], ax=axes, label="Deaths in 1,000 births", extend="max")
plt.show()

# %%
# The answer
# ----------
# The rates cluster on the map, and the covariate accounts for that as far as 100 counties can tell.
# They are too few to rule out some remaining dependence. The association is between counties, and
# says nothing of causes, or of any one family's risk.
