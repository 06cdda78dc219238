"""Merges that run on other threads, so that no small write pays for a large one.

A merge reads committed segments, which never change, and holds the writer's lock only to commit its
result. So it may be cancelled, fail or be killed at any moment, and only its own work is lost.
"""

import atexit
import math
import os
import threading
import time
from collections.abc import Sequence
from functools import cache, partial

from index_store.blocks import Finally, GuardedBlock
from index_store.errors import LockedStoreError, ReplacedStoreError, StoreError
from index_store.fair_lock import POLL_SECONDS, FairLock
from index_store.native.threads import available_cores, limit_threads, start
from index_store.segment import Segment
from index_store.snapshot import LiveSegment, Snapshot
from index_store.storage.backend import MemoryBackend, Staging
from index_store.workspace import Workspace
from index_store.write import merge_policy, merging
from index_store.write.transaction import Transaction, TransactionScope

MOST_WORKERS = 3  # So that small merges go on beside a long one.
# The longer no segment has been flushed, the dearer the merges that are made for queries' sake: so
# much for each second, and after `QUIET_SECONDS` any.
COST_PER_QUIET_SECOND, QUIET_SECONDS = 1 << 26, 1.0
AWAITED_COST = 1 << 30  # No caller, as in closing or exiting, waits for a dearer merge than this.
RETRY_SECONDS = 5.0  # After a merge has failed.
_PAUSE_SECONDS = 30.0  # The most that a fork waits for a safe point, or `close` for a writer.
_COMMIT_SECONDS = 0.25  # A merge that waits for a writer looks this often whether to give up.


class _CancelledError(Exception):
    pass


def _names(run: Sequence[LiveSegment]) -> list[str]:
    return [part.segment.name for part in run]


class _Worker:
    """One thread's merging. It has claimed the segments of `run`."""

    def __init__(self, is_background: bool) -> None:
        self.is_background, self.is_cancelled = is_background, False
        self.run: Sequence[LiveSegment] = ()
        self.thread = threading.get_ident()

    def checkpoint(self, *_: object) -> None:
        """A safe point, at which the merge can be cancelled, or held while the process forks."""
        _building.add(self)
        while _forks and self.thread not in _forks:
            _building.discard(self)
            time.sleep(POLL_SECONDS / 10)
            _building.add(self)
        if self.is_cancelled:
            raise _CancelledError


class Merger:
    """The background merges of one handle. Its threads work only while something is due."""

    def __init__(self, backend: MemoryBackend, lock_timeout: float) -> None:
        self.quarantine = merging.Quarantine()
        self._backend, self._lock_timeout = backend, lock_timeout
        self._lock = FairLock()
        self._workers: list[_Worker] = []
        self._holds: list[object] = []  # While there is any, background workers start nothing.
        self._flushed_at = self._failed_at = -math.inf
        self._threads: int | None = None
        self._has_found_work = False

    def unavailable(self) -> set[str]:
        """The segments that no further merge may take."""
        return self.quarantine.names.union(*map(_names, self._claimed()))

    def _claimed(self) -> list[Sequence[LiveSegment]]:
        return [worker.run for worker in self._workers if worker.run and not worker.is_cancelled]

    def after_commit(self, transaction: Transaction) -> None:
        """See to the merges that a commit has made due."""
        if transaction.has_flushed:
            self._flushed_at = time.monotonic()
        self._threads, snapshot = transaction.threads, transaction.committed
        if not merge_policy.is_compiled(snapshot.indexer):
            return
        with self._lock.turn():
            is_served = len(self._workers) >= MOST_WORKERS or not all(w.run for w in self._workers)
            if is_served or not self._may_start() or not self._due(snapshot, math.inf):
                return
            _mergers.add(self)
            self._has_found_work = True
        _register_exit()
        if not start(self._work_in_background):
            self._work(_Worker(is_background=False))

    def _may_start(self) -> bool:
        return not self._holds and time.monotonic() - self._failed_at > RETRY_SECONDS

    def _due(self, snapshot: Snapshot, spare: float, is_awaited: bool = False) -> list[LiveSegment]:
        """The next run to merge, if any. One for the queries' sake may cost up to `spare`."""
        parts, skipped, limit = snapshot.parts, self.unavailable(), math.inf
        if not all(any(part.segment.is_indexed for part in run) for run in self._claimed()):
            # That merge may be fitting the embedding, which the next should reuse.
            skipped.update(part.segment.name for part in parts if not part.segment.is_indexed)
        settled = skipped
        if is_awaited:
            settled, limit = skipped | merge_policy.large(parts), spare
        tier = merge_policy.tiered(parts, skipped, limit)
        # In a writer's short pauses a tier goes first, or cheap merges could put it off for ever.
        is_pressed = not spare or (tier is not None and not is_awaited and spare < math.inf)
        spans = [] if is_pressed else merge_policy.balanced(parts, snapshot.indexer, spare, settled)
        return list(parts[spans[-1] if spans else tier or slice(0)])

    def _work_in_background(self) -> None:
        try:
            self._work(_Worker(is_background=True))
        except Exception as error:  # There is no caller to tell.
            self._report(error)

    def _work(self, worker: _Worker) -> None:
        """Merge until nothing is due."""
        with Finally(partial(self._dismiss, worker)):
            try:
                while (snapshot := self._claim(worker)) is not None:
                    if worker.run:
                        self._merge(worker, snapshot)
                    else:
                        time.sleep(POLL_SECONDS)
                    del snapshot  # Or it would keep the files of the last merge mapped.
                    worker.run = ()
            except (ReplacedStoreError, LockedStoreError):
                pass
            except (StoreError, MemoryError) as error:
                self._report(error)

    def _report(self, error: BaseException) -> None:
        self._failed_at = time.monotonic()
        name = self._backend.path or "an index"
        merging.log.warning("A merge of %s failed, and nothing is lost: %r", name, error)

    def _claim(self, worker: _Worker) -> Snapshot | None:
        """Give the worker a run of this snapshot, or none if it should ask again. `None` ends it.

        It leaves under the lock, so a commit either finds it gone or is seen by it.
        """
        with self._lock.turn():
            others = [other for other in self._workers if other is not worker]
            _mergers.add(self)
            self._workers, worker.is_cancelled = [*others, worker], False
            if not worker.is_background:
                snapshot = self._backend.latest()
                run = self._due(snapshot, AWAITED_COST, is_awaited=True)
                if run and self._backend.start_merging():
                    worker.run = run
                    return snapshot
            elif self._may_start() and len(others) < MOST_WORKERS:
                snapshot, spare = self._backend.latest(), self._spare_cost()
                run = self._due(snapshot, spare)
                if run and self._backend.start_merging():
                    worker.run = run
                    return snapshot
                is_only_idler = all(other.run for other in others)
                if is_only_idler and (run or not spare or self._due(snapshot, math.inf)):
                    return snapshot
            self._dismiss(worker)
            return None

    def _spare_cost(self) -> float:
        quiet = time.monotonic() - self._flushed_at
        if quiet > QUIET_SECONDS:
            return math.inf
        is_busy = quiet < POLL_SECONDS or self._backend.writers.queue
        return 0 if is_busy else quiet * COST_PER_QUIET_SECOND

    def _dismiss(self, worker: _Worker) -> None:
        _building.discard(worker)
        with self._lock.turn():
            if all(other is worker for other in self._workers):
                self._backend.stop_merging()
                _mergers.discard(self)
            self._workers = [other for other in self._workers if other is not worker]

    def _merge(self, worker: _Worker, snapshot: Snapshot) -> None:
        staging = self._backend.staging()
        # BLAS can be limited only for the whole process, so that takes a write's own `threads`.
        share = max(available_cores() // 4, 1) if worker.is_background else None
        threads = self._threads
        with (
            limit_threads(threads or share, blas=bool(threads) or not share),
            Finally(staging.close),
        ):
            try:
                self._build_and_commit(worker, snapshot, staging)
            except _CancelledError:
                pass
            finally:
                _building.discard(worker)

    def _build_and_commit(self, worker: _Worker, snapshot: Snapshot, staging: Staging) -> None:
        """A file that is not committed is no longer mapped on return, so Windows can delete it."""
        for part in worker.run:
            worker.checkpoint()
            if not self.quarantine.admits(part.segment):
                return
        workspace = Workspace(self._backend.path, worker.checkpoint, worker.is_background)
        earlier = self.quarantine.earlier_searchers(snapshot)
        new = merging.indexed(worker.run, snapshot.indexer, workspace, earlier)
        merged = staging.keep(new, snapshot, workspace)
        del new
        _building.discard(worker)
        self._commit(worker, merged, staging)

    def _commit(self, worker: _Worker, merged: Segment, staging: Staging) -> None:
        deadline = time.monotonic() + min(self._lock_timeout, _PAUSE_SECONDS)
        while not worker.is_cancelled:
            try:
                with TransactionScope(self._backend, _COMMIT_SECONDS) as scope:
                    draft = merging.replaced_by(scope.draft, worker.run, merged)
                    if draft is not None and not worker.is_cancelled:
                        scope.transaction.staging.adopt(staging)
                        scope.draft = draft
                return
            except LockedStoreError:
                is_awaited = self._holds or not worker.is_background
                if is_awaited and time.monotonic() > deadline:
                    raise
                time.sleep(POLL_SECONDS)

    def stopped(self) -> GuardedBlock:
        """A block that cancels the running merges, and in which no other starts."""
        return _Stopped(self)

    def _cancel(self, dearer_than: float = -1) -> None:
        with self._lock.turn():
            for worker in self._workers:
                worker.is_cancelled = merge_policy.cost_of(worker.run) > dearer_than

    def _await(self, cost: float = math.inf) -> None:
        """Wait for the workers whose merges cost at most this."""
        # A worker may be queued behind a write further up this thread's stack.
        if self._backend.writers.turn_of_this_thread() is None:
            while any(
                worker.thread != threading.get_ident() and merge_policy.cost_of(worker.run) <= cost
                for worker in self._workers
            ):
                time.sleep(POLL_SECONDS / 10)

    def finish(self) -> None:
        """Start no more merges, but first make those that the next reader of the folder needs."""
        with Finally(self._end):
            self._holds.append(None)
            is_free = self._backend.writers.turn_of_this_thread() is None
            if self._backend.path is None or not is_free or not self._has_found_work:
                return
            self._cancel(dearer_than=AWAITED_COST)
            # A small merge is soon done, and its result may belong in the next. A long one is not.
            for awaited in merge_policy.LARGE_COST, AWAITED_COST:
                self._await(awaited)
                self._work(_Worker(is_background=False))

    def _end(self) -> None:
        self._holds.append(None)
        self._cancel()
        self._await()
        _mergers.discard(self)


class _Stopped(GuardedBlock):
    def __init__(self, merger: Merger) -> None:
        self._merger = merger

    def begin(self) -> None:
        self._merger._holds.append(self)
        self._merger._cancel()
        self._merger._await()

    def release(self) -> None:
        if self in self._merger._holds:
            self._merger._holds.remove(self)


_mergers: set[Merger] = set()  # Those that have found something due, and have not done it all.
_building: set[_Worker] = set()  # Those that are between two safe points.
_forks: list[int] = []  # The threads that are about to fork.


@cache
def _register_exit() -> None:
    # As late as this, so that it runs before the handlers that close catalogs and delete folders.
    atexit.register(_finish_all)


def _finish_all() -> None:
    for merger in list(_mergers):
        merger.finish()


def _before_fork() -> None:
    """A child inherits every lock that another thread holds, such as those inside BLAS."""
    _forks.append(thread := threading.get_ident())
    deadline = time.monotonic() + _PAUSE_SECONDS
    while any(w.thread != thread for w in list(_building)) and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS / 10)


def _after_fork_in_parent() -> None:
    _forks[:] = [thread for thread in _forks if thread != threading.get_ident()]


def _after_fork_in_child() -> None:
    for merger in _mergers:
        merger._workers, merger._has_found_work = [], False
    for state in _mergers, _building, _forks:
        state.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
