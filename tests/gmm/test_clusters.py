"""Clusters in several ways, and what too few of them cannot give; and the summary's other lines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sklearn_spatial as spatial
from sklearn_spatial._inference.sandwich import observed_covariance, sum_of_products, windows
from sklearn_spatial.datasets import make_local_lag_regression, make_spatial_classification

N = 600
rng = np.random.default_rng(0)
SAMPLE = make_spatial_classification(N, rho=0.3, structural=True, random_state=0)
GROUPS = pd.DataFrame({"zone": rng.integers(30, size=N), "year": rng.integers(20, size=N)})


def shared():
    return rng.normal(size=30)[GROUPS["zone"]] + rng.normal(size=20)[GROUPS["year"]]


X = SAMPLE.data.assign(x0=SAMPLE.data["x0"] + shared())
LATENT = 0.5 * X["x0"] - X["x1"] + shared() + rng.normal(size=N)
TABLE, WAYS = X.join(GROUPS), ["zone", "year"]


def text(model):
    return " ".join(model.summary().split())


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (spatial.SpatialLagRegressor, sm.OLS, LATENT),
        (spatial.SpatialLogitLGMM, sm.Logit, LATENT > 0),
        (spatial.SpatialProbitGMM, sm.Probit, LATENT > 0),
        (spatial.SpatialMultinomialGMM, sm.Logit, LATENT > 0),
    ],
)
def test_two_way_errors_without_a_lag_are_those_of_statsmodels(ours, theirs, y):
    model = ours(cluster=WAYS).fit(TABLE, y)
    peer = theirs(1.0 * y, sm.add_constant(X)).fit(
        cov_type="cluster", cov_kwds={"groups": GROUPS.to_numpy()}, disp=False
    )
    assert_allclose(model.coef_table()["std_err"], peer.bse, rtol=1e-5)
    assert "30 by 20 clusters" in text(model)


def test_the_ways_may_be_names_a_table_or_a_list_of_series():
    named = spatial.SpatialLagRegressor(cluster=WAYS).fit(TABLE, LATENT).coef_table()
    for cluster in (GROUPS[::-1], [GROUPS["zone"].astype(str), GROUPS["year"].to_numpy()]):
        model = spatial.SpatialLagRegressor(cluster=cluster).fit(X, LATENT)
        assert_allclose(model.coef_table(), named)
    with pytest.raises(ValueError, match="'zone'"):
        model.set_params(cluster=WAYS).fit(TABLE.assign(zone=["a", "a ", "b"] * 200), LATENT)


def test_a_nested_way_adds_nothing():
    table = TABLE.assign(year=TABLE["zone"] * 20 + TABLE["year"])
    two = spatial.SpatialLagRegressor(cluster=WAYS).fit(table, LATENT)
    one = spatial.SpatialLagRegressor(cluster="zone").fit(table.drop(columns="year"), LATENT)
    assert_allclose(two.coef_table(), one.coef_table())


def test_each_pair_counts_once_beside_the_kernel():
    codes, scores = GROUPS.to_numpy(), (X.to_numpy().T * LATENT.to_numpy()).T
    B, same = windows(SAMPLE.W).toarray(), (codes[:, None] == codes).any(axis=2)
    between = scores.T @ (B @ B.T * ~same) @ scores
    inside = sum_of_products(np.array_split(scores, 7), codes)
    assert_allclose(observed_covariance(scores, codes, SAMPLE.W), inside + between)
    assert_allclose(inside, scores.T @ same @ scores, rtol=0.06)  # The small-sample factors.


def test_with_a_lag_two_ways_give_larger_errors_than_their_intersection():
    cells = GROUPS["zone"] * 20 + GROUPS["year"]
    errors = [
        spatial.SpatialLogitLGMM(SAMPLE.W, cluster=cluster, conditional=False)
        .fit(X, LATENT > 0)
        .coef_table()
        .loc["intercept", "std_err"]
        for cluster in (GROUPS, cells)
    ]
    assert errors[0] > 2 * errors[1]


@pytest.mark.parametrize(("count", "is_omitted"), [(10, True), (60, False)])
def test_hansens_j_is_left_out_if_the_clusters_bound_it(count, is_omitted):
    model = spatial.SpatialLogitLGMM(SAMPLE.W, cluster=np.arange(N) % count, conditional=False)
    summary = text(model.fit(SAMPLE.data, SAMPLE.target))
    assert ("too few clusters (10, where 3 df need 17)" in summary) == is_omitted
    assert ("on 3 df" in summary) != is_omitted


@pytest.mark.parametrize("kind", [spatial.SpatialLagRegressor, spatial.SpatialLogitLGMM])
def test_a_feature_that_tells_two_clusters_apart_has_no_error(kind):
    treated = np.arange(N) % 2
    model = kind(cluster=treated).fit(X.assign(treated=treated), 1 * (LATENT > 0))
    errors = model.coef_table()["std_err"]
    assert errors.isna().tolist() == [True, False, False, True]
    assert "no clustered error: 'intercept', 'treated'" in text(model)
    assert (
        model.set_params(cluster=np.arange(N) % 20)
        .fit(X.assign(treated=treated), 1 * (LATENT > 0))
        .coef_table()["std_err"]
        .notna()
        .all()
    )


def test_periods_that_are_clusters_have_no_errors_for_their_intercepts():
    model = spatial.SpatialLagRegressor(period="year", cluster=WAYS).fit(TABLE, LATENT)
    assert model.coef_table()["std_err"].isna().tolist() == [True] * 20 + [False] * 2


@pytest.mark.parametrize(
    ("cluster", "message"),
    [(["zone", "one"], "single cluster"), (["zone", "year", "x0", "x1"], "the limit is 3")],
)
def test_bad_ways_are_refused(cluster, message):
    with pytest.raises(ValueError, match=message):
        spatial.SpatialLagRegressor(cluster=cluster).fit(TABLE.assign(one=1), LATENT)


@pytest.mark.parametrize("kind", [spatial.SpatialLagRegressor, spatial.SpatialLogitGMM])
def test_an_unidentified_lag_has_the_stable_region_for_its_interval(kind):
    model = kind(SAMPLE.W, conditional=False).fit(X, np.random.default_rng(1).integers(2, size=N))
    assert "whole stable region" in text(model)
    for alpha in (0.05, 0.5):
        assert model.coef_table(alpha).loc["rho", ["ci_low", "ci_high"]].tolist() == [-1, 1]


@pytest.mark.parametrize(("rho", "is_due"), [(0.2, False), (0.7, True)])
def test_the_quadratic_moment_has_a_caution_at_a_strong_lag(rho, is_due):
    drawn = make_local_lag_regression(400, rho=rho, n_neighbors=10, random_state=0)
    model = spatial.LocalLagRegressor(drawn.W, coords=drawn.coords, bandwidth=0.5, quadratic=True)
    model.fit(drawn.data, drawn.target)
    assert ("Compare with quadratic=False" in text(model)) == is_due


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (spatial.SpatialLagRegressor, sm.OLS, LATENT),
        (spatial.SpatialProbitLGMM, sm.Probit, 1 * (LATENT > 0)),
        (spatial.SpatialMultinomialGMM, sm.MNLogit, np.digitize(LATENT, [-1, 1])),
    ],
)
def test_a_plain_fit_has_the_likelihood_and_criteria_of_statsmodels(ours, theirs, y):
    peer = theirs(y, sm.add_constant(X)).fit(disp=False)
    for weights in (None, np.full(N, 2.0)):
        found = ours().fit(X, y, sample_weight=weights).summary().statistics["value"]
        assert_allclose(found[["Log-likelihood", "AIC", "BIC"]], [peer.llf, peer.aic, peer.bic])
