"""The families of counts, against SciPy's distributions on a fine grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sklearn_spatial._models.likelihood.families.binomial import Binomial
from sklearn_spatial._models.likelihood.families.negative_binomial import NegativeBinomial
from sklearn_spatial._models.likelihood.families.poisson import Poisson

CASES = {
    "poisson": (Poisson(), []),
    "binomial": (Binomial(), []),
    "nearly poisson": (NegativeBinomial(), [0.01]),
    "overdispersed": (NegativeBinomial(), [4.5]),
}
# A count, its size, and the latent mean and variance.
ROWS = np.array(
    [
        [0, 1, -1.5, 0.3],
        [0, 4, 1.0, 16.0],
        [1, 1, 2.0, 4.0],
        [3, 20, -2.0, 1e-4],
        [7, 7, 0.5, 0.05],
        [480, 1000, -0.6, 0.5],
        [2e6, 5e6, -0.7, 0.2],
    ]
)
GRID = np.linspace(-8, 8, 60_001)


def distribution(family, parameters, z, size):
    if isinstance(family, Binomial):
        return stats.binom(size, special.expit(z))
    if isinstance(family, Poisson):
        return stats.poisson(size * np.exp(z))
    r = 1 / family.reported(parameters)[0]
    return stats.nbinom(r, r / (r + size * np.exp(z)))


@pytest.mark.parametrize("case", CASES)
def test_moments_means_and_distribution_functions(case):
    family, parameters = CASES[case][0], np.array(CASES[case][1])
    y, size, mean, variance = ROWS.T
    tilt = family.tilt(y, mean, variance, parameters, size)
    normal = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
    for i, deviation in enumerate(np.sqrt(variance)):
        given = distribution(family, parameters, mean[i] + deviation * GRID, size[i])
        mass = given.pmf(y[i]) * normal
        first = mass @ GRID / mass.sum()
        second = mass @ (GRID - first) ** 2 / mass.sum()
        assert_allclose(tilt.log_mass[i], np.log(mass.sum()), atol=1e-6)
        assert_allclose(tilt.gradient[i] * deviation, first, atol=1e-6)
        assert_allclose(1 - tilt.neg_hessian[i] * variance[i], second, rtol=1e-5)
        found = family.cdf(y, mean, variance, parameters, size)[i]
        assert_allclose(found, given.cdf(y[i]) @ normal, atol=1e-3)
        found = family.response(mean, variance, parameters, size)[i, 0]
        inverse_link = special.expit if case == "binomial" else np.exp
        expected = size[i] * inverse_link(mean[i] + deviation * GRID) @ normal
        assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_a_known_latent_outcome_gives_the_plain_distribution(case):
    family, parameters = CASES[case][0], np.array(CASES[case][1])
    y, size, mean, _ = ROWS[:-1].T
    given = distribution(family, parameters, mean, size)
    assert_allclose(family.tilt(y, mean, 0 * y, parameters, size).log_mass, given.logpmf(y))
    for count in (y, y - 1, y + 2000):
        assert_allclose(family.cdf(count, mean, 0 * y, parameters, size), given.cdf(count))
    assert_allclose(family.cdf(0 * y, mean, y, parameters, 0 * size), 1)


@pytest.mark.parametrize("parameter", [0.002, 0.28, 0.3, 5.0])
def test_the_score_of_alpha_is_the_slope_of_the_likelihood(parameter):
    y, size, mean, variance = ROWS[:-1].T
    low, centre, high = (
        NegativeBinomial().tilt(y, mean, variance, np.array([parameter + step]), size)
        for step in (-1e-5, 0, 1e-5)
    )
    assert_allclose(centre.score, (high.log_mass - low.log_mass).sum() / 2e-5, rtol=1e-4)
