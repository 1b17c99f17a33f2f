"""Numbers computed by spldv 0.1.4 on the Baltimore and Katrina data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_spatial import SpatialLogitGMM, SpatialLogitLGMM, SpatialProbitGMM, SpatialProbitLGMM
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._inference.tables import standard_errors
from sklearn_spatial._models.gmm.influence import linearized_influence

CLASSES = {
    "logit": (SpatialLogitLGMM, SpatialLogitGMM),
    "probit": (SpatialProbitLGMM, SpatialProbitGMM),
}


@pytest.fixture(params=[("baltimore", 0), ("baltimore", 1), ("katrina", 0)], ids=str)
def case(request, baltimore):
    name, position = request.param
    entry = json.loads((Path(__file__).parents[1] / "data" / f"{name}.json").read_text())[position]
    frame, W = baltimore.frame, baltimore.W
    if name == "katrina":
        folder = request.getfixturevalue("shared") / "data"
        frame, W = pd.read_csv(folder / "katrina.csv"), pd.read_csv(folder / "katrina_knn15.csv")
    return frame[entry["features"]], frame[entry["target"]], W, entry


@pytest.mark.parametrize("link", CLASSES)
def test_linear_solve_and_its_errors(case, link):
    X, y, W, entry = case
    expected = entry[link]["lgmm"]
    model = CLASSES[link][0](W, adjust=False, cov_type="independent").fit(X, y)
    assert_allclose(model.linearized_params_, expected["coef"], atol=1e-4)
    if entry["target"] == "DWELL":
        assert_allclose(model.coef_table()["coef"], expected["coef"], atol=1e-4)
        errors = model.coef_table()["std_err"]
    else:
        # These linear estimates are unusable, so the table describes their replacement.
        inference = results_of(model).inference
        (influence,) = linearized_influence(inference.problem, inference.plain, adjust=False)
        scores = influence.left_out(slice(None))
        errors = standard_errors(inference.design.parameter_map(1), scores.T @ scores)
    assert_allclose(errors, expected["se_hc3"], rtol=1e-4)


@pytest.mark.parametrize("link", CLASSES)
def test_two_stage_least_squares_and_its_effects(case, link):
    X, y, W, entry = case
    expected = entry[link]["gmm_one_step"]
    model = CLASSES[link][1](W, second_step=None, conditional=False).fit(X, y)
    found = np.concatenate([model.intercept_, model.coef_[0], [model.rho_]])
    assert_allclose(found, expected["coef"], atol=1e-3)
    effects = model.effects()
    for kind, values in expected["effects"].items():
        assert_allclose(effects[kind], values, atol=1e-4)
