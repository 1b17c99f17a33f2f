"""The approximate likelihood and its derivatives, against exact and dense calculations."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from sklearn.neighbors import kneighbors_graph

from sklearn_spatial import SpatialProbitML
from sklearn_spatial._linalg.precision import Gaussian, LagPrior, LagStructure
from sklearn_spatial._models.likelihood.families.logit import Logit
from sklearn_spatial._models.likelihood.families.ordered import Ordered
from sklearn_spatial._models.likelihood.families.probit import Probit
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.propagation import Propagation, Sites

PROBIT = Probit()
BETA = np.array([0.2, 1.0])
MODELS = [{"W": 0.6}, {"error_W": 0.5}, {"W": 0.5, "error_W": -0.4}]


def draw(n, lags, seed=0, hub=False):
    """Return graphs, design and outcomes. The graphs differ, and neither is symmetric."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    graphs = {}
    for k, name in enumerate(lags):
        links = kneighbors_graph(points, 3 + k).toarray()
        if hub:
            links[k], links[:, k], links[k, k] = 1, 1, 0
        graphs[name] = sparse.csr_array(links / links.sum(axis=1, keepdims=True))
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    A, B = dense_filters(graphs, lags)
    latent = np.linalg.solve(A, X @ BETA) + np.linalg.solve(B, rng.normal(size=n))
    return graphs, X, (latent > 0).astype(float)


def dense_filters(graphs, lags):
    identity = np.eye(next(iter(graphs.values())).shape[0])
    each = {name: identity - lags[name] * graphs[name].toarray() for name in graphs}
    A = each.get("W", identity)
    return A, each.get("error_W", identity) @ A


def field_of(graphs):
    return LagStructure(list(graphs.values()), "error_W" in graphs)


def likelihood(field, X, y, theta, outcome=PROBIT, labelled=None, ridge=0.0):
    """Return the penalised log-likelihood and its gradient."""
    beta, lags, parameters = np.split(theta, [2, len(theta) - len(outcome.labels)])
    labels = Observations(X, y, outcome, labelled, ridge)
    propagation = Propagation(LagPrior(field, lags), labels, parameters)
    start = Sites(np.zeros(len(y)), np.zeros(len(y)))
    sweep = propagation.run(start, tol=1e-8, max_sweeps=200, beta=beta)
    value = sweep.log_evidence + propagation.prior.log_det[0] - 0.5 * propagation.penalty @ beta**2
    return value, propagation.gradient(sweep)


@pytest.mark.parametrize("lags", [{"W": 0.3}, {"W": -0.6}, *MODELS], ids=str)
@pytest.mark.parametrize("n", [6, 10])
def test_close_to_the_exact_orthant_probability(n, lags):
    graphs, X, y = draw(n, lags, seed=n)
    A, B = dense_filters(graphs, lags)
    sign = 2 * y - 1
    covariance = np.linalg.inv(B.T @ B) * np.outer(sign, sign)
    normal = stats.multivariate_normal(cov=covariance, seed=0)
    normal.maxpts, normal.abseps = 20_000, 1e-9
    exact = np.log(normal.cdf(sign * np.linalg.solve(A, X @ BETA)))
    found, _ = likelihood(field_of(graphs), X, y, np.append(BETA, list(lags.values())))
    assert found == pytest.approx(exact, abs=0.05)


def assert_gradient(function, at):
    direction = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(at))
    difference = (function(at + direction)[0] - function(at - direction)[0]) / 2
    assert function(at)[1] @ direction == pytest.approx(difference, abs=2e-8)


@pytest.mark.parametrize("hub", [False, True])
@pytest.mark.parametrize("lags", MODELS, ids=str)
def test_gradient_matches_finite_differences(lags, hub):
    graphs, X, y = draw(130, lags, hub=hub)
    assert_gradient(partial(likelihood, field_of(graphs), X, y), np.append(BETA, [*lags.values()]))


# Each outcome, its parameters, and its labels given z.
OUTCOMES = [
    (Probit(nugget=True), [0.6], lambda z: z > 0),
    (Logit(nugget=True), [0.4], lambda z: z > 0),
    (Ordered(4), [-0.3, 0.1], lambda z: np.digitize(z, [0, 0.7, 2])),
    (Tobit(0.0, 2.0, 1.5), [-0.2], lambda z: np.clip(z, 0, 2)),
]


@pytest.mark.parametrize(("outcome", "parameters", "observe"), OUTCOMES)
def test_gradient_of_each_outcome_with_periods_gaps_and_a_penalty(outcome, parameters, observe):
    graphs, X, _ = draw(40, MODELS[2])
    twice = [sparse.csr_array(sparse.block_diag([graph] * 2)) for graph in graphs.values()]
    field, X = LagStructure(twice, True, np.arange(80) // 40), np.vstack([X, X[::-1]])
    y = observe(X @ BETA + np.random.default_rng(1).normal(size=80))
    options = {"outcome": outcome, "labelled": np.arange(80) % 4 > 0, "ridge": np.array([0, 3.0])}
    at = np.concatenate([BETA, [0.5, 0.2, -0.4, 0.3], parameters])
    assert_gradient(partial(likelihood, field, X, y, **options), at)


@pytest.mark.parametrize("variance", [0.01, 1.0, 400.0])
def test_the_logit_site_matches_quadrature(variance):
    means = np.array([-30.0, -4.0, -0.5, 0.0, 2.0, 9.0])
    z = means[:, None] + np.sqrt(variance) * np.linspace(-12, 12, 20_001)
    weights = special.expit(z) * stats.norm.pdf(z, means[:, None], np.sqrt(variance))
    mean = np.average(z, 1, weights)
    tilt = Logit().tilt(np.ones(6), means, np.full(6, variance), np.zeros(0))
    assert_allclose(tilt.log_mass, np.log(weights.sum(axis=1) * (z[0, 1] - z[0, 0])), atol=1e-4)
    assert_allclose(means + variance * tilt.gradient, mean, atol=1e-3 * np.sqrt(variance))
    spread = np.average((z - mean[:, None]) ** 2, 1, weights)
    assert_allclose(variance - variance**2 * tilt.neg_hessian, spread, rtol=2e-3)


@pytest.mark.parametrize("lags", MODELS, ids=str)
def test_hubs_are_kept_out_of_the_factor_and_change_nothing(lags):
    graphs, X, _ = draw(400, lags, hub=True)
    prior = LagPrior(field_of(graphs), np.array(list(lags.values())))
    assert prior.graphs.structure.panels.start[-1] < 100 * 400

    _, B = dense_filters(graphs, lags)
    shift = X[:, 1] ** 2
    covariance = np.linalg.inv(B.T @ B + np.diag(shift))
    gaussian = Gaussian(prior, shift)
    assert_allclose(prior.log_det[0], np.linalg.slogdet(B)[1])
    assert_allclose(gaussian.log_det, -np.linalg.slogdet(covariance)[1])
    assert_allclose(gaussian.solve(X), covariance @ X, atol=1e-10)
    assert_allclose(gaussian.variances, np.diag(covariance))


@pytest.mark.parametrize("hub", [False, True])
@pytest.mark.parametrize("lags", MODELS, ids=str)
def test_scales_match_the_dense_inverse(lags, hub):
    graphs, _, _ = draw(150, lags, hub=hub)
    inverse = np.linalg.inv(dense_filters(graphs, lags)[1])
    variance, diagonal = LagPrior(field_of(graphs), np.array(list(lags.values()))).scales()
    assert_allclose(variance, (inverse**2).sum(axis=1))
    assert_allclose(diagonal, np.diag(inverse))


@pytest.mark.parametrize("lags", MODELS, ids=str)
def test_the_fit_is_a_maximum_with_the_reported_curvature(lags):
    graphs, X, y = draw(250, lags)
    model = SpatialProbitML(**graphs).fit(X[:, 1:], y)
    table, field = model.coef_table(), field_of(graphs)
    at = table["coef"].to_numpy()
    value, gradient = likelihood(field, X, y, at)
    hessian = [
        (likelihood(field, X, y, at + h)[1] - likelihood(field, X, y, at - h)[1]) / 2e-4
        for h in 1e-4 * np.eye(len(at))
    ]
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-5)
    assert np.abs(np.linalg.solve(hessian, gradient)).max() < 2e-4
    assert_allclose(table["std_err"], np.sqrt(-np.diag(np.linalg.inv(hessian))), rtol=0.003)
