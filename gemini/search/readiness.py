"""Which path does a job: the kernels if they are ready, and NumPy if that beats waiting for them.

A job first runs with compiling forbidden. It stops at the first kernel that is not in the cache,
and is then done again the other way, so it must change nothing until it ends.
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from gemini.metrics.base import Distance
from gemini.search.compiler_process import compiler_process
from index_store.native import loading
from index_store.native.jit import Types, before_compiling, load

Result = TypeVar("Result")

VARIABLE = "GEMINI_SEARCH_KERNELS"
AUTO = "auto"
WAIT = "wait"
NEVER = "never"
MODES = AUTO, WAIT, NEVER

SMALL_SECONDS = 0.005  # Objects that NumPy scans in this time can do without an index for now.
HEAVY_SECONDS = 0.1  # So much work on the NumPy path is a sign of more to come.
COMPILING_SECONDS = 10.0  # About what a search's kernels take.
_PATIENCE_SECONDS = 300.0  # Of waiting or of NumPy's work, before giving up on the other process.
_POLL_SECONDS = 0.02
_SELECTING = "filters"  # In place of a metric's name, since all metrics share those kernels.


def _chosen_mode() -> str:
    chosen = os.environ.get(VARIABLE, "").strip().lower() or AUTO
    if chosen not in MODES:
        warnings.warn(
            f"{VARIABLE}={chosen} is ignored; choose from {', '.join(MODES)}", stacklevel=2
        )
    return chosen if chosen in MODES else AUTO


mode = _chosen_mode()
in_use: dict[str, None] = {}  # The workloads of the indexes that this process has had.
awaited: set[str] = set()  # Those that `warmup` has waited for, which never go back to NumPy.
_plain_seconds: dict[str, float] = {}
# For each metric, the kernel that a build missed and when.
_missing_builders: dict[str, tuple[tuple[Any, ...], float]] = {}
_is_waiting = ContextVar("is_waiting", default=False)


class NotCompiled(BaseException):
    """The signal that a job has met a missing kernel. It passes any handler of ordinary errors.

    Its arguments are the missing function and its types, or none if waiting is out of the question.
    """


def _refuse(function: Callable[..., Any], types: Types) -> None:
    raise NotCompiled(function, types)


def workload_of(metric: Distance) -> str:
    """The name by which `warmup` knows a metric's kernels."""
    return "sparse" if metric.settings().get("sparse") else metric.name


@contextmanager
def waiting() -> Iterator[None]:
    """A block in which every job takes the compiled path."""
    token = _is_waiting.set(True)
    try:
        yield
    finally:
        _is_waiting.reset(token)


def _waits(metric: Distance) -> bool:
    """Whether a job under this metric waits for any kernel that is missing."""
    return _is_waiting.get() or mode == WAIT or (mode == AUTO and metric.name in awaited)


def _with_hook(hook: Callable[..., None], job: Callable[..., Result], *arguments: Any) -> Result:
    before = before_compiling.get()
    try:
        before_compiling.set(hook)
        return job(*arguments)
    finally:
        before_compiling.set(before)


def attempt(metric: Distance, job: Callable[..., Result], *arguments: Any) -> Result:
    """Do a job on the compiled path, or raise `NotCompiled` rather than wait for it."""
    if loading.obstacle is None:
        try:
            if _waits(metric):
                return job(*arguments)
            if mode != NEVER:
                return _with_hook(_refuse, job, *arguments)
        except loading.KernelsUnavailableError:
            pass
    raise NotCompiled


def if_ready(metric: Distance, job: Callable[[], Result]) -> Result | None:
    """The result of a job that can be done without, or `None` if it would wait for compiling."""
    try:
        return attempt(metric, job)
    except NotCompiled:
        return None


def either_path(
    metric: Distance, compiled: Callable[[], Result], plain: Callable[[], Result]
) -> Result:
    """Select rows by the kernel if it is ready, or else by NumPy. Much use has it compiled."""
    try:
        return attempt(metric, compiled)
    except NotCompiled as stopped:
        missing = stopped.args
    began = time.perf_counter()
    result = plain()
    spent = _plain_seconds.get(_SELECTING, 0.0) + time.perf_counter() - began
    _plain_seconds[_SELECTING] = spent
    if missing and spent > HEAVY_SECONDS:
        compiler_process.request(_SELECTING, missing)
    return result


def is_worth_waiting(metric: Distance, missing: tuple[Any, ...], one: float, whole: float) -> bool:
    """Whether a search that missed a kernel should compile it. If it is wanted, ask for it.

    NumPy would take `one` seconds for a typical query, and `whole` for this search.
    """
    if not missing:
        return False
    spent = _plain_seconds.get(metric.name, 0.0)
    is_wanted = one > SMALL_SECONDS or spent > HEAVY_SECONDS
    is_coming = is_wanted and compiler_process.request(metric.name, missing)
    patience = _PATIENCE_SECONDS if is_coming else COMPILING_SECONDS
    return whole > COMPILING_SECONDS or spent > patience


@contextmanager
def on_numpy(metric: Distance) -> Iterator[None]:
    """A block whose time counts as work on the NumPy path."""
    began = time.perf_counter()
    yield
    spent = time.perf_counter() - began
    _plain_seconds[metric.name] = _plain_seconds.get(metric.name, 0.0) + spent


def index_small(metric: Distance, build: Callable[[], Result]) -> Result | None:
    """Do a build that can be left for later, or return `None` if it would wait for compiling."""
    try:
        return attempt(metric, build)
    except NotCompiled as stopped:
        _missing_builders[metric.name] = stopped.args, time.monotonic()
        return None


def lacks_builders(metric: Distance) -> bool:
    """Whether the kernel that the last `index_small` missed is missing still."""
    if (known := _missing_builders.get(metric.name)) is None:
        return False
    missing, since = known
    try:
        attempt(metric, lambda: load(*missing) if missing else None)
    except NotCompiled:
        # A short program is spared the compiling. One that goes on using the index is not.
        if missing and time.monotonic() - since > COMPILING_SECONDS:
            compiler_process.request(workload_of(metric), missing)
        return True
    _missing_builders.pop(metric.name, None)
    return False


def index_large(
    metric: Distance, build: Callable[[], Result], pause: Callable[[], None] | None
) -> Result:
    """Do a build that must have its kernels, and call `pause`, if given, while waiting for them.

    The other process compiles them, and goes on to the search's while the build runs.
    """
    if _waits(metric) or mode == NEVER:
        return build()
    workload = workload_of(metric)

    def wait_for(function: Callable[..., Any], types: Types) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(NotCompiled):
                _with_hook(_refuse, load, function, types)
                return
            if not compiler_process.request(workload, (function, types)):
                return
            if pause is not None:
                pause()
            time.sleep(_POLL_SECONDS)

    return _with_hook(wait_for, build)
