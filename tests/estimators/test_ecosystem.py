"""The estimators inside scikit-learn's own machinery."""

import subprocess
import sys

import libpysal
import numpy as np
import pytest
import sklearn
from catalogue import BINARY, CLASSIFIERS, COORDS, COUNTS, NAMES, XY, W, X, make, output, target
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import StackingClassifier
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    TunedThresholdClassifierCV,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_spatial.weights import KNNWeights

GRAPH = libpysal.graph.Graph.from_sparse(W)
FOLDS = KFold(2, shuffle=True, random_state=0)
routing = pytest.mark.parametrize("routed", [False, True])


def excused(model):
    reasons = {}
    if "Ordered" in type(model).__name__:
        reasons["check_classifiers_classes"] = "Strings have no order."
    for data in ("dense", "sparse"):
        name = f"check_sample_weight_equivalence_on_{data}_data"
        if model.W is not None:
            reasons[name] = "A repeated row is a new neighbour, and a weight is not."
        elif type(model).__name__ in BINARY and sklearn.__version__.startswith("1.6."):
            reasons[name] = "That release's check gives its two fits different binary labels."
    return reasons


# tests/counts runs the checks on the count models, with whole numbers for targets.
@parametrize_with_checks(
    [
        make(name, weights)
        for name in NAMES
        if name not in COUNTS
        for weights in (None, KNNWeights(3, [0, 1]))
    ],
    expected_failed_checks=excused,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def pipeline(name, weights):
    steps = [("scale", StandardScaler()), ("model", make(name, weights))]
    return Pipeline(steps).set_output(transform="pandas")


@pytest.mark.parametrize("name", NAMES)
@routing
def test_cross_validation_equals_a_loop_by_hand(name, routed):
    y, model = target(name), pipeline(name, GRAPH)
    method = "predict_proba" if name in CLASSIFIERS else "predict"
    with config_context(enable_metadata_routing=routed):
        found = cross_val_predict(model, X, y, cv=FOLDS, method=method, params={})
    for train, test in FOLDS.split(X):
        assert_allclose(
            found[test], output(clone(model).fit(X.iloc[train], y[train]), X.iloc[test])
        )


def test_parallel_searches_agree_with_serial_scores():
    name, options = NAMES[0], {"scoring": "neg_log_loss", "cv": FOLDS}
    y = target(name)
    grid = [{"model__W": [GRAPH]}, {"model__W__k": [6, 3]}]
    search = GridSearchCV(pipeline(name, KNNWeights(coords=COORDS)), grid, n_jobs=2, **options)
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    for weights, score in zip(
        [GRAPH, KNNWeights(6, COORDS), KNNWeights(3, COORDS)], scores, strict=True
    ):
        assert_allclose(score, cross_val_score(pipeline(name, weights), X, y, **options).mean())


@pytest.mark.parametrize("name", NAMES)
def test_a_routed_graph_reaches_fit_and_clones_share_it(name):
    y, model = target(name), make(name, GRAPH)
    assert clone(model).W is GRAPH
    expected = cross_val_score(model, X, y, cv=FOLDS)
    with config_context(enable_metadata_routing=True):
        model.set_params(W=None).set_fit_request(W=True)
        assert_allclose(cross_val_score(model, X, y, cv=FOLDS, params={"W": GRAPH}), expected)


@pytest.mark.parametrize("name", CLASSIFIERS)
@routing
def test_meta_classifiers_keep_the_rows_identity(name, routed):
    y, base = target(name), make(name, GRAPH)
    wrappers = [
        CalibratedClassifierCV(base, cv=FOLDS),
        StackingClassifier([("spatial", base), ("plain", LogisticRegression())], cv=FOLDS),
    ]
    if name in BINARY:
        wrappers.append(TunedThresholdClassifierCV(base, cv=FOLDS))
    backwards = X.iloc[:99:-1]
    with config_context(enable_metadata_routing=routed):
        for wrapper in wrappers:
            found = wrapper.fit(X[:100], y[:100]).predict_proba(X[100:])
            assert_allclose(wrapper.predict_proba(backwards), found[::-1], atol=1e-9)
            assert wrapper.score(X[100:], y[100:]) > 0.55


def test_a_spatial_final_estimator_of_a_stack_says_what_to_do():
    name = NAMES[0]
    stack = StackingClassifier([("plain", LogisticRegression())], make(name, GRAPH), cv=FOLDS)
    with pytest.raises(ValueError, match="use a recipe whose coords are columns of X"):
        stack.fit(X[:100], target(name)[:100])


@pytest.mark.parametrize("name", NAMES)
@routing
def test_importance_halving_and_column_transformers(name, routed):
    y, rows = target(name), X.join(COORDS).assign(noise=np.cos(np.arange(len(X))))
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["x0", "x1", "noise"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    model = Pipeline([("columns", scale), ("model", make(name, KNNWeights(5, XY)))])
    model.set_output(transform="pandas")
    search = HalvingGridSearchCV(
        model, {"model__W__k": [3, 6]}, factor=2, cv=FOLDS, random_state=0, error_score="raise"
    )
    with config_context(enable_metadata_routing=routed):
        search.fit(rows[:120], y[:120])
        importance = permutation_importance(search, rows, y, n_repeats=1, random_state=0)
    assert importance.importances_mean[0] > importance.importances_mean[-1]


def test_importing_the_package_leaves_heavy_modules_alone():
    code = "import sys, sklearn_spatial; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numba", "libpysal", "geopandas", "matplotlib", "dask"} & set(loaded.stdout.split())
