"""Tests on the residuals of fits that read the lag from the features alone, or have none."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sklearn_spatial._data.panel import places_of
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._inference.sandwich import sums_by
from sklearn_spatial._inference.specification import FEATURES, RESIDUALS, ChiSquare
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._models.gmm.formulation import problem_of
from sklearn_spatial._models.gmm.full import fit_gmm
from sklearn_spatial._models.gmm.inference import MomentInference
from sklearn_spatial._models.gmm.influence import Influence, marginal_influence
from sklearn_spatial._models.gmm.problem import Index, Period, Problem
from sklearn_spatial._models.gmm.simulation import Simulator, draw_classes
from sklearn_spatial._models.linear.endogenous import FirstStage
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.ranks import feature_ranks
from sklearn_spatial._types import Array

_DRAWS, _SLOPE_DRAWS = 1_024, 128


def _neighbour_products(period: Period, choice: Choice, classes: Array) -> Array:
    """Return ``e'We``, summed over the classes, by graph, unit and draw."""
    graphs, count = period.filter.lagged, len(period.counts)
    total = np.zeros((len(graphs), *classes.shape))
    for label in range(count == 2, count):
        residuals = period.weigh((classes == label) - choice.probabilities[:, label, None])
        for g, graph in enumerate(graphs):
            total[g] += residuals * graph.rows.times(residuals)
    return total


def _product_scale(period: Period, index: Array) -> Array:
    """Return the factor from the noise's correlation to the residuals' products, by graph."""
    shares = period.choose(index).probabilities
    densities = period.weigh(np.exp(-0.5 * special.ndtri(shares) ** 2))
    sums = [np.vdot(densities, graph.matrix @ densities) for graph in period.filter.lagged]
    return np.maximum(sums, 1e-300)


def _estimate_change(influence: Influence, classes: Array) -> Array:
    """Return the estimate's change, up to a constant, in each draw of the classes."""
    parts = (influence.Z.of_class(c) for c in range(influence.Z.n_indices))
    return np.sum(
        [(classes == c).T @ X @ influence.response[at] for c, (at, X) in enumerate(parts, 1)], 0
    )


def _drawn(period: Period, index: Index, influence: Influence, seed: int) -> tuple[Array, Array]:
    """Return the products and the estimate's change by draw, and the products' slopes in theta."""
    spatial_filter, lags, choice = period.filter, index.operator.lags, index.choice
    simulator, k = Simulator(spatial_filter, feature_ranks(period.X), seed), len(lags)

    def statistics(noise: Iterator[Array]) -> Array:
        classes = draw_classes(choice, noise)
        products = _neighbour_products(period, choice, classes).sum(axis=1).T
        return np.hstack([products, _estimate_change(influence, classes)])

    draws = simulator.run(index.operator, statistics, _DRAWS)
    slopes, base = np.zeros((k, draws.shape[1] - k)), _product_scale(period, choice.index)
    for at, nudge in zip(period.positions, 1e-5 * np.eye(len(period.positions)), strict=True):
        growth = _product_scale(period, choice.index + index.jacobian.times(nudge)) / base
        slopes[:, at] = draws[:, :k].mean(axis=0) * (growth - 1) / 1e-5
    for at, step in zip(
        period.positions[-k:], np.diag(spatial_filter.limits - np.abs(lags)) / 5, strict=True
    ):
        up, down = (
            simulator.run(spatial_filter.at(lags + each), statistics, _SLOPE_DRAWS)[:, :k].mean(
                axis=0
            )
            for each in (step, -step)
        )
        slopes[:, at] += (up - down) / (2 * step.sum())
    return draws, slopes


def choice_residual_dependence(
    problem: Problem, theta: Array, indices: list[Index], places: Array | None, seed: int
) -> ChiSquare:
    """Compare the products of neighbours' residuals with those in draws from the marginal fit.

    The draws also show how the estimate, and with it the expected products, would vary.
    """
    influences, k = marginal_influence(problem, theta, indices), len(problem.filter.lagged)
    periods = list(zip(problem.periods, indices, influences, strict=True))
    drawn = [_drawn(*each, seed + t) for t, each in enumerate(periods)]
    draws, slopes = (np.sum(part, axis=0) for part in zip(*drawn, strict=True))
    covariance = np.atleast_2d(np.cov((draws[:, :k] - draws[:, k:] @ slopes.T).T))
    observed = [
        _neighbour_products(p, index.choice, p.y[:, None])[:, :, 0].T for p, index, _ in periods
    ]
    excess = np.vstack(observed).sum(axis=0) - draws[:, :k].mean(axis=0)
    if places is not None:
        # The draws take periods as independent. Widen them by what each place has in common.
        moves = [
            i.Z.scores(index.choice.raw_residuals(p.y)) @ i.response for p, index, i in periods
        ]
        parts = np.vstack([each - each.mean(axis=0) for each in observed])
        parts -= np.vstack(moves) @ slopes.T
        covariance *= max(1.0, np.sum(sums_by(places, parts) ** 2) / np.sum(parts**2))
    return ChiSquare(float(excess @ inverse(covariance) @ excess), k)


def choice_tests(results: LagResults) -> dict[str, ChiSquare]:
    """Test at the full GMM estimate without a penalty: the others are not consistent."""
    training = results.training
    if training.linked == ["error_W"]:
        return {}
    settings = results.settings | {"C": np.inf, "inverse": "exact", "instrument_order": 2}
    first_stage = FirstStage.of(training, settings)
    problem = problem_of(training, settings, first_stage)
    theta = fit_gmm(problem, second_step="instruments", max_iter=200, tol=1e-2).theta
    inference = MomentInference(
        problem,
        theta,
        lambda each: marginal_influence(problem, theta, each.indices),
        cov_type="spatial",
        seed=results.seed,
        clusters=results.clusters,
        is_weighted=training.is_weighted,
        first_stage=first_stage,
    )
    tests = {FEATURES: inference.overidentification}
    if "error_W" not in training.linked and not training.is_weighted:
        places, seed = places_of(training), results.seed
        tests[RESIDUALS] = choice_residual_dependence(
            problem, theta, inference.indices, places, seed
        )
    return tests
