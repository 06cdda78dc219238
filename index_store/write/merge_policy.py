"""Which segments to merge. Only neighbours are merged, which keeps the order of insertion.

Two rules choose runs of segments. `balanced` is for the sake of queries, and leaves each segment
several times as large as the next. `tiered` is for the sake of a busy writer, and rewrites an
object only when that makes its segment many times larger. Under either, the number of segments and
the number of times that an object is rewritten are logarithmic.
"""

import math
from collections.abc import Container, Sequence
from itertools import accumulate
from typing import NamedTuple, Self

from index_store.segment import Entries, Indexer, Segment, new_name
from index_store.snapshot import LiveSegment

# Fresh objects stay in the unindexed tail while it is below both limits. Its mask is one block.
TAIL_ROWS, TAIL_BYTES = 256, 1 << 18
# No merge goes beyond these, which bounds its time and its memory.
SEGMENT_ROWS, SEGMENT_BYTES = 1 << 23, 1 << 31

# The cost of a merge is its bytes, and this many more for each row. A unit takes about 5 ns.
ROW_COST = 512
# A write makes merges up to this cost itself, and leaves dearer ones to the background.
INLINE_COST = 1 << 22
# A segment below both limits is rebuilt with its successor rather than searched beside it.
SMALL_ROWS, SMALL_COST = 4096, 3 << 20
# `tiered` waits for a run of this cost, which is also this many times that of its largest segment.
TIER_COST, TIER_GROWTH = 1 << 24, 6
# Queries gain little from merging a segment of this cost, so only an idle index does that for them.
LARGE_COST = 3 << 25
# Fitting an embedding to wider rows can take a large part of a second, however few they are. So a
# write indexes those itself only if it brings so many that the fit is a small share of its time.
NARROW_BYTES, BULK_ROWS = 1 << 10, 4096


class Size(NamedTuple):
    """Of the live rows of a run."""

    rows: int
    nbytes: int

    @classmethod
    def of(cls, part: LiveSegment) -> Self:
        """The size of one part."""
        return cls(part.count, part.segment.nbytes * part.count // len(part.segment))

    def plus(self, other: "Size") -> "Size":
        """The size of two runs together."""
        return Size(self.rows + other.rows, self.nbytes + other.nbytes)

    @property
    def cost(self) -> int:
        """About how much work it is to rewrite them."""
        return self.nbytes + ROW_COST * self.rows

    @property
    def fits_in_segment(self) -> bool:
        """Whether they may be merged into one."""
        return self.rows <= SEGMENT_ROWS and self.nbytes <= SEGMENT_BYTES


def is_compiled(indexer: Indexer) -> bool:
    """Whether indexing is quick and runs no code of the user's, so another thread may do it."""
    return bool(getattr(indexer, "compiled", False))


def is_narrow(segment: Segment) -> bool:
    """Whether an embedding is quick to fit to objects like these."""
    return segment.objects.nbytes <= NARROW_BYTES * len(segment)


def tail_of(parts: Sequence[LiveSegment]) -> LiveSegment | None:
    """The last part, if it is one that fresh objects may join."""
    if not parts or (last := parts[-1].segment).is_indexed or last.check is not None:
        return None
    return parts[-1] if _fit_in_tail([last]) else None


def _fit_in_tail(segments: Sequence[Segment]) -> bool:
    size = sum(segment.nbytes for segment in segments)
    return sum(map(len, segments)) < TAIL_ROWS and size < TAIL_BYTES


def appended(parts: Sequence[LiveSegment], entries: Entries) -> tuple[list[LiveSegment], int]:
    """The parts and then the entries, and how many of the last parts must now be flushed.

    The entries are copied only if they join the tail.
    """
    fresh, tail = Segment(new_name(), entries), tail_of(parts)
    if not _fit_in_tail([fresh] if tail is None else [tail.segment, fresh]):
        return [*parts, LiveSegment.whole(fresh)], 1 if tail is None else 2
    if tail is None:
        return [*parts, LiveSegment.whole(Segment(fresh.name, entries.copy()))], 0
    return [*parts[:-1], tail.grown(tail.segment.extended([entries]))], 0


class _Run(NamedTuple):
    span: slice
    size: Size
    is_unindexed: bool


def balanced(
    parts: Sequence[LiveSegment],
    indexer: Indexer,
    limit: float,
    skipped: Container[str] = (),
    flushed: int = 0,
    compact: bool = False,
) -> list[slice]:
    """The runs to rewrite so that all is indexed, little is removed, and few segments are left.

    No run costs more than `limit` or holds a segment named in `skipped`, but the last `flushed`
    parts are rewritten whatever they cost. `compact` merges all that fits in a segment.
    """
    # A user's own metric makes indexing dear, and a query's visit to another segment cheap by it.
    ratio, first_flushed = 4 if is_compiled(indexer) else 2, len(parts) - flushed
    runs: list[_Run] = []
    floor = 0  # The runs before this one lie beyond a skipped segment.
    for at, part in enumerate(parts):
        if part.segment.name in skipped or (not flushed and not compact and _is_tail(parts, at)):
            floor = len(runs)
            continue
        run = _Run(slice(at, at + 1), Size.of(part), not part.segment.is_indexed)
        while len(runs) > floor:
            older = runs[-1]
            size = older.size.plus(run.size)
            is_small = older.size.rows < SMALL_ROWS and older.size.cost < SMALL_COST
            is_due = older.is_unindexed or is_small or older.size.rows < ratio * run.size.rows
            is_affordable = size.cost <= limit or older.span.start >= first_flushed
            if not ((is_due or compact) and is_affordable and size.fits_in_segment):
                break
            run = _Run(
                slice(runs.pop().span.start, at + 1), size, older.is_unindexed and run.is_unindexed
            )
        runs.append(run)
    return [
        span
        for span, size, _ in runs
        if span.stop > first_flushed
        or (size.cost <= limit and _is_worth_rewriting(parts[span], compact))
    ]


def _is_tail(parts: Sequence[LiveSegment], at: int) -> bool:
    return at == len(parts) - 1 and tail_of(parts) is not None


def _is_worth_rewriting(run: Sequence[LiveSegment], compact: bool) -> bool:
    segment, _, _, count = run[0]
    if len(run) > 1 or not segment.is_indexed:
        return True
    if compact:
        has_old_layout = getattr(segment.searcher, "is_outdated", False)
        return count < len(segment) or bool(segment.updates) or has_old_layout
    return 2 * count < len(segment) or segment.is_outdated


def tiered(
    parts: Sequence[LiveSegment], skipped: Container[str] = (), limit: float = math.inf
) -> slice | None:
    """The oldest run that is large enough beside its largest segment, made as long as it can be."""
    sizes = [Size.of(part) for part in parts[: len(parts) - (tail_of(parts) is not None)]]
    costs = [size.cost for size in sizes]
    from_here = list(accumulate(reversed(costs)))[::-1]
    for start, cost in enumerate(costs):
        if from_here[start] < _tier_cost(cost):
            continue
        total, largest, found = Size(0, 0), 0, None
        for at in range(start, len(sizes)):
            total, largest = total.plus(sizes[at]), max(largest, costs[at])
            if parts[at].segment.name in skipped or not total.fits_in_segment or total.cost > limit:
                break
            if total.cost >= _tier_cost(largest):
                found = slice(start, at + 1)
        if found is not None:
            return found
    return None


def _tier_cost(largest: int) -> int:
    """The cost at which a run is due, given that of its largest segment."""
    if 2 * largest <= LARGE_COST:  # Small ones are made large soon, or closing would have to do it.
        return min(max(TIER_COST, TIER_GROWTH * largest), LARGE_COST)
    return TIER_GROWTH * largest


def cost_of(run: Sequence[LiveSegment]) -> int:
    """About how much work it is to merge a run."""
    return sum(Size.of(part).cost for part in run)


def large(parts: Sequence[LiveSegment]) -> set[str]:
    """The names of the large segments that are indexed and mostly live."""
    return {
        part.segment.name
        for part in parts
        if Size.of(part).cost >= LARGE_COST and not _is_worth_rewriting([part], compact=False)
    }
