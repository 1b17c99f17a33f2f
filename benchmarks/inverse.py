"""The error and time of each way to invert I - ρW, on dense blocks and on a real map."""

from time import perf_counter

import numpy as np
from common import print_table
from designs import block_weights
from scipy import sparse
from scipy.sparse.linalg import splu

from sklearn_spatial._data.training import TrainingData, read_training_data
from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.graph import LagGraph
from sklearn_spatial.datasets import load_lucas_county
from sklearn_spatial.weights import KNNWeights


def compare(name: str, layout: TrainingData, rho: float) -> dict[str, object]:
    """Measure the index A⁻¹x / σ against SciPy's sparse LU, on 300 rows."""
    W, x = layout.graphs["W"], layout.features[:, 0]
    n = len(x)
    rows = np.linspace(0, n - 1, 300).astype(int)
    factor = splu((sparse.eye_array(n) - rho * W).tocsc())
    unit_vectors = (np.arange(n)[:, None] == rows).astype(float)
    expected = factor.solve(x)[rows] / np.linalg.norm(factor.solve(unit_vectors, "T"), axis=0)

    row: dict[str, object] = {"weights": name, "ρ": str(rho)}
    for inverse in ("exact", "series", "limit"):
        times = []
        for _ in range(2):  # The first run may compile.
            start = perf_counter()
            graph = LagGraph(W, layout.row_sums["W"])
            operator = SpatialFilter(n, [graph], inverse=inverse).at([rho])
            index = operator.mean(x) / operator.sigma()
            times.append(perf_counter() - start)
        error = np.linalg.norm(index[rows] - expected) / np.linalg.norm(expected)
        row[inverse] = (
            f"{error:.0e}, {min(times):.3f} s"
            if error < 1e-3
            else f"{error:.1%}, {min(times):.3f} s"
        )
    return row


def main() -> None:
    rows = []
    x = np.random.default_rng(0).uniform(-3, 3, (5_000, 1))
    for binary in (False, True):
        for symmetric in (True, False):
            W = sparse.csr_array(sparse.block_diag([block_weights(100, 0, binary, symmetric)] * 50))
            name = f"50 blocks of 100, {'binary' if binary else 'inverse distance'}"
            rows.append(
                compare(
                    name + ("" if symmetric else ", asymmetric"),
                    read_training_data(x, None, {"W": W}),
                    0.5,
                )
            )
    houses = load_lucas_county()
    age = houses.data[["age"]] - houses.data["age"].mean()
    layout = read_training_data(age, None, {"W": KNNWeights(8, houses.coords)})
    rows += [compare("Lucas County, 8 nearest", layout, rho) for rho in (0.2, 0.5, 0.8)]
    print_table(rows)


if __name__ == "__main__":
    main()
