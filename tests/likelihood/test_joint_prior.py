"""The prior with a field, intercepts and splines, against differences and dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from sklearn.neighbors import kneighbors_graph
from terms_support import PLACE, matern, sample

from sklearn_spatial._graph.neighbours import on_sphere
from sklearn_spatial._linalg.gaussian import PrecisionExpansion
from sklearn_spatial._linalg.precision import LagStructure
from sklearn_spatial._linalg.prior_terms import MaternTerm, Term
from sklearn_spatial._models.likelihood.families.logit import Logit
from sklearn_spatial._models.likelihood.families.ordered import Ordered
from sklearn_spatial._models.likelihood.families.tobit import Tobit
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.problem import Likelihood
from sklearn_spatial._models.likelihood.propagation import Sites
from sklearn_spatial._models.likelihood.splines import Spline
from sklearn_spatial.fields._resolution import MeshBuilder

N = 60
ROWS, Z, _, _ = sample(N)
POINTS, X = ROWS[PLACE].to_numpy(), np.column_stack([np.ones(N), ROWS["a"]])
GRAPHS = [
    sparse.csr_array(sparse.block_diag([kneighbors_graph(p, k) / k for p in np.split(POINTS, 2)]))
    for k in (3, 4)
]
LAGS = {
    "no graph": (None, []),
    "lag": (LagStructure(GRAPHS[:1]), [0.4]),
    "lag and errors by period": (
        LagStructure(GRAPHS, True, np.arange(N) // 30),
        [0.4, 0.2, -0.3, 0.1],
    ),
}


def field_of(points, spacing, spherical=False):
    builder = MeshBuilder(points, spherical, spacing, None)
    mesh = builder.first()
    return MaternTerm(mesh.loadings(points), mesh.elements, builder.range_limits(mesh))


SPLINE = Term(Spline.learn(0, ROWS["b"].to_numpy(), 1.0).basis(ROWS["b"].to_numpy()))
INTERCEPTS = Term(sparse.csr_array((np.ones(N), ROWS["g"].to_numpy(), np.arange(N + 1))))
TERMS = {
    "all": ((field_of(POINTS, 0.5), INTERCEPTS, SPLINE), [0.3, 0.8, 0.3, 0.2]),
    "spline": ((SPLINE,), [0.2]),
}


def evaluate(likelihood, theta):
    count = len(likelihood.labels.outcome.labels)
    beta, of_prior, of_family = np.split(theta, [2, len(theta) - count])
    propagation, zeros = likelihood.propagation(of_prior, of_family), np.zeros(N)
    sweep = propagation.run(Sites(zeros, zeros), tol=1e-8, max_sweeps=100, beta=beta)
    return sweep.log_evidence + propagation.prior.log_det[0], propagation.gradient(sweep)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("graphs", LAGS)
@pytest.mark.parametrize("outcome", ["logit", "ordered"])
def test_the_gradient_matches_differences(outcome, graphs, terms):
    (structure, lags), (added, variances) = LAGS[graphs], TERMS[terms]
    family, y, own = Ordered(3, is_centred=True), np.digitize(Z, [0, 1]), [0.1]
    if outcome == "logit":
        family, y, own = Logit(bool(lags)), 1.0 * (Z > 0), [0.4] * bool(lags)
    likelihood = Likelihood(Observations(X, y, family), structure, np.ones(len(lags)), added)
    theta = np.array([0.1, 1, *lags, *variances, *own])
    step = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(theta))
    change = (evaluate(likelihood, theta + step)[0] - evaluate(likelihood, theta - step)[0]) / 2
    assert evaluate(likelihood, theta)[1] @ step == pytest.approx(change, abs=5e-8)


def covariance_of(term, parameters):
    coefficients = term.root(np.array(parameters)).coefficients
    root = sum(c * m for c, m in zip(coefficients, term.matrices, strict=True)).toarray()
    loadings = term.loadings if term.is_dense else term.loadings.toarray()
    half = np.linalg.solve(root.T, loadings.T)
    return half.T @ half


def test_without_censoring_the_likelihood_is_a_dense_normal_density():
    (structure, lags), (added, variances) = LAGS["lag and errors by period"], TERMS["all"]
    family = Tobit(-np.inf, np.inf, 0.7)
    likelihood = Likelihood(Observations(X, Z, family), structure, np.ones(4), added)
    A, L = (
        np.eye(N) - np.repeat(pair, 30)[:, None] * graph
        for pair, graph in zip(np.reshape(lags, (2, 2)), GRAPHS, strict=True)
    )
    of_terms = sum(map(covariance_of, added, np.split(variances, [2, 3])))
    inner = of_terms + 0.7**2 * np.linalg.inv(L.T @ L)
    residual = A @ Z - X @ [0.1, 1]
    exact = np.linalg.slogdet(A)[1] - 0.5 * np.linalg.slogdet(2 * np.pi * inner)[1]
    exact -= 0.5 * residual @ np.linalg.solve(inner, residual)
    found = evaluate(likelihood, np.array([0.1, 1, *lags, *variances, 0]))[0]
    assert found == pytest.approx(exact, abs=1e-6)


def mesh_covariance(term, range_):
    coefficients = term.root(np.array([np.log(range_), 1.0])).coefficients
    root = sum(c * m for c, m in zip(coefficients, term.matrices, strict=True))
    half = sparse.linalg.splu(sparse.csc_array(root.T)).solve(term.loadings.T.toarray())
    return half.T @ half


def test_the_mesh_gives_the_matern_covariance():
    found = mesh_covariance(field_of(POINTS, 0.04), 0.4)
    assert_allclose(found, matern(POINTS, POINTS, 0.4), atol=0.06)


def test_the_mesh_of_the_whole_sphere_has_no_seam_and_no_pole():
    rng = np.random.default_rng(0)
    degrees = np.column_stack(
        [rng.uniform(-180, 180, 200), np.degrees(np.arcsin(rng.uniform(-1, 1, 200)))]
    )
    points = on_sphere(np.vstack([degrees, [[179.9, 0], [-179.9, 1], [0, 90], [90, 88]]]))
    found = mesh_covariance(field_of(points, 4e5, spherical=True), 4e6)
    assert_allclose(found, matern(points, points, 4e6), atol=0.1)


def test_the_mesh_does_not_depend_on_the_order_of_the_points():
    one, other = (MeshBuilder(each, False, None, None).first() for each in (POINTS, POINTS[::-1]))
    assert_allclose(one.nodes, other.nodes)


def test_pairs_outside_the_factor_are_marked():
    band = sparse.csr_array(linalg.toeplitz(np.arange(400) < 2) * 1.0)
    structure = PrecisionExpansion([band]).structure
    slots = structure.slots(np.array([5, 5]), np.array([6, 200]))
    assert slots[0] >= 0 > slots[1]
