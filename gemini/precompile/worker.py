"""The child of `gemini.search.compiler_process`. It reads pickles from its standard input.

The first names the cache's folders. Each later one is a workload and perhaps one kernel that a
query has just missed, which goes before all else.
"""

import gc
import os
import pickle
import threading
import time
from collections import deque
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, cast

from index_store.native import cache_folders, jit, kernel_cache, loading

_LINGERING_SECONDS = 0.2

_workloads: deque[str] = deque()
_missed: deque[tuple[str, str, Any]] = deque()


def _detached_input() -> BinaryIO:
    """Standard input, moved aside: on Windows, loading a library hangs while a thread reads it."""
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    return requests


def _receive(requests: BinaryIO) -> None:
    workload, missed = pickle.load(requests)
    if missed:
        _missed.append(missed)
    _workloads.append(workload)


def _listen(requests: BinaryIO) -> None:
    try:
        while True:
            _receive(requests)
    finally:
        os._exit(0)  # The parent has gone.


def _take_turn(folder: Path) -> None:
    """Wait for any other such process, and then find its work in the cache."""
    with suppress(ImportError, OSError):  # Without a lock, both compile.
        fcntl = import_module("fcntl")
        fcntl.flock(os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o666), fcntl.LOCK_EX)


def _exit_if_useless() -> None:
    """End this process if what it compiles does not reach the cache."""
    if kernel_cache.has_failed_to_write or loading.uses_plain_numba:
        os._exit(1)


def _compile_missed(*_: object) -> None:
    _exit_if_useless()
    hook = jit.before_compiling.set(None)
    while _missed:
        module, name, types = _missed.popleft()
        with suppress(AttributeError):  # A local function, which only a workload can reach.
            jit.load(getattr(import_module(module), name).py_func, types)
        _exit_if_useless()
        # The next kernel that the parent needs is worth more than a workload's next.
        deadline = time.monotonic() + _LINGERING_SECONDS
        while not _missed and time.monotonic() < deadline:
            time.sleep(_LINGERING_SECONDS / 20)
    jit.before_compiling.reset(hook)


def main() -> None:
    """Compile what is asked for, and exit."""
    gc.set_threshold(100_000)  # Collecting would take a tenth of the compiler's time.
    requests = _detached_input()
    folders = cache_folders.use(pickle.load(requests))
    workloads = import_module("gemini.precompile.workloads")  # Before two threads can import.
    _receive(requests)
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    try:
        _take_turn(cast(Path, folders.written))
        jit.before_compiling.set(_compile_missed)
        done = set()
        while _workloads:
            _compile_missed()
            if (name := _workloads.popleft()) in workloads.WORKLOADS and name not in done:
                done.add(name)
                workloads.run(name)
    finally:
        os._exit(0)  # An orderly exit would wait for the thread that reads.
