"""Similarity joins: each tile of one side's objects is a batch of range queries on the other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gemini.search.executor import QueryExecutor
from gemini.search.results import Pairs
from gemini.search.searchers.base import SegmentPlan, rows_of
from index_store.native.jit import frozen
from index_store.native.simd import LANES
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array

_TILE = 128
_TILES_PER_THREAD = 4  # How much of a streamed result is in memory at once.


class _Tile(NamedTuple):
    plan: int
    rows: Array


def _from_row(plan: SegmentPlan, row: int) -> SegmentPlan:
    """The plan without its live rows before `row`."""
    mask = plan.live_rows.mask.copy()
    mask[: row // LANES] = 0
    mask[row // LANES] &= 0xFFFF << row % LANES & 0xFFFF
    return plan._replace(live_rows=plan.live_rows._replace(mask=frozen(mask)))


class Join:
    """The pairs within a radius between two executors or, with no `right`, inside one."""

    def __init__(
        self, left: QueryExecutor, right: QueryExecutor | None, radius: float, threads: int | None
    ) -> None:
        self._left, self._right, self._is_self_join = left, right or left, right is None
        self._radius = radius
        self._threads = min(left.threads(threads), self._right.threads(threads))

    def stream(self) -> Iterator[Pairs]:
        """The pairs in pieces, none empty, in no particular order."""
        return (self._with_ids(found) for found in self._positions() if len(found.left))

    def whole(self) -> Pairs:
        """The pairs by distance, then by the insertion order of the left and then the right."""
        nothing = Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        left, right, distances = map(np.concatenate, zip(nothing, *self._positions(), strict=True))
        order = np.lexsort((right, left, distances))
        return self._with_ids(Pairs(left[order], right[order], distances[order]))

    def _with_ids(self, found: Pairs) -> Pairs:
        return Pairs(
            self._left.ids_at(found.left), self._right.ids_at(found.right), found.distances
        )

    def _positions(self) -> Iterator[Pairs]:
        for at, plan in enumerate(self._left.plans):
            rows = rows_of(plan.live_rows)
            tiles = [_Tile(at, rows[span]) for span in spans(len(rows), _TILE)]
            for span in spans(len(tiles), _TILES_PER_THREAD * self._threads):
                yield from parallel_map(self._match, tiles[span], self._threads)

    def _match(self, tile: _Tile) -> Pairs:
        """The positions of the pairs that a tile's objects are in."""
        source = self._left.plans[tile.plan]
        objects = self._left.metric.export(source.objects.take(tile.rows))
        queries = self._right.metric.read_queries(objects).rows

        def search(executor: QueryExecutor) -> tuple[Array, Array, Array]:
            targets = executor.plans
            if self._is_self_join:  # Earlier tiles have found their pairs with this one.
                targets = [
                    _from_row(targets[tile.plan], int(tile.rows[0])),
                    *targets[tile.plan + 1 :],
                ]
            collector = executor.collector_class(len(queries), 0, self._radius)
            for searcher, live_rows, _ in targets:
                searcher.search(queries, live_rows, collector, 1)
            return collector.within()

        distances, right, ends = self._right.by_either_path(search, queries)
        own = source.live_rows.base + source.live_rows.ranks[tile.rows].astype(np.int64)
        left = np.repeat(own, np.diff(ends, prepend=0))
        if not self._is_self_join:
            return Pairs(left, right, distances)
        once = (left < right) | ~np.isin(right, own)
        return Pairs(np.minimum(left, right)[once], np.maximum(left, right)[once], distances[once])
