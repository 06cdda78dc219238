"""Transactions, and who may use one.

A transaction is a turn in the queue of a collection's writers, and a stack of scopes: one for each
`transaction` block or write that is open in it. Each scope has a draft, which is a snapshot like
any other. A scope that succeeds hands its draft down, or commits it if it is the outermost. The
transaction lasts exactly as long as it has a scope, and a scope as long as its `with` statement.
"""

import itertools
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace

from index_store.blocks import GuardedBlock
from index_store.errors import LockedStoreError, StoreError
from index_store.fair_lock import Turn
from index_store.snapshot import Snapshot
from index_store.storage.backend import MemoryBackend
from index_store.write.reentry import is_reentered

# The most that a signal handler or a finaliser waits for a thread which may be waiting for it.
_REENTERED_WAIT_SECONDS = 10.0

# The numbers of the scopes that the running code is inside. Each thread and greenlet has its own,
# and a task or `asyncio.to_thread` starts with a copy of its creator's.
_inside: ContextVar[frozenset[int]] = ContextVar("transactions", default=frozenset())
_numbers = itertools.count()
_open_numbers: set[int] = set()


def _current_task() -> object:
    """The running task of asyncio or Trio, if any. Neither is imported for the sake of asking."""
    for module in map(sys.modules.get, ("asyncio", "trio.lowlevel")):
        try:
            if (task := module and module.current_task()) is not None:
                return task
        except (RuntimeError, AttributeError):  # No loop is running, or the import is under way.
            pass
    return None


class Transaction(Turn):
    """One writer's uncommitted work, and its turn among the writers of this process."""

    before: Snapshot  # The last commit when it started.
    committed: Snapshot  # The last commit when it ended.

    def __init__(self, backend: MemoryBackend, session: object | None = None) -> None:
        super().__init__(backend.writers)
        self.backend = backend
        self.staging = backend.staging() if session is None else backend.staging_in(session)
        self.scopes: list[TransactionScope] = []
        self.changed_notes: set[str] = set()
        self.added_rows = 0
        self.has_flushed = False
        self.has_compacted = False
        self.is_broken = False  # Its scopes have ended out of order, so it cannot commit.
        self.threads: int | None = None  # The limit of the last write, for the merges it causes.
        self.idle_since = math.inf  # When its last write ended; infinite during a write.
        self.process = os.getpid()

    def start(self, timeout: float) -> None:
        """Wait for the other writers, first in this process and then in the others."""
        name = self.backend.path or "the index"
        self.backend.expect_free()
        if self.lock.turn_of_this_thread() is not None:
            raise LockedStoreError(
                f"{name} is locked: another task, greenlet or handle, or a call that was "
                "interrupted, has a transaction open on this same thread, so waiting would stop it "
                "for ever; let the two take turns, as with an asyncio.Lock"
            )

        def check_wait(holder: Turn, since: float) -> None:
            if not isinstance(holder, Transaction):
                return
            if any(scope.has_sent_caller() for scope in holder.scopes[:]):
                raise LockedStoreError(
                    f"{name} is locked by the task that started this thread, whose transaction "
                    "it cannot join; move the whole `transaction` block into the thread"
                )
            if is_reentered() and time.monotonic() - since > _REENTERED_WAIT_SECONDS:
                raise LockedStoreError(
                    f"{name} is locked by another thread, which may be waiting for the call that "
                    "this signal handler or finaliser has interrupted"
                )
            if holder.backend is self.backend:
                # A write through the same handle is waited out, however long, but no idle block is.
                since = max(since, holder.idle_since)
            if time.monotonic() - since > timeout:
                raise LockedStoreError(
                    f"{name} is locked: another thread has not ended its transaction within "
                    f"{timeout:g} seconds"
                )

        def step_aside() -> None:
            # An SQL transaction keeps its lock between its blocks, and may be queuing for the next.
            Turn.release(self)
            self.wait(check_wait)

        self.wait(check_wait)
        self.staging.lock(timeout, step_aside)
        self.before = self.staging.latest()
        self.staging.follow_savepoints(self._mark)

    def _mark(self) -> Callable[[], None]:
        """A function that takes the innermost block back to its present draft."""
        block = next(scope for scope in self.scopes[::-1] if scope.is_block)
        draft = vars(block).get("draft", self.before)

        def roll_back() -> None:
            if block in self.scopes:
                block.draft = draft
            else:
                self.is_broken = True

        return roll_back

    def commit(self, draft: Snapshot) -> None:
        """Make the draft the last commit."""
        self.idle_since = math.inf
        if draft is not self.before:
            draft = replace(draft, generation=self.before.generation + 1)
            self.staging.commit(self.before, draft, self.changed_notes)
        self.committed = draft
        if self.has_compacted:
            self.staging.erase_garbage()

    @property
    def is_abandoned(self) -> bool:
        return all(scope.is_abandoned for scope in self.scopes[:])

    def release(self) -> None:
        self.staging.close()
        super().release()


def _transaction_on(backend: MemoryBackend) -> Transaction | None:
    """The transaction that is open through this handle, if any."""
    holder = backend.writers.holder
    return holder if isinstance(holder, Transaction) and holder.backend is backend else None


def visible_draft(backend: MemoryBackend) -> Snapshot | None:
    """The uncommitted state that the caller is to read, if it is inside a `transaction` block.

    A single write is never seen half done, not even by a signal handler that interrupts it.
    """
    if (transaction := _transaction_on(backend)) is not None:
        for scope in transaction.scopes[::-1]:
            if scope.is_block and scope.admits_caller() and "draft" in vars(scope):
                return scope.draft
    return None


class TransactionScope(GuardedBlock):
    """A write or a `transaction` block: all of it takes effect, or none.

    Only a block can have further scopes inside it. `on_commit` is called once the locks are free.
    """

    draft: Snapshot
    transaction: Transaction

    def __init__(
        self,
        backend: MemoryBackend,
        timeout: float,
        is_block: bool = False,
        on_commit: Callable[[Transaction], None] | None = None,
        session: object | None = None,
    ) -> None:
        self._session = session
        self._backend: MemoryBackend | None = backend
        self.is_block = is_block
        self._timeout = timeout
        self._on_commit = on_commit
        self._number = next(_numbers)
        self._is_ending = False  # Its draft is final, so a later write in it would be lost.
        self._thread = 0
        self._task: object = None

    def admits_caller(self) -> bool:
        """Whether the running code is inside this scope, on its thread and in its task.

        A scope that was opened outside any task spans a whole event loop, with all its tasks.
        """
        return (
            self._thread == threading.get_ident()
            and self._number in _inside.get()
            and (self._task is None or self._task is _current_task())
            and not self.is_abandoned
        )

    def has_sent_caller(self) -> bool:
        """Whether a task has handed the running code to a thread from inside this scope."""
        return self._task is not None and self._number in _inside.get()

    def begin(self) -> None:
        backend = self._backend
        if backend is None:
            raise RuntimeError("this block has ended")
        self._thread = threading.get_ident()
        self._task = _current_task()
        outer = self._outer_scope(backend)
        if outer is not None:
            outer.transaction.staging.expect_joined(self._session)
        transaction = outer.transaction if outer else Transaction(backend, self._session)
        self.transaction = transaction
        transaction.scopes.append(self)
        if outer is None:
            transaction.start(self._timeout)
        self.draft = transaction.before if outer is None else outer.draft
        transaction.idle_since = time.monotonic() if self.is_block else math.inf
        _open_numbers.add(self._number)
        _inside.set(_inside.get() & _open_numbers | {self._number})

    def _outer_scope(self, backend: MemoryBackend) -> "TransactionScope | None":
        """The block that this scope is to join, or `None` if it needs a transaction of its own."""
        transaction = _transaction_on(backend)
        if transaction is None or transaction.thread != self._thread:
            return None
        for scope in transaction.scopes[::-1]:
            if scope.is_abandoned:
                scope.release()
            elif not scope.admits_caller():
                return None
            elif not scope.is_block or scope._is_ending:
                raise LockedStoreError(
                    "a write is already under way on this thread; a signal handler, a finaliser, "
                    "a metric or an iterator of chunks cannot make another meanwhile"
                )
            else:
                scope._expect_intact()
                return scope
        return None

    def _expect_intact(self) -> None:
        if self.transaction.process != os.getpid():
            raise StoreError("a transaction cannot be committed by a forked process")
        if self.transaction.is_broken:
            raise StoreError(
                "the transaction was rolled back, because one of its blocks ended while a later "
                "one was still open, as in a suspended generator"
            )

    def succeed(self) -> None:
        self._is_ending = True
        transaction = self.transaction
        scopes = transaction.scopes
        while scopes[-1].is_abandoned:
            scopes[-1].release()
        if scopes[-1] is not self:
            transaction.is_broken = True
        self._expect_intact()
        if len(scopes) > 1:
            scopes[-2].draft = self.draft
            return
        on_commit = self._on_commit
        transaction.commit(self.draft)
        self.release()
        if on_commit is not None and transaction.committed is not transaction.before:
            on_commit(transaction)

    def release(self) -> None:
        _open_numbers.discard(self._number)
        if (transaction := vars(self).get("transaction")) is not None:
            scopes = transaction.scopes
            if self in scopes:
                inner = scopes[scopes.index(self) + 1 :]
                if not all(scope.is_abandoned for scope in inner):
                    transaction.is_broken = True
                scopes.remove(self)
            if transaction.is_abandoned:
                transaction.release()
            else:
                transaction.idle_since = time.monotonic()
                transaction.staging.retain(scope.draft for scope in scopes)
        # The caller may keep this object, which must not keep files mapped.
        self._backend = None
        self._on_commit = None
        self._session = None
        self._task = None
        vars(self).pop("draft", None)
        vars(self).pop("transaction", None)
