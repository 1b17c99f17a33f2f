"""A row's result is its own: it follows neither its batch nor its label, and does not jump."""

import pickle
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from catalogue import CLASSIFIERS, COORDS, NAMES, RECIPES, XY, N, W, X, make, output, target
from numpy.testing import assert_allclose

from sklearn_spatial._predict import rowwise
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights import KernelWeights, KNNWeights

KNN, TRAIN = KNNWeights(5, XY), np.arange(N) % 5 > 0
ROWS = X.join(COORDS)
VILLAGES = ROWS.assign(x=ROWS.x.round(1) // 0.3, y=ROWS.y.round(1) // 0.3)
PANEL = ROWS.assign(year=np.arange(N) % 2)
LINEAR, MANY, LATENT = "SpatialLagRegressor", "SpatialMultinomialLGMM", "SpatialOrderedProbitML"

# The class, the rows and the parameters.
CASES = {name: (name, ROWS, {"W": KNN}) for name in NAMES}
CASES |= {
    name: (MANY, X, {"W": recipe(COORDS), "new_rows": "alone"}) for name, recipe in RECIPES.items()
}
CASES |= {
    "fixed graph": (LINEAR, X, {"W": W, "new_rows": "alone"}),
    "adaptive kernel": (LINEAR, ROWS, {"W": KernelWeights(8, XY, adaptive=True)}),
    "no labels": (MANY, ROWS, {"W": KNN, "conditional": False, "new_rows": "alone"}),
    "two lags": (MANY, ROWS, {"W": KNN, "M": KNNWeights(15, XY)}),
    "errors": (LATENT, ROWS, {"W": KNN, "error_W": KNN}),
    "Durbin": (LINEAR, ROWS, {"W": KNN, "durbin": True}),
    "villages": (MANY, VILLAGES, {"W": KNN}),
}
for _name in (LINEAR, MANY, LATENT):
    CASES[f"periods, {_name}"] = _name, PANEL, {"W": KNN, "period": "year"}
    CASES[f"gaps, {_name}"] = _name, ROWS, {"W": KNN, "unlabelled": "keep"}


@cache
def fitted(case):
    name, rows, options = CASES[case]
    y = target(name).where(X.index % 7 > 0) if "unlabelled" in options else target(name)
    return make(name, **options).fit(rows[TRAIN], y[TRAIN]), rows


def last(model, rows):
    """The probability of the highest class, or the target."""
    return output(model, rows).reshape(len(rows), -1)[:, -1]


@pytest.mark.parametrize("case", CASES)
def test_a_row_gets_the_same_alone_and_in_any_batch(case, monkeypatch):
    model, rows = fitted(case)
    found = last(model, rows)
    assert_allclose([last(model, rows[i : i + 1])[0] for i in (5, 6)], found[5:7], atol=1e-9)
    monkeypatch.setattr(rowwise, "_ROWS", 256)
    crowd = pd.concat([rows.assign(x0=0.1), rows[::-1], rows], ignore_index="x" in rows)
    assert_allclose(last(model, crowd)[N:], np.append(found[::-1], found), atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_a_nudge_moves_the_result_a_little_and_the_way_of_its_coefficient(case):
    model, rows = fitted(case)
    for each in (model, deepcopy(model).set_params(new_rows="together")):
        change = last(each, rows.assign(x0=rows.x0 + 0.01 * rows.x0.std())) - last(each, rows)
        assert change.mean() > 0 and (np.abs(change) < 0.03 * np.maximum(last(each, rows), 1)).all()


@pytest.mark.parametrize(
    "case", [case for case in CASES if case not in ("villages", "MatchedWeights")]
)
def test_the_local_formula_is_close_to_solving_the_map_for_one_row(case):
    model, rows = fitted(case)
    together, new = deepcopy(model).set_params(new_rows="together"), rows[~TRAIN][1:7]
    exact = [last(together, new[i : i + 1])[0] for i in range(len(new))]
    # The regressors' noise has a standard deviation of one.
    limit = 0.03 if CASES[case][0] in CLASSIFIERS else 0.2
    assert np.median(np.abs(last(model, new) - exact)) < limit


@pytest.mark.parametrize("case", [LINEAR, MANY, LATENT, "errors", "Durbin", f"gaps, {LINEAR}"])
def test_training_rows_get_the_same_alone_and_together(case):
    model, rows = fitted(case)
    together = deepcopy(model).set_params(new_rows="together")
    assert_allclose(last(model, rows[TRAIN]), last(together, rows[TRAIN]), atol=1e-6)


@pytest.mark.parametrize("case", [LINEAR, MANY, LATENT, "villages"])
def test_a_row_does_not_hear_its_own_label_even_with_other_features(case):
    model, rows = fitted(case)
    other, unit = pickle.loads(pickle.dumps(model)), 40
    row = rows[TRAIN].iloc[[model._results.training.order[unit]]].set_axis([999])
    row = row.assign(x0=row.x0 + (0 if case == "villages" else 0.5))
    other._results.training.y[unit] = (other._results.training.y[unit] + 1) % 3
    if case in (MANY, "villages"):
        other._results.conditioning.y[unit] = other._results.training.y[unit]
    assert_allclose(output(other, row), output(model, row), atol=1e-9)
    assert np.abs(output(other, rows[TRAIN]) - output(model, rows[TRAIN])).max() > 0.005


def test_a_new_target_is_the_gaussian_expectation_where_links_are_only_added():
    weights = KernelWeights(0.25, XY)
    model = make(LINEAR, weights).fit(ROWS[1:], target(LINEAR)[1:])
    links = weights.build(ROWS).transform("r").sparse.toarray()
    A = np.eye(N) - model.rho_ * links
    mean, precision = np.linalg.solve(A, X @ model.coef_ + model.intercept_), A.T @ A
    exact = mean[0] - precision[0, 1:] @ (target(LINEAR) - mean)[1:] / precision[0, 0]
    assert_allclose(model.predict(ROWS[:1]), exact)


def test_a_progress_bar_counts_the_rows(capsys):
    model, rows = fitted(MANY)
    model.predict(rows)
    assert not capsys.readouterr().err
    deepcopy(model).set_params(verbose=1).predict(rows)
    assert f"{N}/{N}" in capsys.readouterr().err


@pytest.mark.parametrize("name", [LINEAR, LATENT, "SpatialStackingClassifier"])
def test_a_resident_is_known_by_its_label_whatever_its_features(name):
    sample = make_spatial_classification(N, rho=0.8, structural=True, random_state=0)
    rows = sample.data.join(sample.coords // 0.15).assign(idle=np.cos(np.arange(N) ** 2))
    model = make(name, KNN).fit(rows, sample.target)

    def change(step, index=rows.index):
        return last(model, rows.assign(idle=rows.idle + step).set_axis(index)) - last(model, rows)

    # Without its label the row becomes another resident, but not for a small step.
    line, strange = 50 * change(0.01), rows.index + N
    assert np.abs(change(0.5) - line).max() < 0.01 < np.abs(change(0.5, strange) - line).max()
    assert_allclose(change(0.01, strange), change(0.01), atol=0.005)
    assert_allclose(change(0.5, rows.index[::-1]), change(0.5, strange))
    moved = rows.assign(idle=rows.idle + 0.5)
    assert_allclose(last(model, moved[7:8]), last(model, moved)[7], atol=1e-9)


@pytest.mark.parametrize(
    "case", ["SpatialLogitGMM", "SpatialLogitML", "LocalLagClassifier", f"periods, {MANY}"]
)
def test_an_interval_is_the_rows_own_and_near_that_of_solving_the_map(case):
    model, rows = fitted(case)
    new = rows[~TRAIN]
    ends = model.predict_interval(pd.concat([new, new.assign(x0=3.0, x=new.x + 1e-3)]))[: len(new)]
    assert_allclose(model.predict_interval(new[3:4])[0], ends[3], atol=1e-9)
    together = deepcopy(model).set_params(new_rows="together")
    solved = np.concatenate([together.predict_interval(new[i : i + 1]) for i in range(8)])
    assert 0.85 < np.diff(ends[:8]).mean() / np.diff(solved).mean() < 1.15
    assert_allclose(
        model.predict_interval(rows[TRAIN]), together.predict_interval(rows[TRAIN]), atol=0.01
    )


def test_a_durbin_term_is_the_lag_of_the_feature_that_was_cut():
    rows = ROWS.assign(x1=ROWS.x1.mask(ROWS.index == 1, -1e4))
    model = make("SpatialLogitGMM", KNN, durbin=True).fit(
        rows[TRAIN], target("SpatialLogitGMM")[TRAIN]
    )
    cut, lags = model._results.trained.features[:, :2], model._results.trained.features[:, 2:]
    assert cut.min() > -1e4
    assert_allclose(lags, model._results.training.graphs["W"] @ cut)
