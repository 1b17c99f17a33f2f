"""The estimators for counts, against statsmodels, the logit, and a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.preprocessing import StandardScaler

from sklearn_spatial import (
    SpatialBinomialML,
    SpatialLogitML,
    SpatialNegativeBinomialML,
    SpatialPoissonML,
    inspection,
)
from sklearn_spatial.datasets import make_spatial_counts, make_spatial_nugget
from sklearn_spatial.fields import MaternField
from sklearn_spatial.model_selection import compare_models
from sklearn_spatial.pipeline import make_pipeline
from sklearn_spatial.weights import KNNWeights

XY, FEATURES, N = ["x", "y"], ["x0", "x1"], 300
SIZES = np.random.default_rng(0).integers(1, 30, N)
CLASSES = {
    "poisson": SpatialPoissonML,
    "negative_binomial": SpatialNegativeBinomialML,
    "binomial": SpatialBinomialML,
}
silent = pytest.mark.filterwarnings("error")
families = pytest.mark.parametrize("family", CLASSES)


def size_of(family):
    return "trials" if family == "binomial" else "exposure"


def make(family, *weights, **options):
    return CLASSES[family](*weights, **{size_of(family): size_of(family)} | options)


def draw(family, **options):
    settings = {"coef": (0.5, -0.5), "intercept": -0.3, "rho": 0.5, size_of(family): SIZES}
    return make_spatial_counts(N, family=family, random_state=0, **settings | options)


@families
@silent
def test_without_space_the_fit_is_statsmodels(family):
    sm = pytest.importorskip("statsmodels.api")
    sample = draw(family, rho=0, scale=0)
    y, design = sample.target, sm.add_constant(sample.data[FEATURES])
    if family == "binomial":
        peer = sm.GLM(np.c_[y, SIZES - y], design, sm.families.Binomial()).fit()
    else:
        kind = sm.Poisson if family == "poisson" else sm.NegativeBinomial
        peer = kind(y, design, exposure=SIZES).fit(method="newton", disp=False)
    model = make(family).fit(sample.data, y)
    assert_allclose(model.coef_table()["coef"], peer.params, rtol=1e-5)
    assert_allclose(model.coef_table()["std_err"], peer.bse, rtol=1e-4)
    assert_allclose([model.log_likelihood_, model.aic_], [peer.llf, peer.aic])
    expected = peer.predict() * (SIZES if family == "binomial" else 1)
    assert_allclose(model.predict(sample.data), expected, rtol=1e-5)
    doubled = sample.data.assign(**{size_of(family): 2 * SIZES})
    change = inspection.scenario(model, sample.data, doubled).loc["all", "change"]
    assert_allclose(change, expected.mean(), rtol=1e-5)
    if family != "negative_binomial":
        glm = peer
        if family == "poisson":
            glm = sm.GLM(y, design, sm.families.Poisson(), exposure=SIZES).fit()
        assert_allclose(model.score(sample.data, y), 1 - glm.deviance / glm.null_deviance)


def test_a_poisson_fit_and_its_score_are_scikit_learns():
    sample = make_spatial_counts(N, rho=0, scale=0, random_state=0)
    model = SpatialPoissonML(C=0.5).fit(sample.data, sample.target)
    peer = PoissonRegressor(alpha=2 / N, tol=1e-10).fit(sample.data, sample.target)
    assert_allclose(model.coef_, peer.coef_, rtol=1e-5)
    expected = d2_tweedie_score(
        sample.target, model.predict(sample.data), sample_weight=SIZES, power=1
    )
    assert_allclose(model.score(sample.data, sample.target, SIZES), expected)


def test_single_trials_give_the_spatial_logit():
    sample = make_spatial_nugget(600, rho=0.6, random_state=0)
    ours, logit = (
        cls(sample.W).fit(sample.data, sample.target) for cls in (SpatialBinomialML, SpatialLogitML)
    )
    for column, tolerance in (("coef", 2e-3), ("std_err", 2e-2)):
        assert_allclose(ours.coef_table()[column], logit.coef_table()[column], tolerance, 1e-4)
    assert_allclose(ours.predict(sample.data), logit.predict_proba(sample.data)[:, 1], atol=1e-3)


@pytest.mark.parametrize("terms", [{}, {"field": MaternField(XY)}])
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_village_totals_give_the_fit_of_their_children(shared, terms):
    children = pd.read_csv(shared / "data" / "gambia_malaria.csv")
    columns = ["green", "phc", *XY * bool(terms)]
    villages = children.groupby([*XY, "green", "phc"])["pos"].agg(["sum", "size"]).reset_index()
    ours = SpatialBinomialML(trials="size", **terms).fit(
        villages[[*columns, "size"]], villages["sum"]
    )
    logit = SpatialLogitML(**terms).fit(children[columns], children["pos"])
    gaps = (ours.coef_table() - logit.coef_table())[["coef", "std_err"]]
    limit = 0.05 if terms else 1e-5
    assert (gaps.abs().max(axis=1) < limit * logit.coef_table()["std_err"]).all()


def test_the_likelihood_is_that_of_importance_sampling():
    sample = make_spatial_counts(12, n_neighbors=3, scale=0.8, coef=(0.5,), random_state=3)
    model = SpatialPoissonML(sample.W).fit(sample.data, sample.target)
    noise = model.scale_ * np.random.default_rng(0).normal(size=(200_000, 12))
    own = model.intercept_ + sample.data.to_numpy() @ model.coef_ + noise
    z = own @ np.linalg.inv(np.eye(12) - model.rho_ * sample.W.toarray()).T
    logs = stats.poisson.logpmf(sample.target, np.exp(z)).sum(axis=1)
    assert model.scale_ > 0.2
    assert model.log_likelihood_ == pytest.approx(special.logsumexp(logs, b=1 / len(z)), abs=0.05)


@families
@silent
def test_a_lag_is_recovered_and_its_effects_are_changes_in_the_expected_count(family):
    sample = draw(family)
    X, model = sample.data, make(family, sample.W, conditional=False)
    table = model.fit(X, sample.target).coef_table()
    truth = [-0.3, 0.5, -0.5, 0.5, 0.5, 0.5][: len(table)]
    assert (np.abs(table["coef"] - truth) < 3 * table["std_err"]).all()
    assert (table["ci_low"].iloc[4:] >= 0).all()
    if family != "binomial":
        inverse = np.linalg.inv(np.eye(N) - model.rho_ * sample.W.toarray())
        mean = inverse @ (model.intercept_ + X[FEATURES] @ model.coef_)
        expected = SIZES * np.exp(mean + model.scale_**2 * (inverse**2).sum(axis=1) / 2)
        assert_allclose(model.predict(X), expected, rtol=1e-6)
        direct = np.mean(expected * np.diag(inverse)) * model.coef_
        assert_allclose(model.effects()["direct"], direct, rtol=1e-4)
    after = X.assign(x0=X["x0"] + 1e-4)
    change = (model.predict(after) - model.predict(X)).mean()
    assert_allclose(model.effects().loc["x0", "total"], change / 1e-4, rtol=1e-3)
    doubled = X.assign(**{size_of(family): 2 * SIZES})
    found = inspection.scenario(model, X, doubled).loc["all", "change"]
    assert_allclose(found, model.predict(X).mean(), rtol=1e-4)


@families
def test_all_terms_together_in_a_panel_survive_a_pipeline_and_storage(family):
    sample = draw(family)
    X = sample.data.join(sample.coords).assign(year=np.arange(N) % 2, zone=np.arange(N) % 7)
    field = MaternField(XY, range=0.5, resolution=0.2)
    terms = {"field": field, "random_effects": "zone", "smooth": ["x0"], "period": "year"}
    model = make(family, KNNWeights(6, XY), unlabelled="keep", **terms)
    y = sample.target.where(np.arange(N) % 10 > 0)
    pipe = make_pipeline(StandardScaler(), model).fit(X[:250], y[:250])
    assert pipe.score(X[250:], y[250:]) > 0.15
    assert {"rho", "field scale", "scale(zone)"} <= set(pipe.coef_table().index)
    doubled = X[250:].assign(**{size_of(family): 2 * SIZES[250:]})
    assert_allclose(pickle.loads(pickle.dumps(pipe)).predict(doubled), 2 * pipe.predict(X[250:]))


def test_the_unit_of_the_exposure_changes_only_the_intercept():
    sample = draw("poisson")
    W = sample.W.multiply((np.arange(N) % 8 > 0)[:, None]).tocsr()  # With islands.
    W.eliminate_zeros()
    frames = sample.data, sample.data.assign(exposure=SIZES * 1e5)
    fits = [make("poisson", W).fit(X, sample.target) for X in frames]
    assert_allclose(fits[0].rho_, fits[1].rho_, atol=1e-3)
    assert_allclose(fits[0].predict(frames[0]), fits[1].predict(frames[1]), rtol=1e-2)


@families
def test_a_row_without_trials_or_exposure_has_no_outcome(family):
    sample, empty = draw(family), np.arange(N) % 5 == 0
    X = sample.data.assign(**{size_of(family): SIZES * ~empty})
    model = make(family, sample.W).fit(X, sample.target * ~empty)
    other = make(family, sample.W, unlabelled="keep").fit(sample.data, sample.target.mask(empty))
    assert_allclose(model.coef_table(), other.coef_table(), atol=1e-3, rtol=1e-3)
    assert not model.predict(X)[empty].any()


@families
@silent
def test_counts_in_the_millions(family):
    sample = draw(family, **{size_of(family): SIZES * 10**6})
    model = make(family, sample.W).fit(sample.data, sample.target)
    assert np.isfinite(model.coef_table()).all(axis=None)
    assert model.rho_ == pytest.approx(0.5, abs=0.2)


@silent
def test_overdispersion_is_named_with_its_cure():
    sample = draw("negative_binomial", rho=0, scale=0)
    with pytest.warns(UserWarning, match="overdispersed.*SpatialNegativeBinomialML"):
        assert "overdispersed" in make("poisson").fit(sample.data, sample.target).summary()
    sample = draw("binomial", scale=1)
    with pytest.warns(UserWarning, match="overdispersed.*random_effects"):
        make("binomial").fit(sample.data, sample.target)
    cured = make("binomial", random_effects="row")
    cured.fit(sample.data.assign(row=range(N)), sample.target)
    for family in ("poisson", "negative_binomial"):
        sample = draw(family, rho=0.7, scale=0.3)
        summary = make("poisson", sample.W).fit(sample.data, sample.target).summary()
        assert "on the expected count" in summary
        assert ("overdispersed" in summary) == (family != "poisson")


def test_a_field_on_heavily_overdispersed_counts_converges():
    sample = draw("negative_binomial", alpha=4, intercept=1, coef=(1, -1))
    X = sample.data.join(sample.coords).assign(row=range(N))
    field = MaternField(XY, range=0.3, resolution=0.1)
    model = make("poisson", field=field, random_effects="row").fit(X, sample.target)
    assert 1 < model.coef_table().loc["scale(row)", "coef"] < 4


def test_a_feature_that_marks_only_zeros_is_named():
    sample = draw("poisson", rho=0, scale=0)
    X = sample.data.assign(desert=1.0 * (np.arange(N) < 10))
    with pytest.warns(UserWarning, match="count of zero.*desert"):
        make("poisson").fit(X, sample.target * (1 - X["desert"]))


@pytest.mark.parametrize(
    ("family", "count", "size", "words"),
    [
        ("poisson", -1, 5, r"negative in 1 row \('r7'\)"),
        ("negative_binomial", 2.5, 5, r"no whole number in 1 row \('r7'\).*2\.5.*exposure="),
        ("binomial", 0.4, 5, "no whole number.*trials="),
        ("binomial", 6, 5, "more successes than trials.*r7"),
        ("binomial", 1, 2.5, "trials.*fractional.*r7"),
        ("poisson", 1, 0, "exposure of zero.*r7"),
        ("poisson", 1, -2, "exposure.*negative.*r7"),
        ("poisson", 1, np.nan, "exposure.*missing.*r7"),
        ("poisson", 1e12, 5, "over 10,000,000,000"),
    ],
)
def test_a_bad_row_is_shown(family, count, size, words):
    sample = draw(family)
    X = sample.data.astype(float).rename("r{}".format)
    y = sample.target.astype(float).rename("r{}".format)
    y["r7"], X.loc["r7", size_of(family)] = count, size
    with pytest.raises(ValueError, match=words):
        make(family).fit(X, y)


def test_targets_without_an_estimate_are_refused():
    X = draw("binomial").data
    for model, y, words in [
        (SpatialPoissonML(), 0 * SIZES, "zero in every row"),
        (make("binomial"), SIZES, "equal to its trials in every row"),
        (SpatialBinomialML(), SIZES, "trials="),
    ]:
        with pytest.raises(ValueError, match=words):
            model.fit(X, y)
    with pytest.raises(ValueError, match="No row has"):
        make("binomial").fit(X.assign(trials=0), 0 * SIZES)


def test_models_of_counts_are_compared_by_deviance():
    sample, cv = draw("poisson"), KFold(2, shuffle=True, random_state=0)
    data, options = (sample.data, sample.target), {"cv": cv, "coords": sample.coords}
    models = {"ours": make_pipeline(StandardScaler(), make("poisson", sample.W))}
    models["plain"] = PoissonRegressor()
    table = compare_models(models, *data, **options)
    for name, model in models.items():
        scores = cross_val_score(model, *data, cv=cv, scoring="neg_mean_poisson_deviance")
        assert_allclose(table.loc[name, "score"], scores.mean())
    assert table.loc["plain", "difference"] < 0

    sample = draw("binomial")
    data, model = (sample.data, sample.target), make("binomial", sample.W)
    table = compare_models({"ours": model}, *data, scoring=None, **options)
    assert_allclose(table["score"], cross_val_score(model, *data, cv=cv).mean())
