"""A likelihood's parameters on the scale that the user sees."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from sklearn_spatial._models.likelihood.families.binary import Binary
from sklearn_spatial._models.likelihood.maximum import Likelihood, Maximum
from sklearn_spatial._regression.design import Design
from sklearn_spatial._types import Array


class Reported:
    """The intercepts, coefficients, lags and outcome's parameters, and their Jacobian in theta."""

    def __init__(self, likelihood: Likelihood, design: Design, maximum: Maximum) -> None:
        outcome, parameters = likelihood.labels.outcome, maximum.parameters
        self._outcome, self._parameters = outcome, parameters
        self._has_nugget = isinstance(outcome, Binary) and outcome.nugget
        self._to_user, self._working = design.to_user, design.to_user @ maximum.beta
        unit = outcome.unit(parameters)
        coefficients = unit * self._working
        self.values = np.concatenate([coefficients, maximum.lags, outcome.reported(parameters)])

        # A period without links, or without labels, has no lag to estimate.
        estimated = likelihood.estimated[len(maximum.beta) :][: len(maximum.lags)]
        self.jacobian = linalg.block_diag(
            unit * design.to_user, np.diag(estimated), outcome.reported_slopes(parameters)
        )
        self._is_at_end = self._has_nugget and np.isclose(parameters, outcome.bounds, 0, 1e-9).any()
        if self._has_nugget and not self._is_at_end:
            self.jacobian[: len(coefficients), -1] = 0.5 * unit**2 * coefficients

    def amend(self, table: pd.DataFrame, covariance: Array, alpha: float) -> pd.DataFrame:
        """Take a nugget model's tests and intervals from the scale on which they are normal.

        Coefficients are in units of the nugget, whose size may be near zero. The delta method
        would then find none of them significant, however clear their effects.
        """
        if not self._has_nugget:
            return table
        p, outcome, quantile = self._to_user.shape[1], self._outcome, -special.ndtri(alpha / 2)
        deviation = np.sqrt(covariance[-1, -1])
        errors = np.sqrt(np.einsum("ij,ij->i", self._to_user @ covariance[:p, :p], self._to_user))
        errors[~self._to_user.any(axis=1)] = np.nan
        along_share = self._to_user @ covariance[:p, -1] / deviation
        rest = np.sqrt(np.maximum(errors**2 - along_share**2, 0))

        # An interval spans the values on the confidence ellipse of a coefficient and the share.
        angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]
        along, across = quantile * np.cos(angles), quantile * np.sin(angles)
        shares = np.clip(self._parameters + deviation * along, *outcome.bounds)
        units = np.array([[outcome.unit(share)] for share in shares])
        ends = units * (self._working + along * along_share + across * rest)
        ends = np.hstack([ends, outcome.reported(shares)])
        z = np.append(self._working / errors, (self.values[-1] > 0) * self._parameters / deviation)

        rows = np.append(np.arange(len(errors)), -1)
        columns = table.columns.get_indexer(["z", "p_value", "ci_low", "ci_high"])
        amended = z, 2 * special.ndtr(-np.abs(z)), ends.min(axis=0), ends.max(axis=0)
        table.iloc[rows, columns] = np.column_stack(amended)
        if self._is_at_end:  # τ has no finite slope there.
            table.loc[table.index[-1], "std_err"] = np.ptp(ends[:, -1]) / quantile
        return table
