"""Formulas on awkward names, types and terms."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from sklearn_spatial import SpatialLagRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
random = np.random.default_rng(0)
N = 200
X = pd.DataFrame(
    {
        "a": random.integers(10, 57, N) / 10,
        "b": random.lognormal(3, 1, N),
        "year": random.integers(2018, 2022, N),
    }
)
y = X["a"] + np.log(X["b"]) + (X["year"] == 2020) + random.normal(size=N)


def fit(formula, rows=X):
    return SpatialLagRegressor(formula=formula).fit(rows, y)


@pytest.mark.parametrize(
    "term",
    [
        "I(year - year.min())",
        "I(year == year.max())",
        "I(year / year.max())",
        "I(year > year.median())",
        "np.log(year - np.min(year) + 1):a",
        "scale(year - min(year))",
        "C(year - year.min())",
        "np.minimum(b, b.quantile(0.99))",
        "b.rank()",
    ],
)
def test_a_term_that_uses_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit(f"a + {term}")


@pytest.mark.parametrize(
    "names",
    [
        ("pop <18", "pop >18"),
        ("plot size", "plot_size"),
        ("area m²", "area m2"),
        ("1", "0"),
        ("scale", "np"),
        ("C", "class"),
        ("m^2", "my lag(x)"),
        ("owner's", 'a "b"'),
        ("a.b", "a"),
        ("ﬁeld", "field"),
    ],
    ids=str,
)
@pytest.mark.parametrize("formula", ["scale({0}) + scale({1}) + bs({0}, df=3):{1} + C(year)", "."])
def test_any_names_give_the_fit_of_plain_ones(names, formula):
    rows = X.set_axis([*names, "year"], axis=1)
    model = pickle.loads(pickle.dumps(fit(formula.format(*(f"`{n}`" for n in names)), rows)))
    assert_allclose(model.predict(rows[:9]), fit(formula.format("a", "b")).predict(X[:9]))


def test_terms_are_labelled_as_they_were_written():
    rows = X.rename(columns={"a": "plot size", "b": "m²"})
    table = fit("`plot size` + np.log(`m²`):`plot size` + C(Q('year'))", rows).coef_table()
    assert {"plot size", "np.log(`m²`):plot size", "C(Q('year'))[T.2019]"} <= set(table.index)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (X["a"].astype(str).str.replace(".", ","), "'1,0'"),
        (X["a"].astype(str).mask(X.index == 9, "-"), "'-'"),
        ((10 * X["a"]).round().astype(int).astype(str).mask(X.index == 9, "n/a"), "'n/a'"),
        (X["a"].astype(str).mask(X.index == 9, "<0.1"), "'<0.1'"),
        (X["a"].astype(object).mask(X.index == 9, "see note"), "'see note'"),
        (X["a"].map("{:.0%}".format), "'100%'"),
        ((1e4 * X["a"]).map("${:,.0f}".format), r"'\$10,000'"),
        (X["a"].astype(str), "'1.0'"),
    ],
)
def test_numbers_as_text_are_refused_unless_dummies_are_asked_for(text, shown):
    with pytest.raises(ValueError, match=rf"'a' of X looks like numbers.*{shown}.*C\(a\)"):
        fit("a + b", X.assign(a=text))
    assert len(fit("C(a) + b", X.assign(a=text)).coef_) == text.nunique()


def test_whole_numbers_as_text_pass_if_they_look_like_codes():
    k = pd.Series(np.arange(N) % 40)
    for codes in (k, 2000 + k, k.map("{:03}".format), k.clip(0, 12).replace(12, "12+"), k % 4 * 5):
        fit("a", X.assign(a=codes.astype(str)))
    with pytest.warns(UserWarning, match="39 dummies"):
        fit("a", X.assign(a=(18 + k).astype(str)))


def test_decimals_are_numbers():
    exact = X["a"].astype(str).map(Decimal)
    for a in (exact, exact.astype(pd.ArrowDtype(pa.decimal128(4, 1)))):
        model = fit("a + b", X.assign(a=a))
        assert_allclose(model.coef_, fit("a + b").coef_)


@pytest.mark.parametrize(
    "term", ["C(year, levels=[2018, 2019, 2020, 2021, 2022])", "C(year - 2000)", "year.astype(str)"]
)
def test_a_level_that_no_training_row_had_is_refused(term):
    with pytest.raises(ValueError, match=r"year.* has the level '?(20)?22.*which the fit did not"):
        fit(term).predict(X.assign(year=2022))


def test_powers_of_the_year_give_a_warning_whose_cures_work():
    with pytest.warns(UserWarning, match=r"I\(year \*\* 3\) cannot be told.*poly\(year, 3\)"):
        fit("year + I(year**2) + I(year**3)")
    for cure in ("year + I(center(year)**2) + I(center(year)**3)", "poly(year, 3)"):
        assert_allclose(fit(cure).predict(X), fit("C(year)").predict(X))
    fit("year + I(year**2) + I(2 * year)")


@pytest.mark.parametrize("formula", ["a + day", "a:day", "np.log(day)", "I(day**2)"])
@pytest.mark.parametrize("kind", ["naive", "zoned", "date", "duration"])
def test_a_date_is_named(formula, kind):
    day = pd.to_datetime(X["year"].astype(str))
    forms = {"zoned": day.dt.tz_localize("UTC"), "date": day.dt.date, "duration": day - day[0]}
    with pytest.raises(ValueError, match="'day' of X holds dates"):
        fit(formula, X.assign(day=forms.get(kind, day)))


def test_a_date_may_be_a_factor_or_give_its_parts():
    rows = X.assign(day=pd.to_datetime(X["year"].astype(str)))
    assert_allclose(fit("C(day)", rows).predict(rows), fit("C(year)").predict(X))
    assert_allclose(fit("I(day.dt.year)", rows).predict(rows), fit("year").predict(X))


def test_predicting_in_threads_leaves_no_warnings_filter():
    model = fit("bs(a, df=4) + C(year)")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(model.predict, [X] * 16))
    assert not [each for each in warnings.filters if "formulaic" in each[2].__module__]
