"""Each meta-estimator of scikit-learn gives the lag of a direct fit, or says why it cannot."""

import pickle
import warnings
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from geopandas import GeoDataFrame, points_from_xy
from numpy.testing import assert_allclose
from sklearn.base import is_classifier
from sklearn.experimental import enable_halving_search_cv, enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import KFold, permutation_test_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import all_estimators, resample
from weights_support import AB, XY, make_map

from sklearn_spatial import LocalLagRegressor, SpatialLagRegressor, SpatialLogitLGMM
from sklearn_spatial.model_selection import DistanceMatchedKFold, SpatialBlockKFold
from sklearn_spatial.preprocessing import SpatialLag
from sklearn_spatial.weights import KNNWeights, MatchedWeights

N = 600
_random = np.random.default_rng(1)
X = make_map(N)[XY + AB].assign(noise=_random.normal(size=N))
X.index = [f"unit{k}" for k in range(N)]
FEATURES = X.drop(columns=XY)
RECIPE = KNNWeights(5, [0, 1])
GRAPH = RECIPE.build(X[::-1])
MATRIX = GRAPH.sparse[::-1, ::-1] / 5
_shock = 2 * X.a - X.b + _random.normal(size=N)
Z = pd.Series(np.linalg.solve(np.eye(N) - 0.5 * MATRIX.toarray(), _shock), X.index)
Y = (Z + _random.logistic(size=N) > 0).astype(int)

TOOLS = dict(all_estimators())
CV = {"cv": KFold(3, shuffle=True, random_state=0)}
GRID = {"standardize": [True]}
# What the tool is given beside the model, and what it says to a Graph whose ids are in another
# order than the rows: nothing, a warning that the index is lost, or an error.
KEEPS, LOSES, CUTS = None, "X has no index", "X is an array of .* rows, and W has"
CASES = {
    "AdaBoostClassifier": ({"n_estimators": 1}, LOSES),
    "BaggingClassifier": ({"n_estimators": 2, "random_state": 0}, LOSES),
    "BaggingRegressor": ({"n_estimators": 2, "random_state": 0}, LOSES),
    "CalibratedClassifierCV": ({"ensemble": False, **CV}, KEEPS),
    "ClassifierChain": ({}, LOSES),
    "FixedThresholdClassifier": ({}, KEEPS),
    "GradientBoostingClassifier": ({"n_estimators": 1}, LOSES),
    "GradientBoostingRegressor": ({"n_estimators": 1}, LOSES),
    "GridSearchCV": ({"param_grid": GRID, **CV}, KEEPS),
    "HalvingGridSearchCV": ({"param_grid": GRID, **CV}, KEEPS),
    "HalvingRandomSearchCV": ({"param_distributions": GRID, "min_resources": N, **CV}, KEEPS),
    "MultiOutputClassifier": ({}, KEEPS),
    "MultiOutputRegressor": ({}, KEEPS),
    "OneVsOneClassifier": ({}, LOSES),
    "OneVsRestClassifier": ({}, KEEPS),
    "OutputCodeClassifier": ({"code_size": 2, "random_state": 0}, KEEPS),
    "RANSACRegressor": ({"min_samples": 0.9, "max_trials": 2, "residual_threshold": 3}, CUTS),
    "RFE": ({"step": 1, "n_features_to_select": 4}, LOSES),
    "RFECV": ({"min_features_to_select": 4, **CV}, CUTS),
    "RandomizedSearchCV": ({"param_distributions": GRID, "n_iter": 1, **CV}, KEEPS),
    "RegressorChain": ({}, LOSES),
    "SelectFromModel": ({}, KEEPS),
    "SelfTrainingClassifier": ({}, LOSES),
    "StackingClassifier": (CV, KEEPS),
    "StackingRegressor": (CV, KEEPS),
    "TransformedTargetRegressor": ({"transformer": StandardScaler()}, KEEPS),
    "TunedThresholdClassifierCV": (CV, KEEPS),
    "VotingClassifier": ({"voting": "soft"}, KEEPS),
    "VotingRegressor": ({}, KEEPS),
}


def test_no_meta_estimator_is_left_out():
    wraps = {"estimator", "estimators", "base_estimator", "regressor"}
    found = {name for name, tool in TOOLS.items() if wraps & set(signature(tool).parameters)}
    others = {"AdaBoostRegressor", "IterativeImputer", "SequentialFeatureSelector"}
    assert found - set(CASES) - {"FrozenEstimator"} == others


def test_a_frozen_model_keeps_its_lag_and_ids():
    model = SpatialLogitLGMM(GRAPH, conditional=False).fit(FEATURES[:400], Y[:400])
    frozen = TOOLS["FrozenEstimator"](model).fit(FEATURES[400:], Y[400:])
    calibrated = TOOLS["CalibratedClassifierCV"](frozen).fit(FEATURES[400:], Y[400:])
    assert calibrated.calibrated_classifiers_[0].estimator.rho_ == model.rho_
    assert_allclose(frozen.predict_proba(FEATURES[::-1])[::-1], model.predict_proba(FEATURES))


def lags_inside(tool):
    """Return the lags of the spatial models that a fitted tool keeps."""
    if hasattr(tool, "rho_"):
        return [tool.rho_]
    parts = tool if isinstance(tool, list | tuple) else list(getattr(tool, "__dict__", {}).values())
    nested = [
        part for part in parts if isinstance(part, list | tuple) or hasattr(part, "get_params")
    ]
    nested += [part.estimator for part in parts if hasattr(part, "calibrators")]
    return [lag for part in nested for lag in lags_inside(part)]


def wrap(name, W):
    classifies = "Classifier" in name
    model = SpatialLogitLGMM(W, conditional=False) if classifies else SpatialLagRegressor(W)
    y, options = Y if is_classifier(model) else Z, CASES[name][0]
    if name.startswith("GradientBoosting"):
        return TOOLS[name](init=model, **options), model, y
    inner = [("spatial", model)] if name.startswith(("Stacking", "Voting")) else model
    y = y.to_frame() if name.startswith("MultiOutput") or name.endswith("Chain") else y
    return TOOLS[name](inner, **options), model, y


@pytest.mark.parametrize("name", CASES)
def test_the_lag_is_that_of_a_direct_fit_or_the_tool_says_why_not(name):
    says = CASES[name][1]
    for W, rows in ((RECIPE, X), (GRAPH, FEATURES)):
        tool, model, y = wrap(name, W)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if W is GRAPH and says is CUTS:
                with pytest.raises(ValueError, match=CUTS):
                    tool.fit(rows, y)
                continue
            lags = lags_inside(tool.fit(rows, y))
            direct = model.fit(rows, y.squeeze()).rho_
        warned = any(LOSES in str(each.message) for each in caught)
        assert warned == (W is GRAPH and says is LOSES)
        if not warned:
            same_rows = not name.startswith(("Bagging", "RANSAC", "RFE"))
            assert lags and lags == pytest.approx(
                [direct] * len(lags), abs=1e-4 if same_rows else 0.12
            )


@pytest.mark.parametrize("W", [MATRIX, KNNWeights(5, X[XY].to_numpy())], ids=["matrix", "table"])
def test_resampled_rows_that_are_matched_by_position_warn(W):
    model = SpatialLagRegressor(W)
    rows, y = resample(FEATURES.to_numpy(), Z.to_numpy(), random_state=0)
    for fit in (
        lambda: model.fit(rows, y),
        lambda: model.fit(pd.DataFrame(rows), y),
        lambda: TOOLS["AdaBoostRegressor"](model, n_estimators=1).fit(FEATURES, Z),
    ):
        with pytest.warns(UserWarning, match="resampling.*sample_weight"):
            fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(FEATURES.to_numpy().round(), Z.to_numpy())
    assert "by position" in model.summary()
    assert "by position" not in SpatialLagRegressor(GRAPH).fit(FEATURES, Z).summary()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("durbin", [False, True])
def test_selectors_keep_the_coordinates_and_the_signal(durbin):
    rows = X[[*XY, "noise", *AB]].assign(more=np.cos(np.arange(N)))
    for model, y in ((SpatialLagRegressor(RECIPE), Z), (SpatialLogitLGMM(RECIPE), Y)):
        model.set_params(durbin=durbin)
        for selector in (
            RFE(model, n_features_to_select=4),
            RFE(model, n_features_to_select=4, importance_getter="feature_importances_"),
            SelectFromModel(model),
            SelectFromModel(model, max_features=4, threshold=-np.inf),
        ):
            assert selector.fit(rows, y).get_feature_names_out().tolist() == XY + AB
        assert model.fit(rows, y).coef_.shape[-1] == 4 * (1 + durbin)
        assert model.feature_importances_.shape == (6,)
    model = SpatialLagRegressor(RECIPE)
    for selector in (RFE(model), TOOLS["RFECV"](model), SelectFromModel(model, max_features=2)):
        with pytest.raises(ValueError, match="to 3 or more"):
            selector.fit_transform(X, Z)
    with pytest.raises(ValueError, match="first columns"):
        RFE(SpatialLagRegressor(KNNWeights(5, [1, 2]))).fit(X[["noise", *XY, *AB]], Z)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("BaggingRegressor", {"max_features": 0.8, "n_estimators": 1}),
        (
            "SequentialFeatureSelector",
            {"direction": "backward", "n_features_to_select": 4, "cv": 2},
        ),
        ("IterativeImputer", {"max_iter": 1}),
    ],
)
def test_tools_that_move_the_coordinates_warn(name, options):
    with pytest.warns(UserWarning) as caught:
        TOOLS[name](SpatialLagRegressor(RECIPE), **options).fit(X, Z)
    assert any(f"{name} passes on subsets" in str(each.message) for each in caught)


def test_tools_that_repeat_or_cut_rows_say_so():
    with pytest.warns(UserWarning, match="copies of others"):
        TOOLS["AdaBoostRegressor"](SpatialLagRegressor(RECIPE), n_estimators=1).fit(X, Z)
    gaps = FEATURES.mask(FEATURES > 2)
    for tool, rows, y in (
        (TOOLS["IterativeImputer"](SpatialLagRegressor(GRAPH)), gaps, Z),
        (TOOLS["SequentialFeatureSelector"](SpatialLagRegressor(GRAPH)), FEATURES, Z),
        (TOOLS["OneVsOneClassifier"](SpatialLogitLGMM(GRAPH)), FEATURES, Y + (Z > 3)),
        (TOOLS["SelfTrainingClassifier"](SpatialLogitLGMM(GRAPH)), FEATURES, Y.mask(X.x > 0.8, -1)),
    ):
        with pytest.raises(ValueError, match=CUTS):
            tool.fit(rows, y)


def test_the_cure_for_a_permutation_test_works():
    model = SpatialLagRegressor(GRAPH)
    with pytest.raises(ValueError, match=r"permutation_test_score.*y.to_numpy\(\)"):
        permutation_test_score(model, FEATURES, Z, n_permutations=1, **CV)
    score, permuted, _ = permutation_test_score(
        model, FEATURES, Z.to_numpy(), n_permutations=2, **CV
    )
    assert score > 0.5 > permuted.max()


def test_a_polars_pipeline_warns_that_the_index_is_lost():
    pipeline = make_pipeline(StandardScaler(), SpatialLagRegressor(GRAPH))
    with pytest.warns(UserWarning, match=LOSES):
        pipeline.set_output(transform="polars").fit(FEATURES, Z.to_numpy())


def test_only_ids_and_locations_are_stored():
    rows, y = FEATURES[:100], Z[:100]
    shapes = points_from_xy(X.x[:100], X.y[:100])
    table = GeoDataFrame({"owner": "Private Person"}, index=rows.index, geometry=shapes)
    edges = KNNWeights(4, table).build().adjacency.reset_index().assign(owner="Private Person")
    for model in (
        SpatialLagRegressor(KNNWeights(4, table)),
        LocalLagRegressor(edges, coords=table),
    ):
        stored = pickle.dumps(model.fit(rows, y))
        assert b"Private" not in stored
        assert_allclose(pickle.loads(stored).fit(rows, y).predict(rows), model.predict(rows))
    for holder in (
        SpatialLag(KNNWeights(2, XY), places=table).fit(X),
        SpatialBlockKFold(coords=table),
        DistanceMatchedKFold(XY, target=table),
        MatchedWeights(contiguity=table),
    ):
        assert b"Private" not in pickle.dumps(holder), holder
    assert "owner" in table
