"""SpatialProbitML, against statsmodels, MCMC and its own model in dense form."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.neighbors import kneighbors_graph

from sklearn_spatial import SpatialProbitML
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._linalg.cholesky import symbolic
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights import KNNWeights

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def sample():
    return make_spatial_classification(300, rho=0.6, link="probit", structural=True, random_state=0)


@pytest.fixture(scope="module")
def fitted(sample):
    return SpatialProbitML(sample.W).fit(sample.data, sample.target)


def latent_moments(model, W, X):
    """The mean and covariance of y* when one graph serves the lag and the errors."""
    identity, W = np.eye(len(X)), W.toarray()
    inverse = np.linalg.inv(identity - model.rho_ * W)
    noise = inverse @ np.linalg.inv(identity - model.lambda_ * W)
    return inverse @ (X.to_numpy() @ model.coef_[0] + model.intercept_), noise @ noise.T


def test_without_weights_it_is_the_plain_probit(baltimore):
    model = SpatialProbitML().fit(baltimore.data, baltimore.target)
    peer = sm.Probit(baltimore.target, sm.add_constant(baltimore.data)).fit(disp=False)
    table = model.coef_table()
    assert_allclose(table["coef"], peer.params, rtol=1e-6)
    assert_allclose(table["std_err"], peer.bse, rtol=1e-4)
    assert_allclose([model.log_likelihood_, model.aic_, model.bic_], [peer.llf, peer.aic, peer.bic])
    assert_allclose(model.predict_proba(baltimore.data)[:, 1], peer.predict(), atol=1e-7)
    margins = peer.get_margeff()
    assert_allclose(model.effects()["direct"], margins.margeff, rtol=1e-5)
    assert_allclose(model.effects()["direct_se"], margins.margeff_se, rtol=1e-4)


def test_agrees_with_mcmc_on_katrina(shared):
    reference = json.loads((shared / "reference" / "katrina.json").read_text())[0]
    firms = pd.read_csv(shared / "data" / "katrina.csv")
    W = pd.read_csv(shared / "data" / "katrina_knn15.csv")
    table = SpatialProbitML(W).fit(firms[reference["features"]], firms["y2"]).coef_table()
    mean, sd = (np.array(reference["probit"]["mcmc"][key]) for key in ("mean", "sd"))
    assert_allclose(table["coef"] / sd, mean / sd, atol=0.5, rtol=0)
    assert_allclose(table["std_err"], sd, rtol=0.25)


@pytest.mark.parametrize("names", [["W"], ["error_W"], ["W", "error_W"]], ids=" ".join)
def test_unconditional_probability_and_criteria(sample, names):
    model = SpatialProbitML(conditional=False)
    model.fit(sample.data, sample.target, **dict.fromkeys(names, sample.W))
    mean, covariance = latent_moments(model, sample.W, sample.data)
    expected = special.ndtr(mean / np.sqrt(np.diag(covariance)))
    assert_allclose(model.predict_proba(sample.data)[:, 1], expected, atol=1e-8)
    assert model.aic_ == pytest.approx(2 * (3 + len(names)) - 2 * model.log_likelihood_)
    assert model.bic_ - model.aic_ == pytest.approx((np.log(300) - 2) * (3 + len(names)))


def test_held_out_probability_is_the_posterior_by_gibbs_sampling(sample):
    train, test = np.arange(60, 300), np.arange(60)
    model = SpatialProbitML(sample.W).fit(sample.data.iloc[train], sample.target.iloc[train])
    mean, covariance = latent_moments(model, sample.W, sample.data)
    precision, rng = np.linalg.inv(covariance), np.random.default_rng(0)
    sign, scale = 2 * sample.target.to_numpy() - 1, np.diag(precision) ** -0.5

    noise, total = np.zeros((300, 200)), np.zeros(300)
    for sweep in range(30):
        for i in range(300):
            centre = mean[i] + noise[i] - scale[i] ** 2 * precision[i] @ noise
            chance = special.ndtr(sign[i] * centre / scale[i])
            draw = special.ndtri(rng.random(200) * (chance if i >= 60 else 1))
            noise[i] = centre - sign[i] * scale[i] * draw - mean[i]
            total[i] += chance.mean() / 20 if sweep >= 10 else 0

    found = model.predict_proba(sample.data.iloc[test])[test, sample.target[test]]
    assert_allclose(found, total[test], atol=0.015)


def test_flipping_a_label_moves_the_neighbours_and_not_the_row(sample, fitted):
    before = fitted.predict_proba(sample.data)[:, 1]
    for row in np.argsort(np.abs(before - 0.5))[:5]:
        # A refit would also move the estimates, which every label informs.
        model = copy.deepcopy(fitted)
        model._results.training.y[model._results.training.order == row] ^= 1
        change = np.abs(model.predict_proba(sample.data)[:, 1] - before)
        assert change[row] < 1e-9
        assert change.max() > 0.05


def test_a_scenario_silences_no_label(sample, fitted):
    change = fitted.predict_proba(sample.data + 1e-4) - fitted.predict_proba(sample.data)
    assert 0 < np.abs(change).max() < 1e-3


def test_a_few_new_places_need_only_their_surroundings():
    large = make_spatial_classification(5_500, link="probit", structural=True, random_state=0)
    X = large.data.join(large.coords)
    model = SpatialProbitML(KNNWeights(6, coords=["x", "y"])).fit(X[2:], large.target[2:])
    assert len(results_of(model).join(X[:2], results_of(model).links_needed()).origin) < 2_000
    nearby = model.predict_proba(X[:2])
    assert_allclose(nearby, model.predict_proba(X)[:2], atol=2e-4)


def test_row_order_scale_and_aliased_features_change_nothing(sample, fitted):
    X = sample.data * [1e-6, 1e9]
    X = X.assign(twice=2 * X["x0"], constant=3.0).sample(frac=1, random_state=0)
    model = SpatialProbitML(KNNWeights(6, coords=sample.coords)).fit(X, sample.target[X.index])
    assert_allclose([model.rho_, model.aic_], [fitted.rho_, fitted.aic_])
    assert_allclose(model.predict_proba(X.sort_index()), fitted.predict_proba(sample.data))
    table = model.coef_table()
    assert_allclose(table["z"].dropna(), fitted.coef_table()["z"], rtol=1e-4)
    assert list(table.index[table["std_err"].isna()]) == ["twice", "constant"]


def test_unstandardised_weights_rescale_the_lag(sample, fitted):
    model = SpatialProbitML(60 * sample.W, standardize=False).fit(sample.data, sample.target)
    assert 60 * model.rho_ == pytest.approx(fitted.rho_)
    assert_allclose(model.coef_table()["z"], fitted.coef_table()["z"], rtol=1e-4)
    assert_allclose(model.predict_proba(sample.data), fitted.predict_proba(sample.data))


def test_survives_pickling(sample, fitted):
    restored = pickle.loads(pickle.dumps(fitted))
    assert_array_equal(restored.predict_proba(sample.data), fitted.predict_proba(sample.data))
    assert restored.summary() == fitted.summary()
    assert f"{fitted.log_likelihood_:.2f}" in restored.summary()


def test_a_map_without_noise_ends_on_the_boundary_and_predicts_well():
    cells = np.indices((24, 24)).reshape(2, -1).T
    y = pd.Series(np.sin(cells[:, 0] / 5) + np.cos(cells[:, 1] / 7) > 0.3)
    X = pd.DataFrame({"noise": np.random.default_rng(0).normal(size=len(y))})
    test = X.sample(50, random_state=0).index
    model = SpatialProbitML(KNNWeights(8, coords=pd.DataFrame(cells)))
    with pytest.warns(ConvergenceWarning, match="boundary"):
        model.fit(X.drop(test), y.drop(test))
    assert log_loss(y[test], model.predict_proba(X.loc[test])) < 0.15
    assert np.isfinite(model.coef_table()).all(axis=None)


@pytest.mark.parametrize("by", ["own features", "neighbours' features", "a dummy"])
def test_separation_warns_and_predicts(sample, by):
    X, y, weights = sample.data, sample.target, {"W": sample.W}
    if by == "a dummy":
        # Under a lag the dummy would also move neighbours of the other class, and stay finite.
        X, weights = X.assign(dummy=y * (y.index < 30)), {"error_W": sample.W}
    else:
        lag = 0.0 if by == "own features" else 0.7
        y = np.linalg.solve(np.eye(300) - lag * sample.W.toarray(), X["x0"]) > 0
    with pytest.warns(ConvergenceWarning, match="separat"):
        model = SpatialProbitML(**weights).fit(X, y)
    assert np.isfinite(model.predict_log_proba(X)).all()
    assert model.score(X, y) > (0.75 if by == "a dummy" else 0.99)
    table = model.coef_table()
    assert table["p_value"]["dummy" if by == "a dummy" else "x0"] > 0.5


def test_stopping_early_warns(sample):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = SpatialProbitML(sample.W, max_iter=1).fit(sample.data, sample.target)
    assert model.n_iter_ == 1
    assert model.score(sample.data, sample.target) > 0.75


def test_summary_cautions_when_the_features_say_nothing(sample, fitted):
    X = np.random.default_rng(0).normal(size=(300, 2))
    assert "not identified" in SpatialProbitML(sample.W).fit(X, sample.target).summary()
    assert "identified" not in fitted.summary()


def test_a_graph_too_dense_for_memory_is_refused(sample, monkeypatch):
    monkeypatch.setattr(symbolic, "DENSE_ROWS", 0)
    monkeypatch.setattr(symbolic, "MOST_ENTRIES", 10_000)
    W = sparse.csr_array(kneighbors_graph(sample.coords, 40))
    with pytest.raises(ValueError, match="GB on this graph.*SpatialProbitGMM"):
        SpatialProbitML(W).fit(sample.data, sample.target)


def test_progress_shows_only_when_asked(sample, capsys):
    SpatialProbitML(sample.W).fit(sample.data, sample.target)
    assert capsys.readouterr().err == ""
    SpatialProbitML(sample.W, verbose=1).fit(sample.data, sample.target)
    assert "log-likelihood" in capsys.readouterr().err


def test_too_many_hubs_are_refused_before_their_pattern_is_built():
    n = 20_000
    W = sparse.vstack([np.ones((33, n)), sparse.eye_array(n - 33, n)])
    X = np.random.default_rng(0).normal(size=(n, 1))
    with pytest.raises(ValueError, match="GB.*SpatialProbitGMM"):
        SpatialProbitML(W).fit(X, np.arange(n) % 2)


def test_a_network_is_refused_before_it_is_ordered(monkeypatch):
    n, rng = 30_000, np.random.default_rng(0)
    # Each unit links to three earlier ones, most often the first: preferential attachment.
    later = np.repeat(np.arange(1, n), 3)
    W = sparse.csr_array(
        (np.ones(len(later)), (later, (later * rng.random(len(later)) ** 2).astype(int))), (n, n)
    )
    monkeypatch.delattr(symbolic, "fill_reducing_order")
    with pytest.raises(ValueError, match="nearly dense.*SpatialProbitGMM"):
        SpatialProbitML(W + W.T).fit(rng.normal(size=(n, 1)), np.arange(n) % 2)
