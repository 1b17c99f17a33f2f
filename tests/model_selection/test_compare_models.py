"""compare_models, against scikit-learn's own scores and against a known truth."""

import numpy as np
import pandas as pd
import pytest
from catalogue import COORDS, XY, X, target
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn import config_context
from sklearn.dummy import DummyClassifier
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.metrics import accuracy_score, log_loss
from sklearn.model_selection import GroupKFold, KFold, cross_val_predict, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_spatial import SpatialLogitLGMM
from sklearn_spatial.model_selection import SpatialBlockKFold, compare_models
from sklearn_spatial.model_selection._compare_error import cells_of, error_of_mean
from sklearn_spatial.plot import ComparisonDisplay
from sklearn_spatial.weights import KNNWeights

y = target("SpatialLogitLGMM")
FOLDS = KFold(2, shuffle=True, random_state=0)
MODELS = {"guess": DummyClassifier(), "logit": LogisticRegression()}
NUMBERS = ["score", "difference", "std_err", "p_value"]


@pytest.mark.parametrize("scoring", ["neg_log_loss", "roc_auc", None])
def test_scores_are_scikit_learns(scoring):
    cv = SpatialBlockKFold(2, coords=COORDS)
    table = compare_models(MODELS, X, y, cv=cv, scoring=scoring)
    scores = [cross_val_score(m, X, y, cv=cv, scoring=scoring).mean() for m in MODELS.values()]
    assert_allclose(table["score"], scores)
    assert_allclose(table["difference"], [scores[0] - scores[1], 0])
    assert table.loc["guess", "p_value"] < 0.05
    assert table.loc["logit", ["std_err", "p_value"]].tolist() == [0, 1]
    assert not hasattr(MODELS["logit"], "coef_")


def test_metadata_routing_changes_nothing():
    expected = compare_models(MODELS, X, y, cv=FOLDS, coords=COORDS)
    with config_context(enable_metadata_routing=True):
        found = compare_models(MODELS, X, y, cv=FOLDS, coords=COORDS)
    assert_allclose(found[NUMBERS], expected[NUMBERS])


def test_regressors_on_arrays():
    models = {"least squares": LinearRegression(), "ridge": Ridge(300)}
    data = X.to_numpy(), target("SpatialLagRegressor").to_numpy()
    options = {"cv": FOLDS, "scoring": "neg_mean_squared_error"}
    table = compare_models(models, *data, coords=COORDS.to_numpy(), **options)
    assert_allclose(table["score"].iloc[1], cross_val_score(Ridge(300), *data, **options).mean())


def test_the_jackknife_of_any_scorer_agrees_with_the_rows_own_losses():
    def accuracy(model, rows, labels):
        return accuracy_score(labels, model.predict(rows))

    by_row, by_cell = (
        compare_models(MODELS, X, y, cv=FOLDS, scoring=each, coords=COORDS)
        for each in ("accuracy", accuracy)
    )
    assert_allclose(by_cell[NUMBERS], by_row[NUMBERS])


def test_equal_groups_give_the_paired_t_test_of_their_means():
    groups, cv = np.arange(len(y)) % 10, GroupKFold(2)
    losses = []
    for model in MODELS.values():
        chances = cross_val_predict(model, X, y, groups=groups, cv=cv, method="predict_proba")
        losses.append([log_loss(y[groups == g], chances[groups == g]) for g in range(10)])
    table = compare_models(MODELS, X, y, cv=cv, groups=groups)
    assert_allclose(table.loc["guess", "p_value"], stats.ttest_rel(*losses).pvalue)


@pytest.mark.parametrize("reach", [1e-6, 0.15])
def test_equally_good_models_are_told_apart_one_time_in_twenty(reach):
    random = np.random.default_rng(0)
    points = random.uniform(size=(512, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / reach))
    first, second, field = random.normal(size=(3, 600, 512)) @ root.T
    signs = np.sign(first + second + field + random.normal(size=field.shape))
    gaps = np.logaddexp(0, -signs * first) - np.logaddexp(0, -signs * second)
    cells = np.argsort(cells_of(points)).reshape(64, 8)
    found = [
        error_of_mean(g[cells].mean(1), np.full(64, 1 / 64), points[cells].mean(1)) for g in gaps
    ]
    errors, freedom = np.transpose(found)
    assert 0.03 <= np.mean(np.abs(gaps.mean(1)) > stats.t.ppf(0.975, freedom) * errors) <= 0.08
    assert (np.mean(stats.ttest_1samp(gaps, 0, axis=1).pvalue < 0.05) > 0.2) == (reach > 0.1)


def test_a_failure_is_reported_and_drawn():
    def fussy(rows):
        if 0 in rows.index and len(rows) > 60:
            raise RuntimeError("not row 0")
        return rows

    models = {"fussy": make_pipeline(FunctionTransformer(fussy), GaussianNB()), **MODELS}
    with pytest.warns(FitFailedWarning, match="'fussy' failed in 2 of 3 folds.*not row 0"):
        table = compare_models(models, X, y, cv=KFold(3), coords=COORDS)
    assert table.loc["fussy", NUMBERS].isna().all()
    assert table["error"].astype(bool).tolist() == [True, False, False]
    names = [label.get_text() for label in ComparisonDisplay(table).plot().ax_.get_yticklabels()]
    assert names == ["logit", "guess", "fussy (failed)"]


def test_locations_come_from_a_recipe_and_workers_agree(capsys):
    rows, spatial = X.join(COORDS), SpatialLogitLGMM(KNNWeights(5, XY))
    models = {"spatial": spatial, "plain": make_pipeline(StandardScaler(), GaussianNB())}
    given = compare_models(models, rows, y, cv=FOLDS.split(rows), coords=COORDS[::-1])
    with parallel_config("threading"):
        found = compare_models(models, rows, y, cv=FOLDS, n_jobs=2, verbose=1)
    pd.testing.assert_frame_equal(found[NUMBERS], given[NUMBERS])
    assert "4/4" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="Pass coords"):
        compare_models(MODELS, X, y, cv=FOLDS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": [GaussianNB()]}, "dict of named"),
        ({"models": {"a": GaussianNB}}, "instance"),
        ({"models": {"a": Ridge()}}, "Regressors have no log loss"),
        ({"models": {"a": RidgeClassifier()}}, "(?s)No model.*predict_proba"),
        ({"scoring": "likeness"}, "scoring"),
        ({"scoring": ["accuracy", "f1"]}, "one name"),
        ({"cv": iter([])}, "no folds"),
        ({"y": y[:50]}, "inconsistent"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        compare_models(**{"models": MODELS, "X": X, "y": y, "coords": COORDS} | options)


def test_classes_as_intervals_or_object_booleans_are_scored():
    for labels in (pd.qcut(X["x0"] + X["x1"], 2), (y > 0).astype(object)):
        models = {"ours": SpatialLogitLGMM()}
        found, expected = (
            compare_models(models, X, each, cv=FOLDS, coords=COORDS)
            for each in (labels, pd.factorize(labels, sort=True)[0])
        )
        assert_allclose(found["score"], expected["score"])
