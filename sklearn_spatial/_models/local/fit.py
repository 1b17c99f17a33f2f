"""From training data to results, for the two models whose lag varies over the map."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._inference.sandwich import observed_covariance
from sklearn_spatial._inference.specification import has_signal
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.gmm.fit import separation_warning
from sklearn_spatial._models.linear.fit import fit_constant_lag, linear_results
from sklearn_spatial._models.linear.unit_lag_results import design_of, on_user_scale
from sklearn_spatial._models.local.bandwidth import Smoothing
from sklearn_spatial._models.local.binary import fit_local_binary, row_scales
from sklearn_spatial._models.local.binary_results import LocalBinaryResults
from sklearn_spatial._models.local.linear import fit_local_linear
from sklearn_spatial._models.local.linear_results import LocalLinearResults
from sklearn_spatial._models.local.results import LocalPart, effective_weights, points_of
from sklearn_spatial._models.local.windows import Windows
from sklearn_spatial._predict.conditioning import fit_conditioning
from sklearn_spatial._predict.filters import lag_graphs
from sklearn_spatial._regression.links import LINKS
from sklearn_spatial._regression.plain import fit_plain
from sklearn_spatial._rows.table import Rows

# Each unit keeps several arrays of its window's sums, local features by all features.
_MOST_SUMS = 100_000_000


def fit_local_regression(fitting: Fitting, X: Any) -> LocalLinearResults:
    training, design = fitting.training, design_of(fitting.training, fitting.settings)
    features, (n, p) = _local_features(fitting, X), design.matrix.shape
    if n * len(features) * p > _MOST_SUMS:
        raise ValueError(
            f"{len(features)} local_features among {p - 1} features need too much memory on "
            f"{n:,} rows: the product of the three may not pass {_MOST_SUMS:,}. Let fewer vary."
        )
    constant = fit_constant_lag(fitting, design)
    theta, local, bandwidth = constant.params, None, np.inf
    if training.linked or features:
        in_design = np.cumsum(~design.aliased)
        found = fit_local_linear(
            design,
            constant,
            lag_graphs(training).get("W"),
            _smoothing(fitting),
            varying=[int(in_design[k]) for k in features if not design.aliased[k]],
            quadratic=fitting.settings["quadratic"],
            weights=effective_weights(training),
        )
        to_user = design.to_user @ found.to_params[:-1, -found.surface.problem.local :]
        to_user = to_user[[0, *(1 + k for k in features)]]
        parts = found.surface, found.to_params, found.own_part, constant.lagged
        theta, bandwidth = found.params, found.bandwidth
        local = LocalPart(*parts, features, to_user)
        if not found.converged:
            fitting.warn(
                "The quadratic moment gave no settled estimate, so the fit does without it. That "
                "happens with a lag near one, or a very narrow window. Set quadratic=False.",
                ConvergenceWarning,
            )
    own = {"local": local, "bandwidth": bandwidth}
    return linear_results(fitting, LocalLinearResults, design, constant, theta, training.y, **own)


def fit_local_classification(fitting: Fitting) -> LocalBinaryResults:
    training, settings, link = fitting.training, fitting.settings, LINKS[fitting.settings["link"]]
    design, graph = design_of(training, settings), lag_graphs(training).get("W")

    # 1. The plain model, which is the whole fit if there are no links.
    X, y = design.matrix, np.maximum(training.y, 0)
    weights = training.weights if graph is None else effective_weights(training)
    plain, null = (fit_plain(X[:, :k], y, link, weights=weights) for k in (None, 1))
    covariance = inverse(plain.curvature)
    if weights is not None:
        scores = (weights * row_scales(link, plain.index))[:, None] * X @ covariance
        covariance = observed_covariance(scores)
    if plain.separated:
        fitting.warn(separation_warning(training, settings), ConvergenceWarning)
    theta, own = np.append(plain.beta, 0.0), dict[str, Any](n_iter=plain.n_iter)

    # 2. The local lags, and then what the neighbours' labels add to them.
    if graph is not None:
        limits = settings["max_iter"], settings["tol"]
        found = fit_local_binary(X, y, graph, link, _smoothing(fitting), *limits, weights)
        if not found.converged:
            fitting.warn(
                f"The local lags had not settled after {limits[0]} steps. Raise max_iter, or "
                "widen the bandwidth.",
                ConvergenceWarning,
            )
        fitting.report("neighbours' labels")
        graphs, index = [graph] * settings["conditional"], found.index - found.own_part
        theta, own = found.params, {"n_iter": found.n_iter, "bandwidth": found.bandwidth}
        own["local"] = LocalPart(
            found.surface, found.to_params, found.own_part, found.linearized_at
        )
        own["conditioning"] = fit_conditioning(
            graphs, training, index, link, fitting.seed, found.constant_index
        )
    intercept, coef = on_user_scale(training, design, theta)
    gain = plain.log_likelihood - null.log_likelihood
    results = fitting.results(
        LocalBinaryResults,
        theta=theta,
        coef=coef[None],
        intercept=np.array([intercept]),
        lags=theta[None, -1:],
        strength=0.0,
        constant_covariance=np.pad(covariance, (0, 1)),
        is_identified=has_signal(gain, design.features.shape[1]),
        **own,
    )
    radius = 0.0 if graph is None else graph.radius
    return replace(results, strength=float(np.abs(results.estimated_lags).max() * radius))


def _smoothing(fitting: Fitting) -> Smoothing:
    given, adaptive = fitting.settings["bandwidth"], fitting.settings["adaptive"]
    if adaptive and given != "cv" and not (given >= 1 and float(given).is_integer()):
        raise ValueError(
            f"With adaptive=True the bandwidth counts neighbours, so it must be a whole "
            f"number. Got {given!r} instead."
        )
    windows = Windows(points_of(fitting.training))
    bandwidth = None if given == "cv" else float(given)
    return Smoothing(
        windows, bandwidth, adaptive, fitting.settings["local_intercept"], fitting.report
    )


def _local_features(fitting: Fitting, X: Any) -> list[int]:
    """Return the positions of ``local_features`` among the features."""
    wanted, columns = fitting.settings["local_features"], fitting.training.feature_columns
    if wanted is None or isinstance(wanted, bool):
        return list(range(len(columns))) if wanted else []
    rows, found = Rows(X), []
    for name in np.ravel(np.array(wanted, object)):
        if (position := rows.position(name, "local_features")) not in columns:
            raise ValueError(
                f"local_features names {name!r}, which is not a feature: it gives the units' "
                "places or ids. To use it as both, add a copy of it to X."
            )
        found.append(columns.index(position))
    if len(set(found)) < len(found):
        raise ValueError(f"local_features names a column twice: {wanted!r}. Name each once.")
    return found
