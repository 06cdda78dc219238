"""A lock for threads that serves them in order, and that no exception can leave held.

Its whole state is a queue of turns, of which the first holds the lock. Releasing is leaving the
queue, which is the same step for a holder and a waiter, and harmless to repeat.
"""

import os
import threading
import time
import weakref
from collections.abc import Callable

from index_store.blocks import GuardedBlock

POLL_SECONDS = 0.02
_GRACE_SECONDS = 1.0  # For the thread of an abandoned turn to release it, before another does.


class FairLock:
    """Use `with lock.turn():`. The thread that holds it may take it again."""

    def __init__(self) -> None:
        self.queue: list[Turn] = []
        _locks.add(self)

    def turn(self) -> "Turn":
        """A block that holds the lock."""
        return Turn(self)

    @property
    def holder(self) -> "Turn | None":
        """Whose turn it is."""
        return next(iter(self.queue), None)

    def turn_of_this_thread(self) -> "Turn | None":
        """The turn that the calling thread holds or awaits further up its stack, if any."""
        for turn in self.queue[:]:
            if turn.thread == threading.get_ident():
                if not turn.is_abandoned:
                    return turn
                turn.release()
        return None


class Turn(GuardedBlock):
    """A place in a lock's queue."""

    _wake: "threading.Lock | None" = None

    def __init__(self, lock: FairLock) -> None:
        self.lock, self.thread = lock, threading.get_ident()

    def begin(self) -> None:
        earlier = self.lock.turn_of_this_thread() if self.lock.queue else None
        if earlier is None:
            self.wait()
        else:  # Perhaps a signal handler has interrupted the wait for that turn.
            earlier._await_lock(None)

    def wait(self, on_delay: "Callable[[Turn, float], None] | None" = None) -> None:
        """Queue up. `on_delay` gets the holder and when the wait began, and may raise."""
        self.lock.queue.append(self)
        if self.lock.queue[0] is not self:
            self._await_lock(on_delay)

    def _await_lock(self, on_delay: "Callable[[Turn, float], None] | None") -> None:
        start = time.monotonic()
        self._wake = wake = threading.Lock()
        suspect, suspected_since = None, start
        while (holder := self.lock.holder) is not self and holder is not None:
            if holder.is_abandoned:
                if holder is not suspect:
                    suspect, suspected_since = holder, time.monotonic()
                elif time.monotonic() - suspected_since > _GRACE_SECONDS:
                    holder.release()
            elif on_delay is not None:
                on_delay(holder, start)
            wake.acquire(timeout=POLL_SECONDS)

    def release(self) -> None:
        if self in self.lock.queue:
            self.lock.queue.remove(self)
        successor = self.lock.holder
        if successor is not None and successor._wake is not None:
            try:  # noqa: SIM105
                successor._wake.release()
            except RuntimeError:  # It is awake already.
                pass


_locks: weakref.WeakSet[FairLock] = weakref.WeakSet()


def _forget_turns() -> None:
    for lock in _locks:
        lock.queue.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_turns)
