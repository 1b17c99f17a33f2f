"""Intervals belong to the model's own prediction, and means allow for what rows share."""

import numpy as np
import pandas as pd
import pytest
from catalogue import COORDS, WITH_TABLES, XY, N, W, X, make, output, target
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.base import is_classifier
from sklearn.preprocessing import StandardScaler
from statsmodels.api import GLM, OLS, add_constant, families

from sklearn_spatial import SpatialLagRegressor, SpatialLogitGMM, SpatialLogitML, SpatialProbitGMM
from sklearn_spatial._predict.latent_errors import LatentErrors
from sklearn_spatial.datasets import make_spatial_classification
from sklearn_spatial.fields import MaternField
from sklearn_spatial.inspection import average_prediction
from sklearn_spatial.pipeline import make_pipeline
from sklearn_spatial.weights import KNNWeights

ROWS = X.join(COORDS)
EAST = (COORDS["x"] > 0.5).rename("east")
# The classes that differ only in their solver or their link answer in the same way.
NAMES = [n for n in WITH_TABLES if "LGMM" not in n and "Probit" not in n or "Ordered" in n]


def predicted(model, rows):
    found = output(model, rows)
    return found[:, 1] if found.shape[1:] == (2,) else found


@pytest.mark.parametrize("new_rows", ["alone", "together"])
@pytest.mark.parametrize("name", NAMES)
def test_intervals_and_means_belong_to_the_prediction(name, new_rows):
    options = {"bandwidth": 0.4} if name.startswith("Local") else {}
    model = make(name, KNNWeights(5, XY), new_rows=new_rows, **options)
    model.fit(ROWS[:120], target(name)[:120])
    rows = pd.concat([ROWS[100:], ROWS[:2].assign(x=3.0).set_axis([-1, -2])])
    centre, kind = predicted(model, rows), {} if is_classifier(model) else {"kind": "mean"}
    wide, narrow = (model.predict_interval(rows, alpha, **kind) for alpha in (0.05, 0.5))
    assert np.all((wide[..., 0] <= narrow[..., 0]) & (narrow[..., 1] <= wide[..., 1]))
    assert np.all((wide[..., 0] < centre) & (centre < wide[..., 1]))

    by = np.arange(len(rows)) % 2
    table = average_prediction(model, rows, by=by)
    assert_allclose(table["estimate"], pd.DataFrame(centre).groupby(by).mean().T.stack())
    assert (table["ci_low"] < table["estimate"]).all() and (
        table["estimate"] < table["ci_high"]
    ).all()
    # A mean is known better than its rows are.
    assert table["std_err"].mean() < np.diff(wide).mean() / (2 * 1.96)


def test_without_neighbours_they_are_statsmodels():
    design, y = add_constant(X), target("SpatialLagRegressor")
    peer, ours = OLS(y, design).fit(), SpatialLagRegressor().fit(X, y)
    assert_allclose(ours.predict_interval(X, kind="mean"), peer.get_prediction(design).conf_int())
    mean = peer.t_test(design.mean().to_numpy())
    assert_allclose(average_prediction(ours, X).loc["all"][:2], [mean.effect[0], mean.sd.item()])

    y, weights = target("SpatialLogitML"), np.arange(N) % 3
    peer = GLM(y, design, families.Binomial()).fit()
    shares = peer.predict(design)
    slopes = np.average(design.mul(shares * (1 - shares), axis=0), 0, weights)
    expected = np.average(shares, weights=weights), np.sqrt(slopes @ peer.cov_params() @ slopes)
    found = average_prediction(SpatialLogitML().fit(X, y), X, weights=weights)
    assert_allclose(found.loc["all"][:2], expected, rtol=1e-5)


@pytest.mark.parametrize("is_too_dense", [False, True])
def test_the_latent_errors_are_those_of_the_dense_posterior(is_too_dense, monkeypatch):
    if is_too_dense:
        monkeypatch.setattr(LatentErrors, "_posterior", None)
    precision, batch = (
        1.0 * (np.arange(N) % 3),
        SpatialLagRegressor(W).fit(X, X["x0"])._results.trained,
    )
    errors = LatentErrors("W", batch.graphs["W"], np.full(N, 0.4), precision)
    root = np.eye(N) - 0.4 * batch.graphs["W"].toarray()
    prior = root.T @ root
    covariance = np.linalg.inv(prior + np.diag(precision))
    assert_allclose(errors.solve(np.eye(N)[:, :3]), covariance[:, :3], atol=1e-5)
    expected = 1 / (1 / np.diag(covariance) - precision)
    assert_allclose(errors.variance, expected, rtol=0.1 if is_too_dense else 1e-9)
    given_others = np.eye(N) - prior / np.diag(prior)[:, None]
    found = errors.loadings(batch, sparse.eye_array(N, format="csr")).toarray()
    assert_allclose(found, given_others, atol=1e-12)


@pytest.mark.parametrize("name", ["SpatialProbitGMM", "SpatialProbitML"])
def test_they_cover_the_probability_given_the_other_units(name):
    drawn = make_spatial_classification(800, rho=0.0, random_state=0)
    A, noise = np.eye(800) - 0.6 * drawn.W.toarray(), np.random.default_rng(0).normal(size=800)
    latent, precision = np.linalg.solve(A, drawn.data @ [1, -0.5] + noise), np.sum(A**2, axis=0)
    true = special.ndtr((latent - A.T @ noise / precision) * np.sqrt(precision))
    model = make(name, drawn.W).fit(drawn.data, latent > 0)

    def coverage():
        low, high = model.predict_interval(drawn.data).T
        return np.mean((low <= true) & (true <= high))

    assert 0.9 < coverage() < 0.99
    model.set_params(conditional=False)
    assert coverage() < 0.6


def test_a_mean_allows_for_the_rows_sharing_a_field():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(size=(600, 3)), columns=["a", *XY])
    y = 2 * np.sin(6 * rows["x"]) * np.cos(6 * rows["y"]) + random.logistic(size=600) > 0
    model = SpatialLogitML(field=MaternField(XY)).fit(rows, y)
    # A hundred rows at one place are known no better than one.
    place = rows[:1].assign(x=0.5, y=0.5).set_axis([-1])
    one, many = (average_prediction(model, place.iloc[[0] * k]).loc["all"] for k in (1, 100))
    assert_allclose(many, one)
    assert_allclose(one[2:], model.predict_interval(place)[0], atol=0.03)
    assert average_prediction(model, rows).loc["all", "std_err"] < one["std_err"] / 3


def test_a_pipeline_gives_the_means_of_its_model():
    y, recipe = target("SpatialLogitGMM"), KNNWeights(5, XY)
    pipeline = make_pipeline(StandardScaler(), SpatialLogitGMM(recipe)).fit(ROWS, y)
    expected = average_prediction(SpatialLogitGMM(recipe).fit(ROWS, y), ROWS, EAST, "x")
    assert_allclose(average_prediction(pipeline, ROWS, EAST, "x"), expected, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -np.ones(N)}, "weights is negative, missing .* 150 rows"),
        ({"weights": np.where(np.arange(N) == 7, np.nan, 1)}, "missing .* 1 row: 7"),
        ({"weights": np.ones(N - 1)}, "one weight for each row"),
        ({"weights": pd.Series(1.0, X.index[::-1])}, r"weights.loc\[X.index\]"),
        ({"by": EAST, "weights": 1.0 * EAST}, "no mean: False"),
        ({"by": pd.Categorical(["a"] * N, ["a", "b"])}, "no mean: 'b'"),
    ],
)
def test_bad_groups_and_weights_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        average_prediction(SpatialProbitGMM().fit(X, target("SpatialProbitGMM")), X, **options)


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match='"outcome" or "mean"'):
        SpatialLagRegressor().fit(X, X["x0"] ** 2).predict_interval(X, kind="median")
