import os
import runpy
import subprocess
import sys
import threading
import time

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_spatial import _compile
from sklearn_spatial._compile import (
    in_background,
    in_threads,
    kernel,
    shared_thread_pool,
    thread_count,
)

MODULE = """
from sklearn_spatial._compile import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_are_cached_where_they_can_be_and_run_where_not(tmp_path, writable):
    (tmp_path / "loops.py").write_text(MODULE)
    cache = tmp_path / "__pycache__"
    if not writable:
        cache.touch()  # A file in a folder's place stops root too.
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(cache), "XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, "-c", "import loops; print(loops.double(21))"]
    assert int(subprocess.check_output(command, cwd=tmp_path, env=environment)) == 42
    assert any(tmp_path.rglob("*.nbi")) == writable


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_kernel_whose_cached_file_is_empty_is_compiled_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))  # Whatever NUMBA_CACHE_DIR says.
    (tmp_path / "loops.py").write_text(MODULE)
    assert runpy.run_path(str(tmp_path / "loops.py"))["double"](21) == 42
    (cached,) = tmp_path.rglob(f"*.{suffix}")
    cached.write_bytes(b"")
    assert runpy.run_path(str(tmp_path / "loops.py"))["double"](21) == 42
    assert cached.stat().st_size


def test_joblibs_workers_share_the_cores():
    counts = joblib.Parallel(2)(joblib.delayed(thread_count)() for _ in range(2))
    assert max(counts) <= max(os.cpu_count() // 2, 1)


def test_an_interruption_stops_the_other_threads_at_their_next_kernel(monkeypatch):
    monkeypatch.setattr(_compile, "thread_count", lambda: 2)
    pause, started, finished = kernel(lambda: None), threading.Event(), []
    pause._compiled = lambda: time.sleep(0.01)

    def work(item):
        if item == 0:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        for _ in range(1000):
            pause()
        finished.append(item)

    with pytest.raises(KeyboardInterrupt):
        in_threads(work, [0, 1])
    assert not finished


def test_blas_gets_its_threads_back_after_overlapping_callers_and_an_error():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, left = threading.Event(), threading.Event()

    def outlast():
        with shared_thread_pool():
            entered.set()
            left.wait()

    with threadpool_limits(2):
        before, allowed, other = blas_threads(), thread_count(), threading.Thread(target=outlast)
        with pytest.raises(ZeroDivisionError), shared_thread_pool():
            other.start()
            entered.wait()
            during = blas_threads(), thread_count()
            raise ZeroDivisionError
        left.set()
        other.join()
        assert during == ({1}, allowed) and blas_threads() == before


def test_a_cache_is_filled_meanwhile_only_if_threads_are_allowed(monkeypatch):
    for threads in (1, 2):
        monkeypatch.setattr(_compile, "thread_count", lambda count=threads: count)
        filled = threading.Event()
        with in_background(filled.set):
            assert filled.wait(30 * (threads - 1)) == (threads > 1)
