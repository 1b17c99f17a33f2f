"""A small map with a field, groups and a curved effect, and the dense Matérn covariance."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import spatial, special

PLACE = ["x", "y"]


def matern(one, other, range_):
    scaled = np.sqrt(8) / range_ * spatial.distance.cdist(one, other) + 1e-12
    return scaled * special.k1(scaled)


@cache
def sample(n=300, seed=0):
    """Return the rows, their latent outcome, and its true field and intercepts."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(np.hstack([rng.random((n, 2)), rng.normal(size=(n, 2))]), columns=[*"xyab"])
    X["g"] = rng.integers(20, size=n)
    covariance = matern(X[PLACE], X[PLACE], 0.4) + 1e-8 * np.eye(n)
    field = np.linalg.cholesky(covariance) @ rng.normal(size=n)
    groups = 0.7 * rng.normal(size=20)[X["g"]]
    z = X["a"] + np.sin(2 * X["b"]) + field + groups + 0.7 * rng.normal(size=n)
    return X, z.to_numpy(), field, groups
