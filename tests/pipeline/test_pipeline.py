"""Our Pipeline gives the fit that a careful user gets by hand."""

import pickle
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import sklearn
from houses import COORDS, LATENT, RECIPE, N
from houses import X as HOUSES
from scipy import sparse
from sklearn import pipeline as plain
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)
from sklearn.utils import estimator_html_repr

from sklearn_spatial import LocalLagRegressor, SpatialLagRegressor, SpatialLogitLGMM
from sklearn_spatial.pipeline import Pipeline, make_pipeline
from sklearn_spatial.preprocessing import SpatialLag
from sklearn_spatial.weights import DelaunayWeights, KNNWeights, MatchedWeights, RadiusWeights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACES, NUMBERS = ["east", "north"], ["age", "size"]
TOWN = HOUSES.join(COORDS * [3000, 1000]).set_axis([f"h{k}" for k in range(N)])
TOWN = TOWN.sort_values("age")
X, y = TOWN[["age", "east", "size", "north"]], LATENT.to_numpy()[TOWN.index.str[1:].astype(int)]
GRAPH = RECIPE.build(X.sort_index())
FOLDS = KFold(3, shuffle=True, random_state=0)


def model(W=RECIPE, **options):
    return SpatialLagRegressor(W, **options)


def by_hand(features, W=RECIPE, aside=PLACES, **options):
    features = features.toarray() if sparse.issparse(features) else np.asarray(features)
    table = pd.DataFrame(features, X.index).add_prefix("f").join(TOWN[aside])
    return model(W, **options).fit(table, y), table


def assert_same(pipe, given, features, **options):
    fitted, table = by_hand(features, **options)
    pipe.fit(given, y)
    np.testing.assert_allclose(pipe.coef_table().to_numpy(), fitted.coef_table(), atol=1e-7)
    np.testing.assert_allclose(pipe.predict(given), fitted.predict(table), atol=1e-7)


SCALED = StandardScaler().fit_transform(X[NUMBERS])


class Halved(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return np.asarray(X) / 2


@pytest.mark.parametrize(
    ("steps", "names"),
    [
        ([StandardScaler()], NUMBERS),
        (["passthrough", StandardScaler(), None], NUMBERS),
        ([SimpleImputer(), FunctionTransformer(np.log), Halved()], NUMBERS),
        ([StandardScaler(), FunctionTransformer(lambda a: a[:, :1] * a[:, 1:])], None),
        ([PolynomialFeatures(include_bias=False), PCA(2)], ["pca0", "pca1"]),
        ([SelectKBest(f_regression, k=1)], ["size"]),
        ([FunctionTransformer(sparse.csr_matrix), MaxAbsScaler()], None),
        ([plain.make_pipeline(SimpleImputer(), StandardScaler())], NUMBERS),
        ([plain.make_union(StandardScaler(), FunctionTransformer(np.sqrt))], None),
    ],
)
def test_the_steps_see_the_features_alone(steps, names):
    named = [(f"s{k}", step) for k, step in enumerate(steps)]
    features = clone(plain.Pipeline(named)).fit_transform(X[NUMBERS], y)
    pipe = clone(Pipeline([*named, ("model", model())]))
    assert_same(pipe, X, features)
    assert names is None or list(pipe.coef_table().index) == ["intercept", *names, "rho"]
    assert list(pipe.feature_names_in_) == list(X) and pipe.n_features_in_ == 4


def test_a_column_that_a_function_moves_does_not_keep_its_name():
    swap = FunctionTransformer(lambda a: np.asarray(a)[:, ::-1])
    assert not set(NUMBERS) & set(make_pipeline(swap, model()).fit(X, y).coef_table().index)


def test_a_sorted_frame_keeps_its_ids_for_a_fixed_graph_also_in_folds():
    pipe = make_pipeline(StandardScaler(), model(GRAPH))
    assert_same(pipe, X[NUMBERS], SCALED, W=GRAPH, aside=[])
    theirs = plain.Pipeline(clone(pipe).steps).set_output(transform="pandas")
    found, wanted = (cross_val_predict(each, X[NUMBERS], y, cv=FOLDS) for each in (pipe, theirs))
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("coords", [[1, 3], [-3, -1]])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, pd.DataFrame, np.ndarray.tolist])
def test_positions_are_those_in_x(form, coords, output):
    given = form(X.to_numpy())
    output = "default" if sparse.issparse(given) else output
    for step in MaxAbsScaler(), SelectKBest(f_regression, k=1), PolynomialFeatures((1, 2)):
        step = step.set_params(include_bias=False) if hasattr(step, "degree") else step
        pipe = make_pipeline(clone(step), model(KNNWeights(5, coords))).set_output(transform=output)
        assert_same(pipe, given, step.fit_transform(X[NUMBERS], y))


def test_a_column_transformer_counts_positions_in_x():
    step = make_column_transformer((StandardScaler(), [0, 2]), remainder="passthrough")
    assert_same(make_pipeline(step, model(KNNWeights(5, [1, 3]))), X.to_numpy(), SCALED)
    assert_same(make_pipeline(step, model()), X, SCALED)


def test_positions_that_were_meant_for_the_result_of_a_step_are_refused():
    step = make_column_transformer(("passthrough", PLACES), (StandardScaler(), NUMBERS))
    pipe = make_pipeline(step, model(KNNWeights(5, [0, 1])))
    assert_same(pipe, X[PLACES + NUMBERS], SCALED)
    with pytest.raises(ValueError, match="count the columns of X, where they are .'age', 'size'"):
        pipe.fit(X[NUMBERS + PLACES], y)


def test_polars_keeps_its_names_and_gains_no_index():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({name: TOWN[name].tolist() for name in [*X, "wall"]})
    step = make_column_transformer(
        (StandardScaler(), NUMBERS), (OneHotEncoder(drop="first"), ["wall"])
    )
    # The oldest scikit-learn cannot select the columns of the newest polars.
    if sklearn.__version__ != "1.6.0":
        assert_same(make_pipeline(step, model()), frame, clone(step).fit_transform(TOWN))
    pipe = make_pipeline(StandardScaler(), model(cluster="wall"))
    assert_same(pipe, frame, SCALED, aside=[*PLACES, "wall"], cluster="wall")
    assert pipe[:-1].transform(frame).schema == frame.schema
    with pytest.raises(ValueError, match="99 rows, and W has 240 units"):
        make_pipeline(StandardScaler(), model(GRAPH)).fit(frame[:99, NUMBERS], y[:99])


def test_a_geometry_is_set_aside_with_its_crs():
    points = gpd.points_from_xy(X["east"] + 5e5, X["north"] + 4e6, crs=32617)
    frame = gpd.GeoDataFrame(X[NUMBERS].assign(other=points[::-1], at=points), geometry="at")
    pipe = make_pipeline(StandardScaler(), model(KNNWeights(5)))
    assert_same(pipe, frame, SCALED)
    assert pipe[:-1].transform(frame).crs == frame.crs
    np.testing.assert_allclose(pipe.predict(frame[:9].to_crs(4326)), pipe.predict(frame[:9]), 1e-5)


@pytest.mark.parametrize(
    ("W", "options", "aside"),
    [
        (DelaunayWeights(PLACES, exclude_same="wall"), {}, [*PLACES, "wall"]),
        (RadiusWeights(250, PLACES), {"period": "district", "cluster": "wall"}, None),
        (MatchedWeights(3, region="wall", similar="f0", block="garage"), {}, ["wall", "garage"]),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_groups_periods_and_clusters_are_set_aside(W, options, aside):
    aside = aside or [*PLACES, "district", "wall"]
    given = TOWN[NUMBERS + aside].rename(columns={"age": "f0"})
    pipe = make_pipeline(StandardScaler(), model(W, **options))
    assert_same(pipe, given, SCALED, W=W, aside=aside, **options)


def test_a_local_model_has_its_own_coords():
    last = LocalLagRegressor(GRAPH, coords=PLACES, bandwidth=200, local_features=["age"])
    step = make_column_transformer((StandardScaler(), NUMBERS))
    found = make_pipeline(step, last).fit(X, y).predict(X)
    table = X.assign(age=SCALED[:, 0], size=SCALED[:, 1])
    np.testing.assert_allclose(found, clone(last).fit(table, y).predict(table), atol=1e-6)


@pytest.mark.parametrize("verbose", [True, False])
@pytest.mark.parametrize(
    "rest",
    [
        {},
        {"remainder": "passthrough"},
        {"more": [("keep", "passthrough", PLACES)]},
        {"sparse_threshold": 1.0},
    ],
)
def test_a_column_transformer_needs_no_option(rest, verbose):
    parts = [("n", StandardScaler(), NUMBERS), ("c", OneHotEncoder(drop="first"), ["wall"])]
    options = {name: value for name, value in rest.items() if name != "more"}
    step = ColumnTransformer(parts + rest.get("more", []), **options)
    pipe = make_pipeline(step.set_params(verbose_feature_names_out=verbose), model())
    assert_same(pipe, TOWN[[*X, "wall"]], ColumnTransformer(parts).fit_transform(TOWN))
    assert pipe.coef_table().index[3] == "c__" * verbose + "wall_brick"
    np.testing.assert_array_equal(pipe.predict(TOWN.iloc[:, ::-1]), pipe.predict(TOWN))


def test_a_step_that_names_the_coordinates_gets_them_and_cannot_change_them():
    trend = make_column_transformer((StandardScaler(), [*NUMBERS, "east"]))
    assert_same(make_pipeline(trend, model()), X, clone(trend).fit_transform(X))
    every = make_column_transformer((StandardScaler(), list(X)), verbose_feature_names_out=False)
    assert_same(make_pipeline(every, model()), X, SCALED)
    numeric = make_column_transformer((StandardScaler(), make_column_selector(".")))
    assert_same(make_pipeline(SimpleImputer(), numeric, model()), X, SCALED)


def test_a_function_gets_the_columns_that_it_looks_up():
    radius = FunctionTransformer(lambda d: d.assign(radius=np.hypot(d.east, d["north"])))
    features = X[NUMBERS].assign(radius=np.hypot(X["east"], X["north"]))
    pipe = make_pipeline(SimpleImputer(), radius, StandardScaler(), model())
    assert_same(pipe, X, StandardScaler().fit_transform(features))


def test_a_step_may_make_or_convert_the_coordinates():
    rename = FunctionTransformer(lambda d: d.rename(columns=str.lower))
    upper = X.rename(columns=str.upper)
    assert_same(make_pipeline(rename, StandardScaler(), model()), upper, SCALED)
    to_km = FunctionTransformer(lambda d: d.assign(east=d.east / 1e3, north=d.north / 1e3))
    pipe = make_pipeline(to_km, StandardScaler(), model(RadiusWeights(0.25, PLACES)))
    assert_same(pipe, X, SCALED, W=RadiusWeights(250, PLACES))


def test_features_that_the_model_names_are_found_after_the_steps():
    step = make_column_transformer((StandardScaler(), NUMBERS), ("passthrough", ["wall"]))
    last = model(formula="age + I(age**2) + wall + size", durbin=["size"])
    found = make_pipeline(step, last).fit(TOWN, y).coef_table()
    wanted = clone(last).fit(TOWN.assign(age=SCALED[:, 0], size=SCALED[:, 1]), y).coef_table()
    pd.testing.assert_frame_equal(found, wanted)


def test_sparse_results_stay_sparse_between_steps():
    seen = []
    watch = FunctionTransformer(lambda a: seen.append(sparse.issparse(a)) or a)
    steps = [OneHotEncoder(), watch, TruncatedSVD(2, random_state=0)]
    features = clone(plain.make_pipeline(*steps)).fit_transform(TOWN[["wall", "district"]])
    assert_same(make_pipeline(*steps, model()), TOWN[["wall", "district", *PLACES]], features)
    assert all(seen)


@pytest.mark.parametrize(
    "nest", [list, lambda s: [plain.make_pipeline(*s)], lambda s: [make_pipeline(*s)]]
)
def test_spatial_lag_between_scalers(nest):
    lags = (GRAPH.transform("r").sparse @ SCALED[X.index.argsort()])[X.index.argsort().argsort()]
    features = StandardScaler().fit_transform(np.hstack([SCALED, lags]))
    for W in RECIPE, GRAPH:
        pipe = make_pipeline(*nest([StandardScaler(), SpatialLag(W), StandardScaler()]), model())
        assert_same(pipe, X, features)
        assert list(pipe.coef_table().index[1:-1]) == [*NUMBERS, "lag_age", "lag_size"]
    last = make_pipeline(StandardScaler(), SpatialLag(GRAPH), LinearRegression()).fit(X[NUMBERS], y)
    np.testing.assert_allclose(last[:-1].transform(X[NUMBERS]), np.hstack([SCALED, lags]))


@pytest.mark.parametrize("inner", [plain.make_pipeline, make_pipeline])
def test_the_last_step_may_be_a_pipeline(inner):
    pipe = make_pipeline(SimpleImputer(), inner(StandardScaler(), model()))
    assert_same(pipe, X, SCALED)
    wanted, table = by_hand(SCALED)
    np.testing.assert_allclose(pipe.predict_interval(X), wanted.predict_interval(table))


def test_searches_inside_and_outside():
    grid = {"W": [KNNWeights(2, PLACES), RECIPE]}
    inside = make_pipeline(StandardScaler(), GridSearchCV(model(None), grid, cv=FOLDS)).fit(X, y)
    pipe = Pipeline([("scale", StandardScaler()), ("model", model(None))])
    outside = GridSearchCV(pipe, {"model__W": grid["W"]}, cv=FOLDS).fit(X, y)
    pd.testing.assert_frame_equal(inside.coef_table(), outside.best_estimator_.coef_table())
    assert list(inside.coef_table().index) == ["intercept", *NUMBERS, "rho"]


def test_slices_are_the_stages():
    pipe = make_pipeline(SimpleImputer(), StandardScaler(), model())
    np.testing.assert_allclose(clone(pipe[:-1]).fit_transform(X)[NUMBERS], SCALED)
    pipe.fit(X, y)
    joined = pipe[:-1].transform(X)
    assert list(joined) == list(X) == list(pipe[:-1].get_feature_names_out())
    pd.testing.assert_frame_equal(joined[PLACES], X[PLACES])
    np.testing.assert_allclose(pipe[-1].predict(joined), pipe.predict(X))
    np.testing.assert_allclose(pipe[1:].predict(pipe[:1].transform(X)), pipe.predict(X))
    pd.testing.assert_frame_equal(pipe[1:-1].inverse_transform(joined), X)
    assert isinstance(pipe[1], StandardScaler) and pipe["standardscaler"].n_features_in_ == 2


def test_steps_that_were_fitted_elsewhere():
    pipe = make_pipeline(StandardScaler(), model()).fit(X, y)
    np.testing.assert_allclose(Pipeline(pipe.steps).predict(X), pipe.predict(X))
    for columns in NUMBERS, list(X):
        frozen = FrozenEstimator(StandardScaler().fit(X[columns]))
        assert_same(make_pipeline(frozen, model()), X, SCALED)


def test_memory_fits_a_step_once(tmp_path, monkeypatch):
    fits, fit = [], StandardScaler.partial_fit
    monkeypatch.setattr(StandardScaler, "partial_fit", lambda *a: fits.append(1) or fit(*a))
    pipe = make_pipeline(SimpleImputer(), StandardScaler(), model(), memory=str(tmp_path))
    for k in 3, 5:
        clone(pipe).set_params(spatiallagregressor__W__k=k).fit(X, y)
    assert_same(pipe, X, SCALED)
    assert len(fits) == 1 and pipe[1].n_features_in_ == 2


def test_arguments_of_fit_with_and_without_routing():
    weights = np.random.default_rng(0).uniform(1, 2, N)
    scaled = StandardScaler().fit(X[NUMBERS], sample_weight=weights).transform(X[NUMBERS])
    wanted, table = by_hand(scaled)
    wanted.fit(table, y, sample_weight=weights)
    pipe = Pipeline([("s", StandardScaler()), ("m", model(None))])
    pipe.fit(X, y, m__W=RECIPE, m__sample_weight=weights, s__sample_weight=weights)
    np.testing.assert_allclose(pipe.predict(X), wanted.predict(table))
    with sklearn.config_context(enable_metadata_routing=True):
        pipe["s"].set_fit_request(sample_weight=True)
        pipe["m"].set_fit_request(W=True, sample_weight="w")
        routed = clone(pipe).fit(X, y, W=RECIPE, sample_weight=weights, w=weights)
        np.testing.assert_allclose(routed.predict(X), wanted.predict(table))
        np.testing.assert_allclose(routed.coef_table(), wanted.coef_table())
        assert routed.score(X, y) == pytest.approx(wanted.score(table, y))


def test_another_map_may_name_its_coordinates_otherwise():
    pipe = make_pipeline(StandardScaler(), model()).fit(X, y)
    other = X.rename(columns={"east": "u", "north": "v"})
    found = pipe.predict(other, W=KNNWeights(5, ["u", "v"]))
    np.testing.assert_allclose(found, pipe.predict(X, W=RECIPE))


def test_pickles_name_public_paths_and_hold_no_other_column():
    step = make_column_transformer((StandardScaler(), NUMBERS))
    pipe = make_pipeline(step, model()).fit(X.assign(owner="Ada Lovelace"), y)
    stored = pickle.dumps(pipe)
    assert b"sklearn_spatial._" not in stored and b"Lovelace" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), pipe.predict(X))
    assert "StandardScaler" in estimator_html_repr(pipe)
    assert "StandardScaler" in estimator_html_repr(clone(pipe))


def test_it_has_the_methods_of_its_last_step():
    pipe = make_pipeline(StandardScaler(), model())
    assert not any(hasattr(pipe, name) for name in ("predict_proba", "transform", "n_features_in_"))
    for call in pipe.summary, pipe.coef_table, lambda: pipe.predict(X):
        with pytest.raises(NotFittedError):
            call()
    assert pipe.fit(X, y) is pipe and pipe.summary() == pipe[-1].summary()
    other = make_pipeline(StandardScaler(), LinearRegression()).fit(X, y)
    assert not hasattr(other, "summary") and other[0].n_features_in_ == 4


def test_calibration():
    pipe = make_pipeline(StandardScaler(), SpatialLogitLGMM(GRAPH))
    theirs = plain.Pipeline(clone(pipe).steps).set_output(transform="pandas")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, wanted = (
            CalibratedClassifierCV(each, cv=FOLDS).fit(X, y > 0).predict_proba(X)
            for each in (pipe, theirs)
        )
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda d: d[d["age"] > 9], "takes 240 rows and returns"),
        (lambda d: d.sort_values("size"), "changes the order"),
        (lambda d: d.sort_values("size").reset_index(drop=True), "changes the order"),
        (lambda d: np.asarray(d)[::-1], "changes the order"),
    ],
)
def test_a_step_that_drops_or_moves_rows_is_named(function, words):
    pipe = Pipeline([("tidy", FunctionTransformer(function)), ("model", model())])
    for given in X, X.reset_index(drop=True):
        with pytest.raises(ValueError, match=f"The step 'tidy' .* {words}"):
            pipe.fit(given, y)


def test_a_fresh_index_in_the_same_order_is_no_fault():
    step = FunctionTransformer(lambda d: (d - d.mean()).reset_index(drop=True))
    assert_same(make_pipeline(step, model()), X, X[NUMBERS] - X[NUMBERS].mean())


def test_columns_at_prediction_are_matched_to_those_of_the_fit():
    class Logs(Halved):
        def transform(self, X):
            return np.log(X)

    pipe = make_pipeline(Logs(), model()).fit(X, y)
    np.testing.assert_array_equal(pipe.predict(X.iloc[:, ::-1]), pipe.predict(X))
    with pytest.raises(ValueError, match="lacks the columns 'east', 'north'"):
        pipe.predict(X.to_numpy())
    given = X.assign(wall=TOWN["wall"].replace("wood", "brick"))
    pipe = make_pipeline(FunctionTransformer(pd.get_dummies), model()).fit(given, y)
    with pytest.raises(ValueError, match="differ in 'wall_brick', 'wall_wood'"):
        pipe.predict(given.replace("brick", "wood"))


def test_an_array_that_shrinks_below_its_coordinates_takes_any_target():
    pipe = make_pipeline(SelectKBest(f_regression, k=1), model(KNNWeights(5, [1, 3])))
    found = pipe.fit(X.to_numpy(), pd.Series(y, X.index))[-1].rho_
    assert found == pytest.approx(by_hand(X[["size"]])[0].rho_)


def test_a_missing_column_is_named():
    pipe = make_pipeline(StandardScaler(), model())
    with pytest.raises(ValueError, match="'north'"):
        pipe.fit(X.drop(columns="north"), y)
    with pytest.raises(ValueError, match="north"):
        pipe.fit(X, y).predict(X.drop(columns="north"))
