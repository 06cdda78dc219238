"""The one pool of threads that runs kernels. It is safe across forks and concurrent callers."""

import _thread
import inspect
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from importlib import import_module
from types import BuiltinFunctionType
from typing import Any, TypeVar

from index_store.cache import one_at_a_time
from index_store.native import loading
from index_store.native.cores import chosen_cores, usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_SIGNAL_SECONDS = 0.05
_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class WorkStopped(BaseException):
    """Nobody wants the result any more. Like Ctrl-C, it passes the handlers of ordinary errors."""


@contextmanager
def stopped_by(event: threading.Event) -> Iterator[None]:
    """A block in which `parallel_map` and `check_stop` raise `WorkStopped` once `event` is set."""
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


def check_stop() -> None:
    """Raise `WorkStopped` if the enclosing `stopped_by` says so."""
    if (event := _stop.get()) is not None and event.is_set():
        raise WorkStopped


def _unless_stopped(function: Callable[[Item], Result], item: Item) -> Result:
    check_stop()
    return function(item)


def _has_real_threads() -> bool:
    """Whether threads run side by side. They do not once gevent has made them greenlets."""
    return isinstance(_thread.get_ident, BuiltinFunctionType)


def available_cores() -> int:
    """How many threads are worth running at once."""
    return usable_cores() if _has_real_threads() else 1


class _Pool:
    """A pool of daemon threads, which are started as needed.

    `ThreadPoolExecutor` hangs in a forked child, refuses work once the main thread has ended, and
    its futures cost too much beside a query of a tenth of a millisecond.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._idle: list[None] = []  # One entry per idle thread; a list's ends are atomic.

    def start(self, job: Callable[[], object]) -> bool:
        if not _has_real_threads():
            return False
        try:
            self._idle.pop()
        except IndexError:
            try:
                threading.Thread(target=self._serve, name="gemini-search", daemon=True).start()
            except RuntimeError:  # The system allows no more, or the interpreter is exiting.
                return False
        self._jobs.put(job)
        return True

    def _serve(self) -> None:
        while True:
            self._jobs.get()()
            self._idle.append(None)


class _BlasLimits:
    """The limits on BLAS's threads. It has one count for the process, so the least applies."""

    def __init__(self) -> None:
        self._original: Any = None
        self.reset()

    def reset(self) -> None:
        self.lock = threading.RLock()  # A signal handler may write while its thread holds it.
        self._limits = dict[object, int]()
        self._apply()

    def set(self, owner: object, threads: int | None) -> None:
        with self.lock:
            least = min(self._limits.values(), default=None)
            self._limits.pop(owner, None)
            if threads is not None:
                self._limits[owner] = threads
            if min(self._limits.values(), default=None) != least:  # It lifts the limit briefly.
                self._apply()

    def _apply(self) -> None:
        if self._original is None and not self._limits:
            return
        if self._original is not None:
            self._original.restore_original_limits()
            self._original = None
        if self._limits:
            usual = (library["num_threads"] for library in _blas().info())
            self._original = _blas().limit(limits=min([*self._limits.values(), *usual]))
        # From 3.8, threadpoolctl ignores all threads but the first to set a limit, until it yields.
        for library in _blas().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


def _blas() -> Any:
    return _loaded_blas("scipy.linalg" in sys.modules)


@cache
def _loaded_blas(with_scipy: bool) -> Any:
    return import_module("threadpoolctl").ThreadpoolController().select(user_api="blas")


_pool = _Pool()
_blas_limits = _BlasLimits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)
    os.register_at_fork(after_in_child=_blas_limits.reset)


def start(job: Callable[[], object]) -> bool:
    """Run `job`, which must not raise, on another thread. If there can be none, returns False."""
    return _pool.start(job)


@contextmanager
def limit_threads(threads: int | None, blas: bool = True) -> Iterator[None]:
    """A block in which `parallel_map` and BLAS use at most so many threads.

    `None` leaves it to an enclosing block, or else to the environment variable. BLAS can only be
    limited for the whole process, so work in the background passes `blas=False`.
    """
    if not (threads := threads or _limit.get() or chosen_cores()):
        yield
        return
    if blas:
        import_module("scipy.linalg")  # It has a BLAS of its own, which is found only once loaded.
    before = _limit.get()
    try:
        _limit.set(threads)
        with limit_blas() if blas else nullcontext():
            yield
    finally:
        _limit.set(before)


@contextmanager
def limit_blas() -> Iterator[None]:
    """A block in which BLAS obeys the enclosing `limit_threads`, even one with `blas=False`.

    It is for the short part of background work that uses BLAS, whose spinning threads would
    otherwise take the cores from the foreground.
    """
    owner = object()
    try:
        _blas_limits.set(owner, _limit.get())
        yield
    finally:
        _blas_limits.set(owner, None)


def _await(outcomes: "queue.SimpleQueue[Result]") -> Result:
    # A signal that comes just before a wait does not end it, and is handled only afterwards.
    while True:
        with suppress(queue.Empty):
            return outcomes.get(timeout=_SIGNAL_SECONDS)


def _would_block_workers() -> bool:
    """Whether this thread holds a lock that workers may need, as it can under a signal handler."""
    locks: tuple[Any, ...] = loading.lock, one_at_a_time(), _blas_limits.lock
    return any(lock._is_owned() for lock in locks) or _is_importing_for_library()


def _is_importing_for_library() -> bool:
    """Whether a call of the library, further up the stack, is in the middle of an import."""
    is_importing = False
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module == "importlib._bootstrap":
            is_importing = True
        elif is_importing and module.startswith(("gemini.", "index_store.")):
            return True
        frame = frame.f_back
    return False


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    """`[function(item) for item in items]` on up to `threads` threads, by default one per core.

    With several threads the caller only waits, so Ctrl-C reaches it at once. If none can start,
    or they might wait for the caller, it does the work. The function sees its context variables.
    """
    if _stop.get() is not None:
        function = partial(_unless_stopped, function)
    limit = _limit.get()
    workers = len(items)
    if workers > 1:
        workers = min(workers, threads or available_cores(), limit or workers)
    if workers <= 1 or _would_block_workers():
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
        if limit:  # The workers together use it up.
            _limit.set(1)
        try:
            for place in iter(take, None):
                results[place] = function(items[place])
        except BaseException as error:
            waiting.clear()
            outcomes.put(error)
        else:
            outcomes.put(None)

    try:
        started = sum(start(partial(copy_context().run, work)) for _ in range(workers))
        if not started:
            return [function(item) for item in items]
        errors = [_await(outcomes) for _ in range(started)]
    finally:
        waiting.clear()
    for error in errors:
        if error is not None:
            raise error
    return results


def spans(count: int, size: int) -> list[slice]:
    """`range(count)` cut into slices of `size`, the last perhaps shorter."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
