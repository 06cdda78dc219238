"""Merges that run on other threads, so that no small write pays for a large one.

A merge reads committed segments, which never change, and holds the writer's lock only to commit its
result. So it may be cancelled, fail or be killed at any moment, and only its own work is lost.
"""

import atexit
import math
import os
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial

from index_store.blocks import Finally, GuardedBlock
from index_store.errors import ClosedIndexError, LockedStoreError, ReplacedStoreError
from index_store.fair_lock import POLL_SECONDS, FairLock
from index_store.native.threads import available_cores, limit_threads, start
from index_store.segment import Segment
from index_store.snapshot import LiveSegment, Snapshot
from index_store.storage.backend import MemoryBackend, Staging
from index_store.workspace import Workspace
from index_store.write import merge_policy, merging, scheduling
from index_store.write.reentry import is_reentered
from index_store.write.transaction import Transaction, TransactionScope
from index_store.write.worker import SHORT_SLEEP_SECONDS, MergeCancelledError, MergeWorker

MOST_WORKERS = 3  # So that small merges go on beside a long one.
RETRY_SECONDS = 5.0  # No merge starts for this long after one has failed.
# A live writer starts to index its rows within `QUIET_SECONDS`. After this long a reader does.
ABANDONED_SECONDS = 2.0
_CORES_PER_THREAD = 4  # A background merge uses one core in so many.
_AWAITED_LOCK_SECONDS = 30.0  # The most that a merge waits for a writer while a caller waits.
_LOCK_SECONDS = 0.25  # A merge that waits for a writer looks this often whether to give up.


def _names(*runs: Sequence[LiveSegment]) -> list[str]:
    return [part.segment.name for run in runs for part in run]


class Merger:
    """The background merges of one handle. Its threads work only while something is due."""

    def __init__(self, backend: MemoryBackend, lock_timeout: float) -> None:
        self.quarantine = merging.Quarantine()
        self.has_found_work = False  # Whether this handle's own commits have made a merge due.
        self._backend = backend
        self._lock_timeout = lock_timeout
        self._lock = FairLock()
        self._workers: list[MergeWorker] = []
        self._holds: list[object] = []  # While there is any, background workers start nothing.
        self._flushed_at = -math.inf
        self._failed_at = -math.inf
        self._threads: int | None = None  # The limit of the last write.
        self._indexed_generation = -1  # A commit in which no segment waits to be indexed.
        self._watched_name: str | None = None  # The oldest segment that waits to be indexed.
        self._watched_since = math.inf

    def unavailable(self) -> set[str]:
        """The segments that this handle is merging, or has found damaged."""
        return self.quarantine.names.union(_names(*self._claimed_runs()))

    def _claimed_runs(self) -> list[Sequence[LiveSegment]]:
        return [worker.run for worker in self._workers if worker.run and not worker.is_cancelled]

    def after_commit(self, transaction: Transaction) -> None:
        """Start a worker if a commit of this handle has made a merge due."""
        if transaction.has_flushed:
            self._flushed_at = time.monotonic()
        self._threads = transaction.threads
        snapshot = transaction.committed
        if not merge_policy.is_compiled(snapshot.indexer):
            return
        with self._lock.turn():
            has_idle_worker = any(not worker.run for worker in self._workers)
            if self.has_found_work and (has_idle_worker or len(self._workers) >= MOST_WORKERS):
                return
            if not self._may_start() or not self._due(snapshot, math.inf):
                return
            _mergers.add(self)
            self.has_found_work = True
        _register_exit()
        if not start(self._work_in_background) and not is_reentered():
            self._work(MergeWorker(is_background=False))

    def after_read(self, snapshot: Snapshot) -> None:
        """Start a worker if unindexed rows were left and can be indexed. This takes no lock."""
        if snapshot.generation == self._indexed_generation:
            return
        waiting = merge_policy.unindexed_segments(snapshot.parts)
        if not waiting or not merge_policy.is_compiled(snapshot.indexer):
            self._indexed_generation = snapshot.generation
            return
        now = time.monotonic()
        if waiting[0] != self._watched_name:
            self._watched_name = waiting[0]
            self._watched_since = now
        elif now - self._watched_since > ABANDONED_SECONDS:
            self._watched_since = now
            is_due = not self._workers and self._due(snapshot, math.inf)
            if is_due and self._backend.welcomes_merges():
                _register_exit()
                start(self._work_in_background)

    def _may_start(self) -> bool:
        return not self._holds and time.monotonic() - self._failed_at > RETRY_SECONDS

    def _skipped(self, snapshot: Snapshot) -> set[str]:
        """The segments that the next merge must go round."""
        skipped = self.unavailable()
        for run in self._claimed_runs():
            if not any(part.segment.is_indexed for part in run):
                # That merge may be fitting the embedding, which the next should reuse.
                skipped.update(merge_policy.unindexed_segments(snapshot.parts))
        return skipped

    def _due(self, snapshot: Snapshot, budget: float) -> Sequence[LiveSegment]:
        return scheduling.background_run(snapshot, self._skipped(snapshot), budget)

    def _budget(self) -> float:
        is_writing = bool(self._backend.writers.queue)
        return scheduling.budget_after(time.monotonic() - self._flushed_at, is_writing)

    def _work_in_background(self) -> None:
        self._work(MergeWorker(is_background=True))

    def _work(self, worker: MergeWorker) -> None:
        """Merge until nothing is due. A failure is logged, since every write is already safe."""
        with Finally(partial(self._dismiss, worker)):
            try:
                while (snapshot := self._assign(worker)) is not None:
                    if worker.run:
                        self._merge(worker, snapshot)
                    else:
                        time.sleep(POLL_SECONDS)
                    del snapshot  # Or it would keep the files of the last merge mapped.
                    worker.run = ()
            except (ReplacedStoreError, LockedStoreError, ClosedIndexError):
                pass
            except Exception as error:
                self._failed_at = time.monotonic()
                name = self._backend.path or "an index"
                merging.log.warning("A merge of %s failed, and nothing is lost: %r", name, error)

    def _assign(self, worker: MergeWorker) -> Snapshot | None:
        """Give the worker a run of the snapshot that is returned, or none if it should ask again.

        Returns `None` once the worker is dismissed. That happens under the lock, so a commit of
        this handle either finds the worker gone or is seen by it.
        """
        with self._lock.turn():
            others = [other for other in self._workers if other is not worker]
            worker.is_cancelled = False
            self._workers = [*others, worker]
            _mergers.add(self)
            # Its last claim ends before it looks for work. So it sees the commits of any handle
            # that has left its merges to this one.
            self._publish_claims()
            if not worker.is_background:
                snapshot = self._backend.latest()
                if self._claim(worker, scheduling.awaited_run(snapshot, self._skipped(snapshot))):
                    return snapshot
            elif self._may_start() and len(others) < MOST_WORKERS:
                snapshot = self._backend.latest()
                budget = self._budget()
                if self._claim(worker, self._due(snapshot, budget)):
                    return snapshot
                is_only_idle_worker = all(other.run for other in others)
                if is_only_idle_worker and (budget == 0 or self._due(snapshot, math.inf)):
                    return snapshot
            self._dismiss(worker)
            return None

    def _claim(self, worker: MergeWorker, run: Sequence[LiveSegment]) -> bool:
        """Give the worker a run, unless that is empty or another handle is merging."""
        worker.run = run
        if run and not self._publish_claims():
            worker.run = ()
        return bool(worker.run)

    def _publish_claims(self) -> bool:
        # Cancelled workers count too, since they may still have a file.
        return self._backend.claim_segments(_names(*(worker.run for worker in self._workers)))

    def _dismiss(self, worker: MergeWorker) -> None:
        worker.allow_forks()
        with self._lock.turn():
            others = [other for other in self._workers if other is not worker]
            if not any(other.run for other in others):
                self._backend.claim_segments(())
            if not others:
                _mergers.discard(self)
            self._workers = others

    def _merge(self, worker: MergeWorker, snapshot: Snapshot) -> None:
        if self._is_overtaken(worker.run):
            return
        staging = self._backend.staging()
        threads = self._threads
        # BLAS can be limited only for the whole process, so a background merge leaves it alone
        # unless the write that caused it gave `threads`.
        limits_blas = threads is not None or not worker.is_background
        if threads is None and worker.is_background:
            threads = max(available_cores() // _CORES_PER_THREAD, 1)
        with (
            limit_threads(threads, blas=limits_blas),
            Finally(staging.close),
            Finally(worker.allow_forks),
            suppress(MergeCancelledError),
        ):
            self._build_and_commit(worker, snapshot, staging)

    def _is_overtaken(self, run: Sequence[LiveSegment]) -> bool:
        """Whether a write that began before the run was claimed has merged some of it itself."""
        with suppress(LockedStoreError), TransactionScope(self._backend, _LOCK_SECONDS):
            pass  # Having had the lock proves that such a write is over.
        return merging.span_of(run, self._backend.latest()) is None

    def _build_and_commit(self, worker: MergeWorker, snapshot: Snapshot, staging: Staging) -> None:
        """Make one merge. Its file is not mapped on return, so Windows can delete it if need be."""
        for part in worker.run:
            worker.checkpoint()
            if not self.quarantine.admits(part.segment):
                return
        workspace = Workspace(self._backend.scratch, worker.checkpoint, worker.is_background)
        earlier = self.quarantine.earlier_searchers(snapshot)
        new = merging.indexed(worker.run, snapshot.indexer, workspace, earlier)
        if new.recipe is None and not merge_policy.is_worth_rewriting(worker.run, compact=False):
            return  # Indexing is postponed, so the result would be the same segment again.
        merged = staging.keep(new, snapshot, workspace)
        del new
        worker.allow_forks()
        self._commit(worker, merged, staging)

    def _commit(self, worker: MergeWorker, merged: Segment, staging: Staging) -> None:
        """Put the merged segment in place of the worker's run, trying again while it is locked."""
        deadline = time.monotonic() + min(self._lock_timeout, _AWAITED_LOCK_SECONDS)
        while not worker.is_cancelled:
            try:
                with TransactionScope(self._backend, _LOCK_SECONDS) as scope:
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

    def _may_wait(self) -> bool:
        """False if a worker could be waiting for something further up this thread's stack."""
        return self._backend.writers.turn_of_this_thread() is None and not is_reentered()

    def _cancel_and_wait(self) -> None:
        """Cancel every merge, and wait for the workers to leave if that is safe."""
        may_wait = self._may_wait()
        if may_wait:
            with self._lock.turn():
                pass  # A worker that missed the caller's hold has now been given its run.
        for worker in self._workers:
            worker.is_cancelled = True
        if may_wait:
            self._await(math.inf)

    def _await(self, most_cost: float) -> None:
        """Wait for the workers whose merges cost at most this."""
        while any(
            worker.thread != threading.get_ident() and merge_policy.cost_of(worker.run) <= most_cost
            for worker in self._workers
        ):
            time.sleep(SHORT_SLEEP_SECONDS)

    def finish(self) -> None:
        """Start no more merges, but first make those that the next reader of the folder needs."""
        with Finally(self._end):
            self._holds.append(None)
            if self._backend.path is None or not self.has_found_work or not self._may_wait():
                return
            with self._lock.turn():
                for worker in self._workers:
                    if merge_policy.cost_of(worker.run) > scheduling.AWAITED_COST:
                        worker.is_cancelled = True
            # A small merge is soon done, and its result may belong in the next. A long one is not.
            for most_cost in merge_policy.LARGE_COST, scheduling.AWAITED_COST:
                self._await(most_cost)
                self._work(MergeWorker(is_background=False))

    def _end(self) -> None:
        self._holds.append(None)
        self.has_found_work = False
        self._cancel_and_wait()
        if not self._workers:
            _mergers.discard(self)


class _Stopped(GuardedBlock):
    """The block of `Merger.stopped`."""

    def __init__(self, merger: Merger) -> None:
        self._merger = merger

    def begin(self) -> None:
        self._merger._holds.append(self)
        self._merger._cancel_and_wait()

    def release(self) -> None:
        if self in self._merger._holds:
            self._merger._holds.remove(self)


_mergers: set[Merger] = set()  # Those that have found something due, and have not done it all.


@cache
def _register_exit() -> None:
    """Have the merges that are due finished when this process exits without `close`."""
    # As late as this, so that it runs before the handlers that close catalogs and delete folders.
    atexit.register(_finish_all)
    # A child of `multiprocessing` skips `atexit`, and runs that module's own handlers instead.
    if (util := sys.modules.get("multiprocessing.util")) is not None:
        util.Finalize(None, _finish_all, exitpriority=0)


def _finish_all() -> None:
    for merger in list(_mergers):
        merger.finish()


def _forget_workers() -> None:
    for merger in _mergers:
        merger._workers = []
        merger.has_found_work = False
    _mergers.clear()
    _register_exit.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
