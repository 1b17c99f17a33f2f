"""The tests of a fitted model, and what a likelihood's summary makes of them."""

import libpysal
import pytest
import spreg
from catalogue import WITH_TABLES, make, target
from catalogue import W as SMALL_W
from catalogue import X as SMALL_X
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sklearn_spatial import SpatialLagRegressor, SpatialProbitGMM, SpatialProbitML, SpatialTobitML
from sklearn_spatial._models.likelihood import alternatives
from sklearn_spatial.datasets import make_spatial_censored, make_spatial_nugget
from sklearn_spatial.diagnostics import dependence_tests, specification_tests

LAG = make_spatial_censored(1_000, rho=0.5, random_state=0)
ERRORS = make_spatial_censored(1_000, rho=0, lambda_=0.6, random_state=0)
ROWS = ["residual dependence", "lagged features", "lag from features"]


def fitted(cls, sample, z=None, **options):
    z = sample.latent if z is None else z
    y = {SpatialLagRegressor: z, SpatialTobitML: z.clip(0)}.get(cls, z > 0)
    return cls(sample.W, conditional=False, **options).fit(sample.data, y)


@pytest.mark.parametrize("name", WITH_TABLES)
def test_every_lag_model_has_its_rows(name):
    model = make_pipeline(StandardScaler(), make(name, SMALL_W)).fit(SMALL_X, target(name))
    table = specification_tests(model)
    assert list(table.index) == ROWS[: 2 if "Multinomial" in name else 3]
    assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"], table["df"]))


@pytest.mark.parametrize("cls", [SpatialProbitML, SpatialProbitGMM, SpatialLagRegressor])
def test_each_row_finds_its_fault_and_passes_a_true_lag(cls):
    assert specification_tests(fitted(cls, LAG))["p_value"].min() > 0.01
    assert specification_tests(fitted(cls, ERRORS))["p_value"][ROWS[::2]].max() < 0.01
    durbin = LAG.latent + 1.5 * LAG.W @ LAG.data.sum(axis=1)
    assert specification_tests(fitted(cls, LAG, durbin))["p_value"][ROWS[1]] < 0.01


def test_a_likelihood_is_compared_with_the_fits_that_a_user_would_make():
    model = fitted(SpatialProbitML, ERRORS)
    larger = [
        fitted(SpatialProbitML, ERRORS, **more)
        for more in ({"error_W": ERRORS.W}, {"durbin": True})
    ]
    ratios = [2 * (each.log_likelihood_ - model.log_likelihood_) for each in larger]
    assert_allclose(specification_tests(model)["statistic"][:2], ratios, atol=0.02)
    errors = SpatialProbitML(error_W=ERRORS.W).fit(ERRORS.data, ERRORS.latent > 0)
    lines = [line for line in model.summary().splitlines() if line.startswith("AIC")]
    expected = [model.aic_, errors.aic_, fitted(SpatialProbitML, ERRORS, nugget=True).aic_]
    assert_allclose([float(line.split()[-1]) for line in lines], expected, atol=0.03)


def test_only_a_doubtful_lag_is_cautioned_and_the_fit_pays_nothing(monkeypatch, recwarn):
    with monkeypatch.context() as patch:
        patch.delattr(alternatives.Alternatives, "__init__")
        true, false = fitted(SpatialTobitML, LAG), fitted(SpatialTobitML, ERRORS)
        false.coef_table()
    true.effects()
    assert "spillover" not in true.summary() and not recwarn
    assert "SpatialTobitML(error_W=...)" in false.summary()
    with pytest.warns(UserWarning, match="Do not read the lag.*weaker"):
        false.effects()


def test_own_noise_points_to_the_nugget():
    sample = make_spatial_nugget(2_000, rho=0.7, scale=0.4, link="probit", random_state=0)
    with pytest.warns(UserWarning, match="stronger lag.*nugget=True"):
        SpatialProbitML(sample.W).fit(sample.data, sample.target).effects()


def test_a_large_map_is_judged_on_a_part(monkeypatch):
    monkeypatch.setattr(alternatives, "MOST_UNITS", 4_000)
    for lags, is_doubted in [({"rho": 0.5}, False), ({"rho": 0, "lambda_": 0.6}, True)]:
        sample = make_spatial_censored(6_000, random_state=0, **lags)
        summary = fitted(SpatialTobitML, sample).summary()
        assert "on 4,000 of the units" in summary and ("spillover" in summary) == is_doubted


def test_models_that_cannot_be_tested():
    X, y = LAG.data, LAG.latent > 0
    with pytest.warns(UserWarning, match="dependence_tests"):
        assert specification_tests(SpatialProbitML().fit(X, y)).empty
    with pytest.raises(TypeError, match="dependence_tests"):
        specification_tests(LogisticRegression().fit(X, y))
    with pytest.raises(NotFittedError):
        specification_tests(SpatialProbitML(LAG.W))
    with pytest.raises(ValueError, match="censored"):
        dependence_tests(SpatialTobitML(), X, LAG.target, LAG.W)


@pytest.mark.filterwarnings("ignore:::spreg")
def test_a_regressions_dependence_tests_are_spregs():
    y, terms = target("SpatialLagRegressor"), PolynomialFeatures(include_bias=False)
    columns, weights = terms.fit_transform(SMALL_X), libpysal.weights.W.from_sparse(SMALL_W)
    peer = spreg.OLS(y.to_numpy()[:, None], columns, weights, spat_diag=True, moran=True)
    expected = [
        peer.moran_res[::2],
        peer.lm_lag,
        peer.rlm_lag,
        peer.lm_error,
        peer.rlm_error,
        peer.lm_sarma,
    ]
    pipeline = make_pipeline(terms, LinearRegression())
    assert_allclose(dependence_tests(pipeline, SMALL_X, y, SMALL_W), expected, rtol=1e-6)
    assert_allclose(
        dependence_tests(SpatialLagRegressor(), columns, y, SMALL_W), expected, rtol=1e-6
    )
