"""The caution against many dummies for small zones beside a lag."""

import numpy as np
from scipy import sparse

from sklearn_spatial._data.training import TrainingData

_MANY_ZONES, _SMALL_ZONE = 10, 50
# A zone keeps at least this share of its units' links, and this many times a random group's share.
_KEPT, _COMPACT = 0.25, 3.0


def zone_cautions(training: TrainingData) -> list[str]:
    """Return a caution if many features mark small groups of neighbours."""
    features, n = training.own_features, len(training.features)
    if "W" not in training.linked or features.shape[1] < _MANY_ZONES:
        return []
    # A dummy has two values, whatever a scaler has made of them.
    is_high = features == features.max(axis=0)
    is_dummy = (is_high | (features == features.min(axis=0))).all(axis=0) & ~is_high.all(axis=0)
    members = sparse.csc_array((is_high ^ (is_high.sum(axis=0) > n / 2))[:, is_dummy], dtype=float)
    W, sizes = training.graphs["W"], members.sum(axis=0)
    kept = members.multiply(W @ members).sum(axis=0) / np.maximum(W.sum(axis=1) @ members, 1e-300)
    sizes = sizes[kept > np.maximum(_KEPT, _COMPACT * sizes / n)]
    if len(sizes) < _MANY_ZONES or np.median(sizes) > _SMALL_ZONE:
        return []
    return [
        f"{len(sizes):,} features are dummies for zones of about {np.median(sizes):.0f} units. So "
        "many dummies absorb the likeness of neighbours, and can bias the lag towards zero and the "
        "coefficients away from it. Give the zones random intercepts instead, with a likelihood "
        "class such as SpatialProbitML(W=..., random_effects='zone'), or use "
        "field=MaternField(...) there."
    ]
