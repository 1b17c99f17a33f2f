"""One migration for each step between formats.

A migration changes a packed state, in which records are tagged dictionaries. It names old
attributes and tags as text, so that it does not change when the code does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]

TAG = "__record__"


def _one_lag_estimate(old: State) -> State:
    linear = local = None
    if "_stable" in old:
        names = {"intercept": "_stable_intercept", "coef": "_stable_coef"}
        names |= {name: f"_{name}" for name in ("first_stage", "stable", "island_level")}
        linear = {TAG: "linear_part", **{new: old[name] for new, name in names.items()}}
    if old.get("_surface") is not None:
        local = {name: old[f"_{name}"] for name in ("surface", "to_params", "own_part")}
        local |= {TAG: "local_part", "expanded_at": old["_lagged" if linear else "_linearized_at"]}
    return {
        TAG: "one_lag_estimate",
        **{name: old[f"_{name}"] for name in ("params", "identified", "strength")},
        "covariance": old.get("_plain_covariance", old.get("_constant_covariance")),
        "linear": linear,
        "local": local,
    }


def _conditioning(old: Any) -> Any:
    """Two classes and many had a record each, and an empty one meant no use of labels."""
    if not isinstance(old, dict):
        return old
    if "signs" in old:
        old = old | {"scores": old["scores"][:, None], "y": (old["signs"] > 0).astype(np.int8)}
        del old["signs"]
    return old | {TAG: "conditioning"} if len(old["strengths"]) else None


def _gather_the_fit(state: State, parameters: list[str]) -> State:
    """Format 1 kept a fit in many private attributes, and scored a call's rows together."""
    is_fitted = any(state.get(name) is not None for name in ("_layout", "_second_set"))
    if "new_rows" in parameters and is_fitted:
        state["new_rows"] = "together"
    if "_settings" not in state:
        return state
    ours = """_layout _settings _seed _linked _troubles _y _ranks _class_order _conditioning _folds
        _theta _lags _strength _anchor _replaced _sites _stack _params _identified _stable
        _stable_intercept _stable_coef _first_stage _island_level _remainder _surface _to_params
        _own_part _lagged _linearized_at _plain_covariance _constant_covariance""".split()  # noqa: SIM905
    old = {name: state.pop(name) for name in ours if name in state}
    if "_layout" not in old:  # The fit had failed.
        return state
    fit = {name: old[f"_{name}"] for name in ("layout", "settings", "seed", "troubles")}
    fit["labels"] = _conditioning(old.get("_conditioning", old.get("_folds")))
    if "classes_" in state:
        fit["ranks"] = old.get("_ranks", np.argsort(old.get("_class_order", [0, 1])))
    if "_stack" in old:
        fit |= {"y": old["_stack"]["y"], "estimate": old["_stack"]}
    elif "_params" in old:
        fit |= {"y": old["_y"], "estimate": _one_lag_estimate(old)}
    else:
        names = ("theta", "strength", "anchor", "replaced", "sites")
        estimate = {name: old[f"_{name}"] for name in names if f"_{name}" in old}
        estimate |= {TAG: "choice_estimate", "lags": np.atleast_2d(old["_lags"])}
        fit |= {"y": old["_y"], "estimate": estimate}
    return state | {"_fit": {TAG: "fit", **fit}}


def _kind_of_results(fit: State, state: State) -> State:
    """Return the tag of a format 2 fit's results, and the fields that only that family has."""

    def fitted(*names: str) -> State:
        return {name: state[f"{name}_"] for name in names if f"{name}_" in state}

    estimate = {name: value for name, value in fit["estimate"].items() if name != TAG}
    if fit["estimate"][TAG] == "stacking_stack":
        return {TAG: "stack_results", "stack": fit["estimate"]}
    found = fitted("coef", "intercept", "n_iter") | {"strength": estimate.get("strength", 0.0)}
    if estimate.get("sites") is not None:
        kind = "ordered" if "cutpoints_" in state else "binary" if "classes_" in state else "tobit"
        found |= {name: estimate[name] for name in ("theta", "lags", "sites")}
        found |= fitted("log_likelihood", "aic", "bic")
        return found | {TAG: f"{kind}_likelihood_results", "folds": fit["labels"]}
    if "theta" in estimate:
        estimate.pop("sites", None)
        found |= estimate | fitted("adjustment", "linearized_params")
        return found | {TAG: "gmm_results", "conditioning": fit["labels"]}
    found |= {"theta": estimate["params"], "constant_covariance": estimate["covariance"]}
    found |= {"is_identified": estimate["identified"], "lags": estimate["params"][None, -1:]}
    if is_local := "bandwidth_" in state:
        found |= {"local": estimate["local"], "bandwidth": state["bandwidth_"]}
    if (linear := estimate["linear"]) is None:
        return found | {TAG: "local_binary_results", "conditioning": fit["labels"]}
    lags = linear["stable"][-1:] if linear.get("lags") is None else linear["lags"]
    found["lags"] = lags[:, None] * np.ones((len(state.get("periods_", [0])), 1))
    found |= {f"stable_{name}": linear[name] for name in ("intercept", "coef")}
    found |= {name: linear[name] for name in ("first_stage", "island_level")}
    return found | {TAG: "local_" * is_local + "linear_results", "stable_theta": linear["stable"]}


def _one_results_object(state: State, parameters: list[str]) -> State:
    """Format 2 kept the target apart from the other training data, and one record for any fit."""
    if (fit := state.pop("_fit", None)) is None:
        return state
    target = {name: fit[name] for name in ("y", "weights", "ranks", "class_order") if name in fit}
    results = {
        "training": fit["layout"] | target | {"classes": state.get("classes_")},
        "settings": fit["settings"],
        "seed": fit["seed"],
        "warnings": fit["troubles"],
    } | _kind_of_results(fit, state)
    if "linearized_params_" in state:
        state["replaced_"] = bool(results.get("replaced"))
    return state | {"_results": results}


# Item k takes format k + 1 to the next, given the names of the class's present parameters.
MIGRATIONS: list[Callable[[State, list[str]], State]] = [_gather_the_fit, _one_results_object]
