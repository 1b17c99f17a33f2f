"""The design matrix in the form that solvers want: scaled, and of full rank."""

from dataclasses import dataclass

import numpy as np

from sklearn_spatial._compile import over_rows
from sklearn_spatial._linalg.algebra import CHUNK, cross_products, independent_columns
from sklearn_spatial._types import Array


@dataclass(frozen=True)
class Design:
    """Standardised features without the aliased ones, after the constant if there is one.

    The user's coefficients (intercept first, if fitted) are ``to_user @ beta``, where
    ``beta`` goes with ``matrix``. Those of aliased features are zero.
    """

    matrix: Array
    to_user: Array
    aliased: Array
    n_intercepts: int

    @property
    def has_intercept(self) -> bool:
        return self.n_intercepts > 0

    @property
    def features(self) -> Array:
        """The matrix without its constant."""
        return self.matrix[:, self.n_intercepts :]

    def by_period(self, codes: Array | None, counted: Array) -> "Design":
        """Return the design with an intercept for each period in the constant's place.

        A period in which no unit is ``counted`` takes that of its source period.
        """
        if codes is None or not self.has_intercept:
            return self
        count, taken = int(codes.max()) + 1, source_periods(np.bincount(codes, counted))
        matrix = np.hstack([taken[codes, None] == np.arange(count), self.features])
        rows, columns = (
            np.append(np.zeros(count, int), np.arange(1, k)) for k in self.to_user.shape
        )
        to_user = self.to_user[np.ix_(rows, columns)]
        to_user[:count, :count] *= np.eye(count)[taken]
        return Design(matrix, to_user, self.aliased, count)

    @property
    def squared_coefficients(self) -> Array:
        """The quadratic form, in the features' part of beta, of the user's coefficients."""
        offset = self.n_intercepts
        return self.to_user[offset:, offset:].T @ self.to_user[offset:, offset:]

    def parameter_map(self, n_lags: int) -> Array:
        """Return the matrix that takes ``(beta, lags)`` to the user's scale."""
        rows, columns = self.to_user.shape
        full = np.zeros((rows + n_lags, columns + n_lags))
        full[:rows, :columns] = self.to_user
        full[rows:, columns:] = np.eye(n_lags)
        return full


def source_periods(totals: Array) -> Array:
    """Return each period; or, if it has no labels, the last before it that has, or the first."""
    known = np.flatnonzero(totals)
    return known[np.maximum(np.searchsorted(known, np.arange(len(totals)), "right") - 1, 0)]


def make_design(
    features: Array,
    fit_intercept: bool,
    weights: Array | None = None,
    periods: Array | None = None,
    *,
    keep_aliased: bool = False,
) -> Design:
    """Standardise the features, and leave out those that earlier ones explain.

    An intercept for each of the sorted ``periods`` comes before them all. Under a penalty
    aliased features have coefficients too, and are to be kept.
    """
    n, p = features.shape
    offset, counts = int(fit_intercept), np.ones(n) if weights is None else weights
    centre = counts @ features / counts.sum() if fit_intercept else np.zeros(p)
    matrix = np.empty((n, offset + p))

    def fill(start: int, stop: int) -> None:
        matrix[start:stop, :offset] = 1
        np.subtract(features[start:stop], centre, out=matrix[start:stop, offset:])

    over_rows(fill, n, CHUNK)
    gram = cross_products([matrix], weight=weights)
    scale = np.sqrt(np.diag(gram) / counts.sum())
    # Centring leaves only rounding error in a constant column.
    varies = scale > 1e-12 * np.abs(np.append(np.zeros(offset), centre))
    keep, gram = varies, gram * np.outer(varies, varies)
    if not keep_aliased and fit_intercept and periods is not None:
        starts = np.flatnonzero(np.diff(periods, prepend=-1))
        sums = np.add.reduceat(matrix * np.outer(counts, varies), starts)
        joint = np.block([[np.diag(sums[:, 0]), sums[:, 1:]], [sums[:, 1:].T, gram[1:, 1:]]])
        keep = np.append(True, independent_columns(joint)[len(starts) :])
    elif not keep_aliased:
        keep = independent_columns(gram)
    if not keep.all():
        matrix = np.ascontiguousarray(matrix[:, keep])
    factors = 1 / scale[keep]
    over_rows(lambda a, b: np.multiply(matrix[a:b], factors, out=matrix[a:b]), n, CHUNK)

    to_user = np.eye(offset + p)[:, keep] * factors
    if fit_intercept:
        to_user[0] -= centre @ to_user[1:]
    return Design(matrix, to_user, ~keep[offset:], offset)


@dataclass(frozen=True)
class AlternativeDesign:
    """The ``centres`` of the alternatives' features, by index and feature, and their ``scales``."""

    centres: Array
    scales: Array


def standardise_alternatives(
    contrasts: Array, fit_intercept: bool, weights: Array | None
) -> tuple[Array, AlternativeDesign]:
    """Centre each class's contrast with class 0, and give each feature one scale for all."""
    centres = np.average(contrasts, 0, weights) if contrasts.size else contrasts[0]
    centred = contrasts - fit_intercept * centres
    scales = np.sqrt(np.mean(centred**2, axis=(0, 1)))
    # Centring leaves only rounding error in a constant feature, which becomes zero.
    scales[scales <= 1e-12 * np.abs(centres).max(axis=0)] = np.inf
    return centred / scales, AlternativeDesign(fit_intercept * centres, scales)
