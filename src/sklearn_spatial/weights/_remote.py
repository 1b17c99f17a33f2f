"""Graphs and tables that were scattered to a Dask cluster.

A future inside an estimator is hidden from Dask's scheduler, which neither moves its data
to the task nor keeps the copies that a broadcast made. So each worker fetches it, once.
"""

import sys
import threading
from functools import lru_cache
from typing import Any

_fetching = threading.Lock()


def is_future(value: Any) -> bool:
    """Tell whether ``value`` is a Dask future, without importing Dask."""
    future = getattr(sys.modules.get("distributed"), "Future", None)
    return future is not None and isinstance(value, future)


def fetch(value: Any) -> Any:
    """Return what a future stands for, and anything else as it is."""
    if not is_future(value):
        return value
    with _fetching:
        return _fetch_key(value.key)


# Room for the graphs of one model; a search takes its candidates one after another.
@lru_cache(maxsize=4)
def _fetch_key(key: Any) -> Any:
    from distributed import Future, get_client, get_worker

    try:
        return get_worker().data[key]
    except (ValueError, KeyError):  # Not on a worker, or not on one that holds it.
        pass
    try:
        client = get_client()
    except ValueError:
        client = None
    if client is None or not client.who_has([Future(key, client)]).get(key):
        raise ValueError(
            "The weights are a Dask future whose data is gone: its client was closed, or the "
            "future was released. Scatter them again, or set the graph itself with set_params."
        )
    return Future(key, client).result()
