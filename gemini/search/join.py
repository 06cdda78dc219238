"""Similarity joins: each tile of one side's objects is a batch of range queries on the other."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from gemini.search import paths
from gemini.search.collect.goal import Goal
from gemini.search.fields.executor import FieldsExecutor
from gemini.search.plan import QueryPlan
from gemini.search.query import executor_of, metric_of
from gemini.search.ranking import end_to_end
from gemini.search.request import Request
from gemini.search.results import Pairs
from index_store.columns import masks
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment, Snapshot

_TILE = 128
_TILES_PER_THREAD = 4  # How much of a streamed result is in memory at once.


class _Tile(NamedTuple):
    """Some rows of one of the left side's parts."""

    part: int
    rows: Array


def _from_row(part: LiveSegment, row: int) -> LiveSegment:
    """The part without its rows before `row`."""
    later = masks.full(len(part.segment)).copy()
    earlier = masks.full(row)
    later[: len(earlier)] &= ~earlier
    return part.narrowed(later)


class Join:
    """The pairs within a radius between two snapshots or, with no `right`, inside one.

    The request's filters apply to the left.
    """

    def __init__(self, left: Snapshot, right: Snapshot | None, request: Request) -> None:
        self._is_self_join = right is None
        self._left_ids = left.ids_at
        self._right_ids = left.ids_at if right is None else right.ids_at
        self._left = executor_of(left, request.where, request.among)
        self._right = self._left if right is None else executor_of(right)
        self._left_metric = metric_of(left)
        parts = (
            self._left.complete_parts
            if isinstance(self._left, FieldsExecutor)
            else self._left.parts
        )
        self._parts = sorted(parts, key=lambda part: -part.count)
        self._radius = request.radius
        self._threads = min(side.threads(request.threads) for side in (self._left, self._right))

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
        return Pairs(self._left_ids(found.left), self._right_ids(found.right), found.distances)

    def _positions(self) -> Iterator[Pairs]:
        for at, part in enumerate(self._parts):
            rows = masks.to_rows(part.mask)
            tiles = [_Tile(at, rows[span]) for span in spans(len(rows), _TILE)]
            for span in spans(len(tiles), _TILES_PER_THREAD * self._threads):
                yield from parallel_map(self._match, tiles[span], self._threads)

    def _match(self, tile: _Tile) -> Pairs:
        """The positions of the pairs that a tile's objects are in."""
        source = self._parts[tile.part]
        objects = source.segment.objects.take(tile.rows)
        own = source.base + source.segment.ranks[tile.rows].astype(np.int64)
        if isinstance(self._right, FieldsExecutor):
            return self._match_fields(self._right, objects, own)
        plan = self._right.plan
        queries = plan.indexer.metric.read_queries(self._left_metric.export(objects)).rows
        if self._is_self_join:  # Earlier tiles have found their pairs with this one.
            later = _from_row(source, int(tile.rows[0])), *self._parts[tile.part + 1 :]
            plan = QueryPlan(plan.indexer, later)
        answer = paths.search(plan, self._right.history, queries, Goal(0, self._radius), 1)
        left = np.repeat(own, np.diff(cast(Array, answer.ends), prepend=0))
        right = answer.positions
        if not self._is_self_join:
            return Pairs(left, right, answer.distances)
        once = (left < right) | ~np.isin(right, own)
        earlier = np.minimum(left, right)
        return Pairs(earlier[once], np.maximum(left, right)[once], answer.distances[once])

    def _match_fields(self, right: FieldsExecutor, objects: Rows, own: Array) -> Pairs:
        """Keywords are not symmetric, so the left object of a pair is always the query."""
        queries = self._left_metric.queries_like(objects)
        owners, found = end_to_end(right.search(queries, None, self._radius, 1))
        left = own[owners]
        wanted = left < found.positions if self._is_self_join else slice(None)
        return Pairs(left[wanted], found.positions[wanted], found.distances[wanted])
