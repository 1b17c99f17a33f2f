"""Classifiers on weighted, clustered, repeated and incomplete data."""

import copy

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from catalogue import output
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_score,
)

from sklearn_spatial import (
    SpatialLagRegressor,
    SpatialLogitGMM,
    SpatialLogitLGMM,
    SpatialMultinomialGMM,
    SpatialMultinomialLGMM,
    SpatialProbitGMM,
    SpatialProbitLGMM,
)
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._models.gmm import copula, inference, sampling
from sklearn_spatial.datasets import make_spatial_classification, make_spatial_panel
from sklearn_spatial.inspection import scenario
from sklearn_spatial.model_selection import compare_models
from sklearn_spatial.weights import KNNWeights

N = 600
drawn = make_spatial_classification(N, rho=0.4, random_state=0)
X, y, W = drawn.data, drawn.target, drawn.W
rng = np.random.default_rng(0)
THREE = y + (X["x1"] + rng.logistic(size=N) > 1)
WEIGHTS = rng.exponential(size=N)
GROUPS = pd.Series(np.arange(N) % 30)
LOGITS = [
    (SpatialLogitLGMM, y),
    (SpatialLogitGMM, y),
    (SpatialMultinomialLGMM, THREE),
    (SpatialMultinomialGMM, THREE),
]


def errors(model):
    return model.coef_table()["std_err"].to_numpy()


@pytest.mark.parametrize(("kind", "target"), LOGITS)
@pytest.mark.parametrize(
    "options", [{"C": 0.05}, {"class_weight": "balanced"}, {"C": 1.0, "class_weight": {1: 3}}]
)
def test_without_a_lag_estimates_are_those_of_scikit_learn(kind, target, options):
    wide = X * [10, 0.5]
    model = kind(**options).fit(wide, target, sample_weight=WEIGHTS)
    if options.get("class_weight") == "balanced" and sklearn.__version__.startswith("1.6."):
        # That release balances the counts of rows, and later ones their weights.
        totals = np.bincount(target, WEIGHTS)
        options = {"class_weight": dict(enumerate(totals.mean() / totals))}
    peer = LogisticRegression(**{"C": np.inf} | options, solver="newton-cg", tol=1e-10)
    peer.fit(wide, target, sample_weight=WEIGHTS)
    assert_allclose(model.predict_proba(wide), peer.predict_proba(wide), atol=1e-6)
    against_first = peer.coef_ - (len(peer.coef_) > 1) * peer.coef_[0]
    assert_allclose(model.coef_, against_first, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "peer", "target"),
    [
        (SpatialLogitLGMM, sm.Logit, y),
        (SpatialProbitLGMM, sm.Probit, y),
        (SpatialProbitGMM, sm.Probit, y),
        (SpatialMultinomialGMM, sm.MNLogit, THREE),
    ],
)
def test_without_a_lag_errors_are_those_of_statsmodels(kind, peer, target):
    fit = peer(target, sm.add_constant(X)).fit
    clustered = fit(disp=0, cov_type="cluster", cov_kwds={"groups": GROUPS}).bse
    assert_allclose(errors(kind(cluster=GROUPS).fit(X, target)), np.ravel(clustered), rtol=1e-6)
    robust = fit(disp=0, cov_type="HC0").bse
    assert_allclose(errors(kind(cov_type="independent").fit(X, target)), np.ravel(robust), 1e-6)


def test_weights_are_sampling_weights():
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=WEIGHTS)
    plain = SpatialLogitGMM().fit(X, y, sample_weight=WEIGHTS)
    assert_allclose(errors(plain), peer.fit(cov_type="HC0").bse, rtol=1e-6)
    for kind in (SpatialLogitGMM, SpatialLogitLGMM):
        for cov_type in ("spatial", "independent"):
            one, many = (
                kind(W, cov_type=cov_type).fit(X, y, sample_weight=unit * WEIGHTS).coef_table()
                for unit in (1, 1000)
            )
            assert_allclose(one, many, rtol=1e-4, atol=1e-8)
            # Exponential weights are worth half as many equal ones.
            ratios = one["std_err"] / errors(kind(W, cov_type=cov_type).fit(X, y))
            assert ratios[["x0", "x1"]].between(1.2, 1.6).all()


@pytest.mark.parametrize(("kind", "target"), LOGITS)
def test_a_period_repeated_adds_nothing_to_what_is_known(kind, target):
    once = kind(W, conditional=False).fit(X, target).coef_table()
    panel = pd.concat([X] * 3, keys=range(3), names=["year", "place"])
    model = kind(W, period="year", pool_lags=True, conditional=False)
    thrice = model.fit(panel, np.tile(target, 3)).coef_table()
    rows = slice(-1 - model.coef_[:2].size, None)
    assert_allclose(thrice["coef"][rows], once["coef"][rows], atol=1e-3)
    assert_allclose(thrice["std_err"][rows], once["std_err"][rows], rtol=0.15)
    assert f"{N} clusters" in model.summary()


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_a_missing_label_is_a_weight_of_zero(missing):
    seen = np.arange(N) % 3 > 0
    labels = pd.Series(np.where(y, "yes", "no"), dtype=object).where(seen, missing)
    with pytest.raises(ValueError, match='unlabelled="keep"'):
        SpatialLogitGMM(W).fit(X, labels)
    kept = SpatialLogitGMM(W, unlabelled="keep").fit(X, labels)
    scrambled = SpatialLogitGMM(W).fit(X, np.where(seen, y, 1 - y), sample_weight=seen)
    assert_allclose(kept.coef_table(), scrambled.coef_table(), atol=1e-9)
    assert_allclose(kept.predict_proba(X), scrambled.predict_proba(X), atol=1e-9)


def test_routing_carries_weights_through_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        model = SpatialLogitLGMM(W).set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=False)
        search = GridSearchCV(model, {"C": [1e-4, 1.0]}, cv=2).fit(X, y, sample_weight=WEIGHTS)
    direct = SpatialLogitLGMM(W, C=1.0).fit(X, y, sample_weight=WEIGHTS)
    assert_allclose(search.best_estimator_.coef_, direct.coef_)


@pytest.mark.parametrize("kind", [SpatialLogitLGMM, SpatialMultinomialGMM])
def test_an_unbalanced_panel_is_split_by_place_and_by_time(kind):
    sample = make_spatial_panel(200, rho=[0.3] * 4, coef=[[0, 0], [2, -2]], random_state=0)
    frame = sample.data.join(sample.coords).assign(built=sample.target).reset_index()
    frame = frame.sample(frac=0.8, random_state=0).sort_values("period")
    target, places = frame.pop("built"), frame.pop("unit")
    model = kind(KNNWeights(2, ["x", "y"]), period="period", pool_lags=True)
    for folds, groups in ((GroupKFold(3), places), (TimeSeriesSplit(2), None)):
        scores = cross_val_score(model, frame, target, groups=groups, cv=folds, scoring="roc_auc")
        assert scores.min() > 0.7


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({}, -WEIGHTS, "negative"),
        ({}, np.where(np.arange(N) == 3, np.nan, 1), "missing or infinite in 1 row"),
        ({}, 0 * WEIGHTS, "zero in every"),
        ({}, pd.Series(WEIGHTS)[::-1], "disagrees"),
        ({}, y, "only one class"),
        ({"cluster": 0 * GROUPS}, None, "single cluster"),
        ({"cluster": GROUPS}, GROUPS == 3, "single cluster"),
        ({"cluster": GROUPS.set_axis(GROUPS.index + 1)}, None, "disagrees"),
        ({"cluster": GROUPS.where(GROUPS > 0)}, None, "missing .* in 20 rows"),
        ({"class_weight": {"yes": 2}}, None, "classes are"),
        ({"C": 0}, None, "C"),
    ],
)
def test_bad_input_is_named(options, weights, message):
    with pytest.raises(ValueError, match=message):
        SpatialLogitLGMM(W, **options).fit(X, y, sample_weight=weights)


def test_a_place_twice_in_a_period_is_refused_and_few_clusters_are_a_caution():
    panel = pd.concat([X, X, X[:1]], keys=[0, 1, 1], names=["year", "place"])
    with pytest.raises(ValueError, match="twice|more than once"):
        SpatialLogitLGMM(period="year").fit(panel, np.r_[y, y, 0])
    assert "only 6 clusters" in SpatialLogitLGMM(W, cluster=GROUPS % 6).fit(X, y).summary()


def test_regions_give_the_errors_of_whole_draws(monkeypatch):
    large = make_spatial_classification(12_000, rho=0.4, structural=True, random_state=0)
    model = SpatialLogitLGMM(large.W, conditional=False).fit(large.data, large.target)
    whole = errors(model)
    for module in (copula, inference, sampling):
        monkeypatch.setattr(module, "LARGE", 10_000)
    model = copy.deepcopy(model)  # Without the cached errors.
    assert results_of(model).inference._sampling._regions is not None
    assert_allclose(errors(model), whole, rtol=0.06)


@pytest.mark.parametrize("kind", [SpatialProbitGMM, SpatialLogitLGMM, SpatialMultinomialGMM])
def test_separating_dummies_are_named_and_a_penalty_keeps_them_finite(kind):
    states = np.arange(N) % 20
    wide = X.join(pd.get_dummies(states, prefix="state", drop_first=True))
    target = np.where(states == 3, 1, np.where(states == 7, 0, y))
    with pytest.warns(ConvergenceWarning) as caught:
        loose = kind(W).fit(wide, target)
    assert str(caught[0].message).endswith("The features are 'state_3', 'state_7'.")
    tamed = kind(W, C=1.0).fit(wide, target)
    assert np.abs(tamed.coef_).max() < 5
    assert 0.1 < np.ravel(loose.rho_)[0] < 0.6
    assert loose.n_iter_ < 40


def test_an_ordered_target_keeps_its_order_and_errors_name_the_class():
    levels = ["low", "medium", "high"]
    target = pd.Categorical.from_codes(THREE, levels, ordered=True)
    model = SpatialMultinomialLGMM(W).fit(X, target)
    assert list(model.coef_table().loc["x0"].index) == levels[1:]
    assert list(model.effects().loc["x0"].index) == levels
    assert list(model.classes_) == sorted(levels)
    with pytest.raises(TypeError, match=r"^SpatialLogitGMM"):
        SpatialLogitGMM(weights=W)
    with pytest.raises(ValueError, match="the limit is 200"):
        SpatialMultinomialGMM(W).fit(X, np.arange(N) // 2)


@pytest.mark.parametrize("pool_lags", [True, False])
@pytest.mark.parametrize("kind", [SpatialLagRegressor, SpatialLogitLGMM, SpatialMultinomialGMM])
def test_a_period_without_labels_is_a_forecast(kind, pool_lags):
    rows = X.join(drawn.coords).assign(year=np.arange(N) % 3)
    target, past = THREE + 100.0 if kind is SpatialLagRegressor else y, rows["year"] < 2
    options = {"period": "year", "pool_lags": pool_lags, "conditional": False}
    kept, without = (kind(KNNWeights(5, ["x", "y"]), **options, unlabelled="keep") for _ in "ab")
    kept.fit(rows, target.where(past))
    without.fit(rows[past], target[past])
    assert_allclose(output(kept, rows[~past]), output(without, rows[~past]), atol=1e-3)
    assert_allclose(
        kept.effects()["total"].abs().sum(), without.effects()["total"].abs().sum(), 0.2
    )
    assert kept.coef_table()["std_err"].notna().all()


def test_scores_skip_the_gaps():
    gappy = y.astype(object).where(X.index % 3 > 0, None)
    model, known = SpatialLogitLGMM(W, unlabelled="keep").fit(X, gappy), gappy.notna()
    assert model.score(X, gappy) == np.mean((model.predict(X) == y)[known])
    folds = [(train, test[known[test]]) for train, test in KFold(2).split(X)]
    table = compare_models(
        {"a": model}, X, gappy, cv=KFold(2), scoring="roc_auc", coords=drawn.coords
    )
    expected = cross_val_score(model, X, gappy.astype(float), cv=folds, scoring="roc_auc").mean()
    assert_allclose(table["score"], expected)
    assert compare_models({"a": model}, X, gappy, cv=2, coords=drawn.coords)["score"]["a"] > -0.7


def test_an_index_of_regions_names_no_places():
    rows = X.join(drawn.coords).assign(year=np.arange(N) % 2)
    model = SpatialMultinomialLGMM(KNNWeights(5, ["x", "y"]), period="year", conditional=False)
    expected = model.fit(rows, y).coef_table()
    by_state = rows.assign(state=np.arange(N) % 7).set_index(["state", "year"])
    assert_allclose(model.fit(by_state, y.to_numpy()).coef_table(), expected)


def test_the_alphabet_is_not_taken_for_time_in_silence():
    model = SpatialLogitLGMM(period="month").fit(X.assign(month=["Jun", "Jul"] * (N // 2)), y)
    with pytest.warns(UserWarning, match="by the alphabet that is 'Jun'"):
        model.predict(X.assign(month="Sep"))


def test_unlabelled_units_count_in_a_scenario_beside_weighted_ones():
    gaps = X.index < 100
    model = SpatialLogitLGMM(W, unlabelled="keep", class_weight="balanced").fit(X, y.mask(gaps))
    after = X.assign(x0=X["x0"] + gaps)
    each = scenario(model, X, after, per_unit=True)["change"]
    assert_allclose(scenario(model, X, after)["change"]["changed"], each[gaps].mean())
