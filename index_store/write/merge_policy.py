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
TAIL_ROWS = 256
TAIL_BYTES = 1 << 18
# No merge goes beyond these, which bounds its time and its memory.
SEGMENT_ROWS = 1 << 23
SEGMENT_BYTES = 1 << 31

# The cost of a merge is its bytes, and this many more for each row. A unit takes about 5 ns.
ROW_COST = 512
# A write makes merges up to this cost itself, and leaves more expensive ones to the background.
INLINE_COST = 1 << 22
# A segment below both limits is rebuilt with its successor rather than searched beside it.
SMALL_ROWS = 4096
SMALL_COST = 3 << 20
# `balanced` leaves each segment this many times as large as the next. A user's own metric makes
# indexing expensive, and a query's visit to one more segment cheap beside it, so there it is less.
SIZE_RATIO = 4
PYTHON_SIZE_RATIO = 2
# `tiered` waits for a run of this cost, which is also this many times that of its largest segment.
TIER_COST = 1 << 24
TIER_GROWTH = 6
# Queries gain little from merging a segment of this cost, so only an idle index does that for them.
LARGE_COST = 3 << 25
# Fitting an embedding to wider rows can take a large part of a second, however few they are. So a
# write indexes those itself only if it brings so many that the fit is a small share of its time.
NARROW_BYTES = 1 << 10
BULK_ROWS = 4096


class Size(NamedTuple):
    """The number and the bytes of the live rows in a run of segments."""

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
    if not parts:
        return None
    last = parts[-1].segment
    has_file = last.check is not None
    if last.is_indexed or has_file or not _fit_in_tail([last]):
        return None
    return parts[-1]


def _without_tail(parts: Sequence[LiveSegment]) -> Sequence[LiveSegment]:
    return parts if tail_of(parts) is None else parts[:-1]


def awaits_indexing(segment: Segment, indexer: Indexer) -> bool:
    """Whether the segment is not indexed, and a merge could change that now."""
    if segment.is_indexed:
        return False
    postpones = getattr(indexer, "postpones", None)
    return postpones is None or not postpones(segment.objects)


def unindexed_segments(parts: Sequence[LiveSegment]) -> list[str]:
    """The names of the segments that wait to be indexed, oldest first. The tail is not one."""
    return [part.segment.name for part in _without_tail(parts) if not part.segment.is_indexed]


def _fit_in_tail(segments: Sequence[Segment]) -> bool:
    size = sum(segment.nbytes for segment in segments)
    return sum(map(len, segments)) < TAIL_ROWS and size < TAIL_BYTES


def appended(parts: Sequence[LiveSegment], entries: Entries) -> tuple[list[LiveSegment], int]:
    """The parts and then the entries, and how many of the last parts must now be flushed.

    The entries are copied only if they join the tail.
    """
    fresh = Segment(new_name(), entries)
    tail = tail_of(parts)
    pending = [fresh] if tail is None else [tail.segment, fresh]
    if not _fit_in_tail(pending):
        return [*parts, LiveSegment.whole(fresh)], len(pending)
    if tail is None:
        return [*parts, LiveSegment.whole(Segment(fresh.name, entries.copy()))], 0
    return [*parts[:-1], tail.grown(tail.segment.extended([entries]))], 0


class _Run(NamedTuple):
    """Neighbouring parts that `balanced` would make into one segment."""

    span: slice
    size: Size
    is_unindexed: bool  # All of them are.

    def joined(self, newer: "_Run") -> "_Run":
        """This run and the next, as one."""
        span = slice(self.span.start, newer.span.stop)
        return _Run(span, self.size.plus(newer.size), self.is_unindexed and newer.is_unindexed)

    def should_join(self, newer: "_Run", ratio: int) -> bool:
        """Whether queries would gain enough if this run were merged with the next."""
        is_small = self.size.rows < SMALL_ROWS and self.size.cost < SMALL_COST
        return self.is_unindexed or is_small or self.size.rows < ratio * newer.size.rows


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
    ratio = SIZE_RATIO if is_compiled(indexer) else PYTHON_SIZE_RATIO
    first_flushed = len(parts) - flushed
    runs: list[_Run] = []
    floor = 0  # The runs before this one lie beyond a skipped segment.
    for at, part in enumerate(parts if flushed or compact else _without_tail(parts)):
        if part.segment.name in skipped:
            floor = len(runs)
            continue
        run = _Run(slice(at, at + 1), Size.of(part), awaits_indexing(part.segment, indexer))
        while len(runs) > floor and (compact or runs[-1].should_join(run, ratio)):
            joined = runs[-1].joined(run)
            is_affordable = joined.size.cost <= limit or joined.span.start >= first_flushed
            if not is_affordable or not joined.size.fits_in_segment:
                break
            runs.pop()
            run = joined
        runs.append(run)
    return [
        run.span
        for run in runs
        if run.span.stop > first_flushed
        or (
            run.size.cost <= limit
            and (run.is_unindexed or is_worth_rewriting(parts[run.span], compact))
        )
    ]


def is_worth_rewriting(run: Sequence[LiveSegment], compact: bool) -> bool:
    """Whether a run should be rewritten, for another reason than to index it."""
    segment = run[0].segment
    live = run[0].count
    if len(run) > 1:
        return True
    if compact:
        has_old_layout = getattr(segment.searcher, "is_outdated", False)
        return live < len(segment) or bool(segment.updates) or has_old_layout
    return 2 * live < len(segment) or segment.is_outdated


def tiered(
    parts: Sequence[LiveSegment], skipped: Container[str] = (), limit: float = math.inf
) -> slice | None:
    """The oldest run that is large enough beside its largest segment, made as long as it can be."""
    sizes = [Size.of(part) for part in _without_tail(parts)]
    costs = [size.cost for size in sizes]
    cost_from = list(accumulate(reversed(costs)))[::-1]  # Of each part and all that follow it.
    for start, cost in enumerate(costs):
        if cost_from[start] < _tier_cost(cost):
            continue
        total = Size(0, 0)
        largest = 0
        found = None
        for at in range(start, len(sizes)):
            total = total.plus(sizes[at])
            largest = max(largest, costs[at])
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


def large_segments(parts: Sequence[LiveSegment]) -> set[str]:
    """The names of the large segments that are indexed and mostly live."""
    return {
        part.segment.name
        for part in parts
        if part.segment.is_indexed
        and Size.of(part).cost >= LARGE_COST
        and not is_worth_rewriting([part], compact=False)
    }
