import numpy as np
import pandas as pd
import pytest
from dense import index_of, inverse, parameters, standardized
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.metrics import log_loss

from sklearn_spatial import SpatialLogitLGMM, SpatialProbitLGMM
from sklearn_spatial._estimators.base import results_of
from sklearn_spatial._predict.messages import Messages
from sklearn_spatial.datasets import load_lucas_county, make_spatial_classification
from sklearn_spatial.weights import KNNWeights


def test_held_out_units_use_the_graph_among_training_and_new_rows(structural):
    X, y = structural.data, structural.target
    train, test = X.index[::2], X.index[1:200:2]
    model = SpatialProbitLGMM(structural.W, conditional=False).fit(X.loc[train], y[train])
    both = train.append(test)
    T = inverse(standardized(structural.W[both][:, both]), model.rho_)
    expected = stats.norm.cdf(index_of(T, X.loc[both], parameters(model)))[len(train) :]
    assert_allclose(model.predict_proba(X.loc[test])[:, 1], expected, atol=1e-9)


def test_messages_are_exact_on_a_chain_with_one_label():
    W = sparse.csr_array(np.eye(4, k=1))
    T = inverse(W.toarray(), 0.7)
    correlation = (T @ T.T)[1] / np.linalg.norm(T[1]) / np.linalg.norm(T, axis=1)
    truncated = stats.truncnorm(-0.5, np.inf)
    mean, variance = Messages(W, 0.7, 1e-12).evidence(np.full(4, 0.5), np.array([0, 1, 0, 0]))
    assert_allclose(mean, correlation * truncated.mean(), atol=1e-7)
    assert_allclose(variance, 1 - correlation**2 * (1 - truncated.var()), atol=1e-7)


def losses(sample, W):
    """The log loss on training rows, held out, and held out without labels."""
    X, y = sample.data, sample.target
    held = np.random.default_rng(0).uniform(size=len(y)) < 0.2
    model = SpatialLogitLGMM(W).fit(X[~held], y[~held])
    found = [log_loss(y[rows], model.predict_proba(X[rows])) for rows in (~held, held)]
    return *found, log_loss(y[held], model.set_params(conditional=False).predict_proba(X[held]))


def test_labels_help_on_lucas_county_without_flattering_training_rows():
    houses = load_lucas_county()
    training, held_out, unconditional = losses(houses, KNNWeights(8, houses.coords))
    assert held_out < 0.315 and held_out < unconditional - 0.02
    assert training > held_out - 0.015


def test_labels_that_carry_nothing_are_not_used():
    sample = make_spatial_classification(3_000, random_state=0)
    _, held_out, unconditional = losses(sample, sample.W)
    assert abs(held_out - unconditional) < 0.003


@pytest.fixture(scope="module")
def patchy():
    sample = make_spatial_classification(6_000, rho=0.5, structural=True, random_state=0)
    X = sample.data.join(sample.coords)
    model = SpatialLogitLGMM(KNNWeights(6, ["x", "y"]), new_rows="together")
    model.fit(X[:5_500], sample.target[:5_500])
    return model, X, sample.target


def test_one_new_place_is_predicted_from_its_surroundings_alone(patchy):
    model, X, _ = patchy
    place = X[5_600:5_601]
    assert len(results_of(model).join(place, results_of(model).links_needed()).features) < 2_000
    whole = model.predict_proba(pd.concat([place, X[:5_500]]))[:1]
    assert_allclose(model.predict_proba(place), whole, atol=3e-3)


def test_labels_cannot_be_switched_on_after_the_fit(structural):
    model = SpatialLogitLGMM(structural.W, conditional=False).fit(
        structural.data, structural.target
    )
    with pytest.raises(ValueError, match="Fit it again"):
        model.set_params(conditional=True).predict(structural.data)
