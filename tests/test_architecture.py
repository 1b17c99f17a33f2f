import ast
import importlib
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sklearn_spatial

ROOT = Path(sklearn_spatial.__file__).parent
# From the bottom up. Everything else is public, and lies above them all.
LAYERS = [
    *("_types", "_compile", "_stored", "_graph", "_rows", "weights", "_linalg", "_regression"),
    *("_data", "fields", "_predict", "_inference", "_models", "_estimators"),
]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """Yield what a module imports anywhere: inside functions and for types too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import."
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def used_by(layer):
    members = [name for name in MODULES if name.split(".")[1:2] == [layer]]
    assert members
    return {used for name in members for used in imports(name)}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_below_it(layer):
    used = {name.partition(".")[2].partition(".")[0] for name in used_by(layer) & set(MODULES)}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_no_files_import_each_other_in_a_circle():
    TopologicalSorter({name: set(imports(name)) & set(MODULES) for name in MODULES}).prepare()


@pytest.mark.parametrize("layer", ["_graph", "_linalg", "_regression"])
def test_the_numerics_know_neither_pandas_nor_scikit_learn(layer):
    assert not {"pandas", "sklearn"} & {name.partition(".")[0] for name in used_by(layer)}


SOURCES = {name: path.read_text("utf-8") for name, path in MODULES.items()}
PUBLIC_CLASSES = [
    value
    for module in map(importlib.import_module, (name for name in MODULES if "._" not in name))
    for value in (getattr(module, name) for name in module.__all__)
    if inspect.isclass(value)
]


@pytest.mark.parametrize("cls", PUBLIC_CLASSES, ids=lambda cls: cls.__name__)
def test_a_public_class_has_its_source_and_few_ancestors(cls):
    assert f"class {cls.__name__}" in inspect.getsource(cls)
    assert sum(each.__module__.startswith("sklearn_spatial") for each in cls.__mro__) <= 5


def test_no_class_name_occurs_twice():
    names = Counter(re.findall(r"^class _?(\w+)", "\n".join(SOURCES.values()), re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_one_file_reads_the_call_stack():
    readers = [name for name, text in SOURCES.items() if re.search(r"_getframe|f_back", text)]
    assert readers == ["sklearn_spatial._estimators.selection"]


def test_only_the_estimators_touch_their_results_attribute():
    readers = {name.split(".")[1] for name, text in SOURCES.items() if "._results" in text}
    assert readers == {"_estimators"}
