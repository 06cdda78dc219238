"""The one pool of threads that runs kernels. It is safe across forks and concurrent callers."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_SIGNAL_SECONDS = 0.05


def available_cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Pool:
    """Daemon threads, started as needed.

    `ThreadPoolExecutor` hangs in a forked child, refuses work once the main thread has ended, and
    its futures cost too much beside a query of a tenth of a millisecond.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._idle: list[None] = []  # One entry an idle thread; a list's ends are atomic.

    def start(self, job: Callable[[], object]) -> None:
        try:
            self._idle.pop()
        except IndexError:
            threading.Thread(target=self._serve, name="gemini-search", daemon=True).start()
        self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._jobs.get()()
            self._idle.append(None)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def start(job: Callable[[], object]) -> None:
    """Run `job`, which must not raise, on another thread."""
    _pool.start(job)


def _await(outcomes: "queue.SimpleQueue[Result]") -> Result:
    # A signal that comes just before a wait does not end it, and is handled only afterwards.
    while True:
        with suppress(queue.Empty):
            return outcomes.get(timeout=_SIGNAL_SECONDS)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """`[function(item) for item in items]` on up to `threads` threads, by default one per core.

    With several threads the caller only waits, so Ctrl-C reaches it at once.
    """
    workers = min(len(items), threads or available_cores())
    if workers <= 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(reversed(range(len(items))))
    outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def take() -> int | None:
        try:
            return waiting.pop()
        except IndexError:
            return None

    def work() -> None:
        try:
            for place in iter(take, None):
                results[place] = function(items[place])
        except BaseException as error:
            waiting.clear()
            outcomes.put(error)
        else:
            outcomes.put(None)

    try:
        for _ in range(workers):
            start(work)
        errors = [_await(outcomes) for _ in range(workers)]
    finally:
        waiting.clear()
    for error in errors:
        if error is not None:
            raise error
    return results


def spans(count: int, size: int) -> list[slice]:
    """`range(count)` cut into slices of `size`, the last perhaps shorter."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
