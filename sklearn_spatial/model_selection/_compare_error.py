"""The error of a mean over a map, when neighbours are alike.

The variance of the mean is estimated from the next few low-frequency components of the map. With
few components the ratio follows Student's t under any short-range correlation. The idea is that
of Müller and Watson, "Spatial correlation robust inference".
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from sklearn_spatial._types import Array

N_CELLS = 64
_N_COMPONENTS = 6
# The range of the assumed correlation, as a share of the typical distance between cells.
_RANGE = 0.16


def cells_of(points: Array) -> Array:
    """Number compact cells with about equally many rows. Rows at one place share their cell."""
    places, place_of_row, counts = np.unique(
        points, axis=0, return_inverse=True, return_counts=True
    )
    cells = np.zeros(len(places), int)

    def halve(members: Array, first: int, n_cells: int) -> None:
        cells[members] = first
        if n_cells > 1 and len(members) > 1:
            along = places[members, np.ptp(places[members], axis=0).argmax()]
            members = members[np.argsort(along, kind="stable")]
            cumulative = np.cumsum(counts[members])
            middle = np.abs(cumulative[:-1] - cumulative[-1] / 2).argmin() + 1
            halve(members[:middle], first, n_cells // 2)
            halve(members[middle:], first + n_cells // 2, n_cells // 2)

    halve(np.arange(len(places)), 0, N_CELLS)
    return cells[place_of_row.ravel()]


def error_of_mean(means: Array, shares: Array, centres: Array | None) -> tuple[float, int]:
    """Return the standard error of ``shares @ means``, and its degrees of freedom.

    Cells without ``centres`` are independent.
    """
    root = np.sqrt(shares)
    basis = null_space(root[None])
    if not basis.size:
        return np.nan, 0
    if centres is None or len(root) < 3:
        return float(np.sqrt(np.mean((root * means @ basis) ** 2))), basis.shape[1]
    distances = cdist(centres, centres)
    distances /= np.sqrt(shares @ distances**2 @ shares) or 1.0
    correlation = len(root) * np.outer(root, root) * np.exp(-distances / _RANGE)
    eigenvalues, vectors = np.linalg.eigh(basis.T @ correlation @ basis)
    squares = (root * means @ basis @ vectors) ** 2
    lowest = slice(-_N_COMPONENTS, None)
    if not squares.any():
        return 0.0, len(squares[lowest])
    # Under correlation the mean varies more than these components, by a factor fitted to all.
    strength = np.linspace(0, 0.999, 41)[:, None]
    spectra = 1 - strength + strength * eigenvalues
    best = np.argmin(np.log(spectra).mean(axis=1) + np.log((squares / spectra).mean(axis=1)))
    at_mean = 1 + strength[best, 0] * (root @ correlation @ root - 1)
    variance = squares[lowest].mean() * at_mean / spectra[best, lowest].mean()
    return float(np.sqrt(variance)), len(squares[lowest])
