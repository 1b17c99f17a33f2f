"""Checks of constructor parameters, each of which means the same in every estimator."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

Rule = tuple[Callable[[Any], bool], str]


def one_of(*options: str | None) -> Rule:
    def allowed(value: Any) -> bool:
        return isinstance(value, str | None) and value in options

    return allowed, "one of " + ", ".join(map(repr, options))


def _is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


FLAG: Rule = (lambda value: isinstance(value, bool | np.bool_), "True or False")
COUNT: Rule = (lambda value: _is_count(value, 1), "an integer of at least 1")
POSITIVE: Rule = (lambda value: isinstance(value, Real) and float(value) > 0, "a positive number")

RULES: dict[str, Rule] = {
    "standardize": FLAG,
    "fit_intercept": FLAG,
    "conditional": FLAG,
    "adjust": FLAG,
    "pool_lags": FLAG,
    "new_rows": one_of("auto", "alone", "together"),
    "unlabelled": one_of("error", "keep"),
    "C": (POSITIVE[0], "a positive number, or np.inf for no penalty"),
    "class_weight": (
        lambda value: isinstance(value, dict) or one_of(None, "balanced")[0](value),
        "a dict from class to weight, 'balanced' or None",
    ),
    "base_class": (lambda value: value is None or np.ndim(value) == 0, "one class, or None"),
    "instrument_order": (
        lambda value: _is_count(value, 1) or one_of("limit")[0](value),
        'an integer of at least 1, or "limit"',
    ),
    "series_order": COUNT,
    "max_iter": COUNT,
    "tol": POSITIVE,
    "inverse": one_of("exact", "series", "limit"),
    "cov_type": one_of("spatial", "independent"),
    "second_step": one_of(None, "weights", "instruments"),
    "verbose": (lambda value: FLAG[0](value) or _is_count(value, 0), "a flag or an integer"),
    "random_state": (
        lambda value: isinstance(value, np.random.RandomState | None) or _is_count(value, 0),
        "a non-negative integer, a RandomState or None",
    ),
}


def check_parameters(estimator: Any, rules: Mapping[str, Rule], values: Mapping[str, Any]) -> None:
    """Raise for the first of an estimator's parameters that breaks its rule."""
    for name, value in values.items():
        if name in rules and not rules[name][0](value):
            raise ValueError(
                f"The {name!r} parameter of {type(estimator).__name__} must be "
                f"{rules[name][1]}. Got {value!r} instead."
            )
