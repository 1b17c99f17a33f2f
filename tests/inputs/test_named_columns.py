"""Columns that a parameter names follow the rows, and are no features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._predict.joint import join
from sklearn_spatial._predict.other_map import other_map
from sklearn_spatial._predict.rowwise import score_rowwise
from sklearn_spatial.weights import KNNWeights

W = KNNWeights(3, ["x", "y"])
X = pd.DataFrame(np.random.default_rng(0).random((40, 6)), columns=[*"xya", "area", "cost", "rent"])
X = X.assign(village=list("pqrs") * 10, rent=X.rent.where(X.rent > 0.2))
NAMED = {
    "exposure": "area",
    "trials": None,
    "random_effects": ["village"],
    "instruments": ["cost"],
    "alternatives": {"rent": {"farm": "rent", "forest": "rent"}},
}


def read(X=X, **options):
    return read_training_data(X, None, {"W": W}, columns=NAMED, **options)


@pytest.mark.parametrize("formula", [None, "."])
def test_they_are_in_unit_order_and_no_features(formula):
    training = read(formula=formula)
    assert training.feature_names == ["a"]
    ordered = X.iloc[training.order]
    for key, name in [("exposure", "area"), ("instruments", "cost"), ("alternatives", "rent")]:
        assert_array_equal(training.columns[key], ordered[[name]])
    levels = training.named_columns["random_effects"].levels[0]
    assert_array_equal(levels[training.columns["random_effects"][:, 0]], ordered.village)


def test_every_kind_of_batch_carries_the_values_of_the_rows_to_predict():
    training = read()
    rows = pd.concat([X[:5], X[5:8].assign(x=X.x + 0.3, village="new").rename(lambda k: k + 99)])
    rows = rows.assign(area=np.arange(8.0), cost=np.nan)
    joint, other = join(Matcher(training), rows), other_map(training, rows, rows, {"W": W})
    for batch in (joint, other):
        assert_array_equal(batch.columns["exposure"][batch.rows, 0], rows.area)
        assert_array_equal(
            batch.columns["random_effects"][batch.rows, 0], [0, 1, 2, 3, 0] + [-1] * 3
        )
    assert_array_equal(joint.observed_columns["exposure"][joint.rows[:5], 0], X.area[:5])
    found = score_rowwise(Matcher(training), rows, lambda each: each.columns["exposure"], None)
    assert_array_equal(found[:, 0], rows.area)


def test_rows_that_differ_in_such_a_column_alone_are_distinct_units():
    twice = pd.concat([X, X.assign(area=X.area + 1)], ignore_index=True)
    batch = join(Matcher(read(twice)), twice[::-1].reset_index(drop=True))
    assert_array_equal(batch.columns["exposure"][batch.rows, 0], twice.area[::-1])


@pytest.mark.parametrize("name", ["area", "village"])
def test_a_missing_value_is_shown_by_its_row(name):
    with pytest.raises(ValueError, match=rf"'{name}'\) is missing .* in 1 row \(7\)"):
        read(X.assign(**{name: X[name].where(X.index != 7)}))
