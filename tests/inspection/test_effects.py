from dataclasses import replace

import libpysal
import numpy as np
import pandas as pd
import pytest
import spreg
from catalogue import WITH_TABLES, make
from dense import slopes
from houses import COORDS, FORMULA, LATENT, RECIPE, N, W, X, difference, target
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, special
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)
from statsmodels.formula.api import probit

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialProbitGMM,
    SpatialProbitLGMM,
    SpatialProbitML,
)
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._inference import multiplier
from sklearn_spatial._inference.average_effects import training_variables
from sklearn_spatial._inference.effects import Effects
from sklearn_spatial._inference.response import Prediction, group_means
from sklearn_spatial.inspection import effects
from sklearn_spatial.preprocessing import SpatialLag
from sklearn_spatial.weights import KNNWeights

ROWS = ["age", "wall[brick]", "wall[wood]", "size"]
KINDS = ["direct", "indirect", "total"]
XY = list(COORDS)
NUMBERS = X[["age", "size"]]


def assert_finite_differences(estimator, rows, labels, unit=7):
    """Check the total effect on every unit, and the direct effect on one."""
    each = effects(estimator, rows, per_unit=True)
    assert list(each.index.unique("feature")) == labels
    for label in labels:
        direct, total = (
            each.xs(label, level="feature")[kind].to_numpy().reshape(-1, len(rows)).T
            for kind in ("direct", "total")
        )
        expected = difference(estimator, rows, label)
        slack = {"rtol": 0, "atol": 1e-4 * np.abs(expected).max()}
        assert_allclose(total, expected, **slack)
        assert_allclose(direct[unit], difference(estimator, rows, label, unit)[unit], **slack)
    return each


def encoded(*more):
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["wall"]), ("passthrough", ["age", "size"])
    )
    return [columns, *more]


@pytest.mark.parametrize("name", WITH_TABLES)
def test_effects_are_differences_of_the_models_own_predictions(name):
    if name.startswith("Local"):
        terms = PolynomialFeatures(include_bias=False), StandardScaler(), SpatialLag(W, [3])
        model = make(name, W, COORDS, conditional=False, bandwidth=0.4)
        model, labels = make_pipeline(*encoded(*terms), model), ROWS
    else:
        model, labels = make(name, W, formula=FORMULA, durbin=["size"], conditional=False), ROWS
    each = assert_finite_differences(model.fit(X, target(name)), X, labels)
    if hasattr(model, "effects"):
        levels = [level for level in each.index.names if level != "unit"]
        means, table = each[KINDS].groupby(level=levels, sort=False).mean(), model.effects()
        table = table.reorder_levels(levels) if len(levels) > 1 else table
        assert_allclose(table.loc[means.index, KINDS], means, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"M": W.T},
        {"error_W": W.T},
        {"W": None, "error_W": W},
        {"inverse": "series"},
        {"inverse": "limit"},
    ],
    ids=lambda options: "-".join(options),
)
def test_durbin_effects_hold_with_every_filter(options):
    kind = SpatialProbitLGMM if "M" in options else SpatialProbitGMM
    model = kind(**{"W": W} | options, durbin=True, conditional=False)
    assert_finite_differences(model.fit(NUMBERS, LATENT > 0), NUMBERS, ["age", "size"])


@pytest.mark.parametrize("name", ["SpatialLagRegressor", "SpatialProbitGMM"])
def test_each_period_has_its_own_lag(name):
    rows = NUMBERS.join(COORDS).assign(year=np.arange(N) % 2)
    model = make(name, RECIPE, durbin=["size"], period="year", pool_lags=False, conditional=False)
    assert_finite_differences(model.fit(rows, target(name)), rows, ["age", "size"])


PIPELINES = {
    "lag last": lambda: encoded(SplineTransformer(3, 2, extrapolation="continue"), SpatialLag(W)),
    "products of lags": lambda: encoded(SpatialLag(W.T, [0, 3]), PolynomialFeatures()),
    "lags of lags": lambda: encoded(SpatialLag(W.T, [0, 3]), SpatialLag(W, [2, 4, 5])),
    "nested": lambda: [
        make_column_transformer(
            (make_pipeline(OneHotEncoder(drop="first"), SpatialLag(W)), ["wall"]),
            (make_pipeline(SpatialLag(W), FunctionTransformer(np.log)), ["age", "size"]),
        )
    ],
}


@pytest.mark.parametrize("kind", PIPELINES)
def test_variables_are_followed_through_steps(kind):
    model = SpatialProbitLGMM(W, durbin=[0] * (kind == "nested"), conditional=False)
    pipeline = make_pipeline(*PIPELINES[kind](), StandardScaler(), model).fit(X, LATENT > 0)
    assert_finite_differences(pipeline, X, ROWS)


def test_local_coefficients_reach_the_effects():
    model = make(
        "LocalLagRegressor", W, COORDS, bandwidth=0.3, local_features=[1, 2], conditional=False
    )
    pipeline = make_pipeline(SpatialLag(W.T, [1]), model).fit(NUMBERS, LATENT)
    each = assert_finite_differences(pipeline, NUMBERS, ["age", "size"])
    assert_allclose(effects(pipeline, NUMBERS)[KINDS], each[KINDS].groupby("feature").mean())


def test_a_search_a_pipeline_and_a_formula_give_one_table():
    rows = X.join(COORDS)
    columns = make_column_transformer(
        (make_pipeline(PolynomialFeatures(include_bias=False), StandardScaler()), ["age"]),
        (OneHotEncoder(drop="first", sparse_output=False), ["wall"]),
        ("passthrough", ["size", "garage", "east", "north"]),
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(columns, SpatialLag(RECIPE, ["size"]), SpatialLagRegressor(RECIPE))
    search = GridSearchCV(pipeline.set_output(transform="pandas"), {}, cv=2).fit(rows, LATENT)
    model = SpatialLagRegressor(
        RECIPE, formula="age + I(age**2) + wall + size + garage", durbin="size"
    )
    expected = model.fit(rows, LATENT).effects(0.1)
    assert list(expected.index) == [*ROWS, "garage[True]"]
    assert_frame_equal(effects(search, rows, alpha=0.1), expected, rtol=1e-6)
    assert_frame_equal(effects(model, rows.iloc[::-1], alpha=0.1), expected, rtol=1e-6)
    assert_allclose(
        expected["total_ci_high"] - expected["total"], 1.644854 * expected["total_se"], 1e-6
    )


def test_errors_are_the_delta_method_on_a_dense_formula():
    model = SpatialProbitML(W, formula="I(age**2) + garage", durbin=["garage"]).fit(X, LATENT > 0)
    inference = results_of(model)
    to_user, age, garage = (
        inference.terms.to_user,
        X["age"].to_numpy(),
        1.0 * X["garage"].to_numpy(),
    )

    def dense(theta):
        constant, square, own, lagged, rho = to_user @ theta
        inverse = np.linalg.inv(np.eye(N) - rho * W)
        inverse /= np.linalg.norm(inverse, axis=1)[:, None]
        through = inverse @ (own * np.eye(N) + lagged * W)
        rest = inverse @ (constant + square * age**2)
        index, gain = rest + through @ garage, np.diag(through)
        density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) * 2 * square
        alone = special.ndtr(index + gain * (1 - garage)) - special.ndtr(index - gain * garage)
        together = special.ndtr(rest + through.sum(axis=1)) - special.ndtr(rest)
        return np.mean(
            [density * np.diag(inverse) * age, density * (inverse @ age), alone, together], 1
        )

    table, jacobian = model.effects(), slopes(dense, inference.theta)
    assert_allclose(table[["direct", "total"]].to_numpy().ravel(), dense(inference.theta), 1e-6)
    expected = np.sqrt(np.diag(jacobian @ inference.covariance @ jacobian.T))
    assert_allclose(table[["direct_se", "total_se"]].to_numpy().ravel(), expected, 1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("SpatialLogitGMM", {"M": KNNWeights(2, XY), "error_W": KNNWeights(9, XY), "max_iter": 1}),
        ("SpatialMultinomialGMM", {"period": "year"}),
        ("SpatialOrderedProbitML", {"period": "year", "pool_lags": False}),
        ("SpatialLogitML", {}),
        ("SpatialTobitML", {"fit_intercept": False}),
    ],
)
def test_jacobians_match_differences_in_the_parameters(name, options):
    rows = NUMBERS.join(COORDS).assign(**{"year": np.arange(N) % 2} if "period" in options else {})
    model = make(name, RECIPE, durbin=["size"], conditional=False, **options)
    inference = results_of(model.fit(rows, target(name)))
    response, (batch, variables) = inference.response, training_variables(inference)
    positions = response.multiplier(batch, True).positions

    def at(theta):
        """Return the effects of size under a response with these parameters and new filters."""
        codes = np.zeros(N, int) if batch.period_codes is None else batch.period_codes
        by_period = positions[np.unique(codes, return_index=True)[1]]
        linear = (
            batch.features @ (response.coefficients @ theta) + (response.intercepts @ theta)[codes]
        )
        moved = replace(response, theta=theta, own_part=lambda *_: linear)
        lags = replace(inference, lags=theta[by_period]).constant_multiplier(by_period)(batch, True)
        found = Effects(Prediction(moved, batch, lags), [1], batch.graphs["W"])
        return next(found.of(variables.contrasts([1], None, [], False)(1), group_means(0 * codes)))[
            1:
        ]

    centre = inference.theta.copy()
    centre[positions] = 0.3
    centre[response.curve.extras] = 0.5
    step = 1e-4 * np.random.default_rng(0).normal(size=len(centre))
    for below, here, above in zip(*(at(centre + sign * step) for sign in (-1, 0, 1)), strict=True):
        assert_allclose(here.jacobian @ step, (above - below).values / 2, rtol=1e-3, atol=1e-11)


def test_a_durbin_model_has_spregs_estimates_and_impacts():
    weights = libpysal.weights.W.from_WSP(libpysal.weights.WSP(sparse.csr_matrix(W)))
    y, features = LATENT.to_numpy()[:, None], NUMBERS.to_numpy()
    peer = spreg.GM_Lag(y, features, w=weights, slx_lags=1, w_lags=2, spat_impacts="full")
    model = SpatialLagRegressor(W, durbin=True).fit(NUMBERS, LATENT)
    assert_allclose(
        model.coef_table()[["coef", "std_err"]].T, [peer.betas[:, 0], peer.std_err], 1e-6
    )
    lines = peer.summary.partition("IMPACTS")[2].splitlines()
    impacts = [line.split()[1:] for line in lines if line.split()[:1] in (["var_1"], ["var_2"])]
    (direct, _, total), table = np.array(impacts, float).T, model.effects()
    assert_allclose(table["total"], total, atol=5e-5)
    # spreg counts what a Durbin term feeds back to the unit itself as indirect.
    feedback = model.coef_[2:] * (peer.sp_multipliers["full"][0] - 1) / model.rho_
    assert_allclose(table["direct"], direct + feedback, atol=5e-5)


def test_without_weights_they_are_statsmodels_marginal_effects():
    rows = NUMBERS.assign(garage=X["garage"].astype(int))
    peer = probit("y ~ age + size + garage", rows.assign(y=1 * (LATENT > 0))).fit(disp=0)
    expected = peer.get_margeff(dummy=True)
    table = SpatialProbitML().fit(rows, LATENT > 0).effects(discrete=["garage"])
    assert list(table.index) == ["age", "size", "garage[1]"]
    assert_allclose(table["total"], expected.margeff, 1e-5)
    assert_allclose(table["total_se"], expected.margeff_se, 1e-4)
    assert not table[["indirect", "indirect_se"]].to_numpy().any()


def test_without_a_lag_only_lagged_features_act_indirectly():
    model = SpatialProbitML(error_W=W, formula=FORMULA, durbin=["size"]).fit(X, LATENT > 0)
    assert model.effects()["indirect_se"].astype(bool).tolist() == [False, False, False, True]
    steps = SpatialLag(W), PolynomialFeatures(), SpatialLagRegressor()
    assert_finite_differences(make_pipeline(*steps).fit(NUMBERS, LATENT), NUMBERS, ["age", "size"])


def test_groups_and_sample_weights_average_the_units_effects():
    weights = 1.0 + np.arange(N) % 3
    model = SpatialLagRegressor(W, formula=FORMULA).fit(X, LATENT, sample_weight=weights)
    each = effects(model, X, per_unit=True)["total"].unstack()
    assert_allclose(model.effects()["total"], np.average(each[ROWS], 0, weights))
    by_district, west = effects(model, X, by="district"), X["district"] == "west"
    assert by_district.index.names == ["district", "feature"]
    assert_allclose(
        by_district.loc["west", "total"], np.average(each[ROWS][west], 0, weights[west])
    )
    assert_frame_equal(effects(model, X, by=X["district"][::-1]), by_district)


def test_probes_on_a_large_map_agree_with_exact_entries(monkeypatch):
    model = SpatialProbitLGMM(W, durbin=True).fit(NUMBERS, LATENT > 0)
    exact = model.effects()
    monkeypatch.setattr(multiplier, "EXACT_UNITS", 10)
    monkeypatch.setattr(multiplier, "_PROBED_CELLS", 64 * N)
    assert_allclose(model.effects().iloc[:, :6], exact.iloc[:, :6], rtol=0.03, atol=1e-5)


@pytest.mark.parametrize("handle_unknown", ["error", "ignore"])
def test_codes_that_a_step_encodes_are_levels(handle_unknown):
    rows = pd.DataFrame({"wall": pd.factorize(X["wall"], sort=True)[0], "size": X["size"]})
    encoder = OneHotEncoder(drop="first", handle_unknown=handle_unknown)
    columns = make_column_transformer((encoder, ["wall"]), remainder="passthrough")
    found = effects(make_pipeline(columns, SpatialLagRegressor(W)).fit(rows, LATENT), rows)
    expected = SpatialLagRegressor(W, formula="C(wall) + size").fit(rows, LATENT).effects()
    assert list(found.index) == ["wall[1]", "wall[2]", "size"]
    assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (KBinsDiscretizer(3, encode="ordinal", strategy="uniform"), "'age'.*KBinsDiscretizer"),
        (FunctionTransformer(lambda rows: rows - rows.mean()), "depends on the other rows"),
        (FunctionTransformer(lambda rows: np.hstack([rows, W @ rows])), "Use SpatialLag"),
        (FunctionTransformer(lambda rows: np.sqrt(rows - NUMBERS.min())), "infinitely steep"),
    ],
)
def test_a_step_that_cannot_be_followed_is_an_error(step, words):
    with pytest.raises(ValueError, match=words):
        effects(make_pipeline(step, SpatialLagRegressor(W)).fit(NUMBERS, LATENT), NUMBERS)


def test_bad_arguments_are_named():
    model = SpatialLagRegressor(W).fit(NUMBERS, LATENT)
    for options, words in [
        ({"alpha": 5}, "between 0 and 1"),
        ({"discrete": ["shed"]}, "'shed'"),
        ({"discrete": ["age"]}, "240 distinct values"),
        ({"by": "ward"}, "'ward'"),
        ({"by": np.zeros(3)}, "each of its 240 rows"),
        ({"by": "age", "per_unit": True}, "not both"),
    ]:
        with pytest.raises(ValueError, match=words):
            effects(model, NUMBERS, **options)
    with pytest.raises(ValueError, match="LinearRegression has no effects"):
        effects(LinearRegression().fit(NUMBERS, LATENT), NUMBERS)
    with pytest.warns(UserWarning, match="Only the rows of X change"):
        effects(model, NUMBERS[:100])
    stepped = SpatialLagRegressor(W, formula="size + I(age > 30)").fit(X, LATENT)
    assert "There is no table of effects" in stepped.summary()


@pytest.mark.parametrize(
    "column",
    [(X["age"] - 3) ** 2, X["age"] * X["size"], W @ X["size"]],
    ids=["square", "product", "lag"],
)
def test_columns_that_look_derived_point_to_the_function(column):
    rows = np.column_stack([NUMBERS, X["wall"] == "brick", column])
    model = SpatialLagRegressor(W).fit(rows, LATENT)
    assert "inspection.effects" in model.summary()
    with pytest.warns(UserWarning, match="x3 is .*inspection.effects"):
        model.effects()
    assert "inspection" not in SpatialLagRegressor(W).fit(rows[:, :3], LATENT).summary()


def test_a_penalty_is_marked_in_every_table():
    model = SpatialLagRegressor(W, C=0.1).fit(NUMBERS, LATENT)
    for table in model.coef_table(), model.effects(), effects(model, NUMBERS), model.summary():
        assert "penalty" in str(table) and "bias" in str(table)
