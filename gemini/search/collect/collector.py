"""The findings of one tile of queries as they gather across segments."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gemini.search.collect.buffers import (
    COUNTS,
    FILLED,
    Collector,
    Members,
    offer_rows,
    sort_appended,
    sort_best,
)
from gemini.search.results import Stage
from index_store.errors import DamagedStoreError
from index_store.native.jit import FixedTypes, frozen
from index_store.rows import Array

Result = TypeVar("Result")

REFINING = "true distance"  # The name of every searcher's last stage.
RIVAL = np.iinfo(np.int64).max  # The position of a finding from another index: it loses ties.
_ROOM_PER_QUERY = 1 << 14  # Pages that are never written cost nothing.
_sort_best, _sort_appended = FixedTypes(sort_best), FixedTypes(sort_appended)


class Harvest:
    """The k nearest of each of `count` queries or, with k = 0, all within `radius`.

    If `explaining`, searchers `record` what each of their stages did. A range search starts with
    `room` for that many findings, at least.
    """

    __slots__ = ("collector", "explaining", "stages")

    def __init__(
        self,
        count: int,
        k: int,
        radius: float = np.inf,
        explaining: bool = False,
        room: int = 0,
    ) -> None:
        room = count * k or max(count * _ROOM_PER_QUERY, room)
        cutoffs, state = np.empty(count), np.zeros(COUNTS + count, np.int64)
        cutoffs.fill(radius)
        self.collector = Collector(k, cutoffs, np.empty(room), np.empty(room, np.int64), state)
        self.explaining = explaining
        self.stages: dict[str, Stage] = {}

    @property
    def k(self) -> int:
        """How many neighbours each query wants; 0 in a range search."""
        return self.collector.k

    def cutoff(self, query: int) -> float:
        """The radius, or the k-th distance so far: infinite until k have been offered."""
        return float(self.collector.cutoffs[query])

    def start_from(self, rivals: Array) -> None:
        """Begin a kNN search from k ascending distances a query that were found elsewhere."""
        _, cutoffs, distances, positions, state = self.collector
        distances[:], positions[:] = rivals[:, ::-1].ravel(), RIVAL  # Descending is a max-heap.
        cutoffs[:], state[COUNTS:] = rivals[:, -1], self.k

    def gather(self, search: Callable[[Collector], Result]) -> Result:
        """Call `search`, which offers to the collector; again, with more room, if that ran out."""
        k, cutoffs, distances, positions, state = self.collector
        if k:
            return search(self.collector)
        before = int(state[FILLED])
        result = search(self.collector)
        if state[FILLED] > len(distances):
            room = 2 * int(state[FILLED])
            self.collector = Collector(k, cutoffs, np.empty(room), np.empty(room, np.int64), state)
            self.collector.distances[:before] = distances[:before]
            self.collector.positions[:before] = positions[:before]
            state[FILLED] = before
            result = search(self.collector)
        return result

    def offer(self, members: Members, query: int, rows: Array, distances: Array) -> None:
        """Report the true distances from a query to rows that it has not been offered before."""
        rows = frozen(np.ascontiguousarray(rows, np.int64))
        distances = frozen(np.ascontiguousarray(distances, np.float64))
        self.gather(lambda collector: offer_rows(collector, members, query, rows, distances))

    def record(self, name: str, examined: int, left: int, seconds: float) -> None:
        """Add to a stage's totals. Stages are shown in the order of their first records."""
        known = self.stages.get(name, Stage(name, 0, 0, 0.0))
        totals = known.examined + int(examined), known.left + int(left), known.seconds + seconds
        self.stages[name] = Stage(name, *totals)

    def best(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """The distances and positions of a kNN search: k for each query in turn, sorted."""
        k, _, distances, positions, state = self.collector
        if not _sort_best.call(k, distances, positions, state):
            raise DamagedStoreError("the index is damaged: run verify() to find the file")
        return distances, positions

    def within(self) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """The distances and positions of a range search, sorted, and where each query's end."""
        found = int(self.collector.state[FILLED])
        distances, positions = np.empty(found), np.empty(found, np.int64)
        ends = np.zeros(len(self.collector.cutoffs), np.int64)
        _sort_appended.call(self.collector, ends, distances, positions)
        return distances, positions, ends
