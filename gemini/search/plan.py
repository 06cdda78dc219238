"""The rows that a query may return, and the searchers that reach them."""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter

from gemini.search.collect.buffers import LiveRows
from gemini.search.planner import SegmentIndexer
from gemini.search.searchers.base import Search, SegmentPlan
from gemini.search.searchers.scan import ScanSearcher
from index_store.cache import Cache, cached_property
from index_store.segment import Segment
from index_store.snapshot import LiveSegment

_CACHED_KS = 8
_count_of = attrgetter("count")


class QueryPlan:
    """How the `parts` of one snapshot that pass one filter are searched. It never changes.

    A service makes one for each query, so making it does only what every search needs.
    """

    def __init__(self, indexer: SegmentIndexer, parts: tuple[LiveSegment, ...]) -> None:
        self.indexer = indexer
        self.parts = parts
        self.total = 0  # How many objects a query may return.
        self.has_copies = False  # Whether some segment has many rows that are equal.
        self.is_scanned = True  # Whether every part has so few rows that they are simply measured.
        for part in parts:
            self.total += part.count
            if (searcher := part.segment.searcher) is not None:
                self.has_copies |= searcher.copies is not None
                self.is_scanned &= _is_scanned(part)

    @cached_property
    def segments(self) -> tuple[SegmentPlan, ...]:
        """The parts with their searchers. The largest is first, as it gives the best cutoff."""
        return tuple(map(self._segment_plan, _largest_first(self.parts)))

    def _segment_plan(self, part: LiveSegment) -> SegmentPlan:
        segment = part.segment
        searcher = self._scanner(segment) if _is_scanned(part) else segment.searcher
        return SegmentPlan(searcher, LiveRows(part.mask, segment.ranks, part.base), segment.objects)

    def _scanner(self, segment: Segment) -> ScanSearcher:
        searcher = segment.searcher
        if searcher is None:
            return ScanSearcher(self.indexer.metric, segment.objects, segment.is_indexed)
        if searcher.scanner is None:
            searcher.scanner = ScanSearcher(self.indexer.metric, segment.objects, True)
        scanner: ScanSearcher = searcher.scanner
        return scanner

    @cached_property
    def searches(self) -> list[Search]:
        """One search for each group of segments that share the work on a query, then the scans."""
        if self.is_scanned:
            return [self._scan(part) for part in self.parts if part.count]
        groups = defaultdict(list)
        scans = []
        for part in _largest_first(self.parts):
            if _is_scanned(part):
                scans.append(self._scan(part))
            else:
                groups[part.segment.searcher.group_key()].append(self._segment_plan(part))
        shared = []
        for group in groups.values():
            searcher = group[0].searcher
            for first in range(0, len(group), searcher.most_together):
                shared.append(searcher.together(group[first : first + searcher.most_together]))
        return shared + scans

    def _scan(self, part: LiveSegment) -> Search:
        return self._scanner(part.segment).of_rows(part.selection, part.segment.ranks, part.base)

    def without_late_copies(self, k: int) -> "QueryPlan":
        """The plan for the rows that have fewer than k live copies before them."""
        return self._by_k.get(k, self._find_first_copies, k)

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


def _is_scanned(part: LiveSegment) -> bool:
    """Whether measuring a part's rows is quicker than its segment's searcher, if it has one."""
    searcher = part.segment.searcher
    return searcher is None or part.count < min(searcher.scan_below, part.selection.size)


def _largest_first(parts: Sequence[LiveSegment]) -> list[LiveSegment]:
    return sorted(filter(_count_of, parts), key=_count_of, reverse=True)
