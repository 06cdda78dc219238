"""Queries on one snapshot under one filter, across its segments and the machine's cores."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from time import perf_counter
from typing import Any, cast

import numpy as np

from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.planner import SegmentIndexer
from gemini.search.results import Explanation, Neighbors
from gemini.search.searchers.base import SegmentPlan
from gemini.search.searchers.scan import ScanSearcher
from index_store.native.threads import available_cores, parallel_map, spans
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment, Snapshot

TILE = 256  # Queries that share one pass over the codes.
_PAIRS_PER_THREAD = 1 << 15  # Waking a thread for fewer costs more than it saves.
_FIRST_RANKED, _RANKING_GROWTH = 10, 4


class QueryExecutor:
    """The objects that a query may return."""

    def __init__(self, snapshot: Snapshot, parts: tuple[LiveSegment, ...]) -> None:
        indexer = cast(SegmentIndexer, snapshot.indexer)
        self.metric, self._exact, self._compiled = indexer.metric, indexer.exact, indexer.compiled
        self._select(parts)
        # Of a copy: the snapshot caches this executor, and a cycle would keep its files mapped.
        self.ids_at = replace(snapshot).ids_at
        self._cores = available_cores()
        self._lately_found = 0  # The most that a range search found, fading with each next one.

    @classmethod
    def of(cls, snapshot: Snapshot, where: Any = None, among: Any = None) -> "QueryExecutor":
        """The executor of a snapshot under a filter."""
        is_whole = where is None and among is None
        parts = snapshot.parts if is_whole else snapshot.select(where, among)
        executor: QueryExecutor | None = snapshot.scratch.get(is_whole)
        if executor is None or executor.parts is not parts:
            executor = snapshot.scratch[is_whole] = cls(snapshot, parts)
        return executor

    def _select(self, parts: tuple[LiveSegment, ...]) -> None:
        self.parts, self.total = parts, sum(part.count for part in parts)
        largest_first = sorted(parts, key=lambda part: -part.count)
        self.plans = [self._plan_for(part) for part in largest_first if part.count]
        groups = defaultdict(list)
        for plan in self.plans:
            groups[plan.searcher.group_key()].append(plan)
        self._searches = [
            plans[0].searcher.together(plans[span])
            for plans in groups.values()
            for span in spans(len(plans), plans[0].searcher.most_together)
        ]

    def by_position(self) -> "QueryExecutor":
        """This executor, answering with positions in place of ids."""
        executor = copy(self)
        executor.ids_at = lambda positions: positions
        return executor

    def _plan_for(self, part: LiveSegment) -> SegmentPlan:
        segment, searcher = part.segment, part.segment.searcher
        is_narrowed = part.count < len(segment)
        if searcher is None or (is_narrowed and part.count < searcher.scan_below):
            searcher = ScanSearcher(self.metric, segment.objects)
        return SegmentPlan(searcher, LiveRows(part.mask, segment.ranks, part.base), segment.objects)

    def threads(self, asked: int | None) -> int:
        """How many threads a search may use."""
        return min(asked or self._cores, self._cores) if self._compiled else 1

    def _fill(self, collector: Collector, queries: Rows, threads: int) -> Collector:
        for search in self._searches:
            search(queries, collector, threads)
        return collector

    def _by_tile(
        self, queries: Rows, threads: int | None, search: Callable[[Array, Rows, int], None]
    ) -> None:
        """`search(places, their queries, threads)` on even tiles, as many for each thread."""
        count = len(queries)
        threads = min(self.threads(threads), count * self.total // _PAIRS_PER_THREAD + 1)
        tiles = spans(count, -(-count // (-(-count // (TILE * threads)) * threads)) if count else 1)
        spare = threads if len(tiles) == 1 else 1
        order = self.plans[0].searcher.order_of(queries) if self.plans else None

        def run(tile: slice) -> None:
            if order is None:
                search(np.arange(tile.start, tile.stop), queries.part(tile), spare)
            else:
                search(order[tile], queries.take(order[tile]), spare)

        parallel_map(run, tiles, threads)

    def search_one(self, query: Rows, k: int, threads: int | None) -> Neighbors:
        """The k nearest of one query."""
        if not self.total:
            return self._nothing(0)
        collector = self._fill(Collector(1, min(k, self.total)), query, self.threads(threads))
        distances, positions = collector.best()
        return Neighbors(distances, self.ids_at(positions))

    def search(
        self, queries: Rows, k: int, threads: int | None, initial_best: Array | None = None
    ) -> Neighbors:
        """The k nearest of each query, one row each.

        `initial_best` needs `by_position`: it is the (queries, k) distances from other indexes.
        """
        k = min(k, self.total) if initial_best is None else k
        if not k or not len(queries):
            return self._nothing(len(queries), k)
        distances, positions = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)

        def search(places: Array, tile: Rows, threads: int) -> None:
            collector = Collector(len(tile), k)
            if initial_best is not None:
                collector.start_from(initial_best[places])
            best = self._fill(collector, tile, threads).best()
            distances[places], positions[places] = (found.reshape(-1, k) for found in best)

        self._by_tile(queries, threads, search)
        return Neighbors(distances, self.ids_at(positions))

    def _within(self, queries: Rows, radius: float, threads: int) -> tuple[Array, Array, Array]:
        """`Collector.within`. Running out of space would cost a second search."""
        collector = Collector(len(queries), 0, radius, capacity=2 * self._lately_found)
        found = self._fill(collector, queries, threads).within()
        self._lately_found = max(len(found[0]), self._lately_found * 63 // 64)
        return found

    def range_search_one(self, query: Rows, radius: float, threads: int | None) -> Neighbors:
        """All within the radius of one query."""
        distances, positions, _ = self._within(query, radius, self.threads(threads))
        return Neighbors(distances, self.ids_at(positions))

    def range_search(self, queries: Rows, radius: float, threads: int | None) -> list[Neighbors]:
        """All within the radius of each query."""
        found: list[Any] = [None] * len(queries)

        def search(places: Array, tile: Rows, threads: int) -> None:
            distances, positions, ends = self._within(tile, radius, threads)
            ids, stops = self.ids_at(positions), ends.tolist()
            for place, own in zip(places.tolist(), map(slice, [0, *stops], stops), strict=True):
                found[place] = Neighbors(distances[own], ids[own])

        self._by_tile(queries, threads, search)
        return found

    def ranking(self, query: Rows) -> Iterator[tuple[float, Any]]:
        """Every object once, nearest first. Each round searches those not yet given."""
        rest, k, memo = copy(self), _FIRST_RANKED, None if self._compiled else dict[Any, Any]()
        while rest.total:
            collector = Collector(1, min(k, rest.total))
            collector.memo = memo
            distances, positions = rest._fill(collector, query, self.threads(None)).best()
            yield from zip(distances.tolist(), self.ids_at(positions).tolist(), strict=True)
            rest._select(tuple(part.without_positions(positions) for part in rest.parts))
            k *= _RANKING_GROWTH

    def explain(self, query: Rows, k: int, radius: float | None) -> Explanation:
        """Answer one query on one thread, and count and time its stages."""
        began = perf_counter()
        if radius is None:
            collector = Collector(1, min(k, self.total), explaining=True)
        else:  # With space for everything, so that no stage is run and counted twice.
            collector = Collector(1, 0, radius, explaining=True, capacity=self.total)
        self._fill(collector, query, 1)
        distances, positions = collector.best() if collector.k else collector.within()[:2]
        neighbors = Neighbors(distances, self.ids_at(positions))
        seconds = perf_counter() - began
        collector.record(REFINING, 0, 0, 0.0)
        last = collector.stages.pop(REFINING)._replace(left=len(distances))
        stages = (*collector.stages.values(), last)
        return Explanation(neighbors, self.total, last.examined, stages, seconds, self._exact)

    def _nothing(self, *shape: int) -> Neighbors:
        return Neighbors(np.empty(shape), self.ids_at(np.empty(shape, np.int64)))
