"""The hits of one tile of queries as they gather across segments."""

from collections.abc import Callable, Hashable, Sequence
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.base import Distance
from gemini.search.collect.buffers import (
    COUNTS,
    FILLED,
    LiveRows,
    ResultBuffers,
    collect_rows,
    sort_appended,
    sort_best,
)
from gemini.search.collect.stats import EXAMINED, LEFT, NANOSECONDS, NO_STATS, Stats
from gemini.search.results import Stage
from index_store.columns import masks
from index_store.errors import DamagedStoreError
from index_store.native.intrinsics import clock_address
from index_store.native.jit import FixedTypes, frozen
from index_store.rows import Array, Rows

Result = TypeVar("Result")

EMBEDDING = "embedding"  # The name of the stage that embeds the query.
REFINING = "true distance"  # The name of every searcher's last stage.
ELSEWHERE = np.iinfo(np.int64).max  # The position of a hit from another index: it loses ties.
_CAPACITY_PER_QUERY = 1 << 14  # Pages that are never written cost nothing.
_sort_best = FixedTypes(sort_best)
_sort_appended = FixedTypes(sort_appended)


def too_few_hits() -> DamagedStoreError:
    """The error for a kNN search that ended with fewer than k, which sound data cannot cause."""
    return DamagedStoreError("the index is damaged: run verify() to find the file")


class Collector:
    """Gathers the k nearest of each of `count` queries or, with k = 0, all within `radius`.

    If `explaining`, searchers `record` what each of their stages did. A range search starts with
    `capacity` for that many hits, at least. Searches for one and the same query may share a `memo`,
    so that none repeats a call of the user's code.
    """

    __slots__ = ("buffers", "explaining", "memo", "stages")

    def __init__(
        self,
        count: int,
        k: int,
        radius: float = np.inf,
        explaining: bool = False,
        capacity: int = 0,
    ) -> None:
        capacity = count * k if k else max(count * _CAPACITY_PER_QUERY, capacity)
        cutoffs = np.empty(count)
        state = np.zeros(COUNTS + count, np.int64)
        cutoffs.fill(radius)
        self.buffers = ResultBuffers(
            k, cutoffs, np.empty(capacity), np.empty(capacity, np.int64), state
        )
        self.explaining = explaining
        self.memo: dict[Hashable, Any] | None = None
        self.stages: dict[str, Stage] = {}

    @property
    def k(self) -> int:
        """How many neighbours each query wants; 0 in a range search."""
        return self.buffers.k

    def cutoff(self, query: int) -> float:
        """The radius, or the k-th distance so far: infinite until k have been collected."""
        return float(self.buffers.cutoffs[query])

    def start_from(self, initial_best: Array) -> None:
        """Begin a kNN search from k ascending distances per query that were found elsewhere."""
        _, cutoffs, distances, positions, state = self.buffers
        distances[:] = initial_best[:, ::-1].ravel()  # In descending order, they are a max-heap.
        positions[:] = ELSEWHERE
        cutoffs[:] = initial_best[:, -1]
        state[COUNTS:] = self.k

    def allow_fewer(self, radius: float) -> None:
        """Let a kNN search end with fewer than k hits: it starts from k gaps at its radius."""
        k, _, distances, positions, state = self.buffers
        distances.fill(radius)
        positions.fill(ELSEWHERE)
        state[COUNTS:] = k

    def gather(self, search: Callable[..., Result], *more: Any) -> Result:
        """Call `search(buffers, *more)` to fill them. If they overflow, enlarge them and repeat."""
        k, cutoffs, distances, positions, state = self.buffers
        if k:
            return search(self.buffers, *more)
        before = int(state[FILLED])
        result = search(self.buffers, *more)
        if state[FILLED] > len(distances):
            capacity = 2 * int(state[FILLED])
            self.buffers = ResultBuffers(
                k, cutoffs, np.empty(capacity), np.empty(capacity, np.int64), state
            )
            self.buffers.distances[:before] = distances[:before]
            self.buffers.positions[:before] = positions[:before]
            state[FILLED] = before
            result = search(self.buffers, *more)
        return result

    def collect(self, live_rows: LiveRows, query: int, rows: Array, distances: Array) -> None:
        """Report the true distances from a query to rows that it has not been collected before."""
        rows = frozen(np.ascontiguousarray(rows, np.int64))
        distances = frozen(np.ascontiguousarray(distances, np.float64))
        self.gather(collect_rows, live_rows, query, rows, distances)

    def measure(
        self,
        metric: Distance,
        queries: Rows,
        query: int,
        objects: Rows,
        live_rows: LiveRows,
        rows: Array,
    ) -> None:
        """Compute the true distances from a query to rows, and `collect` them."""
        if self.memo is None:
            distances = metric.distances(queries, query, objects, rows, self.cutoff(query))
        else:
            positions = (live_rows.ranks[rows] + np.int64(live_rows.base)).tolist()
            distances = np.array([self.memo.get(position, np.nan) for position in positions])
            unknown = np.isnan(distances)
            distances[unknown] = metric.distances(queries, query, objects, rows[unknown])
            self.memo.update(zip(positions, distances.tolist(), strict=True))
        self.collect(live_rows, query, rows, distances)

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """`compute()`, unless the memo has it."""
        if self.memo is None:
            return compute()
        if key not in self.memo:
            self.memo[key] = compute()
        known: Result = self.memo[key]
        return known

    def run(
        self,
        stages: Sequence[str],
        search: Callable[[ResultBuffers, Stats], Result],
        *live_rows: LiveRows,
    ) -> Result:
        """`gather` a kernel that keeps `Stats` on these stages, and record them.

        The first filter examines every row, and gets the time that no other stage has counted.
        A stage with no name is left out.
        """
        if not self.explaining:
            buffers = self.buffers  # Those of a kNN search cannot overflow.
            return search(buffers, NO_STATS) if buffers.k else self.gather(search, NO_STATS)
        totals = np.zeros((len(stages), 3), np.int64)
        began = perf_counter()
        result = self.gather(search, Stats(totals, clock_address()))
        first = 1 if stages[0] == EMBEDDING else 0
        totals[first, NANOSECONDS] += (perf_counter() - began) * 1e9 - totals[:, NANOSECONDS].sum()
        n_live = sum(masks.count(each.mask) for each in live_rows)
        totals[:first, LEFT] = n_live  # Embedding the query rules nothing out.
        totals[first, EXAMINED] = n_live
        for name, (examined, left, spent) in zip(stages, totals.tolist(), strict=True):
            if name:
                self.record(name, examined, left, spent / 1e9)
        return result

    def record(self, name: str, examined: int, left: int, seconds: float) -> None:
        """Add to a stage's totals. Stages are shown in the order of their first records."""
        known = self.stages.get(name, Stage(name, 0, 0, 0.0))
        totals = known.examined + int(examined), known.left + int(left), known.seconds + seconds
        self.stages[name] = Stage(name, *totals)

    def best(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """The distances and positions of a kNN search: k for each query in turn, sorted."""
        k, _, distances, positions, state = self.buffers
        if not _sort_best.call(k, distances, positions, state):
            raise too_few_hits()
        return distances, positions

    def within(self) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """The distances and positions of a range search, sorted, and where each query's end.

        It uses up the buffers, so it can be called only once.
        """
        found = int(self.buffers.state[FILLED])
        distances = np.empty(found)
        positions = np.empty(found, np.int64)
        ends = np.zeros(len(self.buffers.cutoffs), np.int64)
        _sort_appended.call(self.buffers, ends, distances, positions)
        return distances, positions, ends
