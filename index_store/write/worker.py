"""One thread's merging, and the safe points at which it is cancelled or held for a fork."""

import os
import threading
import time
from collections.abc import Sequence

from index_store.snapshot import LiveSegment

SHORT_SLEEP_SECONDS = 0.002
_FORK_WAIT_SECONDS = 30.0  # The most that a fork waits for the workers to reach a safe point.


class MergeCancelledError(Exception):
    """Raised at a safe point of a merge whose result is no longer wanted."""


class MergeWorker:
    """A thread that makes merges, one `run` of segments at a time.

    A worker that is not in the background belongs to a caller who waits for it, as `close` does.
    """

    def __init__(self, is_background: bool) -> None:
        self.is_background = is_background
        self.is_cancelled = False
        self.run: Sequence[LiveSegment] = ()  # The segments that it has claimed; none while idle.
        self.thread = threading.get_ident()

    def checkpoint(self, *_: object) -> None:
        """A safe point, at which the merge can be cancelled, or held while the process forks."""
        _building.add(self)
        while _forking_threads and self.thread not in _forking_threads:
            _building.discard(self)
            time.sleep(SHORT_SLEEP_SECONDS)
            _building.add(self)
        if self.is_cancelled:
            raise MergeCancelledError

    def allow_forks(self) -> None:
        """Let the process fork at any moment until the next checkpoint."""
        _building.discard(self)


_building: set[MergeWorker] = set()  # The workers that are between two safe points.
_forking_threads: list[int] = []


def _before_fork() -> None:
    """Wait for safe points, as a child inherits every lock that another thread holds in BLAS."""
    thread = threading.get_ident()
    _forking_threads.append(thread)
    deadline = time.monotonic() + _FORK_WAIT_SECONDS
    while any(worker.thread != thread for worker in list(_building)):
        if time.monotonic() > deadline:
            return
        time.sleep(SHORT_SLEEP_SECONDS)


def _after_fork_in_parent() -> None:
    _forking_threads[:] = [other for other in _forking_threads if other != threading.get_ident()]


def _after_fork_in_child() -> None:
    _building.clear()
    _forking_threads.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
