"""The latent outcome of a row that has only the training units for neighbours.

A new row obeys its own equation, ``z = ρWz + xβ + u``, with the neighbours' values as they were
trained. It also takes the place of an average neighbour in their equations. Its difference from
that average is therefore multiplied by the diagonal of ``A⁻¹``, which is taken from its neighbours.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._linalg.hubs import Product
from sklearn_spatial._linalg.precision import Gaussian, LagPrior
from sklearn_spatial._predict.rowwise import RowwiseBatch
from sklearn_spatial._types import Array

ERRORS = "error_W"


@dataclass(frozen=True)
class LatentMeans:
    """The expected latent outcomes of the training units, with a column for each index."""

    level: Array
    gain: Array  # The derivative of a unit's level in its own xβ.
    variance: Array  # Of a unit's latent outcome, without its own label.
    forward: dict[str, Array]  # By graph, the values of which a row takes the lag.
    backward: dict[str, Array]  # By graph, how a unit's residual moves those in its lag.
    rest: Array | None  # Without labels, what an approximate inverse leaves out of the equations.

    @classmethod
    def of(
        cls,
        graphs: Mapping[str, LagGraph],
        lags: Mapping[str, Array],
        linear: Array,
        moments: tuple[Array, Array, Array],
        is_posterior: bool,
    ) -> "LatentMeans":
        """Split the units' equations into the terms that a new row needs.

        ``lags`` has each unit's lag on each graph.

        ``moments`` are the level, the gain and the variance; ``is_posterior``, if given labels.
        """
        rest, forward, backward = moments[0], {}, {}
        for name in (name for name in graphs if name != ERRORS):
            forward[name], rest = rest, rest - lags[name][:, None] * graphs[name].rows.times(rest)
        rest = rest - linear
        if not is_posterior:
            return cls(*moments, forward, {}, rest)
        if ERRORS in graphs:
            lagged = graphs[ERRORS].rows.times(rest)
            forward[ERRORS], rest = rest, rest - lags[ERRORS][:, None] * lagged
        for name in reversed(forward):
            backward[name] = lags[name][:, None] * rest
            rest = rest - graphs[name].matrix.T @ backward[name]
        return cls(*moments, forward, backward, None)

    def at(self, batch: RowwiseBatch, lags: Mapping[str, Any], linear: Array) -> Array:
        """Return the level of new rows that have these lags and this ``xβ``."""
        total = linear if self.rest is None else linear + batch.mean(self.rest)
        for name, values in self.forward.items():
            total = total + np.reshape(lags[name], (-1, 1)) * (batch.links[name].forward @ values)
        for name, values in self.backward.items():
            total = total + batch.links[name].reverse @ values
        usual = batch.mean(self.level)
        return usual + batch.mean(self.gain, 1.0)[:, None] * (total - usual)


def prior_moments(operator: Operator) -> tuple[Array, Array]:
    """Return the diagonal of ``A⁻¹``, and a σ² that is good on average."""
    lag_filter, moments = operator.filter, operator.moments(approximate=True)
    gain = moments.diagonal
    if lag_filter.errors is not None:
        gain = (
            lag_filter.with_graphs(lag_filter.lagged)
            .at(operator.lags[:-1])
            .moments(approximate=True)
            .diagonal
        )
    return gain, moments.variance


def posterior_moments(
    prior: LagPrior, linear: Array, precision: Array, shift: Array
) -> tuple[Array, Array, Array]:
    """Return the same given Gaussian sites, for errors of variance one.

    The gain and the variance are those that a unit would have without its own site.
    """
    gaussian = Gaussian(prior, precision)
    level = gaussian.solve(shift[:, None] + prior.root_transposed.apply(prior.whiten(linear)))
    weights = prior.root
    if prior.graphs.has_errors:
        weights = Product([prior.root_transposed.factors[-1], *weights.factors])
    variance, gain = gaussian.variances, gaussian.diagonal_with(weights)
    kept = np.maximum(1 - precision * variance, 1e-12)
    return level, gain / kept, variance / kept
