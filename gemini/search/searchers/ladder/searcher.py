"""The ladder as a `Searcher`."""

from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.projection import Projection
from gemini.search.collect.buffers import LiveRows, ResultBuffers
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.searchers.base import Built, Plan, Searcher, rows_of
from gemini.search.searchers.ladder import helpers
from gemini.search.searchers.ladder.build import arrange, build_ladder, code_shapes, tree_axes
from gemini.search.searchers.ladder.codes import RUNG, Codes
from gemini.search.searchers.ladder.refine import LEAVES, LEFT, NANOSECONDS, TREE
from gemini.search.searchers.ladder.walk import NEXT_INITIAL, Ladder, search_ladder
from index_store.native.intrinsics import clock_address
from index_store.native.jit import FixedTypes, frozen
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows, checked_array, strip_prefix
from index_store.trees import PackedTree
from index_store.write.workspace import Workspace

_search = FixedTypes(search_ladder)
_NO_STATS = np.zeros((0, 3), np.int64)
# Fewer queries share too few neighbours, and fewer bytes stay in the cache whatever the order.
_ORDERED_FROM, _CACHED_BYTES = 128, 1 << 22
_WORK_PER_HELPER = 600  # A helper with less to do costs more than it saves.


class LadderSearcher(Searcher):
    """The default for projections on the packed tree."""

    name = "ladder"

    def __init__(self, bound: Projection, objects: Dense, tree: PackedTree, codes: Codes) -> None:
        self._bound, self._objects, self._tree, self._codes = bound, objects, tree, codes
        self._usual_work = 0  # Of the last few lone queries.
        # About what it costs to project a query, and to walk a tree under so loose a cutoff.
        walking = min(len(objects) // 100, 20 * objects.width, 2400)
        self.scan_below = 32 + bound.n_axes // 2 + walking

    @classmethod
    def suits(cls, plan: Plan, bound: Bound | None) -> bool:
        return plan.tree == "packed" and isinstance(bound, Projection)

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        return build_ladder(cast(Projection, bound), objects, workspace)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        if not isinstance(bound, Projection):
            raise ValueError("the embedding is not a projection")
        forms = zip(Codes._fields, code_shapes(bound, len(objects)), strict=True)
        codes = (
            frozen(checked_array(arrays, name, dtype, *shape)) for name, (shape, dtype) in forms
        )
        tree = PackedTree.from_arrays(
            strip_prefix("tree", arrays), len(objects), tree_axes(bound)[1]
        )
        return cls(bound, cast(Dense, objects), tree, Codes(*codes))

    @cached_property
    def _ladder(self) -> Ladder:
        bound, objects = self._bound, self._objects
        head, computer = tree_axes(bound)[0], bound.scaler.metric.computer(objects)
        return Ladder(objects.width, bound.projector, head, self._tree.nodes, self._codes, computer)

    def order_of(self, queries: Rows) -> Array | None:
        if len(queries) < _ORDERED_FROM or self._objects.nbytes < _CACHED_BYTES:
            return None
        return arrange(self._bound, queries, True, Workspace())

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        raw, kind = cast(Dense, queries).raw
        stats, clock = _NO_STATS, 0
        if collector.explaining:
            stats, clock = np.zeros((len(self._codes.pairs) + 3, 3), np.int64), clock_address()

        def run(buffers: ResultBuffers) -> None:
            shared = np.zeros(NEXT_INITIAL + len(raw), np.int64)
            arguments = (
                self._ladder,
                live_rows,
                raw,
                kind,
                buffers,
                shared,
                helpers.epoch,
                stats,
                clock,
            )
            if n_helpers := min(threads - 1, self._usual_work // _WORK_PER_HELPER):
                helpers.offer(partial(_search.call, *arguments, helpers.HELPER), n_helpers)
                work_done = _search.call(*arguments, helpers.LEADER)
                helpers.withdraw()
            else:
                work_done = _search.call(*arguments, helpers.ALONE)
            if threads > 1:
                self._usual_work = (3 * self._usual_work + work_done) // 4

        collector.gather(run)
        if collector.explaining:
            self._report(stats, len(rows_of(live_rows)), collector)

    def _report(self, stats: Array, total: int, collector: Collector) -> None:
        *rungs, refining, embedding, tree = stats.tolist()
        walking = tree[NANOSECONDS] - int(stats[:TREE, NANOSECONDS].sum())
        collector.record("embedding", 0, total, embedding[NANOSECONDS] / 1e9)
        collector.record("tree", min(tree[LEAVES] * LANES, total), tree[LEFT], walking / 1e9)
        for rung, row in enumerate(rungs):
            name = f"axes {rung * RUNG + 1}-{(rung + 1) * RUNG}"
            collector.record(name, row[LEAVES] * LANES, row[LEFT], row[NANOSECONDS] / 1e9)
        collector.record(REFINING, refining[LEFT], 0, refining[NANOSECONDS] / 1e9)
