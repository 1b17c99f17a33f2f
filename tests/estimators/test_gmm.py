import numpy as np
import pytest
import statsmodels.api as sm
from dense import index_of, inverse, parameters, slopes, standardized
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial import SpatialLagRegressor, SpatialLogitGMM, SpatialProbitGMM
from sklearn_spatial._models.gmm.bias import without_bias
from sklearn_spatial._models.gmm.conditions import conditions_at
from sklearn_spatial._models.gmm.formulation import problem_of
from sklearn_spatial._models.gmm.products import outcome_covariance
from sklearn_spatial.datasets import make_spatial_classification


def with_errors(n, rho, lam, seed=0):
    sample = make_spatial_classification(n, rho2=0.0, random_state=seed)
    ring = np.roll(np.eye(n), 1, axis=1)
    sample["E"] = ring + ring.T
    generator = np.random.default_rng(seed)
    errors = inverse(standardized(sample.E), lam) @ generator.normal(size=n)
    latent = inverse(standardized(sample.W), rho) @ (sample.data @ [1, -1] + errors)
    sample["target"] = latent > 0
    return sample


def test_optimal_instruments_maximise_the_dense_marginal_likelihood(structural):
    X, y, W = structural.data, structural.target.to_numpy(), standardized(structural.W)

    def loss(theta):
        return -stats.norm.logcdf((2 * y - 1) * index_of(inverse(W, theta[3]), X, theta[:3])).sum()

    best = optimize.minimize(loss, [0, 1, -1, 0.3], method="BFGS").x
    model = SpatialProbitGMM(W).fit(X, y)
    assert_allclose([*parameters(model), model.rho_], best, atol=1e-4)


def test_optimal_weighting_minimises_the_dense_objective(structural):
    X, y, W = structural.data.to_numpy(), structural.target.to_numpy(), standardized(structural.W)
    Z = np.column_stack([sm.add_constant(X), W @ X, W @ W @ X])

    def probabilities(theta):
        return stats.logistic.cdf(index_of(inverse(W, theta[3]), X, theta[:3]))

    first, second = (
        np.append(parameters(model), model.rho_)
        for model in (SpatialLogitGMM(W, second_step=step).fit(X, y) for step in (None, "weights"))
    )
    p = probabilities(first)
    root = np.linalg.cholesky(np.linalg.inv(Z.T @ ((p * (1 - p))[:, None] * Z)))
    best = optimize.least_squares(lambda theta: (y - probabilities(theta)) @ Z @ root, first).x
    assert_allclose(second, best, atol=5e-4)
    assert np.abs(second - first).max() > 2e-3


@pytest.mark.parametrize("cls", [SpatialLogitGMM, SpatialProbitGMM])
def test_jacobians_match_finite_differences(cls):
    sample = with_errors(150, 0.3, 0.3)
    model = cls(sample.W, sample.M, sample.E, max_iter=1).fit(sample.data, sample.target)
    theta = np.array([0.1, 0.8, -0.9, 0.4, 0.2, 0.5])

    def problem():
        # A new filter each time, so that σ is computed and not extrapolated.
        return problem_of(model._results.training, model._results.settings)

    def moments(at):
        return conditions_at(problem(), None, theta).at(at)

    assert_allclose(-moments(theta)[1], slopes(lambda at: moments(at)[0], theta), atol=1e-4)


@pytest.mark.parametrize("r", [-0.7, 0.2, 0.9])
def test_outcome_covariance_is_the_bivariate_normal(r):
    joint = stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([0.4, -1.1])
    found = outcome_covariance(np.array(0.4), np.array(-1.1), np.array(r))[0]
    assert_allclose(found, joint - stats.norm.cdf(0.4) * stats.norm.cdf(-1.1), atol=2e-5)


@pytest.mark.parametrize("step", [None, "weights", "instruments"])
@pytest.mark.parametrize("rho", [None, 0.5])
def test_errors_on_a_ring_are_identified(step, rho):
    sample = with_errors(700, rho or 0.0, 0.6)
    model = SpatialProbitGMM(
        rho and sample.W, error_W=sample.E, second_step=step, conditional=False
    )
    table = model.fit(sample.data, sample.target).coef_table()
    truth = [0, 1, -1, *([rho] if rho else []), 0.6]
    assert list(table.index[3:]) == ["rho", "lambda"][rho is None :]
    assert np.all(np.abs(table["coef"] - truth) < 3 * table["std_err"])
    assert 0.02 < table.loc["lambda", "std_err"] < 0.12


def test_a_large_map_gives_the_truth_and_effects():
    sample = make_spatial_classification(
        6_000, rho=0.6, link="probit", structural=True, random_state=0
    )
    model = SpatialProbitGMM(sample.W, conditional=False).fit(sample.data, sample.target)
    assert abs(model.rho_ - 0.6) < 0.05
    before = model.predict_proba(sample.data)[:, 1]
    after = model.predict_proba(sample.data + [1e-3, 0])[:, 1]
    assert_allclose(model.effects().loc["x0", "total"], (after - before).mean() / 1e-3, rtol=2e-3)


def test_stopping_early_warns_and_still_predicts(structural):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = SpatialLogitGMM(structural.W, max_iter=1).fit(structural.data, structural.target)
    assert model.score(structural.data, structural.target) > 0.7
    assert "did not converge" in model.summary()


def test_the_boundary_warns_and_still_predicts():
    sample = make_spatial_classification(300, n_neighbors=10, random_state=0)
    X = sample.data.assign(x0=sample.data["x0"] + 3 * (sample.coords["x"] - 0.5))
    smooth = np.linalg.matrix_power(standardized(sample.W), 100) @ X["x0"]
    y = smooth > np.median(smooth)
    with pytest.warns(ConvergenceWarning, match="boundary"):
        model = SpatialProbitGMM(sample.W).fit(X, y)
    assert model.rho_ == pytest.approx(0.99) and model.score(X, y) > 0.9


def test_verbose_shows_progress(structural, capsys):
    SpatialProbitGMM(structural.W, verbose=1).fit(structural.data, structural.target)
    assert "steps" in capsys.readouterr().err


def test_the_limit_instruments_are_the_features_their_lag_and_each_blocks_mean():
    generator = np.random.default_rng(0)
    blocks = generator.uniform(size=(15, 10, 10)) * (1 - np.eye(10))
    raw = linalg.block_diag(*(blocks + blocks.transpose(0, 2, 1)))
    W, X = standardized(raw), generator.uniform(-3, 3, (150, 1))
    latent = inverse(W, 0.5) @ (X[:, 0] + generator.normal(size=150))
    Z = np.column_stack([np.ones(150), X, W @ X, np.linalg.matrix_power(W, 200) @ X])
    Z, signs = np.linalg.qr(Z)[0], np.sign(latent)

    def moments(theta):
        index = signs * index_of(inverse(W, theta[2]), X, theta[:2])
        return signs * np.exp(stats.norm.logpdf(index) - stats.norm.logcdf(index)) @ Z

    model = SpatialProbitGMM(raw, instrument_order="limit", second_step=None).fit(X, latent > 0)
    best = optimize.least_squares(moments, [0, 1, 0.5], xtol=1e-12).x
    assert_allclose([*parameters(model), model.rho_], best, atol=1e-4)
    linear = SpatialLagRegressor(raw, instrument_order="limit").fit(X, latent)
    regressors = Z.T @ np.column_stack([np.ones(150), X, W @ latent])
    expected = np.linalg.lstsq(regressors, Z.T @ latent, rcond=None)[0]
    assert_allclose([*parameters(linear), linear.rho_], expected)
    with pytest.raises(ValueError, match='instrument_order="limit" holds only'):
        model.set_params(standardize=False).fit(X, latent > 0)


def test_the_bias_of_the_product_moments_is_taken_out(monkeypatch):
    W = linalg.block_diag(*[np.ones((10, 10)) - np.eye(10)] * 15)
    spread, pairs = inverse(standardized(W), 0.4), []

    def watched(conditions, theta):
        pairs.append([theta[-1], (better := without_bias(conditions, theta))[-1]])
        return better

    monkeypatch.setattr("sklearn_spatial._models.gmm.full.without_bias", watched)
    for generator in map(np.random.default_rng, range(25)):
        x, noise = generator.normal(size=(2, 150))
        model = SpatialProbitGMM(error_W=W, conditional=False, tol=0.01)
        assert model.fit(x[:, None], x + spread @ noise > 0).lambda_ == pairs[-1][1]
    raw, corrected = np.mean(pairs, axis=0)
    # Over 200 samples the uncorrected mean is 0.30.
    assert corrected - raw == pytest.approx(0.1, abs=0.03) and abs(corrected - 0.4) < 0.06
