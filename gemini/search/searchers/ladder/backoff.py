"""Leaving out, for a while, a test that drops too few leaves to pay for itself.

A test only ever drops leaves, so going without it changes no answer. Each test has a row of the
int64 `waits`.
"""

from index_store.native.jit import inlined
from index_store.rows import Array

_LEFT = 0  # How many more turns go without the test.
_LAST = 1  # How many will go without it after its next poor result.
COLUMNS = 2
_LONGEST_WAIT = 15
_TELLING_COUNT = 24  # A test of fewer leaves says too little.


@inlined
def reset(waits: Array) -> None:
    """Make every test due."""
    for test in range(len(waits)):
        waits[test, _LEFT] = waits[test, _LAST] = 0


@inlined
def is_due(waits: Array, test: int) -> bool:
    """Whether to run a test this turn."""
    waits[test, _LEFT] -= 1
    return bool(waits[test, _LEFT] < 0)


@inlined
def learn(waits: Array, test: int, tested: int, dropped: int, paying_share: float) -> None:
    """Note how a test did. The wait doubles each time in a row that it drops too small a share."""
    if dropped >= paying_share * tested:
        waits[test, _LAST] = 0
    elif tested >= _TELLING_COUNT:
        waits[test, _LEFT] = waits[test, _LAST]
        waits[test, _LAST] = min(2 * waits[test, _LAST] + 1, _LONGEST_WAIT)
