"""Graphs and tables that were scattered to a Dask cluster."""

import sys
from typing import Any


def is_future(value: Any) -> bool:
    """Tell whether ``value`` is a Dask future, without importing Dask."""
    future = getattr(sys.modules.get("distributed"), "Future", None)
    return future is not None and isinstance(value, future)


def fetch(value: Any) -> Any:
    """Return what a future stands for, and anything else as it is."""
    if not is_future(value):
        return value
    from distributed import get_worker

    try:
        # Future.result would have the data serialised again for every task.
        return get_worker().data[value.key]
    except (ValueError, KeyError):  # Not on a worker, or on one that joined later.
        return value.result()
