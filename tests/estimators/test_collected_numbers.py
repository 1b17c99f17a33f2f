"""The linear model on weighted, clustered, repeated and incomplete data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from libpysal.weights import WSP
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import fsolve
from sklearn.linear_model import Ridge

from sklearn_spatial import SpatialLagRegressor
from sklearn_spatial._inference.sandwich import observed_covariance, windows
from sklearn_spatial.datasets import make_local_lag_regression

N = 240
drawn = make_local_lag_regression(N, rho_std=0, coef=(1.0, -0.6), random_state=0)
X, y, W = drawn.data, drawn.target, drawn.W
DENSE = W.toarray()
rng = np.random.default_rng(0)
WEIGHTS = rng.exponential(size=N) * (np.arange(N) % 10 > 0)
GROUPS = pd.Series(np.arange(N) % 30)


def columns(model):
    return model.coef_table()[["coef", "std_err"]].to_numpy().T


def two_stage(R, Z, target, weights=1.0):
    """Return the estimate and each unit's part in its error."""
    weighted = (weights * Z.T).T
    fitted = weighted @ np.linalg.solve(weighted.T @ Z, weighted.T @ R)
    loadings = fitted @ np.linalg.inv(fitted.T @ R)
    theta = loadings.T @ target
    return theta, loadings * (target - R @ theta)[:, None]


@pytest.mark.parametrize("weights", [None, WEIGHTS + 0.1])
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_without_a_lag_errors_are_those_of_statsmodels(weights, groups):
    model = SpatialLagRegressor(cov_type="robust", cluster=groups).fit(X, y, sample_weight=weights)
    peer = sm.WLS(y, sm.add_constant(X), weights=1.0 if weights is None else weights)
    peer = (
        peer.fit(cov_type="HC0")
        if groups is None
        else peer.fit("pinv", "cluster", {"groups": groups})
    )
    assert_allclose(columns(model), [peer.params, peer.bse], rtol=1e-8)


def test_the_penalty_is_that_of_ridge():
    twice = X.assign(again=5 * X["x0"])
    model = SpatialLagRegressor(C=0.02).fit(twice, y, sample_weight=WEIGHTS)
    peer = Ridge(alpha=50).fit(twice, y, sample_weight=WEIGHTS)
    assert_allclose([model.intercept_, *model.coef_], [peer.intercept_, *peer.coef_], rtol=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cov_type", ["robust", "spatial"])
def test_errors_are_those_of_spreg(cov_type):
    from spreg.twosls_sp import BaseGM_Lag

    B = windows(W)
    kernel = WSP(sparse.csr_matrix(B @ B.T)).to_W()
    assert_allclose(kernel.sparse.diagonal(), 1)
    options = {"robust": "white"} if cov_type == "robust" else {"robust": "hac", "gwk": kernel}
    w = WSP(sparse.csr_matrix(W)).to_W()
    peer = BaseGM_Lag(
        y.to_numpy()[:, None], sm.add_constant(X).to_numpy(), w=w, w_lags=2, **options
    )
    model = SpatialLagRegressor(W).fit(X, y).set_params(cov_type=cov_type)
    assert_allclose(columns(model), [peer.betas[:, 0], np.sqrt(np.diag(peer.vm))], rtol=1e-7)


def test_clusters_and_neighbours_count_each_pair_once():
    scores, B, groups = rng.normal(size=(N, 2)), windows(W), GROUPS.to_numpy() // 2
    same = groups[:, None] == groups
    kernel = np.where(same, 15 / 14 * (N - 1) / (N - 2), (B @ B.T).toarray())
    assert_allclose(observed_covariance(scores, groups, W), scores.T @ kernel @ scores)


@pytest.mark.parametrize("C", [np.inf, 0.05])
def test_weights_go_on_equations_and_not_on_links(C):
    model = SpatialLagRegressor(W, C=C).fit(X, y, sample_weight=WEIGHTS)
    R, Z = np.c_[np.ones(N), X, W @ y], np.c_[np.ones(N), X, W @ X, W @ (W @ X)]
    fitted = Z @ np.linalg.solve((WEIGHTS * Z.T) @ Z, (WEIGHTS * Z.T) @ R)
    loadings = (WEIGHTS * fitted.T).T
    loadings = loadings @ np.linalg.inv(loadings.T @ R + np.diag([0, 1, 1, 0]) / C)
    theta = loadings.T @ y
    errors = np.linalg.norm(loadings * (y.to_numpy() - R @ theta)[:, None], axis=0)
    assert_allclose(columns(model), [theta, errors], rtol=1e-7)


@pytest.mark.parametrize("pool_lags", [True, False])
def test_an_unbalanced_panel_is_two_stage_least_squares_clustered_by_place(pool_lags):
    later = make_local_lag_regression(N, rho_std=0, coef=(1.0, -0.6), random_state=1).data[:200]
    second = DENSE[:200, :200] / DENSE[:200, :200].sum(axis=1, keepdims=True)
    target = np.append(
        y, np.linalg.solve(np.eye(200) - 0.2 * second, later @ [1, -1] + 3 + y[:200])
    )
    panel = pd.concat({2001: X, 2002: later}, names=["year", "place"])
    model = SpatialLagRegressor(W, period="year", pool_lags=pool_lags).fit(panel, target)

    links, F = sparse.block_diag([DENSE, second]).toarray(), panel.to_numpy()
    D = 1.0 * pd.get_dummies(panel.index.get_level_values(0)).to_numpy()
    Z, lagged = np.c_[F, links @ F, links @ links @ F], (links @ target)[:, None]
    if not pool_lags:
        Z, lagged = np.c_[Z * D[:, :1], Z * D[:, 1:]], lagged * D
    theta, scores = two_stage(np.c_[D, F, lagged], np.c_[D, Z], target)
    sums = pd.DataFrame(scores, panel.index).groupby("place").sum()
    factor = N / (N - 1) * 439 / (440 - len(theta))
    assert_allclose(columns(model), [theta, np.sqrt(factor * (sums**2).sum())], rtol=1e-7)
    lags = ["rho"] if pool_lags else ["rho[2001]", "rho[2002]"]
    assert list(model.coef_table().index) == [
        "intercept[2001]",
        "intercept[2002]",
        "x0",
        "x1",
        *lags,
    ]

    model.set_params(conditional=False)
    mean = np.linalg.solve(np.eye(200) - theta[-1] * second, theta[1] + later @ theta[2:4])
    assert_allclose(model.predict(panel)[N:], mean, rtol=1e-5)
    assert_allclose(
        model.predict(pd.concat({2003: later}, names=["year", "place"])), mean, rtol=1e-5
    )


def test_missing_targets_take_the_models_mean_in_their_neighbours_lags():
    known = rng.random(N) < 0.5
    model = SpatialLagRegressor(W, unlabelled="keep").fit(X, y.where(known))
    Z = np.c_[np.ones(N), X, W @ X, W @ (W @ X)]

    def excess(theta):
        mean = np.linalg.solve(np.eye(N) - theta[-1] * DENSE, Z[:, :3] @ theta[:3])
        filled = np.where(known, y, mean)
        return two_stage(np.c_[Z[:, :3], W @ filled], Z, filled, 1.0 * known)[0] - theta

    assert_allclose(columns(model)[0], fsolve(excess, [0, 1, -0.6, 0.3]), atol=1e-5)
    assert "correlated neighbours" in model.summary()
    gaps = model.predict(X)[~known]
    assert np.mean((gaps - y[~known]) ** 2) < 0.7 * y.var()
