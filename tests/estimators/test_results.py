"""An estimator holds one immutable object, and all of its fitted attributes or none."""

import warnings
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from catalogue import NAMES, WITH_TABLES, W, X, make, output, target
from sklearn.exceptions import NotFittedError


@pytest.mark.parametrize("name", NAMES)
def test_a_fit_that_fails_leaves_no_fitted_attribute(name):
    model, unfitted = make(name, W).fit(X, target(name)), set(vars(make(name, W)))
    with pytest.raises(FrozenInstanceError):
        model._results.seed = 1
    with pytest.raises(ValueError, match="inconsistent numbers|disagrees"):
        model.fit(X, target(name)[:-1].to_numpy())
    assert set(vars(model)) == unfitted
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="No unit has"):
        model.fit(X, target(name), W=0 * W)
    assert set(vars(model)) == unfitted
    with pytest.raises(NotFittedError):
        output(model, X)


@pytest.mark.parametrize("name", WITH_TABLES)
def test_predictions_and_tables_do_not_read_the_attributes(name):
    model = make(name, W, conditional=False).fit(X, target(name))
    before = output(model, X)
    model.coef_[:] = 0
    assert np.array_equal(output(model, X), before)


@pytest.mark.parametrize("name", ["LocalLagRegressor", "LocalLagClassifier"])
def test_a_local_model_without_weights_has_a_summary(name):
    model = make(name).fit(X, target(name))
    assert "Average effects" in model.summary() and "rho_" in dir(model)
