"""Time and memory of the local models, bandwidth search included, beside mgwr.

Each row runs in a process of its own. Compilation is excluded.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from common import print_table
from sklearn.utils import Bunch

from sklearn_spatial import LocalLagClassifier, LocalLagRegressor
from sklearn_spatial.datasets import make_local_lag_classification, make_local_lag_regression

CASES = [
    ("mgwr", 5_000, False),
    ("LocalLagRegressor", 5_000, False),
    ("LocalLagRegressor", 100_000, False),
    ("LocalLagRegressor", 100_000, True),
    ("LocalLagClassifier", 100_000, False),
]


def geographically_weighted(sample: Bunch) -> np.ndarray:
    """Return mgwr's local coefficient of the instrumented lag. All its coefficients vary."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    X, y, W = sample.data.to_numpy(), sample.target.to_numpy()[:, None], sample.W
    Z = np.column_stack([np.ones(len(y)), X, W @ X, W @ (W @ X)])
    columns = np.hstack([X, Z @ np.linalg.lstsq(Z, W @ y, rcond=None)[0]])
    points, options = sample.coords.to_numpy(), {"kernel": "gaussian", "fixed": True, "n_jobs": 1}
    bandwidth = Sel_BW(points, y, columns, **options).search()
    return GWR(points, y, columns, bandwidth, **options).fit().params[:, -1]


def measure(name: str, n: int, adaptive: bool) -> dict[str, object]:
    is_binary = name == "LocalLagClassifier"
    draw = make_local_lag_classification if is_binary else make_local_lag_regression

    def fit(sample: Bunch) -> np.ndarray:
        if name == "mgwr":
            return geographically_weighted(sample)
        cls = LocalLagClassifier if is_binary else LocalLagRegressor
        return cls(sample.W, sample.coords, adaptive=adaptive).fit(sample.data, sample.target).rho_

    fit(draw(200 if name == "mgwr" else 6_000, random_state=0))
    sample, start = draw(n, random_state=0), time.perf_counter()
    lags = fit(sample)
    return {
        "model": name + ", adaptive" * adaptive,
        "rows": f"{n:,}",
        "seconds": f"{time.perf_counter() - start:.1f}",
        "peak GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f}",
        "RMSE of the lag": float(np.sqrt(np.mean((lags - sample.rho) ** 2))),
    }


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table(list(pool.map(measure, *zip(*CASES, strict=True))))
