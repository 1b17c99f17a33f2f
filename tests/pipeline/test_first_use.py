"""What a reader of the README may type next: it works, or it fails with a cure that works."""

import geopandas as gpd
import numpy as np
import pytest
from houses import COORDS, LATENT, RECIPE, N
from houses import X as HOUSES
from sklearn import pipeline
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.compose import make_column_selector as select
from sklearn.decomposition import PCA
from sklearn.ensemble import VotingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitLGMM,
    SpatialPoissonML,
    SpatialProbitML,
)
from sklearn_spatial.diagnostics import dependence_tests, specification_tests
from sklearn_spatial.fields import MaternField
from sklearn_spatial.model_selection import compare_models
from sklearn_spatial.pipeline import Pipeline, make_pipeline
from sklearn_spatial.weights import KNNWeights, MatchedWeights

X, y = HOUSES[["age", "size"]].join(COORDS), LATENT > 0
GRAPH = RECIPE.build(X)
SCORING = {"scoring": "neg_log_loss", "cv": KFold(3, shuffle=True, random_state=0)}


def logit(W=RECIPE, **options):
    return SpatialLogitLGMM(W, conditional=False, **options)


def scaled(*steps):
    return make_pipeline(StandardScaler(), *steps)


@pytest.fixture(scope="module")
def wanted():
    """The held-out scores without any step. A scaler does not change them."""
    return cross_val_score(logit(), X, y, **SCORING)


POINTS = gpd.points_from_xy(*COORDS.to_numpy().T)
SAME = {
    "a scaler": lambda: (scaled(logit()), X),
    "an imputer first": lambda: (make_pipeline(SimpleImputer(), MinMaxScaler(), logit()), X),
    "a rotation": lambda: (scaled(PCA(), logit()), X),
    "a GeoDataFrame": lambda: (
        scaled(logit(KNNWeights(5))),
        gpd.GeoDataFrame(X[["age", "size"]], geometry=POINTS),
    ),
    "an array": lambda: (scaled(logit(KNNWeights(5, [-2, -1]))), X.to_numpy()),
    "coordinates in the index": lambda: (scaled(logit()), X.set_index(list(COORDS), append=True)),
    "a selector of numbers": lambda: (
        make_pipeline(
            make_column_transformer((StandardScaler(), select(dtype_include="number"))), logit()
        ),
        X.assign(wall=HOUSES["wall"]),
    ),
    "an ensemble as the last step": lambda: (
        scaled(VotingClassifier([("only", logit())], voting="soft")),
        X,
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_cross_validation_gives_the_scores_of_the_bare_model(name, wanted):
    np.testing.assert_allclose(cross_val_score(*SAME[name](), y, **SCORING), wanted, 1e-5)


def test_a_search_over_steps_and_models_and_a_comparison(wanted):
    grid = {"model": [logit(), LogisticRegression()], "scale": [StandardScaler(), MinMaxScaler()]}
    search = GridSearchCV(Pipeline([("scale", None), ("model", logit())]), grid, **SCORING).fit(
        X, y
    )
    np.testing.assert_allclose(search.cv_results_["mean_test_score"][:2], wanted.mean(), 1e-5)
    table = compare_models({"lag": scaled(logit()), "bare": logit()}, X, y, cv=SCORING["cv"])
    np.testing.assert_allclose(table["difference"], 0, atol=1e-6)


def test_one_hot_columns_under_cross_validation():
    steps = make_column_transformer(
        (OneHotEncoder(drop="first"), ["wall"]), remainder=StandardScaler()
    )
    given = X.assign(wall=HOUSES["wall"])
    found = cross_val_score(make_pipeline(steps, logit()), given, y, **SCORING)
    wanted = cross_val_score(logit(formula="wall + age + size"), given, y, **SCORING)
    np.testing.assert_allclose(found, wanted, 1e-5)


def test_a_transformed_target_and_the_diagnostics():
    model = TransformedTargetRegressor(
        scaled(SpatialLagRegressor(RECIPE)), func=np.log, inverse_func=np.exp
    )
    wanted = SpatialLagRegressor(RECIPE).fit(X, LATENT)
    np.testing.assert_allclose(model.fit(X, np.exp(LATENT)).predict(X), np.exp(wanted.predict(X)))
    np.testing.assert_allclose(
        specification_tests(model.regressor_), specification_tests(wanted), 1e-3
    )
    tests = [
        dependence_tests(each, X, LATENT, RECIPE)
        for each in (scaled(SpatialLagRegressor()), SpatialLagRegressor())
    ]
    np.testing.assert_allclose(*tests, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (SpatialPoissonML(exposure="people", random_effects="zone"), (LATENT.clip(0) * 3).round()),
        (SpatialProbitML(field=MaternField(["east", "north"], range=0.5)), y),
        (
            SpatialLagRegressor(
                endogenous=["size"], instruments=["people"], cluster=["zone", "year"]
            ),
            LATENT,
        ),
    ],
)
def test_the_columns_of_every_kind_of_model_are_set_aside(model, target):
    given = X.assign(
        people=HOUSES["size"] + np.arange(N) % 7, zone=np.arange(N) % 30, year=np.arange(N) // 12
    )
    read = str(model.get_params())
    given = given[[name for name in given if name in ("age", "size") or f"'{name}'" in read]]
    bare = model.fit(given, target)
    effects, predictions = bare.effects(), bare.predict_interval(given)
    pipe = scaled(model).fit(given, target)
    assert pipe[0].n_features_in_ == 2
    np.testing.assert_allclose(pipe.predict_interval(given), predictions, 1e-3)
    np.testing.assert_allclose(pipe.effects().iloc[:, :6], effects.iloc[:, :6], 1e-3)


def test_scikit_learns_pipeline_fails_with_cures_that_agree():
    steps, rows = pipeline.make_pipeline(StandardScaler(), logit(GRAPH)).steps, X[["age", "size"]]
    with pytest.raises(ValueError, match="sklearn_spatial.pipeline.Pipeline.*set_output"):
        cross_val_score(pipeline.Pipeline(steps), rows, y, error_score="raise", **SCORING)
    cured = Pipeline(steps), pipeline.Pipeline(steps).set_output(transform="pandas")
    np.testing.assert_allclose(*(cross_val_score(each, rows, y, **SCORING) for each in cured))


def test_a_step_that_loses_what_the_weights_compare_is_named_with_a_cure():
    given = HOUSES[["age", "size", "wall", "district"]]
    W = MatchedWeights(3, region="wall", block="district", similar="age")
    with pytest.raises(
        ValueError, match=r"'pca' .* loses the column 'age'.*similar=X\[\['age'\]\]"
    ):
        scaled(PCA(), SpatialLagRegressor(W)).fit(given, LATENT)
    wanted = SpatialLagRegressor(W).fit(given, LATENT).rho_
    cured = scaled(PCA(), SpatialLagRegressor(W.set_params(similar=given[["age"]])))
    assert cured.fit(given, LATENT)[-1].rho_ == pytest.approx(wanted)
