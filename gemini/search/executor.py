"""Queries on one snapshot under one filter, across its segments and the machine's cores."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, TypeVar, cast

import numpy as np

from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.search import readiness
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.fallback import Fallback
from gemini.search.plain.base import FILTERING, PlainScan
from gemini.search.plain.collector import PlainCollector
from gemini.search.plain.vectors import VectorScan
from gemini.search.planner import SegmentIndexer
from gemini.search.results import Explanation, Neighbors
from gemini.search.searchers.base import Search, SegmentPlan
from gemini.search.searchers.deferred import DeferredSearcher
from gemini.search.searchers.scan import ScanSearcher
from index_store.cache import Cache
from index_store.native import paging
from index_store.native.threads import available_cores, parallel_map, spans
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment, Snapshot

Result = TypeVar("Result")

TILE = 256  # Queries that share one pass over the codes.
_PAIRS_PER_THREAD = 1 << 15  # Waking a thread for fewer costs more than it saves.
_FIRST_RANKED, _RANKING_GROWTH = 10, 4
_CACHED_KS = 8
_COPIES = "copies"  # The name of the stage that leaves out a row's later copies.


class QueryExecutor:
    """The objects that a query may return."""

    collector_class = Collector

    def __init__(self, snapshot: Snapshot, parts: tuple[LiveSegment, ...]) -> None:
        indexer = cast(SegmentIndexer, snapshot.indexer)
        self.metric, self._exact, self._compiled = indexer.metric, indexer.exact, indexer.compiled
        self._plain_scan = indexer.plain_scan
        self._select(parts)
        # Of a copy: the snapshot caches this executor, and a cycle would keep its files mapped.
        self.ids_at = replace(snapshot).ids_at
        self._cores = available_cores()
        # The most that a range search found, fading with each next one: for a tile, and for a lone
        # query, which would spend longer on a tile's memory than on its search.
        self._lately_found = [0, 0]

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
            self._search_of(plans[span])
            for plans in groups.values()
            for span in spans(len(plans), plans[0].searcher.most_together)
        ]
        has_copies = any(part.segment.is_indexed and part.segment.searcher.copies for part in parts)
        self._by_k = Cache[QueryExecutor](_CACHED_KS) if has_copies else None
        self._fallbacks = [each for each in self._searches if isinstance(each, Fallback)]
        self._unguarded_k = 0  # See `search_one`.

    def _search_of(self, plans: list[SegmentPlan]) -> Search:
        searcher = plans[0].searcher
        search = searcher.together(plans)
        if self._plain_scan is not VectorScan or isinstance(searcher, PlainScan | DeferredSearcher):
            return search
        return Fallback(cast(EuclideanLike, self.metric), search, plans)

    def _without_late_copies(self, k: int) -> "QueryExecutor":
        """An executor of the rows that have fewer than k live copies before them."""
        fewer = copy(self)
        fewer._select(
            tuple(
                copies.first(part, k)
                if part.segment.is_indexed and (copies := part.segment.searcher.copies)
                else part
                for part in self.parts
            )
        )
        return fewer

    def by_position(self) -> "QueryExecutor":
        """This executor, answering with positions in place of ids."""
        executor = copy(self)
        executor.ids_at = lambda positions: positions
        return executor

    def _plan_for(self, part: LiveSegment) -> SegmentPlan:
        segment, searcher = part.segment, part.segment.searcher
        is_narrowed = part.count < len(segment)
        if self.collector_class is PlainCollector:
            searcher = cast(type[PlainScan], self._plain_scan)(self.metric, segment.objects)
        elif searcher is None or (is_narrowed and part.count < searcher.scan_below):
            searcher = ScanSearcher(self.metric, segment.objects, is_scattered=segment.is_indexed)
        return SegmentPlan(searcher, LiveRows(part.mask, segment.ranks, part.base), segment.objects)

    def threads(self, asked: int | None) -> int:
        """How many threads a search may use."""
        return min(asked or self._cores, self._cores) if self._compiled else 1

    def _fill(self, collector: Collector, queries: Rows, threads: int) -> Collector:
        began, executor = perf_counter(), self
        if self._by_k is not None and (k := collector.k):
            executor = self._by_k.get(k, partial(self._without_late_copies, k))
            if collector.explaining:
                collector.record(_COPIES, self.total, executor.total, perf_counter() - began)
        for search in executor._searches:
            search(queries, collector, threads)
        paging.note_search(perf_counter() - began)
        return collector

    def by_either_path(self, job: Callable[["QueryExecutor"], Result], queries: Rows) -> Result:
        """`job(executor)` with this executor or, while its kernels are missing, one for NumPy."""
        if (scan := self._plain_scan) is None:
            return job(self)
        try:
            return readiness.attempt(self.metric, job, self)
        except readiness.NotCompiled as stopped:
            missing = stopped.args
        one = sum(scan.seconds(plan.objects) for plan in self.plans)
        whole = sum(scan.seconds(plan.objects, queries) for plan in self.plans)
        if readiness.is_worth_waiting(self.metric, missing, one, whole):
            return job(self)
        with readiness.on_numpy(self.metric):
            plain = copy(self)
            plain.collector_class = PlainCollector
            plain._select(self.parts)
            return job(plain)

    def _nearest(
        self,
        queries: Rows,
        k: int,
        threads: int,
        initial_best: Array | None = None,
        memo: dict[Any, Any] | None = None,
    ) -> tuple[Array, Array]:
        """`Collector.best`."""

        def job(executor: QueryExecutor) -> tuple[Array, Array]:
            collector = executor.collector_class(len(queries), k)
            collector.memo = memo
            if initial_best is not None:
                collector.start_from(initial_best)
            best = executor._fill(collector, queries, threads).best()
            if len(queries) == 1 and executor._needs_no_guards(k):
                executor._unguarded_k = k
            return best

        return self.by_either_path(job, queries)

    def _needs_no_guards(self, k: int) -> bool:
        """After a lone search: whether it ran on kernels alone, and was quick."""
        n_quick = sum(not each.was_slow(k) for each in self._fallbacks)
        return self._by_k is None and n_quick == len(self._searches) > 0

    def _order_of(self, queries: Rows) -> Array | None:
        if not self.plans:
            return None
        order_of = partial(self.plans[0].searcher.order_of, queries)
        return readiness.if_ready(self.metric, order_of) if self._plain_scan else order_of()

    def _by_tile(
        self, queries: Rows, threads: int | None, search: Callable[[Array, Rows, int], None]
    ) -> None:
        """`search(places, their queries, threads)` on even tiles, as many for each thread."""
        count = len(queries)
        threads = min(self.threads(threads), count * self.total // _PAIRS_PER_THREAD + 1)
        tiles = spans(count, -(-count // (-(-count // (TILE * threads)) * threads)) if count else 1)
        spare = threads if len(tiles) == 1 else 1
        order = self._order_of(queries)

        def run(tile: slice) -> None:
            if order is None:
                search(np.arange(tile.start, tile.stop), queries.part(tile), spare)
            else:
                search(order[tile], queries.take(order[tile]), spare)

        parallel_map(run, tiles, threads)

    def search_one(self, query: Rows, k: int, threads: int | None) -> Neighbors:
        """The k nearest of one query.

        Guarding against missing kernels and failing bounds costs a tenth of a quick search. So once
        one has met neither, those that follow go unguarded for as long as they are quick.
        """
        if not self.total:
            return self._nothing(0)
        k, threads = min(k, self.total), self.threads(threads)
        if k == self._unguarded_k:
            collector, began = Collector(1, k), perf_counter()
            for fallback in self._fallbacks:
                fallback.search(query, collector, threads)
            paging.note_search(spent := perf_counter() - began)
            if spent > self._fallbacks[0].lone_scan_seconds:
                self._unguarded_k = 0
            distances, positions = collector.best()
        else:
            distances, positions = self._nearest(query, k, threads)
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
            known = None if initial_best is None else initial_best[places]
            best = self._nearest(tile, k, threads, known)
            distances[places], positions[places] = (found.reshape(-1, k) for found in best)

        self._by_tile(queries, threads, search)
        return Neighbors(distances, self.ids_at(positions))

    def _within(self, queries: Rows, radius: float, threads: int) -> tuple[Array, Array, Array]:
        """`Collector.within`. Running out of space would cost a second search."""
        is_lone = len(queries) == 1
        lately = self._lately_found[is_lone]

        def job(executor: QueryExecutor) -> tuple[Array, Array, Array]:
            collector = executor.collector_class(len(queries), 0, radius, capacity=2 * lately)
            return executor._fill(collector, queries, threads).within()

        found = self.by_either_path(job, queries)
        self._lately_found[is_lone] = max(len(found[0]), lately * 63 // 64)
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
            count = min(k, rest.total)
            distances, positions = rest._nearest(query, count, self.threads(None), memo=memo)
            yield from zip(distances.tolist(), self.ids_at(positions).tolist(), strict=True)
            rest._select(tuple(part.without_positions(positions) for part in rest.parts))
            k *= _RANKING_GROWTH

    def explain(self, query: Rows, k: int, radius: float | None) -> Explanation:
        """Answer one query on one thread, and count and time its stages."""
        return self.by_either_path(lambda executor: executor._explain(query, k, radius), query)

    def _explain(self, query: Rows, k: int, radius: float | None) -> Explanation:
        began = perf_counter()
        if radius is None:
            collector = self.collector_class(1, min(k, self.total), explaining=True)
        else:  # With space for everything, so that no stage is run and counted twice.
            collector = self.collector_class(1, 0, radius, explaining=True, capacity=self.total)
        self._fill(collector, query, 1)
        distances, positions = collector.best() if collector.k else collector.within()[:2]
        neighbors = Neighbors(distances, self.ids_at(positions))
        seconds = perf_counter() - began
        collector.record(REFINING, 0, 0, 0.0)
        last = collector.stages.pop(REFINING)._replace(left=len(distances))
        stages = (*collector.stages.values(), last)
        is_plain = FILTERING in collector.stages or self.collector_class is PlainCollector
        path = "numpy" if is_plain else "compiled"
        return Explanation(neighbors, self.total, last.examined, stages, seconds, self._exact, path)

    def _nothing(self, *shape: int) -> Neighbors:
        return Neighbors(np.empty(shape), self.ids_at(np.empty(shape, np.int64)))
