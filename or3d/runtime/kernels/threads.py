"""Compiled kernels and the threads that run them.

Kernels release the GIL and work on pieces whose bounds depend on the problem alone, so a result is the same
bytes for any number of threads.
"""

import os
import sys
import threading
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

from or3d.runtime.resources import cores

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}
_threads = 1
#: Held while the pool is in use. A call from within a task would only queue behind it, and keep its arrays alive.
_busy = threading.Lock()


@cache
def _helpers_digest(module: str) -> str:
    """Of the files with inlined helpers that this module imports, directly or through others."""
    reached = [module]
    for name in reached:
        for value in list(vars(sys.modules[name]).values()):
            home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            if isinstance(home, str) and home.startswith("or3d.") and home not in reached:
                reached.append(home)
    sources = (Path(sys.modules[name].__file__ or "").read_bytes() for name in sorted(reached[1:]))
    return f"{zlib.crc32(b''.join(source for source in sources if b'@inlined' in source)):08x}"


def _cached(function: Function, **options: Any) -> Function:
    # Numba renews its cache when a kernel's own file changes, but not when a helper's does. The name keys the cache.
    function.__qualname__ += "_" + _helpers_digest(function.__module__)
    return cast(Function, numba.njit(cache=True, **options, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function, and keep it on disk."""
    return _cached(function)


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so is spared the reference counts that would dominate its inner loop."""
    return _cached(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A helper that allocates nothing and is compiled into each kernel that calls it."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def use_threads(count: int) -> None:
    """Set the threads of `run_all`; 0 takes every core that the process may use."""
    global _threads
    _threads = cores(count)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="or3d")


def run_all(tasks: Sequence[Callable[[], Any]], small: bool = False) -> list[Any]:
    """Run tasks that write to nothing they share, and return their results in order. Put long tasks first.

    `small` says that the work is less than the cost of waking a thread.
    """
    if small or _threads == 1 or len(tasks) < 2 or not _busy.acquire(blocking=False):
        return [task() for task in tasks]
    try:
        return _share(tasks)
    finally:
        _busy.release()


def _share(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    results: list[Any] = [None] * len(tasks)
    waiting, failed = iter(range(len(tasks))), threading.Event()

    def work() -> None:
        try:
            for index in waiting:
                if failed.is_set():
                    return
                results[index] = tasks[index]()
        except BaseException:
            failed.set()
            raise

    pool = _pool(_threads - 1, os.getpid())
    others = [pool.submit(work) for _ in range(min(_threads, len(tasks)) - 1)]
    work()
    for other in others:
        if not other.cancel():  # one that has not started has nothing left to do
            other.result()
    return results
