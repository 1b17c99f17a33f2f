"""What no estimator's fit may depend on, on a map where an eighth of the units are islands."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from catalogue import CLASSIFIERS, NAMES, N, W, X, make, output, target
from numpy.testing import assert_allclose
from scipy import sparse

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
random = np.random.default_rng(0)
connected = sparse.diags_array(1.0 * (np.arange(N) % 8 > 0))
ISLANDS = connected @ W @ connected
WALL = random.integers(3, size=N)
ROWS = X.assign(brick=1.0 * (WALL == 1), wood=1.0 * (WALL == 2))
TOLERANCE = 2e-3


def fitted(name, rows, y=None, **options):
    # The linear models equal spreg's, whose instruments lack the lag of the constant. With islands
    # they therefore depend on where a feature's zero is.
    graph = W if name.endswith("LagRegressor") else ISLANDS
    model = make(name, graph, **options).fit(rows, target(name) if y is None else y)
    return output(model, rows)


@cache
def expected(name):
    return fitted(name, ROWS)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_reversed_and_renamed_classes(name):
    y = target(name)
    renamed = pd.Categorical.from_codes(y.max() - y, list("abc")[: y.nunique()], ordered=True)
    assert_allclose(fitted(name, ROWS, renamed)[:, ::-1], expected(name), atol=TOLERANCE)


@pytest.mark.parametrize("name", NAMES)
def test_negated_shifted_and_recoded_features(name):
    rows = ROWS.assign(x0=2020 - X["x0"], x1=-1e3 * X["x1"], brick=1 - ROWS["brick"])
    assert_allclose(fitted(name, rows), expected(name), atol=TOLERANCE)


# The stack's learners are penalised, which shrinks the other levels towards the base.
@pytest.mark.parametrize("name", [name for name in NAMES if "Stacking" not in name])
def test_another_base_level(name):
    rows, options = ROWS.assign(wood=1.0 * (WALL == 0)), {}
    if "formula" in make(name).get_params():
        rows = X.assign(wall=np.array(["adobe", "brick", "wood"])[WALL])
        options = {"formula": "x0 + x1 + C(wall, contr.treatment('wood'))"}
    assert_allclose(fitted(name, rows, **options), expected(name), atol=TOLERANCE)


@pytest.mark.parametrize("name", NAMES)
def test_any_column_names_in_any_library(name):
    titles = random.permutation(["rho", "intercept", "1", "area m²", "a:b", "lag(x)"])[:4].tolist()
    rows = ROWS.astype({"brick": bool, "wood": "int8"}).set_axis(titles, axis=1)
    table, y = pa.Table.from_pandas(rows), pa.array(target(name))
    # The libraries take turns, so that every family meets each.
    rows, y = [
        (rows.convert_dtypes(), target(name).convert_dtypes()),
        (table.to_pandas(types_mapper=pd.ArrowDtype), pd.Series(pd.arrays.ArrowExtensionArray(y))),
        (pl.from_arrow(table), pl.from_arrow(y)),
        (table, y),
    ][NAMES.index(name) % 4]
    options = {"formula": "."} if "formula" in make(name).get_params() else {}
    assert_allclose(fitted(name, rows, y, **options), expected(name), atol=1e-8)
