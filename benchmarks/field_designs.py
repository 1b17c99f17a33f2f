"""Simulated maps with a lag, and with a field or zones that the features leave out."""

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from scipy.sparse.linalg import splu
from sklearn.neighbors import kneighbors_graph
from sklearn.utils import Bunch

PLACE = ["x", "y"]
RANGE, ZONE_SCALE = 0.3, 0.5


def matern(
    points: np.ndarray, rng: np.random.Generator, range_: float = RANGE, smoothness: float = 1.0
) -> np.ndarray:
    """Draw a Matérn field of variance one as a sum of random waves, without any mesh."""
    count = 1_000 if len(points) <= 100_000 else 200
    spread = np.sqrt(8 * smoothness / rng.chisquare(2 * smoothness, count)) / range_
    waves, phases = rng.normal(size=(2, count)) * spread, rng.uniform(0, 2 * np.pi, count)
    parts = np.array_split(points, 1 + len(points) // 5_000)
    sums = [np.cos((part @ waves + phases).astype(np.float32)).sum(axis=1) for part in parts]
    return np.sqrt(2 / count) * np.concatenate(sums).astype(float)


def draw(
    n: int,
    seed: int,
    rho: float = 0.0,
    smoothness: float | None = 1.0,
    smooth_features: bool = False,
    zone_size: int | None = None,
) -> Bunch:
    """Draw ``z = A⁻¹(a - b / 2 + field + zones + ε)`` on the unit square, with 6 neighbours."""
    rng = np.random.default_rng(seed)
    points, features = rng.random((n, 2)), rng.normal(size=(n, 2))
    if smooth_features:  # Three quarters of each feature's variance is a field of its own.
        fields = np.column_stack([matern(points, rng) for _ in range(2)])
        features = 0.5 * features + np.sqrt(0.75) * fields
    X = pd.DataFrame(np.hstack([points, features]), columns=[*PLACE, "a", "b"])
    own = features @ [1, -0.5] + rng.normal(size=n)
    if smoothness is not None:
        own += matern(points, rng, smoothness=smoothness)
    if zone_size is not None:
        X["zone"] = spatial.cKDTree(rng.random((n // zone_size, 2))).query(points)[1]
        own += ZONE_SCALE * rng.normal(size=n // zone_size)[X["zone"]]
    W = sparse.csr_array(kneighbors_graph(points, 6) / 6)
    z = splu((sparse.eye_array(n) - rho * W).tocsc()).solve(own)
    return Bunch(X=X, z=z, y=z > 0, W=W)
