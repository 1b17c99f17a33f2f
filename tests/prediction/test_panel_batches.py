import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from weights_support import AB, XY, dense, links, make_map, standardised

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._predict.joint import join
from sklearn_spatial.weights import KNNWeights

MAP = make_map(40)
GRAPH = KNNWeights(3, XY).build(MAP)
YEARS = [2000, 2005, 2010]
PANEL = pd.concat(
    {year: MAP.assign(a=make_map(40, year).a) for year in YEARS}, names=["year", "unit"]
)
EXPECTED = block_diag(*[dense(GRAPH) / 3] * 3)
COLUMN = PANEL.reset_index("year")


@pytest.mark.parametrize(
    ("X", "W", "period"),
    [
        (PANEL, KNNWeights(3, XY), "year"),
        (PANEL.reset_index(drop=False).drop(columns="unit"), KNNWeights(3, XY), "year"),
        (PANEL[AB], GRAPH, "year"),
        (PANEL[AB].swaplevel(), dense(GRAPH), "year"),
        (PANEL[AB].rename(lambda unit: f"u{unit}", level="unit"), dense(GRAPH), "year"),
        (PANEL[AB], KNNWeights(3, MAP[XY]), "year"),
        (PANEL[AB], KNNWeights(3, PANEL[XY]), "year"),
        (COLUMN[["year", *AB]], GRAPH, "year"),
        (COLUMN[["year", *AB]], KNNWeights(3, COLUMN[XY]), "year"),
        (COLUMN[["year", *AB]].to_numpy(), GRAPH, 0),
    ],
)
def test_links_stay_within_a_period(X, W, period):
    assert_allclose(links(X, W, period=period), EXPECTED)
    training = read_training_data(X, None, {"W": W}, period=period)
    assert training.features.shape == (120, 2)
    assert_array_equal(training.periods, YEARS)
    assert_array_equal(training.period_codes, training.order // 40)
    batch = join(Matcher(training), X)
    assert_array_equal(training.order[batch.origin[batch.rows]], np.arange(120))


@pytest.mark.parametrize("W", [GRAPH, dense(GRAPH), KNNWeights(3, XY)])
def test_an_unbalanced_panel_then_its_gaps_and_two_later_periods(W):
    rows = np.random.default_rng(0).permutation(120)[:90]
    training = read_training_data(PANEL.iloc[rows], None, {"W": W}, period="year")
    if not isinstance(W, KNNWeights):
        expected = standardised(EXPECTED[np.ix_(rows, rows)])
        assert_allclose(links(PANEL.iloc[rows], W, period="year"), expected)
    later = pd.concat([PANEL, pd.concat({2020: MAP, 2015: MAP}, names=["year", "unit"])])
    batch = join(Matcher(training), later)
    graph = batch.graphs["W"][batch.rows][:, batch.rows].toarray()
    assert_allclose(graph, block_diag(*[dense(GRAPH) / 3] * 5))
    assert_array_equal(batch.period_codes[batch.rows], np.repeat([0, 1, 2, 2, 2], 40))
    assert_array_equal(np.flatnonzero(batch.labelled[batch.rows]), np.sort(rows))


@pytest.mark.parametrize(
    "periods",
    [
        pd.Categorical(
            ["spring", "summer", "autumn"], ["spring", "summer", "autumn"], ordered=True
        ),
        pd.date_range("2020-01-01", periods=3, tz="UTC"),
        pd.period_range("2020", periods=3, freq="Y"),
        pd.Index(["p1", "p2", "p3"]),
    ],
)
def test_periods_of_other_types(periods):
    X = PANEL.assign(when=periods.repeat(40)).droplevel("year")
    training = read_training_data(X[:80], None, {"W": GRAPH}, period="when")
    assert list(training.periods) == list(periods[:2])
    batch = join(Matcher(training), X)
    assert_array_equal(batch.period_codes[batch.rows], np.repeat([0, 1, 1], 40))


def test_errors():
    training = read_training_data(PANEL, None, {"W": GRAPH}, period="year")
    with pytest.raises(ValueError, match="unknown period 2003.*2000, 2005, 2010"):
        join(Matcher(training), PANEL.rename({2005: 2003}, level="year"))
    with pytest.raises(ValueError, match="duplicate ids in one period: 0"):
        join(Matcher(training), PANEL.iloc[[0, 0]])
    with pytest.raises(ValueError, match="'year', is missing.*40 rows"):
        read_training_data(
            COLUMN.replace({"year": {2000: np.nan}}), None, {"W": GRAPH}, period="year"
        )
    with pytest.raises(ValueError, match="droplevel"):
        read_training_data(PANEL, None, {"W": GRAPH})
