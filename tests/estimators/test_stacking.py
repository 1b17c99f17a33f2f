"""SpatialStackingClassifier. Most tests use a quick learner in place of the default trees."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import VotingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier

from sklearn_spatial import SpatialStackingClassifier
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights import KNNWeights, RadiusWeights

PLACE = ["x", "y"]
KNN = KNNWeights(coords=PLACE)


def quick(W=KNN, estimator=None, **options):
    estimator = ExtraTreeClassifier(min_samples_leaf=10) if estimator is None else estimator
    return SpatialStackingClassifier(estimator, W, **options)


@pytest.fixture(scope="module")
def sample():
    """Strongly correlated outcomes. Rows from 600 on are held out."""
    drawn = make_spatial_classification(
        1000, rho=0.8, link="probit", structural=True, random_state=0
    )
    drawn["X"] = drawn.data.join(drawn.coords)
    return drawn


@pytest.fixture(scope="module")
def fitted(sample):
    return quick().fit(sample.X[:600], sample.target[:600])


@pytest.fixture(scope="module")
def patches():
    """Three classes of equal size in stripes across the map, with some noise."""
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.uniform(size=(150, 3)), columns=["size", *PLACE])
    score = X["x"] + 0.3 * X["size"] + random.normal(0, 0.1, 150)
    return X, pd.qcut(score, 3, labels=False)


def form(name, sample):
    """Return features and weights: a recipe, a fixed graph, or none."""
    return {"recipe": (sample.X, KNN), "graph": (sample.data, sample.W)}.get(
        name, (sample.data, None)
    )


@pytest.mark.parametrize("name", ["recipe", "graph"])
def test_labels_lower_the_held_out_loss(sample, name):
    X, W = form(name, sample)
    train, test = X[:600], X[600:]
    model = quick(W).fit(train, sample.target[:600])
    with_labels = log_loss(sample.target[600:], model.predict_proba(test))
    without = model.set_params(conditional=False).predict_proba(test)
    assert with_labels < log_loss(sample.target[600:], without) - 0.03
    never = quick(W, conditional=False).fit(train, sample.target[:600])
    np.testing.assert_allclose(never.predict_proba(test), without)
    with pytest.raises(ValueError, match="conditional=False"):
        never.set_params(conditional=True).predict(test)


def test_defaults_beat_the_logit_on_real_data(baltimore):
    X, y = baltimore.data, baltimore.target
    model = SpatialStackingClassifier(W=KNNWeights(coords=baltimore.coords)).fit(X[::2], y[::2])
    plain = LogisticRegression(max_iter=1000).fit(X[::2], y[::2])
    losses = [log_loss(y[1::2], each.predict_proba(X[1::2])) for each in (model, plain)]
    assert losses[0] < 0.6 * losses[1]


@pytest.mark.parametrize("name", ["recipe", "graph", "none", "default"])
def test_own_label_reaches_a_row_through_the_blend_alone(sample, default, name):
    """A full-grown tree remembers every label that it sees."""
    X, W = form("recipe" if name == "default" else name, sample)
    X, y = X[:600], sample.target[:600]
    model = default if name == "default" else quick(W, DecisionTreeClassifier()).fit(X, y)
    other = clone(model).fit(X, y.mask(y.index == 500, 1 - y))
    for blend in ("conditional", "unconditional", "shares"):
        vars(other._results.stack)[blend] = getattr(model._results.stack, blend)
    before, after = model.predict_proba(X), other.predict_proba(X)
    np.testing.assert_allclose(after[500], before[500], atol=1e-12)
    assert np.abs(after - before).max() > 0.01


@pytest.mark.parametrize("repeats", [1, 2])
def test_noise_is_not_predicted_on_training_rows(sample, repeats):
    rows = np.tile(np.arange(500), repeats)
    X, y = sample.X.iloc[rows], np.random.default_rng(0).integers(2, size=500)[rows]
    model = quick(estimator=DecisionTreeClassifier()).fit(X, y)
    assert log_loss(y, model.predict_proba(X)) == pytest.approx(np.log(2), abs=0.015)
    assert "they add nothing" in model.summary()


def test_a_scenario_silences_no_label(sample, fitted):
    scenario = sample.X[:600].assign(x0=lambda frame: frame["x0"] + 0.01)
    unconditional = pickle.loads(pickle.dumps(fitted)).set_params(conditional=False)
    change = fitted.predict_proba(scenario) - unconditional.predict_proba(scenario)
    assert np.abs(change).max() > 0.2


@pytest.fixture(scope="module")
def default(sample):
    return SpatialStackingClassifier(W=KNN).fit(sample.X[:600], sample.target[:600])


def test_a_row_gets_the_same_in_any_call(sample, default):
    rows = pd.concat([sample.X[550:650], sample.X[595:605], sample.X[600:] * [1, 1, 1.7, 1]])
    among = default.predict_proba(rows)
    for k in (0, 49, 50, 101, 109, 300, 509):
        np.testing.assert_allclose(default.predict_proba(rows[k : k + 1])[0], among[k], atol=1e-9)


@pytest.mark.parametrize("new_rows", ["alone", "together"])
def test_a_nudge_moves_every_row_a_little_and_the_mean_as_it_should(sample, default, new_rows):
    model = pickle.loads(pickle.dumps(default)).set_params(new_rows=new_rows)
    before = model.predict_proba(sample.X)[:, 1]
    for name, sign in [("x0", 1), ("x1", -1)]:
        moved = model.predict_proba(sample.X.assign(**{name: sample.X[name] + 0.01}))[:, 1] - before
        assert np.abs(moved).max() < 0.03
        assert sign * moved[:600].mean() > 0 < sign * moved[600:].mean()


def test_another_map_is_scored_without_labels_or_positions(sample, default):
    other = make_spatial_classification(
        400, rho=0.8, link="probit", structural=True, random_state=1
    )
    X = other.data.join(other.coords)
    found = default.predict_proba(X, W=KNN)
    np.testing.assert_allclose(default.predict_proba(X + [0, 0, 9, 9], W=KNN), found, atol=1e-6)
    graph = KNN.build(X).sparse
    np.testing.assert_allclose(default.predict_proba(other.data, W=graph), found, atol=1e-6)
    plain = LogisticRegression().fit(sample.data[:600], sample.target[:600])
    assert log_loss(other.target, found) < log_loss(other.target, plain.predict_proba(other.data))


def test_new_nodes_of_a_graph_can_be_scored_alone(sample):
    model = quick(sample.W, new_rows="alone").fit(sample.data[:600], sample.target[:600])
    alone = model.predict_proba(sample.data[600:])
    np.testing.assert_allclose(model.predict_proba(sample.data[700:703]), alone[100:103])
    deaf = model.set_params(conditional=False).predict_proba(sample.data[600:])
    assert log_loss(sample.target[600:], alone) < log_loss(sample.target[600:], deaf) - 0.03


@pytest.mark.filterwarnings("ignore:The same places")
def test_rows_that_cannot_be_told_apart_hear_none_of_their_labels():
    random = np.random.default_rng(0)
    places = pd.DataFrame(random.uniform(size=(100, 3)), columns=["size", *PLACE])
    X = places.loc[np.repeat(places.index, 4)].reset_index(drop=True)
    y = np.repeat(random.integers(2, size=100), 4)
    assert quick(estimator=DecisionTreeClassifier()).fit(X, y).score(X, y) < 0.65


def test_the_default_learners_hold_nothing_of_scikit_learn_and_stay_small(default):
    stored = pickle.dumps(default)
    assert b"sklearn." not in stored and b"pandas" not in stored
    assert len(stored) < 1_500_000


@pytest.mark.filterwarnings("ignore:All the rows of X are far")
def test_far_from_the_map_the_features_decide(sample, fitted):
    far = sample.X[600:].assign(x=lambda frame: frame["x"] + 50)
    unconditional = pickle.loads(pickle.dumps(fitted)).set_params(
        conditional=False, new_rows="alone"
    )
    chances = fitted.predict_proba(far)
    np.testing.assert_allclose(chances, unconditional.predict_proba(far), atol=1e-6)
    plain = LogisticRegression().fit(sample.data[:600], sample.target[:600])
    limit = log_loss(sample.target[600:], plain.predict_proba(sample.data[600:]))
    assert log_loss(sample.target[600:], chances) < 1.05 * limit
    opposite = sample.X[600:].assign(x=lambda frame: frame["x"] - 50)
    np.testing.assert_allclose(fitted.predict_proba(opposite), chances, atol=1e-6)


def test_neighbours_that_repel_each_other():
    x, y = np.divmod(np.arange(400), 20)
    X, target = pd.DataFrame({"x": x, "y": y}), (x + y) % 2
    held = np.random.default_rng(0).random(400) < 0.2
    model = quick(RadiusWeights(1.1, coords=PLACE)).fit(X[~held], target[~held])
    assert model.score(X[held], target[held]) > 0.95


def test_row_order_class_names_and_units_change_nothing(patches):
    X, y = patches
    new = X[:30] + 0.01
    new.index += 1000
    expected = SpatialStackingClassifier(W=KNN).fit(X, y).predict_proba(new)
    order = np.random.default_rng(0).permutation(len(X))
    units = pd.Series({"size": 1e-6, "x": 1.0, "y": 1.0})
    names = y.map({0: "wood", 1: "brick", 2: "stone"})
    other = SpatialStackingClassifier(W=KNN, random_state=None)
    other.fit((X * units).iloc[order], names.iloc[order])
    found = other.predict_proba((new * units)[::-1])[::-1]
    np.testing.assert_allclose(found[:, [2, 0, 1]], expected, atol=1e-6)


def test_row_order_changes_nothing_among_equal_rows():
    random = np.random.default_rng(0)
    X, y = random.integers(3, size=(200, 2)), random.integers(2, size=200)
    first, second = (
        quick(None).fit(X[rows], y[rows]) for rows in (slice(None), slice(None, None, -1))
    )
    np.testing.assert_allclose(first.predict_proba(X), second.predict_proba(X))


def test_forms_of_one_graph_agree(sample):
    links = sample.W.tocoo()
    edges = pd.DataFrame({"focal": links.row, "neighbor": links.col})
    first = quick(sample.W).fit(sample.data[:600], sample.target[:600])
    second = quick(None).fit(sample.data[:600], sample.target[:600], W=edges)
    np.testing.assert_allclose(
        first.predict_proba(sample.data[600:]), second.predict_proba(sample.data[600:])
    )


@pytest.mark.parametrize(
    "estimator",
    [RidgeClassifier(), SVC(kernel="linear"), LogisticRegression(class_weight={0: 1, 1: 20})],
    ids=["ridge", "svc", "weighted"],
)
def test_without_weights_the_estimator_is_calibrated(estimator):
    drawn = make_spatial_classification(2000, rho=0.0, random_state=0)
    model = quick(None, estimator).fit(drawn.data[:1500], drawn.target[:1500])
    errors = model.predict_proba(drawn.data[1500:])[:, 1] - drawn.probability[1500:]
    assert np.abs(errors).mean() < 0.03
    assert not hasattr(estimator, "classes_")


def test_the_estimator_sees_named_columns_and_the_users_labels(patches):
    X, y = patches
    names = y.map({0: "wood", 1: "brick", 2: "stone"})
    logit = LogisticRegression(class_weight={"wood": 2})
    inner = make_pipeline(make_column_transformer(("passthrough", ["size"])), logit)
    seen = quick(estimator=inner).fit(X, names)._results.stack.members[0][1].model
    assert list(seen.feature_names_in_) == [
        "size",
        "size_lag",
        *(f"position_{k}" for k in range(8)),
    ]
    assert list(seen.classes_) == ["brick", "stone", "wood"]


def test_a_class_of_one_row_stays_possible_and_rare(patches):
    X, y = patches[0], patches[1].copy()
    y[0] = 7
    model = quick().fit(X, y)
    chances = model.predict_proba(X)
    assert chances.min() > 0
    assert chances[:, 3].mean() < 0.03
    assert "too rare" in model.summary()


@pytest.mark.parametrize("n", [2, 3, 12])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_few_rows_at_one_address_or_many(patches, n, spread):
    X = patches[0][:n] * [1, spread, spread]
    chances = quick().fit(X, np.arange(n) % 2).predict_proba(patches[0])
    assert np.isfinite(chances).all()
    np.testing.assert_allclose(chances.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("n", "W"), [(2, KNN), (12, None), (60, np.eye(60, k=1) + np.eye(60, k=-1))]
)
def test_the_default_learners_on_a_few_rows_with_any_weights(patches, n, W):
    X = patches[0][:n] if W is not KNN else patches[0][:n][PLACE]
    y = np.random.default_rng(0).permutation(n) % 3
    chances = SpatialStackingClassifier(W=W).fit(X, y).predict_proba(X)
    assert chances.min() > 0.01


def test_longitude_and_latitude(sample, fitted):
    X = sample.X.assign(x=sample.X["x"] / 10 + 179.95, y=sample.X["y"] / 10)
    X["x"] = (X["x"] + 180) % 360 - 180
    model = quick(KNNWeights(coords=PLACE, metric="haversine")).fit(X[:600], sample.target[:600])
    flat = log_loss(sample.target[600:], fitted.predict_proba(sample.X[600:]))
    assert log_loss(sample.target[600:], model.predict_proba(X[600:])) < flat + 0.02


def test_without_links_there_is_a_warning_and_the_plain_model(sample):
    with pytest.warns(UserWarning, match="No unit has a neighbour"):
        model = quick(RadiusWeights(1e-9, coords=PLACE)).fit(sample.X[:600], sample.target[:600])
    plain = quick(None).fit(sample.data[:600], sample.target[:600])
    np.testing.assert_allclose(
        model.predict_proba(sample.X[600:]), plain.predict_proba(sample.data[600:]), atol=1e-6
    )


def test_one_row_of_a_large_model_needs_only_its_surroundings():
    drawn = make_spatial_classification(4000, rho=0.7, structural=True, random_state=0)
    for W in (drawn.W, KNNWeights(coords=drawn.coords)):
        model = quick(W, GaussianNB()).fit(drawn.data, drawn.target)
        everyone = model.predict_proba(drawn.data)
        np.testing.assert_allclose(model.predict_proba(drawn.data[7:8]), everyone[7:8], atol=1e-3)


def test_cross_validation_and_pickle(sample, fitted):
    folds = KFold(2, shuffle=True, random_state=0)
    scores = cross_val_score(quick(sample.W), sample.data, sample.target, cv=folds)
    assert scores.min() > 0.7
    stored = pickle.dumps(fitted)
    assert b"sklearn_spatial._" not in stored
    np.testing.assert_array_equal(
        pickle.loads(stored).predict_proba(sample.X), fitted.predict_proba(sample.X)
    )


def test_summary_reports_the_loss_on_training_rows(sample, fitted):
    loss = log_loss(sample.target[:600], fitted.predict_proba(sample.X[:600]))
    line = next(line for line in fitted.summary().splitlines() if "blend, with labels" in line)
    assert float(line.split()[-2]) == pytest.approx(loss, abs=1e-4)


class Broken(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X):
        return np.full((len(X), len(self.classes_)), np.nan)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (LinearRegression(), "classifier"),
        (LogisticRegression, "instance"),
        (KNN, "W="),
        (VotingClassifier([("dummy", DummyClassifier())]), "neither predict_proba"),
        (SVC(decision_function_shape="ovo"), "'ovr'"),
        (Broken(), "NaN"),
    ],
)
def test_unusable_estimators(patches, estimator, message):
    with pytest.raises(ValueError, match=message):
        quick(estimator=estimator).fit(patches[0], np.arange(150) % 4)
