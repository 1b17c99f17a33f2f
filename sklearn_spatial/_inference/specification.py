"""Tests of a fitted model's instruments."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._linalg.algebra import inverse_root
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial._regression.instruments import Instruments
from sklearn_spatial._types import Array

RESIDUALS, FEATURES, TWO_LAGS = "residual dependence", "lagged features", "lag from features"

# The usual rule of thumb for the first stage's F.
WEAK_INSTRUMENTS = 10.0
# The features identify a lag only if their own effect is beyond doubt at this level.
_SIGNAL_LEVEL = 1e-3

WEAK_CAUTION = (
    "The instruments are weak: the neighbours' features say little about the neighbours' "
    "outcomes, so the lag is poorly identified and its interval may be too short."
)
MANY_FEATURES_CAUTION = (
    "With weak instruments, so many features also bias the lag. If they are a factor's dummies, "
    "give its levels random intercepts instead, as in SpatialProbitML(W=..., random_effects=...)."
)
UNIDENTIFIED_CAUTION = (
    "The lag is not identified: the features carry no spatial signal. Its interval is widened "
    "to the whole stable region. Do not interpret it, or the indirect effects."
)


@dataclass(frozen=True)
class ChiSquare:
    """A statistic that is χ² under the null. The degrees of freedom need not be whole.

    A test that cannot be made has no numbers, and ``omitted`` says why.
    """

    statistic: float = np.nan
    degrees: float = np.nan
    omitted: str = ""

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.degrees, max(self.statistic, 0)))

    def __str__(self) -> str:
        if self.omitted:
            return f"not available: {self.omitted}"
        if self.degrees <= 0:
            return "exactly identified"
        degrees = f"{self.degrees:.1f}" if isinstance(self.degrees, float) else self.degrees
        return f"{self.statistic:.3f} on {degrees} df, p = {self.p_value:.3g}"


def overidentification(moments: Array, jacobian: Array, covariance: Array) -> ChiSquare:
    """Return Hansen's J, in the form that holds at any consistent estimate.

    It is the part of the whitened moments that no change of the parameters can remove.
    """
    root = inverse_root(covariance)
    whitened, directions = root.T @ moments, root.T @ jacobian
    basis = directions @ inverse_root(directions.T @ directions)
    rest = whitened - basis @ (basis.T @ whitened)
    return ChiSquare(float(rest @ rest), basis.shape[0] - basis.shape[1])


def instrument_cautions(
    unidentified: bool, overidentification: ChiSquare, strength: float, cov_type: str
) -> list[str]:
    """Return the cautions on a model with a lag, from the tests of its instruments."""
    is_rejected = overidentification.degrees > 0 and overidentification.p_value < 0.01
    applies = {
        UNIDENTIFIED_CAUTION: unidentified,
        WEAK_CAUTION: strength < WEAK_INSTRUMENTS,
        "The over-identification test rejects the model: the neighbours' features matter in ways "
        "that the lag does not capture. Try other neighbours, or add lagged features with "
        "preprocessing.SpatialLag.": is_rejected,
        'cov_type="independent" gives intervals that are too short when neighbours\' outcomes '
        "are correlated.": cov_type == "independent",
    }
    return [caution for caution, is_due in applies.items() if is_due]


def first_stage_f(
    X: Array, instruments: Instruments, graph: LagGraph, outcomes: Array, n_fitted: int
) -> float:
    """Return the F statistic of the lagged features in a regression of the neighbours' outcomes.

    Several columns of outcomes are pooled. ``n_fitted`` coefficients were fitted to the outcomes to
    make the instruments, and count as that many more of them.
    """
    lagged = graph.rows.times(outcomes.astype(float))
    own = Instruments([X])
    explained, by_own = (float(np.sum(z.project(lagged) ** 2)) for z in (instruments, own))
    excluded, spare = instruments.count - own.count, len(X) - instruments.count
    if excluded <= 0 or spare <= 0:
        return 0.0
    unexplained = max(float(np.sum(lagged**2)) - explained, 1e-12)
    return (explained - by_own) / (excluded + n_fitted) / (unexplained / spare)


def has_signal(log_likelihood_gain: float, n_coefficients: int) -> bool:
    """Whether a plain model's features beat the constant clearly enough to identify a lag."""
    test = ChiSquare(2 * log_likelihood_gain, n_coefficients)
    return n_coefficients > 0 and test.p_value < _SIGNAL_LEVEL


def widen(covariance: Array, theta: Array, positions: Array, limits: Array | float) -> Array:
    """Return a covariance whose 95% intervals for the lags at ``positions`` span their range."""
    widened = covariance.copy()
    floor = ((limits + np.abs(theta[positions])) / special.ndtri(0.975)) ** 2
    widened[positions, positions] = np.maximum(covariance[positions, positions], floor)
    return widened


def with_stable_region(table: pd.DataFrame, rows: Array, limits: Array | float) -> pd.DataFrame:
    """Give the lags in these ``rows`` of a table, whose errors `widen` set, their whole range."""
    table.iloc[rows, table.columns.get_loc("ci_low")] = -limits
    table.iloc[rows, table.columns.get_loc("ci_high")] = limits
    return table


def likelihood_facts(log_likelihood: float, n_parameters: int, n: int) -> dict[str, str]:
    """Return the summary's lines on a fit that maximises the likelihood of n independent units."""
    criteria = {"AIC": 2, "BIC": np.log(n)}
    return {"Log-likelihood": quoted(log_likelihood, ".2f")} | {
        name: quoted(price * n_parameters - 2 * log_likelihood, ".2f")
        for name, price in criteria.items()
    }
