"""Helper threads for searches so short that waking a thread would take much of their time.

The *leader* posts its job on a board, with a number of seats, and starts on it. It never waits for
a helper to arrive, only for those that took a seat to finish. A helper stays in its kernel for as
long as jobs keep coming, so it needs neither waking nor the GIL.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from index_store.native.intrinsics import atomic_add, atomic_read, atomic_swap, spin
from index_store.native.jit import inlined
from index_store.native.reference import ENTRY_WORDS, read_entry, write_entry
from index_store.native.threads import start
from index_store.rows import Array

# The items of the board.
_IN_USE = 0  # Whether a leader has it.
_N_JOBS = 1  # How many jobs it has had.
_SEATS = 2  # How many seats are free.
_FINISHED = 3  # How many helpers have finished.
_JOB = 4  # From here on, the job itself.

# Of `spin`: between 0.2 and 0.8 milliseconds, by the processor. That outlasts the work in Python
# between two searches, even if each has a new filter to plan.
_LINGERING_TURNS = 1 << 14

board = np.zeros(_JOB + ENTRY_WORDS, np.int64)
awake: list[None] = []  # One entry per helper; a list's ends are atomic.


def _reset() -> None:
    board.fill(0)
    awake.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def wake(serve: Callable[[], object], n_helpers: int) -> None:
    """Have so many threads in `serve`, a kernel that returns once `take_seat` has failed."""

    def run() -> None:
        try:
            serve()
        except MemoryError:  # It had taken no seat, so no one waits for it.
            pass
        finally:
            awake.pop()

    for _ in range(n_helpers - len(awake)):
        awake.append(None)
        if not start(run):
            awake.pop()
            return


@inlined
def post(board: Array, job: Any, seats: int) -> int:
    """Offer a named tuple to helpers. Returns the seats, or 0 if another leader has the board."""
    if not seats or atomic_swap(board, _IN_USE, 1):
        return 0
    write_entry(board, _JOB, job)
    atomic_add(board, _N_JOBS, 1)
    atomic_swap(board, _SEATS, seats)
    return seats


@inlined
def withdraw(board: Array, seats: int) -> None:
    """Given what `post` returned, admit no more helpers and wait for those that came."""
    if seats:
        taken = seats - max(atomic_swap(board, _SEATS, 0), 0)
        turn = 0
        while atomic_read(board, _FINISHED) < taken:
            turn += 1
            spin(turn)
        atomic_swap(board, _FINISHED, 0)
        atomic_swap(board, _IN_USE, 0)


@inlined
def take_seat(board: Array, last_job: int) -> int:
    """Wait a moment for a job after the last one. Returns a seat from 1 up, or 0 if none came."""
    for turn in range(1, _LINGERING_TURNS):
        if atomic_read(board, _SEATS) > 0 and atomic_read(board, _N_JOBS) != last_job:
            seat: int = atomic_add(board, _SEATS, -1)
            if seat > 0:
                return seat
        spin(turn)
    return 0


@inlined
def posted_job(board: Array, alike: Any) -> Any:
    """The job on the board, of the type of `alike`. Only a helper with a seat may read it."""
    return read_entry(board, _JOB, alike)


@inlined
def leave_seat(board: Array) -> int:
    """Let the leader go on. Returns the job's number, for the next `take_seat`."""
    number: int = atomic_read(board, _N_JOBS)
    atomic_add(board, _FINISHED, 1)
    return number
