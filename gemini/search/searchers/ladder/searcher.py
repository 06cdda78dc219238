"""The ladder as a `Searcher`."""

from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.projection import Projection
from gemini.search.collect.buffers import LiveRows, ResultBuffers
from gemini.search.collect.collector import EMBEDDING, REFINING, Collector
from gemini.search.collect.stats import Stats
from gemini.search.searchers.base import Built, Plan, Searcher
from gemini.search.searchers.ladder import helpers
from gemini.search.searchers.ladder.build import arrange, build_ladder, code_shapes, tree_axes
from gemini.search.searchers.ladder.codes import RUNG, Codes
from gemini.search.searchers.ladder.walk import NEXT_INITIAL, Ladder, search_ladder
from index_store.native.jit import FixedTypes, frozen
from index_store.rows import Array, Arrays, Dense, Rows, checked_array, strip_prefix
from index_store.trees import PackedTree
from index_store.write.workspace import Workspace

_search = FixedTypes(search_ladder)
# Fewer queries share too few neighbours, and fewer bytes stay in the cache whatever the order.
_ORDERED_FROM, _CACHED_BYTES = 128, 1 << 22
_WORK_PER_HELPER = 600  # A helper with less to do costs more than it saves.


class LadderSearcher(Searcher):
    """The default for projections on the packed tree."""

    name = "ladder"

    def __init__(self, bound: Projection, objects: Dense, tree: PackedTree, codes: Codes) -> None:
        self._bound, self._objects, self._tree, self._codes = bound, objects, tree, codes
        rungs = (f"axes {at * RUNG + 1}-{(at + 1) * RUNG}" for at in range(len(codes.pairs)))
        self._stages = EMBEDDING, "tree", *rungs, REFINING
        self._usual_work = 0  # Of the last few lone queries.
        # About what it costs to project a query, and to walk a tree under so loose a cutoff.
        walking = min(len(objects) // 100, 20 * objects.width, 2400)
        self.scan_below = 32 + bound.n_axes // 2 + walking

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

        def search(buffers: ResultBuffers, stats: Stats) -> None:
            shared = np.zeros(NEXT_INITIAL + len(raw), np.int64)
            arguments = self._ladder, live_rows, raw, kind, buffers, shared, helpers.epoch, stats
            if n_helpers := min(threads - 1, self._usual_work // _WORK_PER_HELPER):
                helpers.offer(partial(_search.call, *arguments, helpers.HELPER), n_helpers)
                work_done = _search.call(*arguments, helpers.LEADER)
                helpers.withdraw()
            else:
                work_done = _search.call(*arguments, helpers.ALONE)
            if threads > 1:
                self._usual_work = (3 * self._usual_work + work_done) // 4

        collector.run(self._stages, live_rows, search)
