import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from houses import COORDS, FORMULA, LATENT, RECIPE, W, X, target
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from statsmodels.api import OLS, WLS, add_constant
from statsmodels.formula.api import logit, mnlogit, ols

import sklearn_spatial
from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitGMM,
    SpatialLogitLGMM,
    SpatialMultinomialGMM,
)
from sklearn_spatial.pipeline import make_pipeline as our_pipeline
from sklearn_spatial.reporting import model_table

NUMBERS = X[["age", "size"]]
DATA = X.assign(y=LATENT, sold=1 * (LATENT > 0), grade=target("Ordered").cat.codes)


def estimates(table):
    return table[: table.index.get_loc("N") : 2]


def test_cells_hold_estimates_stars_and_errors():
    model = SpatialLagRegressor(W, formula=FORMULA, durbin=["size"]).fit(X, LATENT)
    table = model_table({"plain": ols(f"y ~ {FORMULA}", DATA).fit(), "lag": model})
    assert list(table) == ["plain", "lag"] and list(estimates(table).index[-2:]) == [
        "lag(size)",
        "rho",
    ]
    for name, row in model.coef_table().iterrows():
        above, below = table["lag"].iloc[table.index.get_loc(name) :][:2]
        assert float(above.rstrip("*")) == pytest.approx(row["coef"], abs=0.05 * row["std_err"])
        assert float(below.strip("()")) == pytest.approx(row["std_err"], rel=0.05)
        assert above.count("*") == np.sum(row["p_value"] < np.array([0.1, 0.05, 0.01]))
    assert (estimates(table)["plain"] == "").sum() == 2
    assert table.loc["Method"].tolist() == ["least squares", "two-stage least squares"]


@pytest.mark.parametrize(
    ("ours", "theirs", "statistic"),
    [
        (
            lambda: SpatialLagRegressor().fit(NUMBERS.to_numpy(), LATENT),
            lambda: OLS(LATENT.to_numpy(), add_constant(NUMBERS.to_numpy())).fit(),
            "R²",
        ),
        (
            lambda: SpatialLogitLGMM(formula="garage + wall").fit(X, DATA["sold"]),
            lambda: logit("sold ~ garage + wall", DATA).fit(disp=0),
            "Pseudo R² (McFadden)",
        ),
        (
            lambda: SpatialMultinomialGMM().fit(NUMBERS, DATA["grade"]),
            lambda: mnlogit("grade ~ age + size", DATA).fit(disp=0),
            "Pseudo R² (McFadden)",
        ),
    ],
)
def test_statsmodels_terms_line_up_with_ours(ours, theirs, statistic):
    table = model_table({"ours": ours(), "theirs": theirs()}, stars=())
    shared = table.loc[[*estimates(table).index, "N", "Model", "Method", statistic]]
    assert shared["ours"].tolist() == shared["theirs"].tolist()


def test_effects_come_in_panels():
    fits = {
        "statsmodels": logit("sold ~ age + size", DATA).fit(disp=0),
        "scaled": make_pipeline(StandardScaler(), SpatialLogitLGMM()).fit(NUMBERS, DATA["sold"]),
        "lag": SpatialLogitLGMM(W, C=1.0).fit(NUMBERS, DATA["sold"]),
    }
    table = model_table(fits, effects=True, X=NUMBERS)
    assert estimates(table)["statsmodels"].tolist() == estimates(table)["scaled"].tolist()
    assert table.loc["indirect: age"].astype(bool).tolist() == [False, False, True]
    assert "penalty" in str(table) and "penalty" in model_table(fits, latex=True)
    assert list(estimates(model_table(fits)).index) == ["intercept", "age", "size", "rho"]
    with pytest.raises(ValueError, match="needs X"):
        model_table(fits, effects="total")
    with pytest.raises(ValueError, match="each column alone"):
        model_table({"a": ols(f"y ~ {FORMULA}", DATA).fit()}, effects=True)
    with pytest.raises(ValueError, match="LinearRegression has no"):
        model_table({"a": LinearRegression().fit(NUMBERS, LATENT)})


def test_names_stay_text(tmp_path):
    names = ["[a]_b & 5% #1 {c}", r"<b>$x^2$</b> \y ~ρ"]
    model = SpatialLagRegressor(W).fit(NUMBERS.set_axis(names, axis=1), LATENT)
    assert "<b>" not in model_table({"<b>": model})._repr_html_()
    text = model_table({"R&D": model}, latex=True)
    assert r"{}[a]\_b \& 5\% \#1 \{c\} &" in text and r"R\&D" in text and r"$\rho$ &" in text
    assert r"\textless{}b\textgreater{}\$x\textasciicircum{}2\$" in text
    if shutil.which("pdflatex"):
        (tmp_path / "a.tex").write_text(
            rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}"
        )
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True)


ZONED = DATA.assign(zone=np.arange(len(X)) % 24).join(COORDS)


@pytest.fixture(scope="module")
def fits():
    return {
        "ols": ols("y ~ age + wall", ZONED).fit(),
        "lag": SpatialLagRegressor(
            RECIPE, formula="age + wall * size + C(zone)", cluster="zone"
        ).fit(ZONED, LATENT),
    }


def test_rows_are_chosen_renamed_and_added(fits):
    rename = {"age": "Age", "wall": "Wall", "zone": "Zone effects", "N": "Houses"}
    rows = {"Sample": ["all", None], "Mean": {"lag": 0.12345}, "Weighted": [False, True]}
    table = model_table(fits, keep=["rho", "wall", "age"], rename=rename, rows=rows)
    assert list(table.index[:8:2]) == ["rho", "Wall[T.brick]", "Wall[T.wood]", "Age"]
    own = table.iloc[8:13]
    assert dict(zip(own.index, own.to_numpy().tolist(), strict=True)) == {
        "Zone effects": ["no", "yes"],
        "Sample": ["all", ""],
        "Mean": ["", "0.123"],
        "Weighted": ["no", "yes"],
        "Houses": ["240", "240"],
    }
    for name in "zone", "C(zone)":
        table = model_table(fits, drop=[name, "intercept"])
        assert not table.index.str.contains(r"zone\)|intercept").any()
        assert table.loc["zone", "lag"] == "yes" and "wall[T.wood]:size" in table.index


def test_dummies_and_classes_are_named_as_a_whole():
    dummies = NUMBERS.join(pd.get_dummies(X[["wall"]], drop_first=True))
    steps = make_column_transformer(
        (OneHotEncoder(drop="first"), ["wall"]), ("passthrough", ["age"])
    )
    fits = {
        "dummies": SpatialMultinomialGMM().fit(dummies, DATA["grade"]),
        "steps": our_pipeline(steps, SpatialMultinomialGMM()).fit(X, DATA["grade"]),
    }
    table = model_table(fits, drop=["wall", "intercept"], rename={"age": "Age"})
    assert list(table.index[:9:2]) == ["Age: 1", "Age: 2", "size: 1", "size: 2", "wall"]
    assert table.loc["wall"].tolist() == ["yes", "yes"] and table.loc["Age: 1"].all()
    table = model_table({"steps": fits["steps"]}, effects="total", drop="wall")
    assert list(table.index[:7:2]) == ["age: 0", "age: 1", "age: 2", "wall"]


def test_intervals_stand_in_for_errors(fits):
    table = model_table(fits, keep="age", statistic="ci", digits=4)
    wanted = fits["ols"].conf_int().loc["age"], fits["lag"].coef_table().loc["age"].iloc[-2:]
    assert table.iloc[1].tolist() == ["[{:.4f}, {:.4f}]".format(*each) for each in wanted]
    text = model_table(fits, statistic="ci", latex=True)
    assert r"95\% intervals in brackets" in text and " & {}[$" in text
    many = {
        "a": mnlogit("grade ~ age + size", DATA).fit(disp=0),
        "b": SpatialMultinomialGMM().fit(NUMBERS, DATA["grade"]),
    }
    table = model_table(many, statistic="ci").iloc[:12]
    assert table["a"].tolist() == table["b"].tolist()


def test_the_foot_states_the_weights_clusters_and_tests(fits):
    gmm = SpatialLogitGMM(W).fit(NUMBERS, DATA["sold"], sample_weight=1 + X["garage"])
    table = model_table({**fits, "gmm": gmm})
    assert table.loc["Weights W"].tolist() == ["", "KNNWeights(k=5)", "given"]
    assert table.loc["Neighbours in W"].tolist() == ["", "5.0", "5.0"]
    assert table.loc["Clusters"].tolist() == ["", "24 (zone)", ""]
    assert table.loc["Sampling weights"].tolist() == ["", "", "yes"]
    name = "Over-identification (Hansen J)"
    value, df, p = gmm.summary().statistics.loc[name]
    assert table.loc[name, "gmm"].startswith(f"{value:.2f} ({df:g} df, p ")
    assert p == pytest.approx(stats.chi2.sf(value, df))
    few = model_table({"few": gmm.set_params(cluster=X["wall"]).fit(NUMBERS, DATA["sold"])})["few"]
    assert few[name] == "not available" and "too few clusters" in few["Note 1"]


def test_cautions_are_notes():
    few = SpatialLagRegressor(W, cluster=X["wall"]).fit(NUMBERS, LATENT)
    (caution,) = (text for text in few.summary().cautions if "only 3 clusters" in text)
    fits = {"plain": SpatialLagRegressor().fit(NUMBERS, LATENT), "few": few}
    table = model_table(fits)
    assert table.loc["Notes"].tolist() == ["", "1"] and table.loc["Note 1"].tolist() == [
        "",
        caution,
    ]
    for text in str(table), table.to_string(), table._repr_html_(), model_table(fits, latex=True):
        assert f"Note 1: {caution}" in text
    assert len(str(table).splitlines()[0]) < 100
    scaled = our_pipeline(StandardScaler(), SpatialLagRegressor()).fit(NUMBERS, LATENT)
    assert "per standard deviation" in str(model_table({"scaled": scaled}))
    assert "Note" not in str(model_table({"scaled": scaled}, effects=True))


def test_the_scale_of_a_random_term_has_no_stars():
    model = sklearn_spatial.SpatialTobitML(lower=None, formula="scale(age)", random_effects="zone")
    model.fit(ZONED, LATENT + 2 * ZONED["age"] + ZONED["zone"] % 7)
    assert model.coef_table().loc["scale(zone)", "ci_low"] > 0
    column = model_table({"a": model})["a"]
    assert "*" not in column["scale(zone)"] and "*" in column["scale(age)"]


def test_a_robust_result_with_bare_arrays_keeps_its_names():
    rows = NUMBERS.set_axis(["x1", "x2"], axis=1)
    fit = OLS(LATENT, add_constant(rows)).fit()
    fits = {"ours": SpatialLagRegressor().fit(rows, LATENT), "robust": fit.get_robustcov_results()}
    table = estimates(model_table(fits, stars=()))
    assert list(table.index) == ["intercept", "x1", "x2"] and table["ours"].equals(table["robust"])


def test_rows_of_zero_weight_do_not_count_in_n():
    weights = 1.0 * (np.arange(len(X)) >= 40)
    fits = {"wls": WLS(LATENT, add_constant(NUMBERS), weights).fit()}
    for name in "LagRegressor", "LogitLGMM", "LogitGMM", "MultinomialGMM":
        model = getattr(sklearn_spatial, f"Spatial{name}")(W)
        fits[name] = model.fit(NUMBERS, target(name), sample_weight=weights)
    fits["local"] = sklearn_spatial.LocalLagRegressor(W, coords=COORDS, bandwidth=200)
    fits["local"].fit(NUMBERS, LATENT, sample_weight=weights)
    assert set(model_table(fits).loc["N"]) == {"200"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": ["height"]}, "keep names 'height', which no fit has"),
        ({"drop": ["height"]}, "drop names 'height'"),
        ({"rename": {"height": "h"}}, "rename names 'height'"),
        ({"rename": {"age": "size"}}, "two rows of one fit"),
        ({"statistic": "t"}, "statistic must be"),
        ({"rows": {"a": [1]}}, "a cell for each of the 2 fits"),
        ({"rows": {"a": {"lga": 1}}}, "by their headings"),
    ],
)
def test_bad_options_are_named(fits, options, words):
    with pytest.raises(ValueError, match=words):
        model_table(fits, **options)


def test_the_users_labels_stay_text(fits):
    options = {"rename": {"age": r"<i>\input{a}"}, "rows": {"<i>%": ["<i>&", "$"]}}
    assert "<i>" not in model_table(fits, **options)._repr_html_()
    text = model_table(fits, latex=True, **options)
    assert r"\input" not in text and r"\% & \textless{}i\textgreater{}\& & \$ \\" in text
