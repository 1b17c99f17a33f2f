"""Compiled loops, and the threads that run them.

Kernels release the interpreter lock and are spread over plain threads. numba's own
thread pools are avoided: one is unsafe after a fork and the other under concurrent
callers, and a grid search brings both.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, update_wrapper
from time import perf_counter
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# About a tenth of a second of dense products on one core.
_MANY_OPERATIONS = 5e9
# On less work than this, threads lose more in passing the interpreter lock than they gain.
_FEW_RANGES, _QUICK_SECONDS = 5, 0.005
_worker = threading.local()


class _Kernel:
    """A function that imports numba, and is compiled, when it is first called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Callable[..., Any] | None = None
        update_wrapper(self, function)

    def compiled(self) -> Callable[..., Any]:
        if self._compiled is None:
            from numba import njit

            # Compiled code can call only compiled code.
            scope = self._function.__globals__
            for name in self._function.__code__.co_names:
                if isinstance(scope.get(name), _Kernel) and scope[name] is not self:
                    scope[name] = scope[name].compiled()
            options: dict[str, Any] = {
                "nogil": True,
                "fastmath": _FAST_MATH,
                "error_model": "numpy",
            }
            try:
                self._compiled = _surviving_damage(njit(cache=True, **options)(self._function))
            except RuntimeError:  # No folder is writable: compile in each process.
                self._compiled = njit(**options)(self._function)
        return self._compiled

    def __call__(self, *args: Any) -> Any:
        if watch := getattr(_worker, "watch", None):
            watch()
        return self.compiled()(*args)


def _surviving_damage(compiled: Any) -> Any:
    """Make a function compile again if its cached code is unreadable, as after a full disk."""
    if (store := getattr(compiled, "_cache", None)) is not None:
        load = store.load_overload

        def load_or_discard(*args: Any) -> Any:
            try:
                return load(*args)
            except Exception:  # Damaged pickles raise nearly anything.
                store.flush()
                return None

        store.load_overload = load_or_discard
    return compiled


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Mark a loop for numba. It takes positional arguments only."""
    return _Kernel(function)


@contextmanager
def watching(watch: Callable[[], Any]) -> Iterator[None]:
    """Call ``watch`` before every kernel, in this thread and in those that it starts."""
    outer, _worker.watch = getattr(_worker, "watch", None), watch
    try:
        yield
    finally:
        _worker.watch = outer


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    """Holds BLAS to one thread for the first thread that asks.

    The limit may apply to the whole process. A second thread would then record one thread as the
    original setting, and restore that. So callers that overlap with the first change nothing.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # The thread that holds the limit, and the number of threads that was allowed before.
        self.owner: threading.Thread | None = None
        self.allowed: int | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        if not self._lock.acquire(blocking=False):
            yield
            return
        try:
            self.owner, self.allowed = threading.current_thread(), _allowed_threads()
            with _pools().limit(limits=1, user_api="blas"):
                yield
        finally:
            self.owner = self.allowed = None
            self._lock.release()


_blas_limit = _BlasLimit()


def _allowed_threads() -> int:
    limits = [pool.num_threads for pool in _pools().lib_controllers if pool.num_threads]
    limits.append(int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1))
    return max(1, min(limits))


def thread_count() -> int:
    """Return the number of threads that the caller's limits allow.

    The BLAS and OpenMP pools reflect ``OMP_NUM_THREADS``, ``threadpool_limits`` and
    the share of the cores that joblib gives each of its workers.
    """
    return 1 if getattr(_worker, "busy", False) else _blas_limit.allowed or _allowed_threads()


@contextmanager
def shared_thread_pool() -> Iterator[None]:
    """Hold BLAS to one thread, and let all calls of `in_threads` use the same threads.

    After each product BLAS's threads keep their cores busy for about a tenth of a second, waiting
    for the next. Kernels that run in that time gain nothing from threads of their own.
    """
    if getattr(_worker, "busy", False) or getattr(_worker, "pool", None):
        yield
        return
    with _blas_limit.held(), ThreadPoolExecutor(thread_count()) as pool:
        _worker.pool = pool
        try:
            yield
        finally:
            _worker.pool = None


def blas_threads_for(operations: float) -> AbstractContextManager[Any]:
    """Return a context in which BLAS has its threads again, if dense products are that many."""
    if operations < _MANY_OPERATIONS or _blas_limit.owner is not threading.current_thread():
        return nullcontext()
    return _pools().limit(limits=thread_count(), user_api="blas")


@contextmanager
def _cancellable(
    work: Callable[..., Result], is_pool_worker: bool
) -> Iterator[Callable[..., Result]]:
    """Yield ``work`` for other threads, where it stops at its next kernel once the block ends.

    Ctrl-C reaches the main thread only, which would otherwise wait for the others to finish. A
    worker of a pool starts no threads of its own.
    """
    outer, ended = getattr(_worker, "watch", None), threading.Event()

    def watch() -> None:
        if ended.is_set():
            raise CancelledError
        if outer:
            outer()

    def watched(*arguments: Any) -> Result:
        _worker.busy, _worker.watch = is_pool_worker, watch
        return work(*arguments)

    try:
        yield watched
    finally:
        ended.set()


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply ``work`` to each item, on as many threads as are allowed, keeping the order."""
    items = list(items)
    if len(items) <= 1 or thread_count() <= 1:
        return [work(item) for item in items]
    with shared_thread_pool(), _cancellable(work, is_pool_worker=True) as watched:
        return list(_worker.pool.map(watched, items))


@contextmanager
def in_background(fill_cache: Callable[[], Any] | None) -> Iterator[None]:
    """Fill a cache that the block will need in another thread, if one is allowed.

    Errors in that thread are dropped: the block finds the cache empty, fills it, and raises them.
    """
    if fill_cache is None or thread_count() <= 1:
        yield
        return
    with ThreadPoolExecutor(1) as pool, _cancellable(fill_cache, is_pool_worker=False) as watched:
        pool.submit(watched)
        yield


def over_rows(work: Callable[[int, int], Result], n: int, chunk: int = 16_384) -> list[Result]:
    """Call ``work(start, stop)`` on consecutive ranges of ``n`` rows, in threads.

    The ranges do not depend on the number of threads, so neither do sums over them. If there
    are only a few, the first is timed, and the others go to threads only if it was slow.
    """

    def from_row(start: int) -> Result:
        return work(start, min(start + chunk, n))

    starts, began = range(0, n, chunk), perf_counter()
    if len(starts) > _FEW_RANGES:
        return in_threads(from_row, starts)
    first, rest = [from_row(start) for start in starts[:1]], starts[1:]
    is_quick = (perf_counter() - began) * len(rest) < _QUICK_SECONDS
    return first + (list(map(from_row, rest)) if is_quick else in_threads(from_row, rest))
