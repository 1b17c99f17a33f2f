import os
import pickle
from collections import Counter

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold
from weights_support import AB, XY, by_row, make_map

from sklearn_spatial import SpatialLagRegressor
from sklearn_spatial._data.training import read_training_data
from sklearn_spatial.weights import KNNWeights

distributed = pytest.importorskip("distributed")


def test_a_scattered_graph_reaches_each_worker_once(tmp_path):
    log = tmp_path / "arrivals"

    class Watched:
        """A graph with the attributes of libpysal's, which notes each process it arrives in."""

        id_order = None

        def __init__(self, links):
            self.sparse = links

        def __setstate__(self, state):
            vars(self).update(state)
            with open(log, "a") as file:
                file.write(f"{os.getpid()}\n")

    rows = make_map(200)
    X, y = rows[AB], rows.a + np.sin(5 * rows.x)
    graph = Watched(by_row(read_training_data(rows, None, {"W": KNNWeights(5, XY)})))

    def scores(W, grid):
        folds = KFold(4, shuffle=True, random_state=0)
        search = GridSearchCV(SpatialLagRegressor(W), grid, cv=folds, error_score="raise")
        return search.fit(X, y).cv_results_["mean_test_score"]

    def arrivals():
        counts = Counter(log.read_text().split())
        counts.pop(str(os.getpid()), None)
        log.unlink()
        return list(counts.values())

    orders, sizes = {"instrument_order": [1, 2, 3]}, {"W__k": [3, 6]}
    expected = scores(graph, orders), scores(KNNWeights(coords=rows[XY]), sizes)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask", n_jobs=2),
    ):
        future = client.scatter(graph, hash=False)
        assert_allclose(scores(future, orders), expected[0])
        assert arrivals() == [1, 1]
        assert_allclose(scores(KNNWeights(coords=client.scatter(rows[XY])), sizes), expected[1])

        # Without the future, the graph travels with the tasks.
        scores(graph, orders)
        assert sum(arrivals()) > 2
        unused = pickle.loads(pickle.dumps(client.scatter(graph.sparse)))

    with pytest.raises(ValueError, match="future with no data"):
        SpatialLagRegressor(unused).fit(X, y)
