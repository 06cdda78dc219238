"""Helpers for searches so short that waking a thread would take much of their time.

The *leader* offers a job and then runs the same kernel itself. It never waits for a helper to
arrive, only for those that joined to finish. A helper stays in its kernel for a moment afterwards,
until the next leader advances the epoch: it then needs no waking, and finds the GIL free.
"""

import os
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from index_store.native.intrinsics import atomic_add, atomic_read, spin
from index_store.native.jit import inlined
from index_store.native.threads import start
from index_store.rows import Array

ALONE, LEADER, HELPER = range(3)
# The first items of the zeroed int64 array that the threads of one job share.
_JOINED, _FINISHED, N_HEADER_SLOTS = range(3)
_CLOSED = 1 << 32
_LINGERING_TURNS = 1 << 12  # Of `spin`: between 0.05 and 0.2 milliseconds, by the processor.

epoch = np.zeros(1, np.int64)
_offers: list[Callable[[], object]] = []
_awake: list[None] = []  # One entry per helper; a list's ends are atomic.

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_awake.clear)


def _serve() -> None:
    with suppress(IndexError, MemoryError):  # There is no offer left, or no memory to help with.
        while True:
            _offers.pop()()
    _awake.pop()


def offer(job: Callable[[], object], helpers: int) -> None:
    """Let up to `helpers` threads run `job`, until it is withdrawn."""
    _offers[:] = [job] * helpers
    for _ in range(helpers - len(_awake)):
        _awake.append(None)
        if not start(_serve):
            _awake.pop()
            return


withdraw = _offers.clear


@inlined
def arrive(role: int, epoch: Array) -> int:
    """The first step of a kernel. Returns what `leave` needs."""
    epoch_seen: int = atomic_add(epoch, 0, 1) if role == LEADER else atomic_read(epoch, 0)
    return epoch_seen


@inlined
def join(role: int, shared: Array) -> bool:
    """Whether this thread may work. If so, the leader will wait until it leaves."""
    return role != HELPER or atomic_add(shared, _JOINED, 1) < _CLOSED


@inlined
def leave(role: int, has_joined: bool, shared: Array, epoch: Array, epoch_seen: int) -> None:
    """The last step of a kernel."""
    if role == LEADER:
        joined = atomic_add(shared, _JOINED, _CLOSED)
        turn = 0
        while atomic_read(shared, _FINISHED) < joined:
            turn += 1
            spin(turn)
    elif role == HELPER:
        atomic_add(shared, _FINISHED, int(has_joined))
        for turn in range(1, _LINGERING_TURNS):
            if atomic_read(epoch, 0) != epoch_seen:
                break
            spin(turn)
