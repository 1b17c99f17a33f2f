"""A likelihood's parameters on the scale that the user sees."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from sklearn_spatial._models.likelihood.problem import Likelihood, Maximum
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array


class Reported:
    """The rows of the table, and their Jacobian in theta.

    They are the intercepts, the coefficients, the lags, the ranges and standard deviations of the
    terms that are no splines, and the family's parameters.
    """

    def __init__(self, likelihood: Likelihood, design: Design, maximum: Maximum) -> None:
        family, parameters = likelihood.labels.outcome, maximum.parameters
        self._likelihood, self._maximum, self._to_user = likelihood, maximum, design.to_user
        unit, shown = family.unit(parameters), ~likelihood.is_smoothness
        coefficients = unit * (design.to_user @ maximum.beta)
        terms = self._terms(maximum.terms, unit)
        self.values = np.concatenate(
            [coefficients, maximum.lags, terms, family.reported(parameters)]
        )

        # A period without links, or without labels, has no lag to estimate.
        p, k = len(maximum.beta), len(maximum.lags)
        is_variance = likelihood.is_variance[shown]
        slopes = np.where(
            is_variance,
            0.5 * unit * likelihood.unit / np.sqrt(np.abs(maximum.terms[shown]) + 1e-300),
            terms,
        )
        self.jacobian = linalg.block_diag(
            unit * design.to_user,
            np.diag(likelihood.estimated[p : p + k]),
            np.eye(len(shown))[shown] * slopes[:, None],
            family.reported_slopes(parameters),
            np.zeros((0, len(maximum.splines))),
        )
        # Where the terms and the family's scale are, in theta and in the table.
        self._terms_at, self._scale_at = p + k + np.flatnonzero(shown), p + k + len(shown)
        self._term_rows = len(coefficients) + k + np.arange(len(terms))
        self._scale_row = len(coefficients) + k + len(terms)
        self._is_at_end = (
            family.scale_may_vanish
            and np.isclose(parameters[0], family.bounds[:, 0], 0, 1e-9).any()
        )
        if family.scale_may_vanish and not self._is_at_end:
            in_units = np.concatenate([coefficients, 0 * maximum.lags, terms * is_variance])
            self.jacobian[: len(in_units), self._scale_at] = (
                family.unit_slope(parameters) * in_units
            )

    def _terms(self, terms: Array, unit: float | Array) -> Array:
        """Return the shown ranges and standard deviations, along the last axis."""
        likelihood, is_variance = self._likelihood, self._likelihood.is_variance
        deviations = unit * likelihood.unit * np.sqrt(np.abs(terms)) * ~likelihood.is_zero(terms)
        values = np.where(is_variance, deviations, np.exp(terms * ~is_variance))
        return values[..., ~likelihood.is_smoothness]

    def amend(self, table: pd.DataFrame, covariance: Array, alpha: float) -> pd.DataFrame:
        """Take the tests and intervals of variances from a scale on which they are about normal.

        A nugget model's coefficients are in units of the nugget, whose size may be near zero. The
        delta method would then find none of them significant, however clear their effects. So an
        interval spans the values on the confidence ellipse of a parameter and the noise's scale.
        """
        likelihood, maximum, family = (
            self._likelihood,
            self._maximum,
            self._likelihood.labels.outcome,
        )
        quantile, p = -special.ndtri(alpha / 2), len(maximum.beta)
        angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]
        along, across = quantile * np.cos(angles), quantile * np.sin(angles)
        with_scale, units = np.zeros(len(covariance)), np.ones((len(angles), 1))

        def moves(to_rows: Array) -> tuple[Array, Array]:
            """Return the errors of some combinations of theta, and their moves on the ellipse."""
            errors = np.sqrt(np.einsum("ij,ij->i", to_rows @ covariance, to_rows))
            errors[errors == 0] = np.nan
            shared = to_rows @ with_scale
            return errors, along * shared + across * np.sqrt(np.maximum(errors**2 - shared**2, 0))

        def write(rows: Array, z: Array, ends: Array, at_end: Array | bool = False) -> None:
            columns = table.columns.get_indexer(["std_err", "z", "p_value", "ci_low", "ci_high"])
            # At an end of its range a standard deviation has no finite slope.
            errors = np.where(at_end, np.ptp(ends, axis=0) / quantile, table["std_err"].iloc[rows])
            found = errors, z, 2 * special.ndtr(-np.abs(z)), ends.min(axis=0), ends.max(axis=0)
            table.iloc[rows, columns] = np.column_stack(found)

        if family.scale_may_vanish:
            deviation = np.sqrt(covariance[self._scale_at, self._scale_at])
            with_scale = covariance[self._scale_at] / deviation
            first = np.arange(len(maximum.parameters)) == 0
            ellipse = np.clip(maximum.parameters + deviation * along * first, *family.bounds)
            units = np.array([[family.unit(each)] for each in ellipse])
            z = (self.values[self._scale_row] > 0) * maximum.parameters[:1] / deviation
            ends = np.array([family.reported(each)[:1] for each in ellipse])
            write(np.array([self._scale_row]), z, ends, self._is_at_end)
            working = self._to_user @ maximum.beta
            errors, changes = moves(self._to_user @ np.eye(p, len(covariance)))
            write(np.arange(len(working)), working / errors, units * (working + changes))

        if len(rows := self._term_rows):
            shown, u = ~likelihood.is_smoothness, likelihood.searched_terms(maximum.terms)
            errors, changes = moves(np.eye(len(covariance))[self._terms_at])
            # A variance is about normal near zero, and its log is about normal far from zero.
            is_small = likelihood.is_variance[shown] & (maximum.terms[shown] < errors)
            slopes, moved = likelihood.unsearched_terms(u)[1][shown], np.tile(u, (len(angles), 1))
            moved[:, shown] += np.minimum(changes / slopes, 20)
            moved = likelihood.unsearched_terms(moved)[0]
            linear = np.maximum(maximum.terms[shown] + changes, 0)
            moved[:, shown] = np.where(is_small, linear, moved[:, shown])
            # No z: a range cannot be zero, and a variance at zero needs the likelihood ratio.
            write(rows, np.full(len(rows), np.nan), self._terms(moved, units), is_small)
        return table
