"""Targets, periods, clusters, groups and levels, as people save them."""

import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from catalogue import COORDS, XY, N, W, X, target
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitLGMM,
    SpatialMultinomialLGMM,
    SpatialOrderedProbitML,
)
from sklearn_spatial._rows.labels import read_labels
from sklearn_spatial.weights import KNNWeights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Z, BINARY = target("SpatialLagRegressor"), target("SpatialLogitLGMM")


def column(*labels):
    return pd.Series([labels[k % len(labels)] for k in range(N)], dtype=object)


USES = {
    "period": lambda c: SpatialLagRegressor(period="c").fit(X.assign(c=c), Z),
    "level": lambda c: SpatialLagRegressor(formula="x0 + C(c)").fit(X.assign(c=c), Z),
    "group": lambda c: KNNWeights(5, XY, exclude_same="c").build(COORDS.assign(c=c)),
    "class": lambda c: SpatialMultinomialLGMM().fit(X, c),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "pair",
    [
        ("FY2018", "FY2018 "),
        ("a b", "a\xa0b"),
        (2018, "2018"),
        ("North", "north"),
        ("FY 2018", "FY2018"),
        ("01001", "1001"),
        ("2018-19", "2018/19"),
        ("Q1 2018", "2018-Q1"),
        ("2018", "2018.0"),
        ("2018-03-01", "01/03/2018"),
        ("2018-03-01", "3/1/2018"),
        ("1 Mar 2018", "2018-03-01"),
        (pd.Timestamp("2018-03-01"), "2018-03-01"),
        ("Zürich", "Zu\u0308rich"),
    ],
    ids=str,
)
def test_two_spellings_of_a_label_are_both_shown(use, pair):
    with pytest.raises((ValueError, UserWarning), match="several spellings") as caught:
        USES[use](column(*pair, "other"))
    assert all(repr(each) in str(caught.value) for each in pair)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("blank", ["", " "])
def test_a_blank_label_is_missing(use, blank):
    with pytest.raises(ValueError, match=r"(missing|NaN).*50 rows"):
        USES[use](column("a", "b", blank))


@pytest.mark.parametrize(
    "labels",
    [
        ("1.1", "1.10", "11"),
        ("A", "A-", "A+"),
        ("-1", "1", "0"),
        ("1 12", "11 2", "1-12"),
        ("1/12/2018", "12/1/2018", "1/1/2018", "13/1/2018"),
        ("2018Q1", "2018Q2"),
        ("Jan 2018", "March 2018"),
        ("Spring 2018", "Fall 2018"),
        ((1, "a"), (1, "b")),
        (1, 2, "other"),
    ],
    ids=str,
)
def test_distinct_labels_pass_in_silence(labels):
    codes, levels, _ = read_labels(column(*labels), "c")
    assert levels[codes].tolist() == column(*labels).tolist()


def test_labels_that_may_be_meant_are_kept_with_a_warning():
    with pytest.warns(UserWarning, match="'AA', 'Aa', 'aa'.*all is well"):
        assert len(USES["class"](column("AA", "Aa", "aa")).classes_) == 3


def test_a_known_period_in_another_spelling_is_not_forecast():
    model = USES["period"](column("FY2018", "FY2019"))
    with pytest.raises(ValueError, match="'FY2018', 'fy2018'"):
        model.predict(X.assign(c="fy2018"))
    with pytest.raises(ValueError, match="mixes text"):
        USES["period"](column(2018, "2019"))


def test_booleans_from_a_file_with_a_blank_row_give_the_clean_fit():
    text = X.assign(y=np.where(BINARY, "TRUE", "FALSE")).to_csv(index=False) + ",,\n"
    table = pd.read_csv(io.StringIO(text)).dropna()
    model = SpatialLogitLGMM(W).fit(table[X.columns], table["y"])
    assert model.classes_.dtype == bool
    assert_allclose(model.coef_, SpatialLogitLGMM(W).fit(X, BINARY).coef_)


def test_every_ordered_type_keeps_its_order():
    bins = pd.qcut(Z, 3)
    codes, down = bins.cat.codes.to_numpy(), pa.array([4, 3, 2])
    arrow = pa.DictionaryArray.from_arrays(pa.array(codes), down, ordered=True)
    words = pl.Series(
        np.array(["low", "mid", "high"])[codes], dtype=pl.Enum(["low", "mid", "high"])
    )
    expected = SpatialOrderedProbitML().fit(X, codes).coef_
    arrows = arrow, pa.chunked_array([arrow]), pd.Series(pd.arrays.ArrowExtensionArray(arrow))
    for y in (*arrows, words, bins.array, bins):
        model = SpatialOrderedProbitML().fit(X, y)
        assert_allclose(model.coef_, expected, rtol=1e-6)
    assert_array_equal(model.classes_, bins.cat.categories)
    assert np.mean(model.predict(X) == np.asarray(bins)) > 0.5


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (column(1, "yes", "no"), "mixes text.*1, 'no', 'yes'"),
        ([1, "yes"] * (N // 2), "mixes text.*1, 'yes'"),
        (column("Yes", "yes", "No"), "3 classes: 'No', 'Yes', 'yes'"),
        (np.arange(N) % 23, "SpatialPoissonML or SpatialNegativeBinomialML.*SpatialBinomialML"),
        (np.arange(N) % 5 / 4, "share, use SpatialBinomialML"),
        (Z, "quantity, use SpatialLagRegressor"),
    ],
)
def test_a_target_that_is_not_binary_is_shown(y, words):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=words):
        SpatialLogitLGMM().fit(X, y)


def test_a_text_target_is_read_or_its_bad_value_is_quoted():
    expected = SpatialLagRegressor().fit(X, Z).coef_
    for y in (Z.astype(str), Z.map(Decimal), Z.astype(str).tolist()):
        assert_allclose(SpatialLagRegressor().fit(X, y).coef_, expected)
    with pytest.raises(ValueError, match=r"such as 'n/a' in 1 row \(70\)"):
        SpatialLagRegressor().fit(X, Z.astype(str).mask(Z.index == 70, "n/a"))
