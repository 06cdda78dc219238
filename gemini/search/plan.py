"""The rows that a query may return, and the searchers that reach them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

from gemini.search.collect.buffers import LiveRows
from gemini.search.planner import SegmentIndexer
from gemini.search.searchers.base import Search, SegmentPlan
from gemini.search.searchers.scan import ScanSearcher
from index_store.cache import Cache, cached_property
from index_store.native.threads import spans
from index_store.snapshot import LiveSegment

_CACHED_KS = 8


@dataclass(frozen=True, eq=False)
class QueryPlan:
    """How the `parts` of one snapshot that pass one filter are searched. It never changes."""

    indexer: SegmentIndexer
    parts: tuple[LiveSegment, ...]

    @cached_property
    def total(self) -> int:
        """How many objects a query may return."""
        return sum(part.count for part in self.parts)

    @cached_property
    def segments(self) -> tuple[SegmentPlan, ...]:
        """The parts with their searchers. The largest is first, as it gives the best cutoff."""
        largest_first = sorted(self.parts, key=lambda part: -part.count)
        return tuple(self._segment_plan(part) for part in largest_first if part.count)

    def _segment_plan(self, part: LiveSegment) -> SegmentPlan:
        segment = part.segment
        searcher = segment.searcher
        is_narrowed = part.count < len(segment)
        if searcher is None or (is_narrowed and part.count < searcher.scan_below):
            searcher = ScanSearcher(self.indexer.metric, segment.objects, segment.is_indexed)
        return SegmentPlan(searcher, LiveRows(part.mask, segment.ranks, part.base), segment.objects)

    @cached_property
    def searches(self) -> tuple[Search, ...]:
        """One search for each group of segments that can share the work on a query."""
        groups = defaultdict(list)
        for segment in self.segments:
            groups[segment.searcher.group_key()].append(segment)
        return tuple(
            group[0].searcher.together(group[span])
            for group in groups.values()
            for span in spans(len(group), group[0].searcher.most_together)
        )

    @cached_property
    def has_copies(self) -> bool:
        """Whether some segment has many rows that are equal."""
        searchers = (part.segment.searcher for part in self.parts)
        return any(searcher is not None and searcher.copies for searcher in searchers)

    def without_late_copies(self, k: int) -> "QueryPlan":
        """The plan for the rows that have fewer than k live copies before them."""
        return self._by_k.get(k, partial(self._find_first_copies, k))

    @cached_property
    def _by_k(self) -> Cache["QueryPlan"]:
        return Cache(_CACHED_KS)

    def _find_first_copies(self, k: int) -> "QueryPlan":
        def first_copies(part: LiveSegment) -> LiveSegment:
            searcher = part.segment.searcher
            if searcher is None or searcher.copies is None:
                return part
            narrowed: LiveSegment = searcher.copies.first(part, k)
            return narrowed

        return QueryPlan(self.indexer, tuple(map(first_copies, self.parts)))
