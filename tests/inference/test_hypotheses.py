"""The covariance and the tests, against statsmodels where there is no lag."""

import numpy as np
import pandas as pd
import pytest
from houses import COORDS, FORMULA, LATENT, RECIPE, N, W, X, target
from scipy import stats
from sklearn import pipeline
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from statsmodels.formula import api as smf

import sklearn_spatial
from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitGMM,
    SpatialLogitML,
    SpatialMultinomialGMM,
    SpatialProbitML,
    SpatialTobitML,
)
from sklearn_spatial.diagnostics import likelihood_ratio_test, wald_test
from sklearn_spatial.pipeline import make_pipeline

NUMBERS, SOLD, GRADE = X[["age", "size"]], LATENT > 0, target("Ordered").cat.codes
DATA = X.assign(y=LATENT, sold=1 * SOLD, grade=GRADE)


@pytest.fixture(scope="module")
def logit():
    ours = SpatialLogitML(formula=FORMULA).fit(X, SOLD)
    return ours, smf.logit(f"sold ~ {FORMULA}", DATA).fit(disp=0)


def theirs_for(result, rows, q=0):
    """Return statsmodels' Wald statistic. Each row maps its names to their weights."""
    R = pd.DataFrame(rows, columns=result.params.index).astype(float).fillna(0).to_numpy()
    return result.wald_test((R, q * np.ones(len(R))), scalar=True, use_f=False)


@pytest.mark.parametrize("name", [n for n in sklearn_spatial.__all__ if "Stacking" not in n])
def test_the_covariance_and_a_single_test_agree_with_the_table(name):
    options = {"coords": COORDS, "bandwidth": 200} if "Local" in name else {}
    y = GRADE if any(kind in name for kind in ("Binomial", "Poisson")) else target(name)
    model = getattr(sklearn_spatial, name)(W, **options).fit(
        NUMBERS, y.clip(upper=1) if name == "SpatialBinomialML" else y
    )
    table, covariance = model.coef_table(), model.cov_params()
    assert covariance.index.equals(table.index) and covariance.columns.equals(table.index)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), table["std_err"])
    row = table.loc["rho"].squeeze()
    assert wald_test(model, "rho = 0").tolist() == pytest.approx([row["z"] ** 2, 1, row["p_value"]])
    gaps, block = np.ravel(table.loc["size", "coef"]), covariance.loc["size", "size"]
    wanted = gaps @ np.linalg.solve(np.atleast_2d(block), gaps)
    if name == "SpatialLogitML":  # Its tests leave out the uncertain scale of the noise.
        wanted = table.loc["size", "z"] ** 2
    assert wald_test(model, "size")["statistic"] == pytest.approx(wanted)


BRICK, WOOD = "wall[T.brick]", "wall[T.wood]"


@pytest.mark.parametrize(
    ("text", "rows", "q"),
    [
        ("age = size", [{"age": 1, "size": -1}], 0),
        ("age = 0", [{"age": 1}], 0),
        ("age", [{"age": 1}, {"I(age ** 2)": 1}], 0),
        ("I(age**2) = -1e-3", [{"I(age ** 2)": 1}], -1e-3),
        ("2*age + -3 * (size - 1)/2 == 1.6", [{"age": 2, "size": -1.5}], 0.1),
        (f"{BRICK}=`{WOOD}`=0", [{BRICK: 1}, {WOOD: 1}], 0),
        ("wall = 0", [{BRICK: 1}, {WOOD: 1}], 0),
        ("wall:size", [{f"{BRICK}:size": 1}, {f"{WOOD}:size": 1}], 0),
        (
            ["wall", "size"],
            [{k + e: 1} for k in (BRICK, WOOD) for e in ("", ":size")] + [{"size": 1}],
            0,
        ),
        ({"intercept": -2}, [{"Intercept": 1}], -2),
    ],
)
def test_wald_tests_are_statsmodels(logit, text, rows, q):
    ours, theirs = wald_test(logit[0], text), theirs_for(logit[1], rows, q)
    assert ours.tolist() == pytest.approx([theirs.statistic, len(rows), theirs.pvalue], 1e-3)


def test_a_matrix_of_constraints_and_the_covariance(logit):
    ours, theirs = logit
    names = ours.coef_table().index
    wanted = theirs.cov_params().rename(
        index={"Intercept": "intercept"}, columns={"Intercept": "intercept"}
    )
    np.testing.assert_allclose(ours.cov_params(), wanted.loc[names, names], 1e-4)
    assert wald_test(ours, (1 * (names == "age"), [0.1])).equals(wald_test(ours, "age = 0.1"))


def test_many_classes_are_tested_one_by_one_or_together():
    ours = SpatialMultinomialGMM().fit(NUMBERS, GRADE)
    theirs = smf.mnlogit("grade ~ age + size", DATA).fit(disp=0)
    rows = np.eye(6)  # statsmodels' order is by class, and then intercept, age, size.
    for text, R in [
        ("age", rows[[1, 4]]),
        ("age: 1 = age: 2", rows[[1]] - rows[[4]]),
        ("age = size", rows[[1, 4]] - rows[[2, 5]]),
    ]:
        wanted = theirs.wald_test(R, scalar=True).statistic
        assert wald_test(ours, text)["statistic"] == pytest.approx(wanted, 1e-4)


def test_clusters_enter_the_test_if_they_are_enough():
    zones = X.assign(zone=np.arange(N) % 30)
    ours = SpatialLagRegressor(formula=FORMULA, cluster="zone").fit(zones, LATENT)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": zones["zone"]}}
    theirs = smf.ols(f"y ~ {FORMULA}", DATA).fit(**clusters)
    wanted = theirs_for(theirs, [{"age": 1}, {"I(age ** 2)": 1}]).statistic
    assert wald_test(ours, "age")["statistic"] == pytest.approx(wanted)
    with pytest.raises(ValueError, match=r"too few clusters \(4, where 4 df need 5"):
        wald_test(ours.fit(zones.assign(zone=np.arange(N) % 4), LATENT), "wall")


@pytest.mark.parametrize("make", [make_pipeline, pipeline.make_pipeline])
def test_a_variable_is_followed_through_a_pipeline(make):
    steps = make_column_transformer(
        (PolynomialFeatures(include_bias=False), ["age"]),
        (OneHotEncoder(drop="first"), ["wall"]),
        ("passthrough", ["age_of_roof"]),
    )
    given = X.assign(age_of_roof=X["size"])
    pipe = make(steps, StandardScaler(), SpatialLagRegressor(W)).fit(given, LATENT)
    same = SpatialLagRegressor(W, formula="age + I(age**2) + wall + age_of_roof").fit(given, LATENT)
    for text in "age", "wall", "age_of_roof, rho = 0", "wall_brick":
        wanted = wald_test(same, text.replace("wall_brick", BRICK))
        pd.testing.assert_series_equal(wald_test(pipe, text), wanted)


def test_a_name_never_takes_in_another_column():
    given = NUMBERS.set_axis(["size", "plot size"], axis=1).assign(
        size_2=X["garage"], twin=X["age"]
    )
    model = SpatialLagRegressor(W, durbin=["size"]).fit(given, LATENT)
    assert [wald_test(model, text)["df"] for text in ("size", "plot size")] == [2, 1]
    assert model.cov_params()["twin"].isna().all() and model.cov_params()["size"].count() == 6
    with pytest.raises(ValueError, match="'twin' has no standard error"):
        wald_test(model, "twin = size")


def test_a_nugget_models_test_is_its_tables_and_the_summary_explains_it():
    model = SpatialProbitML(W, nugget=True).fit(NUMBERS, SOLD ^ (np.arange(N) % 9 == 0))
    row = model.coef_table().loc["size"]
    assert row["z"] != pytest.approx(row["coef"] / row["std_err"], 0.01)
    assert wald_test(model, "size")["statistic"] == pytest.approx(row["z"] ** 2)
    assert any("do not follow" in text for text in model.summary().cautions)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("agee = 0", "'agee', which the model lacks. Did you mean 'age'"),
        ("rho", "'rho', which the model lacks"),
        ("age = 0, 2 * age = 1", "not independent: number 2"),
        ("age - age = 0", "not independent: number 1"),
        ("age * size = 0", "not linear"),
        ("age / 0 = 1", "not linear"),
        ("age =", "incomplete"),
        ("age size", "incomplete"),
        ("wall = wall:size", "do not pair off"),
        (" ", "no constraints"),
        (np.eye(3), "a column for each of the 8 rows"),
    ],
)
def test_bad_constraints_are_explained(logit, text, words):
    with pytest.raises(ValueError, match=words):
        wald_test(logit[0], text)


def test_constraints_are_not_run(logit, tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    for text in code, f"`{code}` = 0", f"age = {{{code}}}":
        with pytest.raises(ValueError, match="which the model lacks"):
            wald_test(logit[0], text)
    assert not list(tmp_path.iterdir())


def test_likelihood_ratios_are_statsmodels_in_any_order_of_rows(logit):
    shuffled = X.sample(frac=1, random_state=0)
    small = SpatialLogitML(formula="scale(age) + size").fit(shuffled, SOLD[shuffled.index])
    statistic = 2 * (logit[1].llf - smf.logit("sold ~ age + size", DATA).fit(disp=0).llf)
    wanted = [statistic, 5, stats.chi2.sf(statistic, 5)]
    assert likelihood_ratio_test(small, logit[0]).tolist() == pytest.approx(wanted, 1e-5)


def test_a_lag_is_tested_through_a_pipeline_and_errors_against_a_durbin_model():
    plain = SpatialProbitML().fit(NUMBERS, SOLD)
    pipe = make_pipeline(StandardScaler(), SpatialProbitML(RECIPE)).fit(NUMBERS.join(COORDS), SOLD)
    statistic = 2 * (pipe[-1].log_likelihood_ - plain.log_likelihood_)
    wanted = [statistic, 1, stats.chi2.sf(statistic, 1)]
    assert likelihood_ratio_test(plain, pipe).tolist() == pytest.approx(wanted)
    errors = SpatialProbitML(error_W=W).fit(NUMBERS, SOLD)
    durbin = SpatialProbitML(W, durbin=True).fit(NUMBERS, SOLD)
    assert likelihood_ratio_test(errors, durbin)["df"] == 2
    assert likelihood_ratio_test(pipe, durbin)["df"] == 2
    with pytest.raises(ValueError, match="not nested: the second lacks the first one's weights"):
        likelihood_ratio_test(errors, pipe)


@pytest.mark.parametrize(
    ("small", "words"),
    [
        (lambda: SpatialLogitML().fit(NUMBERS[1:], SOLD[1:]), "different rows: 239 rows and 240"),
        (lambda: SpatialLogitML().fit(NUMBERS.set_axis(X.index + 1), SOLD.to_numpy()), "such as 0"),
        (lambda: SpatialLogitML().fit(NUMBERS, LATENT > 1), "different rows or targets"),
        (lambda: SpatialLogitML(formula="garage").fit(X, SOLD), "lacks some features .*garage"),
        (
            lambda: SpatialLogitML(formula="size").fit(
                X[::-1].assign(size=X["age"] ** 3), SOLD[::-1]
            ),
            "not nested",
        ),
        (lambda: SpatialProbitML().fit(NUMBERS, SOLD), "one is a probit and the other a logit"),
        (lambda: SpatialLogitML(formula=f"{FORMULA} + garage").fit(X, SOLD), "smaller one first"),
        (lambda: SpatialLogitML(formula=FORMULA).fit(X, SOLD), "nothing to test"),
        (lambda: SpatialLogitML(C=1.0).fit(NUMBERS, SOLD), "With a penalty"),
        (lambda: SpatialLogitGMM(W).fit(NUMBERS, SOLD), "has no likelihood"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(logit, small, words):
    with pytest.raises(ValueError, match=words):
        likelihood_ratio_test(small(), logit[0])


def test_tobits_must_be_censored_alike():
    y = LATENT.clip(lower=0)
    small = SpatialTobitML(lower=None).fit(NUMBERS[["age"]], y)
    with pytest.raises(ValueError, match="differ in lower"):
        likelihood_ratio_test(small, SpatialTobitML().fit(NUMBERS, y))


def test_a_variance_is_tested_at_the_boundary():
    given = NUMBERS.assign(
        zone=(3 * COORDS["east"]).astype(int) + 3 * (3 * COORDS["north"]).astype(int)
    )
    small = SpatialProbitML().fit(NUMBERS, SOLD)
    large = SpatialProbitML(random_effects="zone").fit(given, SOLD)
    statistic = 2 * (large.log_likelihood_ - small.log_likelihood_)
    wanted = [statistic, 1, stats.chi2.sf(statistic, 1) / 2]
    assert likelihood_ratio_test(small, large).tolist() == pytest.approx(wanted)
    with pytest.raises(ValueError, match="boundary.*likelihood_ratio_test"):
        wald_test(large, "scale(zone) = 0")
    smooth = SpatialProbitML(random_effects="zone", smooth=["age"]).fit(given, SOLD)
    with pytest.raises(ValueError, match="smooth term, which a Wald test would leave out"):
        wald_test(smooth, "age")
    assert wald_test(smooth, "age = 0, size")["df"] == 2
    statistic, df, p = likelihood_ratio_test(small, smooth)
    assert df == 2 and p == pytest.approx(stats.chi2.sf(statistic, [1, 2]) @ [0.5, 0.25])
    other = SpatialProbitML(random_effects="zone", smooth=["age"]).fit(
        given.assign(zone=np.arange(N) % 9), SOLD
    )
    with pytest.raises(ValueError, match="they differ in the groups of 'zone'"):
        likelihood_ratio_test(large, other)


def test_a_wald_test_repeats_the_warnings_of_the_fit():
    model = SpatialLogitGMM().fit(NUMBERS.assign(sign=SOLD), SOLD)
    with pytest.warns(UserWarning, match="The p-value may not hold.*separate"):
        wald_test(model, "age = size")
