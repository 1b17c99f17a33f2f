import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from sklearn_spatial import (
    SpatialLogitGMM,
    SpatialLogitLGMM,
    SpatialMultinomialGMM,
    SpatialMultinomialLGMM,
)
from sklearn_spatial._models.gmm.simulation import draw_classes
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial.datasets import make_spatial_classification, make_spatial_panel
from sklearn_spatial.weights import KNNWeights

both = pytest.mark.parametrize("Model", [SpatialMultinomialLGMM, SpatialMultinomialGMM])
COEF = [[0, 0], [1.5, 2], [0, -2]]


@pytest.fixture(scope="module")
def panel():
    return make_spatial_panel(250, rho=(0.1, 0.3), coef=COEF, n_neighbors=3, random_state=0)


def fitted(Model, sample, X=None, y=None, **options):
    model = Model(**{"W": sample.W, "period": "period", "cov_type": "independent", **options})
    return model.fit(sample.data if X is None else X, sample.target if y is None else y)


def dense_probabilities(W, X, rho, intercept, coef):
    inverse = np.linalg.inv(np.eye(len(X)) - rho * W.toarray())
    index = inverse @ (intercept + X @ coef.T) / np.linalg.norm(inverse, axis=1)[:, None]
    return special.softmax(index, axis=1)


def by_period(sample):
    return [part.to_numpy() for _, part in sample.data.groupby(level="period")]


@pytest.mark.parametrize(("rho", "rho2"), [(0.3, None), (0.85, None), (0.2, 0.2)])
@pytest.mark.parametrize("step", ["linear", "instruments", "weights", None])
def test_two_classes_give_the_binary_logit(step, rho, rho2):
    sample = make_spatial_classification(
        300, rho=rho, rho2=rho2, n_neighbors=3, structural=True, random_state=0
    )
    X, options = sample.data, {"W": sample.W, "M": sample.M}
    if step == "linear":
        pair = SpatialLogitLGMM(**options), SpatialMultinomialLGMM(**options)
    else:
        options["second_step"] = step
        pair = SpatialLogitGMM(**options), SpatialMultinomialGMM(**options)
    binary, many = (model.fit(X, sample.target) for model in pair)
    assert isinstance(many.rho_, float)
    assert_allclose(many.coef_, [[0, 0], binary.coef_[0]], atol=1e-4)
    if step == "linear":
        assert_allclose(many.linearized_params_, binary.linearized_params_, atol=1e-6)
        assert ("in place of" in many.summary()) == (rho == 0.85)
    for conditional, cov_type in [(True, "spatial"), (False, "independent")]:
        for model in pair:
            model.set_params(conditional=conditional, cov_type=cov_type)
        assert_allclose(many.predict_proba(X), binary.predict_proba(X), atol=1e-4)
        assert_allclose(many.coef_table(), binary.coef_table(), rtol=2e-3, atol=1e-3)
    assert_allclose(many.effects().xs(1, level="class"), binary.effects(), atol=1e-4)


@both
def test_without_weights_it_is_the_plain_model(Model, panel):
    X, y = panel.data.to_numpy(), panel.target.to_numpy()
    model = Model().fit(X, y)
    plain = LogisticRegression(C=np.inf, tol=1e-10, max_iter=1000).fit(X, y)
    assert_allclose(model.predict_proba(X), plain.predict_proba(X), atol=1e-6)
    reference = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    assert_allclose(model.coef_table()["std_err"], reference.bse.ravel(), rtol=1e-5)
    margins, effects = reference.get_margeff(), model.effects()
    assert_allclose(effects["total"], margins.margeff.ravel(), rtol=1e-5)
    assert_allclose(effects["total_se"], margins.margeff_se.ravel(), rtol=1e-4)


def test_linear_solve_matches_a_dense_formula(panel):
    model, W, periods = fitted(SpatialMultinomialLGMM, panel), panel.W.toarray(), by_period(panel)
    design = np.hstack([np.repeat(np.eye(2), 250, axis=0), panel.data])
    plain = sm.MNLogit(panel.target.to_numpy(), design).fit(disp=0)
    precision, score = np.zeros((10, 10)), np.zeros(10)
    for t, X in enumerate(periods):
        rows = slice(250 * t, 250 * (t + 1))
        p = plain.predict()[rows, 1:]
        omega = p[:, :, None] * (np.eye(2) - p[:, None, :])
        jacobian = np.zeros((250, 2, 10))
        jacobian[:, :, :8] = np.einsum("iq,cd->icqd", design[rows], np.eye(2)).reshape(250, 2, 8)
        jacobian[:, :, 8 + t] = W @ design[rows] @ plain.params
        Z = np.hstack([np.ones((250, 1)), X, W @ X, W @ W @ X])
        gradient = np.einsum("iq,icd,idk->qck", Z, omega, jacobian).reshape(-1, 10)
        weighted = linalg.solve(np.kron(Z.T @ Z, omega.mean(axis=0)), gradient).T
        precision += weighted @ gradient
        score += weighted @ (Z.T @ (np.eye(3)[panel.target.iloc[rows], 1:] - p)).ravel()
    expected = np.append(plain.params, [0, 0]) + linalg.solve(precision, score)
    expected[[1, 2]] = expected[[2, 1]]
    assert_allclose(model.linearized_params_, expected, atol=1e-6)
    assert_allclose(model.coef_[1:].T.ravel(), model.adjustment_ * expected[4:8], atol=1e-6)


def test_full_estimate_maximises_the_dense_likelihood(panel):
    model, periods = fitted(SpatialMultinomialGMM, panel, conditional=False), by_period(panel)

    def probabilities(rho, coef):
        parts = zip(periods, rho, model.intercept_.T, strict=True)
        return np.vstack([dense_probabilities(panel.W, *part, coef) for part in parts])

    assert_allclose(model.predict_proba(panel.data), probabilities(model.rho_, model.coef_), 1e-7)
    best = log_loss(panel.target, probabilities(model.rho_, model.coef_))
    for step in (-1e-3, 1e-3):
        for rho in model.rho_ + step * np.eye(2):
            assert log_loss(panel.target, probabilities(rho, model.coef_)) > best
        assert log_loss(panel.target, probabilities(model.rho_, model.coef_ * (1 + step))) > best

    shifted = [model.predict_proba(panel.data + [0, step]).mean(axis=0) for step in (-1e-4, 1e-4)]
    assert_allclose(model.effects().loc["x1", "total"], (shifted[1] - shifted[0]) / 2e-4, 1e-5)


@both
def test_renaming_classes_and_shuffling_rows_change_nothing(Model):
    sample = make_spatial_panel(200, rho=(0.7, 0.7), coef=COEF, structural=True, random_state=0)
    X, names = sample.data.sample(frac=1, random_state=0), np.array(["c", "a", "b"])
    first = fitted(Model, sample, cov_type="spatial")
    second = fitted(Model, sample, X, names[sample.target[X.index]], cov_type="spatial")
    assert first._results.conditioning is not None
    assert not second.coef_[0].any()
    assert_allclose(second.predict_proba(X)[:, [2, 0, 1]], first.predict_proba(X), atol=1e-7)
    assert_allclose(second.coef_table().loc["rho"], first.coef_table().loc["rho"], atol=1e-7)


def test_labels_help_and_a_row_never_hears_its_own():
    sample = make_spatial_panel(
        600, rho=[0.8], coef=COEF, n_neighbors=5, structural=True, random_state=0
    )
    X, y = sample.data, sample.target
    model = fitted(SpatialMultinomialGMM, sample, X[:450], y[:450])
    given = model.predict_proba(X)
    alone = model.set_params(conditional=False).predict_proba(X)
    assert log_loss(y[450:], given[450:]) < log_loss(y[450:], alone[450:]) - 0.03

    labels = model.set_params(conditional=True)._results.conditioning.y
    labels[7] = (labels[7] + 1) % 3
    moved = np.abs(model.predict_proba(X) - given).max(axis=1)
    assert moved[model._results.training.order[7]] == 0
    assert moved.max() > 0.01


def test_simulated_classes_keep_their_margins():
    choice, generator = Choice(np.array([[1.0, -1.0, 0.0, 0.5]])), np.random.default_rng(0)
    noise = (np.hstack([z, -z]) for z in generator.normal(size=(2, 1, 20_000)).astype(np.float32))
    shares = np.bincount(draw_classes(choice, noise)[0]) / 40_000
    assert_allclose(shares, choice.probabilities[0], atol=0.01)


def test_a_later_period_takes_the_last_parameters_and_no_other_is_known(panel):
    model = fitted(SpatialMultinomialGMM, panel)
    last = panel.data.xs(1, level="period", drop_level=False)
    expected = dense_probabilities(
        panel.W, last.to_numpy(), model.rho_[1], model.intercept_[:, 1], model.coef_
    )
    assert model.periods_.tolist() == [0, 1]
    assert_allclose(model.predict_proba(last.rename(index={1: 5}, level="period")), expected, 1e-7)
    with pytest.raises(ValueError, match="unknown period -1"):
        model.predict(last.rename(index={1: -1}, level="period"))


def test_a_period_column_with_a_recipe_equals_a_level_with_a_graph(panel):
    X = panel.data.join(panel.coords, on="unit").reset_index("period").reset_index(drop=True)
    recipe = KNNWeights(3, coords=["x", "y"])
    model = fitted(SpatialMultinomialLGMM, panel, X, panel.target.to_numpy(), W=recipe)
    assert_allclose(model.coef_table(), fitted(SpatialMultinomialLGMM, panel).coef_table(), 1e-6)


@both
@pytest.mark.parametrize("absent", [0, 1, 2])
def test_a_class_absent_from_a_period_is_flagged(Model, absent, panel):
    keep = (panel.target != absent) | (panel.data.index.get_level_values("period") == 1)
    with pytest.warns(ConvergenceWarning, match=f"do not occur.*{absent} in 0"):
        model = fitted(Model, panel, panel.data[keep], panel.target[keep], cov_type="spatial")
    table = model.coef_table()
    unknown = [("intercept", c, 0) for c in (1, 2) if absent in (0, c)]
    assert table.index[table["std_err"].isna()].tolist() == unknown
    assert table["std_err"].max() < 1
    assert model.predict_proba(panel.data)[:250, absent].max() < 1e-4
    assert "separate the classes" not in model.summary()


@both
def test_periods_without_links_or_with_one_class_have_no_lag(Model, panel):
    lone = panel.data.iloc[:1].rename(index={0: 2}, level="period")
    uniform = panel.data.iloc[:40].rename(index={0: 3}, level="period")
    X = pd.concat([panel.data, lone, uniform])
    with pytest.warns(UserWarning, match="set to zero in periods.*2, 3"):
        model = fitted(Model, panel, X, np.append(panel.target, [1] * 41), cov_type="spatial")
    assert_allclose(model.rho_, [*fitted(Model, panel).rho_, 0, 0], atol=0.01)
    assert model.coef_table().loc["rho", "std_err"].isna().tolist() == [False, False, True, True]
    assert np.isfinite(model.predict_log_proba(X)).all()
    assert "set to zero" in model.summary()


@both
def test_a_feature_constant_within_periods_is_aliased(Model, panel):
    X = panel.data.assign(price=0.3 + 1.7 * panel.data.index.get_level_values("period"))
    model = fitted(Model, panel, X)
    assert not model.coef_[:, 2].any()
    assert_allclose(model.rho_, fitted(Model, panel).rho_, atol=1e-6)
    assert model.coef_table().loc["price", "std_err"].isna().all()
    assert "standard error: price" in " ".join(model.summary().split())


@both
def test_a_separated_rare_class_stays_finite(Model, panel):
    y = panel.target.mask(panel.data["x0"] > 0.96, 3)
    with pytest.warns(ConvergenceWarning, match="separate the classes"):
        model = fitted(Model, panel, y=y, conditional=False)
    assert np.isfinite(model.predict_log_proba(panel.data)).all()
    assert "fewer than ten units" in " ".join(model.summary().split())


@both
def test_katrina_fits_as_a_panel(Model, shared):
    shops = pd.read_csv(shared / "data" / "katrina.csv")
    y = shops[["y1", "y2", "y3"]].rename_axis(columns="wave").stack()
    X = shops.iloc[y.index.get_level_values(0), 2:10].set_axis(y.index)
    W = pd.read_csv(shared / "data" / "katrina_knn15.csv")
    model = Model(W, period="wave", conditional=False).fit(X, y)
    assert model.periods_.tolist() == ["y1", "y2", "y3"]
    assert np.all((model.rho_ > 0) & (model.rho_ < 1))
    assert model.coef_[1, 0] < 0
    plain = Model(period="wave").fit(X, y)
    assert log_loss(y, model.predict_proba(X)) < log_loss(y, plain.predict_proba(X))


def test_generator_matches_the_dense_formula_and_checks_its_input(panel):
    expected = dense_probabilities(
        panel.W, by_period(panel)[1], 0.3, panel.intercept[:, 1], panel.coef
    )
    assert_allclose(panel.probability.xs(1, level="period"), expected, 1e-7)
    with pytest.raises(ValueError, match="between -1 and 1"):
        make_spatial_panel(rho=[0.5, 1.0])
    with pytest.raises(ValueError, match="two or more classes"):
        make_spatial_panel(coef=[1.0, 2.0])
