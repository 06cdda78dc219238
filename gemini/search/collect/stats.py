"""What the stages of a compiled search did, for `explain`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.native.intrinsics import nanoseconds
from index_store.native.jit import inlined

EXAMINED, LEFT, NANOSECONDS = range(3)


class Stats(NamedTuple):
    """Totals for each stage. Unless a query is being explained there are none, and no clock."""

    totals: NDArray[np.int64]  # [stage, EXAMINED, LEFT or NANOSECONDS]
    clock: int


NO_STATS = Stats(np.zeros((0, 3), np.int64), 0)


@inlined
def count_rows(stats: Stats, stage: int, examined: int, left: int) -> None:
    """Add to how many rows a stage looked at, and how many it did not rule out."""
    if len(stats.totals):
        stats.totals[stage, EXAMINED] += examined
        stats.totals[stage, LEFT] += left


@inlined
def count_time(stats: Stats, stage: int, began: int) -> int:
    """Add the time since `began`, a reading of `stats.clock`, to a stage. Returns the time now."""
    now: int = nanoseconds(stats.clock)
    if len(stats.totals):
        stats.totals[stage, NANOSECONDS] += now - began
    return now
