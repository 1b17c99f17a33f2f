import copy
import pickle
import re
import subprocess
import sys

import joblib
import libpysal
import numpy as np
import pytest
import sklearn
from catalogue import COORDS, NAMES, RECIPES, W, X, make, output, target
from numpy.testing import assert_allclose
from sklearn.base import clone
from stored_models import FOLDER, inputs, results

from sklearn_spatial import SpatialLogitLGMM
from sklearn_spatial._stored import format as _stored
from sklearn_spatial.model_selection import SpatialBlockKFold

LOAD = """
import pickle, sys, joblib
folder = sys.argv[1]
rows, models = joblib.load(f"{folder}/models.joblib")
with open(f"{folder}/models.pickle", "rb") as file:
    models += pickle.load(file)
methods = [getattr(model, "predict_proba", model.predict) for model in models]
joblib.dump([method(rows) for method in methods], f"{folder}/found.joblib")
"""


@pytest.fixture(scope="module")
def fitted():
    graph = libpysal.graph.Graph.from_sparse(W)
    models = [make(name, graph) for name in NAMES]
    models += [make(NAMES[0], recipe(COORDS)) for recipe in RECIPES.values()]
    return [model.fit(X[:120], target(type(model).__name__)[:120]) for model in models]


def test_models_predict_the_same_in_a_new_process(fitted, tmp_path):
    expected = [output(model, X) for model in fitted]
    joblib.dump((X, fitted), tmp_path / "models.joblib")
    (tmp_path / "models.pickle").write_bytes(pickle.dumps(fitted))
    subprocess.run([sys.executable, "-c", LOAD, tmp_path], check=True)
    for found, values in zip(joblib.load(tmp_path / "found.joblib"), 2 * expected, strict=True):
        assert np.array_equal(found, values)


def test_a_stored_model_names_no_private_module(fitted):
    stored = pickle.dumps([*fitted, SpatialBlockKFold(coords=COORDS)])
    modules = set(re.findall(rb"(?<!_)sklearn_spatial[.\w]*", stored))
    assert modules == {
        b"sklearn_spatial",
        b"sklearn_spatial.weights",
        b"sklearn_spatial.model_selection",
    }


class Subclass(SpatialLogitLGMM):
    pass


@pytest.mark.parametrize("cls", [SpatialLogitLGMM, Subclass])
@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m, 2))]
)
def test_a_copy_keeps_its_class(cls, again):
    model = cls(W).fit(X, target("SpatialLogitLGMM"))
    assert type(again(model)) is cls
    assert np.array_equal(output(again(model), X), output(model, X))


def test_a_newer_format_is_refused(fitted, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_stored, "FORMAT", _stored.FORMAT + 1)
        stored = pickle.dumps(fitted[0])
    with pytest.raises(ValueError, match="Upgrade sklearn-spatial"):
        pickle.loads(stored)


STORED = sorted(FOLDER.glob("format-*/*.pickle"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
def test_models_of_every_format_still_open(path):
    has_trees = path.match("format-1/SpatialStackingClassifier.pickle")
    if has_trees and not sklearn.__version__.startswith("1.6."):
        pytest.skip("It holds trees of scikit-learn 1.6, which only that release promises to read.")
    model = pickle.loads(path.read_bytes())
    rows, y = inputs(path.stem, model)
    assert_allclose(results(model, rows), np.loadtxt(path.with_suffix(".txt")), atol=1e-5)
    assert not hasattr(model, "summary") or "Units" in model.summary()
    assert model.get_params(deep=False).keys() == type(model)().get_params(deep=False).keys()
    twin = clone(model).fit(rows, y)
    assert_allclose(results(model.fit(rows, y), rows), results(twin, rows))


def test_the_present_format_has_a_fixture_of_every_class_and_record():
    paths = list((FOLDER / f"format-{_stored.FORMAT}").glob("*.pickle"))
    assert set(NAMES) <= {path.stem for path in paths}
    stored = b"".join(path.read_bytes() for path in paths)
    assert [tag for tag in _stored._CLASSES if tag.encode() not in stored] == []


def test_a_parameter_added_later_gets_its_default(fitted):
    state = fitted[0].__getstate__()
    del state["instrument_order"], state["_results"]["settings"]["instrument_order"]
    model = object.__new__(type(fitted[0]))
    model.__setstate__(state)
    assert model.instrument_order == 2
    assert_allclose(model.coef_table(), fitted[0].coef_table())


def test_a_fitted_estimator_keeps_one_private_record(fitted):
    assert all([name for name in vars(model) if name[0] == "_"] == ["_results"] for model in fitted)
