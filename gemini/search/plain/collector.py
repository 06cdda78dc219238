"""A collector that sorts with NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import ELSEWHERE, Collector, too_few_hits
from index_store.rows import Array

_NO_HITS = np.empty(0), np.empty(0, np.int64)


class PlainCollector(Collector):
    """A collector that keeps each query's hits as pieces of arrays. No kernel can fill it."""

    __slots__ = ("_pieces",)

    def __init__(self, count: int, *arguments: Any, **options: Any) -> None:
        super().__init__(count, *arguments, **options)
        self._pieces: list[list[tuple[Array, Array]]] = [[_NO_HITS] for _ in range(count)]

    def start_from(self, initial_best: Array) -> None:
        self._pieces = [[(row, np.full(self.k, ELSEWHERE))] for row in initial_best]
        self.buffers.cutoffs[:] = initial_best[:, -1]

    def allow_fewer(self, radius: float) -> None:
        self.start_from(np.full((len(self._pieces), self.k), radius))

    def collect(self, live_rows: LiveRows, query: int, rows: Array, distances: Array) -> None:
        near = (distances <= self.buffers.cutoffs[query]).nonzero()[0]
        if not len(near):
            return
        positions = live_rows.ranks[rows[near]] + np.int64(live_rows.base)
        self._pieces[query].append((distances[near], positions))
        if k := self.k:
            distances, positions = self._sorted(query)
            self._pieces[query] = [(distances[:k], positions[:k])]
            if len(distances) >= k:
                self.buffers.cutoffs[query] = distances[k - 1]

    def _sorted(self, query: int) -> tuple[Array, Array]:
        distances, positions = map(np.concatenate, zip(*self._pieces[query], strict=True))
        order = np.lexsort((positions, distances))
        return distances[order], positions[order]

    def best(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        hits = (pieces[0] for pieces in self._pieces)
        distances, positions = map(np.concatenate, zip(*hits, strict=True))
        if len(distances) < self.k * len(self._pieces):
            raise too_few_hits()
        return distances, positions

    def within(self) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        hits = [self._sorted(query) for query in range(len(self._pieces))]
        distances, positions = map(np.concatenate, zip(*hits, strict=True))
        return distances, positions, np.cumsum([len(found) for found, _ in hits], dtype=np.int64)
