"""The shortcuts of large maps, each against the method that small maps use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_spatial import SpatialLogitGMM, SpatialLogitLGMM, SpatialProbitML, _compile
from sklearn_spatial._linalg import variances
from sklearn_spatial._models.likelihood import held_out, maximum
from sklearn_spatial._models.likelihood.families.probit import above_zero
from sklearn_spatial._predict import conditioning, evidence, messages
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.weights import KNNWeights, RadiusWeights


def spy(monkeypatch, owner, name):
    """Return a list that grows at each call of ``owner.name``."""
    calls, function = [], getattr(owner, name)

    def counted(*args, **kwargs):
        calls.append(args)
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("rho", [0.4, 0.85])
def test_corrected_folds_are_within_a_thousandth_of_converged_ones(rho, monkeypatch):
    sample = make_spatial_classification(2_000, rho=rho, random_state=0)
    model = SpatialProbitML(sample.W).fit(sample.data, sample.target)
    sweeps = spy(monkeypatch, held_out.Propagation, "sweep")
    converged, n_sweeps = model.predict_proba(sample.data), len(sweeps)
    monkeypatch.setattr(held_out, "EXACT_UNITS", 0)
    assert_allclose(model.predict_proba(sample.data), converged, rtol=0, atol=1e-3)
    assert len(sweeps) - n_sweeps < 0.6 * n_sweeps


def test_an_extrapolated_last_step_gives_the_same_maximum(monkeypatch):
    extrapolations = spy(monkeypatch, maximum._ProfileLikelihood, "extrapolate")
    for rho in (0.2, 0.4, 0.6, 0.8):
        sample, fits = make_spatial_classification(3_000, rho=rho, random_state=0), []
        for units, tol in [(np.inf, 1e-7), (0, 1e-4)]:
            monkeypatch.setattr(maximum, "EXACT_UNITS", units)
            fits.append(SpatialProbitML(sample.W, tol=tol).fit(sample.data, sample.target))
        for name in ("rho_", "coef_", "log_likelihood_"):
            assert_allclose(*(getattr(each, name) for each in fits), rtol=0, atol=2e-4)
    assert extrapolations


def test_probed_slopes_move_a_strong_lag_by_a_fraction_of_its_error(monkeypatch):
    sample = make_spatial_classification(6_000, rho=0.92, random_state=0)
    factors = spy(monkeypatch, variances.VarianceSolver, "_from_factor")
    model = SpatialLogitGMM(sample.W, conditional=False).fit(sample.data, sample.target)
    assert factors and not any(slopes for *_, slopes in factors)
    monkeypatch.setattr(variances, "EXACT_UNITS", 10_000)
    exact = SpatialLogitGMM(sample.W, conditional=False).fit(sample.data, sample.target)
    assert abs(model.rho_ - exact.rho_) < 0.25 * exact.coef_table().loc["rho", "std_err"]


@pytest.fixture(scope="module")
def scattered():
    """Rows, their labels, and a radius that leaves many small components."""
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.random((7_000, 3)), columns=["a", "x", "y"])
    surface = np.sin(40 * X["x"]) + np.cos(30 * X["y"])
    y = (4 * X["a"] - 2 + 2 * surface + random.logistic(size=len(X)) > 0).to_numpy(int)
    return X, y, RadiusWeights(0.009, ["x", "y"])


def test_a_few_training_rows_need_only_their_own_components(scattered, monkeypatch):
    X, y, W = scattered
    model = SpatialLogitLGMM(W).fit(X, y)
    graphs = spy(monkeypatch, evidence, "Messages")
    # Both runs converge fully, so that only the units left out can make them differ.
    monkeypatch.setattr(conditioning, "_tolerance", lambda n: 1e-6)
    few = model.predict_proba(X[:20])
    assert 0 < max(matrix.shape[0] for matrix, *_ in graphs) < 1_000
    assert_allclose(few, model.predict_proba(X)[:20], rtol=0, atol=1e-3)


@pytest.mark.parametrize("k, unlabelled", [(2, 0.6), (3, 0.0), (6, 0.3)])
def test_a_training_row_alone_gets_its_answer_in_the_batch_on_one_way_links(
    k, unlabelled, scattered
):
    X, y, _ = scattered
    y = np.where(np.random.default_rng(0).random(len(y)) < unlabelled, np.nan, y)
    model = SpatialLogitLGMM(KNNWeights(k, ["x", "y"]), unlabelled="keep").fit(X, y)
    alone = np.vstack([model.predict_proba(X[row : row + 1]) for row in range(15)])
    assert_allclose(alone, model.predict_proba(X)[:15], rtol=0, atol=2e-3)


@pytest.mark.parametrize("kind", [SpatialLogitLGMM, SpatialProbitML])
def test_the_number_of_threads_changes_no_prediction(kind, scattered, monkeypatch):
    (X, y, W), found = scattered, []
    monkeypatch.setattr(_compile, "_QUICK_SECONDS", 0)
    for threads in (1, 3):
        monkeypatch.setattr(_compile, "_allowed_threads", lambda count=threads: count)
        found.append(kind(W).fit(X[:6_000], y[:6_000]).predict_proba(X[5_000:]))
    assert_array_equal(*found)


def test_both_quick_forms_of_the_inverse_mills_ratio_equal_scipys():
    z = np.linspace(-20, 9, 2_001)
    ratio = np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
    assert_allclose([messages._tabulated_mills_ratio(each) for each in z], ratio, rtol=0, atol=1e-9)
    assert_allclose(above_zero(z)[:2], [stats.norm.logcdf(z), ratio], rtol=1e-11, atol=1e-15)
