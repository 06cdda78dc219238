"""Which merge to make next outside a write, and when.

`merge_policy` has two rules: `tiered` merges keep a busy writer's work low, and `balanced` ones
keep queries fast. A budget says how much a balanced merge may cost now. It grows with the time
since the last flush, and is unlimited after `QUIET_SECONDS`.

    The writer           Budget          First choice                  Otherwise
    is busy              0               tiered                        nothing
    has paused           growing         tiered                        balanced
    is quiet             unlimited       balanced                      tiered
    waits, in `close`    AWAITED_COST    balanced, of small segments   tiered, within the budget

In a pause a tiered merge goes first, or cheap balanced ones could put it off for ever.
"""

import math
from collections.abc import Sequence

from index_store.snapshot import LiveSegment, Snapshot
from index_store.write import merge_policy

BUSY_SECONDS = 0.02  # A writer is busy for this long after a flush.
QUIET_SECONDS = 1.0
COST_PER_PAUSED_SECOND = 1 << 26
AWAITED_COST = 1 << 30  # Closing and exiting wait for no merge that is more expensive.


def budget_after(seconds_since_flush: float, is_writing: bool) -> float:
    """The most that a balanced merge in the background may cost."""
    if seconds_since_flush > QUIET_SECONDS:
        return math.inf
    if is_writing or seconds_since_flush < BUSY_SECONDS:
        return 0
    return seconds_since_flush * COST_PER_PAUSED_SECOND


def background_run(snapshot: Snapshot, skipped: set[str], budget: float) -> Sequence[LiveSegment]:
    """The segments that a background thread should merge next, if any."""
    tier = _tiered_run(snapshot, skipped, math.inf)
    if budget == 0:
        return tier
    if budget < math.inf:
        return tier or _balanced_run(snapshot, skipped, budget)
    return _balanced_run(snapshot, skipped, budget) or tier


def awaited_run(snapshot: Snapshot, skipped: set[str]) -> Sequence[LiveSegment]:
    """The segments that a caller who waits should merge next, if any."""
    large = merge_policy.large_segments(snapshot.parts)
    balanced = _balanced_run(snapshot, skipped | large, AWAITED_COST)
    return balanced or _tiered_run(snapshot, skipped, AWAITED_COST)


def _tiered_run(snapshot: Snapshot, skipped: set[str], limit: float) -> Sequence[LiveSegment]:
    span = merge_policy.tiered(snapshot.parts, skipped, limit)
    return () if span is None else snapshot.parts[span]


def _balanced_run(snapshot: Snapshot, skipped: set[str], limit: float) -> Sequence[LiveSegment]:
    """The newest of the runs that are due, which is the cheapest."""
    spans = merge_policy.balanced(snapshot.parts, snapshot.indexer, limit, skipped)
    return snapshot.parts[spans[-1]] if spans else ()
