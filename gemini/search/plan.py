"""The rows that a query may return, and the searchers that reach them."""

from collections.abc import Hashable
from operator import attrgetter

from gemini.search.collect.buffers import LiveRows
from gemini.search.planner import SegmentIndexer
from gemini.search.searchers.base import Search, Searcher, SegmentPlan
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
        self._scanned: list[
            LiveSegment
        ] = []  # Their rows are so few that they are simply measured.
        self._searched: list[LiveSegment] = []  # The others, for their segments' own searchers.
        for part in parts:
            if not part.count:
                continue
            self.total += part.count
            searcher = part.segment.searcher
            if searcher is not None and searcher.copies is not None:
                self.has_copies = True
            if searcher is None or part.count < min(searcher.scan_below, part.selection.size):
                self._scanned.append(part)
            else:
                self._searched.append(part)
        self._searched.sort(key=_count_of, reverse=True)  # The largest gives the best cutoff.
        self.is_scanned = not self._searched

    @cached_property
    def segments(self) -> tuple[SegmentPlan, ...]:
        """The parts with their searchers, in the order in which they are searched."""
        searched = [_segment_plan(part.segment.searcher, part) for part in self._searched]
        scanned = [_segment_plan(self._scanner(part.segment), part) for part in self._scanned]
        return *searched, *scanned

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
        groups: dict[Hashable, list[SegmentPlan]] = {}
        for part in self._searched:
            searcher = part.segment.searcher
            groups.setdefault(searcher.group_key(), []).append(_segment_plan(searcher, part))
        searches = []
        for group in groups.values():
            searcher = group[0].searcher
            for first in range(0, len(group), searcher.most_together):
                searches.append(searcher.together(group[first : first + searcher.most_together]))
        for segment, base, selection, _ in self._scanned:
            searches.append(self._scanner(segment).of_rows(selection, segment.ranks, base))
        return searches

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


def _segment_plan(searcher: Searcher, part: LiveSegment) -> SegmentPlan:
    segment = part.segment
    return SegmentPlan(searcher, LiveRows(part.mask, segment.ranks, part.base), segment.objects)
