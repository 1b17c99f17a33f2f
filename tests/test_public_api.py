"""A program written against any release keeps working."""

import inspect
import json
from pathlib import Path

import pytest
from public_api import describe

RECORDS = sorted((Path(__file__).parent / "data" / "public").glob("*.json"))


def parameters(text):
    return inspect.signature(eval(f"lambda {text[1:-1]}: 0", {"inf": float("inf")})).parameters


def accepts(old, new):
    """Whether a parameter is unchanged, or was required and has gained a default."""
    return new is not None and old in (new, new.replace(default=new.empty))


def keeps(old, new):
    """Whether every call that ``old`` accepts means the same to ``new``."""
    old, new = parameters(old), parameters(new)
    by_position = [name for name, each in old.items() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    added = [each for name, each in new.items() if name not in old]
    return (
        all(accepts(each, new.get(name)) for name, each in old.items())
        and list(new)[: len(by_position)] == by_position
        and all(each.default is not each.empty or each.kind == each.VAR_KEYWORD for each in added)
    )


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_released_names_signatures_and_defaults_are_kept(record):
    released, now = json.loads(record.read_text()), describe()
    assert not set(released) - set(now)
    assert not {name: now[name] for name, old in released.items() if not keeps(old, now[name])}


@pytest.mark.parametrize(
    "new", ["(a, b=2)", "(a, b)", "(b=1)", "(a, *, b=1)", "(a, c=0, b=1)", "(a, b=1, *, c)"]
)
def test_a_break_is_noticed(new):
    assert keeps("(a, b=1)", "(a=0, b=1, *, c=0)") and not keeps("(a, b=1)", new)
