import ast
from pathlib import Path

import pytest

import sklearn_spatial

ROOT = Path(sklearn_spatial.__file__).parent
LAYERS = ["weights", "_filters", "_solvers", "_prediction", "_inference", "_estimators"]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_below_it(layer):
    used = {parts[1] for parts in imports(layer) if parts[0] == "sklearn_spatial"}
    assert used <= {*LAYERS[: LAYERS.index(layer) + 1], "_compile", "_stored", "_types"}


@pytest.mark.parametrize("layer", ["_filters", "_solvers"])
def test_the_numerics_know_neither_pandas_nor_scikit_learn(layer):
    assert not {"pandas", "sklearn"} & {parts[0] for parts in imports(layer)}
