"""How estimates respond, to first order, to the outcomes. Each period has its own part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._linalg.algebra import inverse
from sklearn_spatial._models.gmm.conditions import conditions_at
from sklearn_spatial._models.gmm.linearized import Linearization, LinearSolve, adjustment, linearize
from sklearn_spatial._models.gmm.marginal import UnlaggedFit, local_likelihood
from sklearn_spatial._models.gmm.problem import Index, Period, Problem
from sklearn_spatial._regression.choices import Choice
from sklearn_spatial._regression.regressors import CHUNK, Regressors
from sklearn_spatial._types import Array, Csr


@dataclass(frozen=True)
class Influence:
    """Statistics as functions of one period's raw residuals ``e = y - p``.

    They move by ``(Z'e) @ response``, and by ``e'Pe`` times the direction for each matrix P and
    direction in ``products``. ``left_out`` gives some units' own parts as the papers take them
    (HC3), for the covariance under independence.
    """

    Z: Regressors
    response: Array
    products: list[tuple[Csr, Array]] = field(default_factory=list)
    left_out: Callable[[slice], Array] | None = None

    @classmethod
    def of(cls, period: Period, Z: Regressors, *stages: tuple[Choice, Array]) -> "Influence":
        """Return the influence of ``Σ (Z'u) @ response``, with the residuals u of each choice."""
        if period.n_indices > 1:
            blocks, directions = [period.weigh(b) for b in Z.blocks], period.weigh(Z.directions)
            return cls(Regressors(blocks, directions), np.sum([r for _, r in stages], axis=0))
        scales = [np.ones(len(period.y)) if c.scale is None else c.scale for c, _ in stages]
        scales = [period.weigh(scale)[:, None] for scale in scales]
        loadings = np.zeros((len(period.y), stages[0][1].shape[1]))

        def fill(a: int, b: int) -> None:
            for scale, (_, response) in zip(scales, stages, strict=True):
                loadings[a:b] += scale[a:b] * (Z[a:b].of_class(0)[1] @ response)

        over_rows(fill, len(loadings), CHUNK)
        return cls.of_loadings(loadings)

    @classmethod
    def of_loadings(cls, loadings: Array) -> "Influence":
        """Return the influence of ``loadings' e``, for two classes."""
        return cls(Regressors.of([loadings], 1), np.eye(loadings.shape[1]))


def marginal_influence(
    problem: Problem, theta: Array, indices: Sequence[Index], observed: bool = False
) -> list[Influence]:
    """Return the influence of the estimate that maximises the marginal likelihood."""
    choices, jacobians = [i.choice for i in indices], [i.jacobian for i in indices]
    bread = inverse(local_likelihood(problem, theta, choices, jacobians, observed).curvature)
    return [
        Influence.of(period, index.jacobian, (index.choice, bread[period.positions]))
        for period, index in zip(problem.periods, indices, strict=True)
    ]


def gmm_influence(
    problem: Problem, theta: Array, step: str | None, preliminary: Array
) -> list[Influence]:
    """Return the influence of a GMM estimate whose conditions were set at ``preliminary``."""
    conditions = conditions_at(problem, step, preliminary)
    _, slopes, indices = conditions.at(theta)
    responses = conditions.unweighted(slopes @ inverse(slopes.T @ slopes + problem.penalty))
    found = []
    for part, index, (linear, directions) in zip(conditions.parts, indices, responses, strict=True):
        matrices = part.products.matrices(len(part.period.y)) if part.products else []
        influence = Influence.of(part.period, part.Z, (index.choice, linear))
        found.append(replace(influence, products=list(zip(matrices, directions, strict=True))))
    return found


def _left_out_errors(solve: LinearSolve, t: int) -> Array:
    """Return each unit's errors in a linear solve's last regression, fitted without it."""
    part, choice = solve.conditions.parts[t], solve.plain.choices[t]
    period, Z, m = part.period, part.Z, part.period.n_indices
    working, response = (
        period.working_weights(choice, True),
        solve.conditions.unweighted(solve.response)[t][0],
    )
    gram = part.basis @ part.basis.T
    projected = np.kron(gram, np.eye(m)) @ Z.information(working, solve.jacobians[t])
    target = period.residuals(choice) + working.times(choice.index)
    fitted = projected @ solve.theta[period.positions]
    hat = (projected @ response[:, period.positions].T).reshape(len(gram), -1)

    def errors(start: int, stop: int) -> Array:
        some = Z[start:stop]
        leverage = (some.columns @ hat).reshape(stop - start, m, -1, m)
        leverage = np.einsum("icqd,iq->icd", leverage, some.columns)
        explained = some.times(fitted)
        if period.weights is not None:
            weights = period.weights[start:stop, None]
            leverage, explained = leverage * weights[:, None], explained * weights
        unexplained = target[start:stop] - explained
        # The excess over one keeps a unit that decides a parameter alone from being singular.
        return np.linalg.solve((1 + 1e-9) * np.eye(m) - leverage, unexplained[:, :, None])[:, :, 0]

    return np.concatenate(over_rows(errors, len(target), CHUNK))


def _through_plain_fit(
    solved: Linearization, solve: LinearSolve, responses: list[Array]
) -> list[Array]:
    """Return the response through the plain fit, from which the lags' gradient is built.

    Without it, the intercept's error would be too large by a factor of ``1 / (1 - ρ)``.
    """
    problem, choices = solve.conditions.problem, solve.plain.choices
    k, held = problem.n_beta, solved.kept if solve is solved.second else None
    sensitivity, designs = np.zeros((problem.size, problem.size)), []
    for t, part in enumerate(solve.conditions.parts):
        period, J = part.period, solve.jacobians[t]
        designs.append(Regressors(J.blocks, J.directions[:, :, : period.regressors.size - J.n_own]))
        working = period.working_weights(choices[t], observed=True)
        for g, lag in enumerate(period.lags(solve.theta)):
            if g != held:
                lagged = designs[t].transformed(period.filter.lagged[g].rows.times)
                moved = lag * part.Z.information(working, lagged)
                sensitivity[period.positions[: lagged.size]] += moved.T @ responses[t]
    plain = local_likelihood(problem, solve.plain.theta, choices, solve.jacobians, observed=True)
    through_beta = inverse(plain.curvature[:k, :k]) @ sensitivity[:k]
    found = []
    for period, Z, design in zip(problem.periods, solved.instruments, designs, strict=True):
        # The plain fit's scores are combinations of the moments, since its regressors are in Z.
        m, q = period.n_indices, design.columns.shape[1]
        coefficients = Z.basis @ Z.project(design.flat)
        shared = coefficients[:, q:].reshape(len(coefficients) * m, design.size - design.n_own)
        scores = np.hstack([np.kron(coefficients[:, :q], np.eye(m)), shared])
        found.append(-scores @ period.coefficients(through_beta))
    return found


def linearized_influence(problem: Problem, plain: UnlaggedFit, adjust: bool) -> list[Influence]:
    """Return the influence of the linearised estimate, through both parts and the adjustment."""
    solved, k, approximate = linearize(problem, plain), problem.n_beta, not problem.is_small
    identity = np.eye(problem.size)
    # Each stage, with the derivative of the final estimate in that stage's own.
    stages = [(solved.first, identity)]
    if (second := solved.second) is not None:
        # Part 2 moves with its own residuals, and with the lags that it takes from part 1.
        kept = np.unique(problem.lag_positions[:, solved.kept])
        at_kept, passed_on = second.plain.theta.copy(), 0 * identity
        at_kept[kept] = solved.theta[kept]
        jacobians = [
            index.jacobian for index in problem.indices_at(at_kept, approximate=approximate)
        ]
        _, slopes = second.conditions.linear(second.plain.choices, jacobians)
        passed_on[kept] = identity[kept] - slopes[:, kept].T @ second.response
        stages = [(solved.first, passed_on), (second, identity)]

    adjusted = identity.copy()
    if adjust:
        # The adjustment is a mean over the units, which a sample of a large map gives.
        sample = (
            problem.subsample.periods if problem.subsample.strength(solved.theta).max() < 1 else []
        )
        operators = [p.filter.at(p.lags(solved.theta)) for p in sample or problem.periods]
        factor, slopes = adjustment(
            [each.moments(slopes=True, approximate=approximate) for each in operators]
        )
        adjusted[:k, :k] *= factor
        np.add.at(
            adjusted[:, :k], problem.lag_positions.ravel(), np.outer(slopes, solved.theta[:k])
        )

    own, whole = [], []
    for solve, onward in stages:
        responses = [linear for linear, _ in solve.conditions.unweighted(solve.response)]
        indirect = _through_plain_fit(solved, solve, responses)
        own.append([response @ onward @ adjusted for response in responses])
        whole.append(
            [(a + b) @ onward @ adjusted for a, b in zip(responses, indirect, strict=True)]
        )

    errors = cache(lambda stage, t: _left_out_errors(stages[stage][0], t))

    def left_out(t: int, Z: Regressors, rows: slice) -> Array:
        parts = [Z[rows].scores(errors(s, t)[rows]) @ own[s][t] for s in range(len(stages))]
        return np.sum(parts, axis=0)

    found = []
    for t, part in enumerate(solved.first.conditions.parts):
        terms = [(solve.plain.choices[t], whole[s][t]) for s, (solve, _) in enumerate(stages)]
        influence = Influence.of(part.period, part.Z, *terms)
        found.append(replace(influence, left_out=partial(left_out, t, part.Z)))
    return found
