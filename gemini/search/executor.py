"""Running a plan: cutting a batch into tiles, and sharing those among the machine's cores."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from time import perf_counter
from typing import Any, cast

import numpy as np

from gemini.search import paths, readiness
from gemini.search.collect.collector import ELSEWHERE, REFINING
from gemini.search.collect.goal import Goal
from gemini.search.fallback import PruningHistory
from gemini.search.plan import QueryPlan
from gemini.search.ranking import Ranking, RankingTable, without_gaps
from gemini.search.results import SearchCounts, Stage
from index_store.cache import cached_property
from index_store.native.integers import ceil_div
from index_store.native.threads import available_cores, parallel_map, spans
from index_store.rows import Array, Rows

TILE = 256  # Queries that share one pass over the codes.
_PAIRS_PER_THREAD = 1 << 15  # Waking a thread for fewer costs more than it saves.
_SIZE_DECAY = 63 / 64


class _RecentSize:
    """A decaying maximum of the sizes of range searches' results, by which buffers are sized."""

    def __init__(self) -> None:
        self._size = 0

    @property
    def capacity(self) -> int:
        """Generous, since running out of space costs a second search."""
        return 2 * self._size

    def note(self, size: int) -> None:
        self._size = max(size, int(self._size * _SIZE_DECAY))


class QueryExecutor:
    """Runs kNN and range queries on one plan, and remembers how they went.

    Searches for one and the same query may share a `memo`, so that none calls a user's code twice.
    """

    def __init__(self, plan: QueryPlan, memo: dict[Hashable, Any] | None = None) -> None:
        self.plan = plan
        self.parts = plan.parts
        self.history = PruningHistory()
        self._memo = None if plan.indexer.compiled else memo
        self._greatest = plan.indexer.metric.greatest
        self._single_goal: Goal | None = None  # The last one, which the next query likely shares.
        # Apart, as a single query would spend longer on a tile's memory than on its search.
        self._single_size = _RecentSize()
        self._tile_size = _RecentSize()

    @cached_property
    def _cores(self) -> int:
        return available_cores()

    def threads(self, asked: int | None) -> int:
        """How many threads a search may use."""
        if asked == 1 or not self.plan.indexer.compiled:
            return 1
        return self._cores if asked is None else min(asked, self._cores)

    def search(
        self,
        queries: Rows,
        k: int | None,
        radius: float,
        threads: int | None,
        known: Array | None = None,
    ) -> Sequence[Ranking]:
        """For each query, the k nearest within the radius, or with no k all within it.

        `known` has k ascending distances for each query that other indexes have found. Only the
        objects that are as near as one of those are then returned.
        """
        if radius > self._greatest:
            radius = self._greatest
        count = len(queries)
        threads = 1 if count == 1 and self.plan.is_scanned else self.threads(threads)
        if k is None:
            return self._all_within(queries, radius, threads)
        if known is None and k > self.plan.total:
            k = self.plan.total
        if count == 1 and k and known is None:
            goal = self._single_goal
            if goal is None or goal.k != k or goal.radius != radius:
                goal = self._single_goal = Goal(k, radius, memo=self._memo)
            answer = paths.search(self.plan, self.history, queries, goal, threads)
            ranking = Ranking(answer.distances, answer.positions)
            is_full = radius == math.inf or answer.positions.item(-1) != ELSEWHERE  # Gaps are last.
            return [ranking if is_full else without_gaps(ranking)]
        distances = np.empty((count, k))
        positions = np.full((count, k), ELSEWHERE)

        def search_tile(places: Array, tile: Rows, threads: int) -> None:
            goal = Goal(k, radius, None if known is None else known[places])
            answer = paths.search(self.plan, self.history, tile, goal, threads)
            distances[places] = answer.distances.reshape(-1, k)
            positions[places] = answer.positions.reshape(-1, k)

        if k:
            self._by_tile(queries, threads, search_tile)
        return RankingTable(distances, positions)

    def _all_within(self, queries: Rows, radius: float, threads: int) -> list[Ranking]:
        if len(queries) == 1:
            return self._tile_within(queries, radius, threads)
        rankings: list[Any] = [None] * len(queries)

        def search_tile(places: Array, tile: Rows, threads: int) -> None:
            found = self._tile_within(tile, radius, threads)
            for place, ranking in zip(places.tolist(), found, strict=True):
                rankings[place] = ranking

        self._by_tile(queries, threads, search_tile)
        return rankings

    def _tile_within(self, tile: Rows, radius: float, threads: int) -> list[Ranking]:
        recent = self._single_size if len(tile) == 1 else self._tile_size
        goal = Goal(
            0, radius, capacity=recent.capacity, memo=self._memo if len(tile) == 1 else None
        )
        distances, positions, ends, _, _ = paths.search(
            self.plan, self.history, tile, goal, threads
        )
        recent.note(len(distances))
        stops = cast(Array, ends).tolist()
        return [Ranking(distances[own], positions[own]) for own in map(slice, [0, *stops], stops)]

    def _by_tile(
        self, queries: Rows, threads: int, search_tile: Callable[[Array, Rows, int], None]
    ) -> None:
        """Call `search_tile(places, their queries, threads)` on even tiles, as many per thread."""
        count = len(queries)
        if not count:
            return
        threads = min(threads, count * self.plan.total // _PAIRS_PER_THREAD + 1)
        n_tiles = ceil_div(count, TILE * threads) * threads
        tiles = spans(count, ceil_div(count, n_tiles))
        threads_per_tile = threads if len(tiles) == 1 else 1
        order = self._order_of(queries)

        def run(tile: slice) -> None:
            if order is None:
                search_tile(np.arange(tile.start, tile.stop), queries.part(tile), threads_per_tile)
            else:
                search_tile(order[tile], queries.take(order[tile]), threads_per_tile)

        parallel_map(run, tiles, threads)

    def _order_of(self, queries: Rows) -> Array | None:
        """An order in which like queries come together, if one is to be had without waiting."""
        if self.plan.is_scanned:
            return None
        indexer = self.plan.indexer
        order_of = partial(self.plan.segments[0].searcher.order_of, queries)
        return readiness.if_ready(indexer.metric, order_of) if indexer.plain_scan else order_of()

    def explain(self, query: Rows, k: int | None, radius: float) -> tuple[Ranking, SearchCounts]:
        """Answer one query on one thread, and count and time its stages."""
        began = perf_counter()
        total = self.plan.total
        # There is space for everything, so that no stage is run and counted twice.
        goal = Goal(min(k or 0, total), min(radius, self._greatest), None, total, explaining=True)
        answer = paths.search(self.plan, self.history, query, goal, 1)
        ranking = without_gaps(Ranking(answer.distances, answer.positions))
        refining = answer.stages.pop(REFINING, Stage(REFINING, 0, 0, 0.0))
        stages = (*answer.stages.values(), refining._replace(left=len(ranking.positions)))
        seconds = perf_counter() - began
        exact = self.plan.indexer.exact
        return ranking, SearchCounts(total, refining.examined, stages, seconds, exact, answer.path)
