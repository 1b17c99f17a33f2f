"""How much memory this process may take, and what to say when it runs out."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# A fit holds a graph twice, as it was built and as it is standardised.
BYTES_PER_LINK = 24
FEWER_LINKS = "Give each unit fewer neighbours, as with a smaller radius or k."
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's limit, in bytes."""
    if sys.platform != "linux":  # Elsewhere the swap space grows as needed.
        return float("inf")
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def explaining_memory(task: str, cure: str) -> Iterator[None]:
    """Give a ``MemoryError`` the size of the ``task``, and a cure."""
    try:
        yield
    except MemoryError as error:
        limit = memory_limit()
        allowed = f" This process may take {limit / 1e9:,.1f} GB." * (limit < float("inf"))
        raise MemoryError(f"There is too little memory to {task}.{allowed} {cure}") from error
