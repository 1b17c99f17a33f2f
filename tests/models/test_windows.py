import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from sklearn_spatial._models.local import windows as module
from sklearn_spatial._models.local.bandwidth import rows_holding_target
from sklearn_spatial._models.local.errors import local_errors
from sklearn_spatial._models.local.mixed import MixedProblem, fit_surface
from sklearn_spatial._models.local.windows import Windows
from sklearn_spatial.datasets import make_local_lag_regression


def dense_kernel(points, widths):
    return np.exp(-((cdist(points, points) / widths[:, None]) ** 2))


@pytest.fixture(params=["exact", "boxes"])
def windows(request, monkeypatch):
    if request.param == "boxes":
        monkeypatch.setattr(module, "EXACT_UNITS", 10)
    points = np.random.default_rng(0).normal(size=(300, 2))
    points[:40] = points[0]
    return Windows(points)


@pytest.mark.parametrize("width", [0.02, 0.3, 2.0, 1e6])
def test_sums_follow_the_dense_kernel(windows, width):
    widths = width * np.linspace(1, 2, 300)
    kernel = dense_kernel(windows.points, widths)
    used = windows.sums(widths, np.eye(300))
    misplaced = np.abs(used - kernel).sum(axis=1) / kernel.sum(axis=1)
    assert misplaced.mean() < (1e-12 if windows.exact else 0.15)
    assert_allclose(windows.transposed_sums(widths, np.eye(300)), used.T, atol=1e-12)
    assert_allclose(windows.sums(widths, np.eye(300), power=2), used**2, atol=1e-12)
    assert_allclose(windows.sums_at(windows.points, widths, windows.pool(np.eye(300))), used)


@pytest.mark.parametrize("width", [0.1, 3.0])
def test_omitted_units_have_no_weight(windows, width):
    omit = np.random.default_rng(1).random((300, 300)) < 0.05
    widths = np.full(300, width)
    used = windows.sums(widths, np.eye(300), sparse.csr_array(1.0 * omit))
    assert_allclose(used, windows.sums(widths, np.eye(300)) * ~omit, atol=1e-12)


@pytest.mark.parametrize("count", [5, 100])
def test_adaptive_widths_hold_the_count(windows, count):
    widths = windows.neighbour_widths(count)
    inside = (cdist(windows.points, windows.points) <= widths[:, None] * (1 + 1e-12)).sum(axis=1)
    assert widths.min() > 0
    assert np.median(np.abs(inside - 1 - count)) <= (0 if windows.exact else 0.1 * count)


def test_cross_validation_windows_never_see_the_own_target():
    sample = make_local_lag_regression(200, random_state=0)
    windows, x = Windows(sample.coords.to_numpy()), sample.data["x0"].to_numpy()

    def sums(y, omit):
        columns = np.column_stack([x, np.ones(200), sample.W @ y, sample.W @ x, y])
        return MixedProblem(columns, 2).window_sums(windows, np.full(200, 0.3), omit)[7]

    y = sample.target.to_numpy()
    changed = y + 100 * (np.arange(200) == 7)
    omit, only_own = rows_holding_target(sample.W), sparse.eye_array(200, format="csr")
    assert_allclose(sums(changed, omit), sums(y, omit))
    assert np.abs(sums(changed, only_own) - sums(y, only_own)).max() > 10


def test_dense_weights_leave_cross_validation_a_window():
    distances = cdist(*[np.random.default_rng(0).random((300, 2))] * 2) + np.diag([np.inf] * 300)
    omit = rows_holding_target(sparse.csr_array(1 / distances)).toarray()
    assert omit.sum(axis=1).max() < 30
    assert omit[distances.argmin(axis=1), np.arange(300)].mean() > 0.9


@pytest.mark.parametrize("local", [1, 2])
def test_errors_are_the_norms_of_the_fit_as_a_linear_map(local):
    generator, n = np.random.default_rng(0), 80
    windows = Windows(generator.random((n, 2)))
    x, instrument, noise, target = generator.normal(size=(4, n))
    G = np.column_stack([x, np.ones(n), instrument + 0.5 * noise + 1])
    H = np.column_stack([x, np.ones(n), instrument + 1])

    def fit(y):
        start = np.linalg.solve(H.T @ G, H.T @ y)
        problem = MixedProblem(np.column_stack([G, H[:, -1], y - G @ start]), local)
        surface = fit_surface(problem, windows, windows.neighbour_widths(25), 0.3)
        coef = start + surface.coef
        return surface, coef, coef[-1] + surface.deviations[:, -1]

    _, coefs, lags = zip(*map(fit, np.eye(n)), strict=True)
    errors = local_errors(fit(target)[0], lambda weights: weights.T @ weights)
    assert_allclose(errors.covariance, np.transpose(coefs) @ coefs, rtol=1e-6)
    assert_allclose(errors.sampling[:, -1], np.linalg.norm(lags, axis=0), rtol=1e-6)
