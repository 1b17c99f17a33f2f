"""The warnings of a fit that stopped short, or on the boundary."""

import numpy as np

from sklearn_spatial._linalg.filter import EDGE
from sklearn_spatial._types import Array


def not_converged(max_iter: int) -> str:
    """Say that the optimiser stopped short."""
    return (
        f"The fit did not converge (max_iter={max_iter}); the model uses its last estimate. "
        "Raise max_iter, or use fewer features."
    )


def on_boundary(lags: Array, limits: Array, edge: float = EDGE) -> list[str]:
    """Say, if it is so, that a lag was stopped by its bound."""
    stopped = np.abs(lags) >= edge * limits * (1 - 1e-9)
    if not stopped.any():
        return []
    return [
        f"A spatial parameter is on the boundary of the stable region ({lags[stopped][0]:.3g}). "
        "The model still predicts, but its intervals do not hold. Try other neighbours, or add "
        "features for the trend across the map."
    ]
