"""The stack on data as they come: gaps, text, categoricals and weights."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_spatial import SpatialStackingClassifier
from sklearn_spatial.weights import KNNWeights

KNN = KNNWeights(coords=["x", "y"])
TRAIN, TEST = slice(900), slice(900, None)


@pytest.fixture(scope="module")
def messy():
    """A gap, a wall and one of forty builders each say something of the label."""
    random, n = np.random.default_rng(0), 1_500
    builder, wall, gap = (
        random.integers(40, size=n),
        random.integers(3, size=n),
        random.random(n) < 0.2,
    )
    X = pd.DataFrame(random.normal(size=(n, 3)), columns=["size", "x", "y"]).assign(
        size=lambda frame: frame["size"].mask(gap),
        wall=np.array(["brick", "wood", None], object)[wall],
        builder=pd.Categorical([f"firm {k}" for k in builder]),
        grade=pd.cut(random.random(n), 3),
        porch=pd.array(np.array([True, False, None])[random.integers(3, size=n)], "boolean"),
    )
    index = X["size"].fillna(2) + np.array([1, -1, 0])[wall] + 1.5 * random.normal(size=40)[builder]
    return X, random.random(n) < expit(index), expit(index)


@pytest.fixture(scope="module")
def fitted(messy):
    return SpatialStackingClassifier(W=KNN).fit(messy[0][TRAIN], messy[1][TRAIN])


def test_the_default_learners_use_gaps_text_and_many_levels(messy, fitted):
    X, y, truth = messy
    assert log_loss(y[TEST], fitted.predict_proba(X[TEST])) < log_loss(y[TEST], truth[TEST]) + 0.05
    assert log_loss(y[TRAIN], fitted.predict_proba(X[TRAIN])) > log_loss(y[TRAIN], truth[TRAIN])
    assert b"pandas" not in pickle.dumps(fitted)


def test_levels_are_matched_by_value_and_new_ones_count_as_missing(messy, fitted):
    rows = messy[0][900:920]
    expected = fitted.predict_proba(rows)
    retyped = rows.astype({"wall": "category", "builder": str, "grade": str})
    assert_allclose(fitted.predict_proba(retyped), expected)
    columns = retyped.astype(object).where(retyped.notna(), None).to_dict("list")
    assert_allclose(fitted.predict_proba(pl.DataFrame(columns)), expected)
    unknown, missing = (fitted.predict_proba(rows.assign(wall=each)) for each in ("straw", np.nan))
    assert_allclose(unknown, missing)
    assert np.abs(unknown - expected).max() > 0.05
    with pytest.raises(ValueError, match="infinity in column 'size'"):
        fitted.predict_proba(rows.assign(size=np.inf))


PREPARED = make_column_transformer(
    (SimpleImputer(add_indicator=True), ["size"]),
    (OneHotEncoder(handle_unknown="ignore"), ["wall", "builder"]),
)


@pytest.mark.parametrize(
    ("estimator", "form"),
    [
        (make_pipeline(PREPARED, LogisticRegression()), "as they are"),
        (
            HistGradientBoostingClassifier(max_iter=10, learning_rate=0.3, max_depth=3),
            "with text as categories",
        ),
        (LogisticRegression(max_iter=1_000), "as numbers"),
    ],
)
def test_an_estimator_gets_the_columns_in_the_first_form_that_it_takes(messy, estimator, form):
    X, y, _ = messy
    model = SpatialStackingClassifier(estimator, KNN).fit(X[:400], y[:400])
    assert f"reach the estimator {form}" in model.summary()
    guess = log_loss(y[TEST], np.full(600, y[TEST].mean()))
    assert log_loss(y[TEST], model.predict_proba(X[TEST])) < 0.9 * guess


def test_an_estimator_sees_the_very_values(messy):
    seen = []

    class Witness(LogisticRegression):
        def fit(self, X, y):
            return super().fit(X[["size"]].fillna(0), y)

        def predict_proba(self, X):
            seen.append(X)
            return super().predict_proba(X[["size"]].fillna(0))

    X = messy[0].drop(columns=["grade", "porch"])
    SpatialStackingClassifier(Witness()).fit(X[TRAIN], messy[1][TRAIN]).predict(X[TEST])
    given = X[TEST].reset_index(drop=True)
    assert_allclose(seen[-1]["size"], given["size"])
    assert seen[-1]["wall"].fillna("").tolist() == given["wall"].fillna("").tolist()
    pd.testing.assert_series_equal(seen[-1]["builder"], given["builder"])


@pytest.fixture(scope="module")
def two_sources():
    """Half of the labels follow the feature, and the others oppose it."""
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(500, 3)), columns=["size", "x", "y"])
    trusted = random.random(500) < 0.5
    return X, random.random(500) < expit(np.where(trusted, 3, -3) * X["size"]), trusted


@pytest.mark.parametrize(
    "estimator",
    [None, make_pipeline(StandardScaler(), LogisticRegression()), KNeighborsClassifier(25)],
    ids=["default", "pipeline", "unweighable"],
)
def test_weights_choose_whose_labels_count(two_sources, estimator):
    X, y, trusted = two_sources
    model = SpatialStackingClassifier(estimator, KNN)
    model.fit(X[:400], y[:400], sample_weight=np.where(trusted, 50, 1)[:400])
    assert np.abs(model.predict_proba(X[400:])[:, 1] - expit(3 * X["size"][400:])).mean() < 0.1


def test_a_label_without_weight_says_nothing_and_class_weights_multiply_the_odds(two_sources):
    X, y, trusted = two_sources

    def odds(y, weights, **options):
        model = SpatialStackingClassifier(LogisticRegression(), KNN, **options)
        return logit(model.fit(X, y, sample_weight=weights).predict_proba(X)[:, 1])

    plain = odds(y, 1.0 * trusted)
    assert_allclose(odds(y ^ ~trusted, 7.0 * trusted), plain, atol=1e-6)
    assert_allclose(odds(y, 1.0 * trusted, class_weight={True: 5}), plain + np.log(5), atol=1e-6)
    assert_allclose(odds(y, trusted * np.where(y, 5, 1)), plain + np.log(5), atol=1e-6)


def test_too_many_classes_and_mistyped_text_are_refused():
    rows = pd.DataFrame({"a": np.arange(402.0)})
    with pytest.raises(ValueError, match="201 classes.*limit is 200"):
        SpatialStackingClassifier().fit(rows, np.arange(402) // 2)
    for values, words in ((["oak", "oak ", "ash"], "spellings"), (["1.5", "2.5", "-"], "numbers")):
        with pytest.raises(ValueError, match=words):
            SpatialStackingClassifier().fit(rows.assign(b=values * 134), np.arange(402) % 2)
