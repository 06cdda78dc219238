"""The ladder as a `Searcher`."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.projection import Projection
from gemini.metrics.families.dense import DistanceComputer
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import EMBEDDING, REFINING, Collector
from gemini.search.collect.stats import NO_STATS
from gemini.search.searchers.base import Built, Plan, Search, Searcher, SegmentPlan
from gemini.search.searchers.ladder import helpers
from gemini.search.searchers.ladder.build import (
    arrange,
    build_ladder,
    code_objects,
    layout_for,
    load_codes,
    tree_axes,
)
from gemini.search.searchers.ladder.codes import RUNG, Codes
from gemini.search.searchers.ladder.entry import AS_HELPER, Ladder, search_ladder
from gemini.search.searchers.ladder.fit import Fit
from gemini.search.searchers.ladder.state import SegmentArrays
from gemini.search.searchers.ladder.walk import MOST_SEGMENTS
from index_store.cache import cached_property
from index_store.native import paging
from index_store.native.jit import FixedTypes, frozen
from index_store.native.reference import Tables
from index_store.native.signatures import Pinned
from index_store.rows import Array, Arrays, Dense, Rows, strip_prefix
from index_store.trees import PackedTree
from index_store.workspace import Workspace

_search = FixedTypes(search_ladder)
_ladders = Tables()
_segment_tables = Tables()
_ORDERED_FROM = 128  # Fewer queries share too few neighbours for their order to matter.
_CACHED_BYTES = 1 << 22  # Fewer bytes of objects stay in the cache whatever that order.
_LARGE_PLANES = 1 << 23  # In bytes. See `is_unread`.
_WORK_PER_HELPER = 600  # A helper with less to do costs more than it saves.
_NO_ROWS = frozen(np.empty((0, 0), np.uint8))
_NO_BUFFERS = Collector(0, 1).buffers


class LadderSearcher(Searcher):
    """Searches a projection by the packed tree, then rungs of codes, then true distances."""

    name = "ladder"
    most_together = MOST_SEGMENTS

    def __init__(
        self, bound: Projection, objects: Dense, tree: PackedTree, stored: tuple[Codes, Fit] | None
    ) -> None:
        self.bound = bound
        self._objects = objects
        self._tree = tree
        self._stored = stored
        self.is_outdated = stored is None
        self.usual_work = 0  # Of the last few single queries.
        # A process may ask only once, so a first single query spares large codes from being read
        # whole. Later queries are better served by the system's reading ahead.
        self.is_unread = stored is not None and stored[0].planes.nbytes > _LARGE_PLANES
        # A scan wins on fewer rows than it costs to project a query, and to walk a tree under so
        # loose a cutoff. Both costs are in rows scanned.
        projecting = bound.n_axes // 2 if bound.is_rotated else 0
        walking = min(len(objects) // 100, 20 * objects.width, 2400)
        self.scan_below = 32 + projecting + walking

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        bound = cast(Projection, bound)
        layout = layout_for(bound, objects)
        return build_ladder(bound, objects, layout, Fit.of(bound, objects), workspace)

    def build_alike(self, objects: Rows, workspace: Workspace) -> tuple[Bound, Built] | None:
        if self._stored is None or not self._stored[1].serves(self.bound, objects):
            return None
        layout = self._stored[0].layout
        fit = self._stored[1]
        return self.bound, build_ladder(self.bound, objects, layout, fit, workspace)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        if not isinstance(bound, Projection):
            raise ValueError("the embedding is not a projection")
        count = len(objects)
        stored = None
        tree = PackedTree.from_arrays(strip_prefix("tree", arrays), count, tree_axes(bound)[1])
        if "pairs" not in arrays:
            codes = load_codes(bound, count, arrays)
            stored = codes, Fit.from_arrays(strip_prefix("fit", arrays))
        return cls(bound, cast(Dense, objects), tree, stored)

    @cached_property
    def _codes(self) -> Codes:
        """The segment's codes. Format 1 stored others, as `pairs`, so those are made anew."""
        bound = self.bound
        objects = self._objects
        codes, _ = self._stored or code_objects(
            bound, objects, layout_for(bound, objects), Workspace()
        )
        return Codes(codes.layout, *map(frozen, codes[1:]))

    @cached_property
    def _computer(self) -> DistanceComputer:
        return self.bound.scaler.metric.computer(self._objects, is_scattered=True)

    @cached_property
    def stages(self) -> list[str]:
        """The names of the stages that the kernel counts."""
        whole, split, by_row = self._codes.layout
        rungs = [f"axes {at * RUNG + 1}-{(at + 1) * RUNG}" for at in range(whole + split)]
        rest = "codes by row" if split or by_row else ""
        return [EMBEDDING, "tree", *rungs, rest, REFINING]

    def group_key(self) -> Hashable:
        if self._stored is None:
            return self
        codes, fit = self._stored
        return fit.digest, codes.layout

    @classmethod
    def together(cls, plans: Sequence[SegmentPlan]) -> Search:
        return _Segments([(cast(Self, plan.searcher), plan.live_rows) for plan in plans]).search

    def segment(
        self, live_rows: LiveRows, first_block: int, is_scattered: bool = False
    ) -> SegmentArrays:
        """The arrays for the kernel. If `is_scattered`, it reads only the codes that it needs."""
        nodes = self._tree.nodes
        codes = self._codes
        advice = paging.for_kernel(codes.planes, is_scattered)[1]
        if paging.is_cold(advice):
            nodes = nodes._replace(boxes=paging.scattered(nodes.boxes))
            codes = Codes(codes.layout, *map(paging.scattered, codes[1:]))
        return SegmentArrays(nodes, codes, self._computer, live_rows, first_block, advice)

    def order_of(self, queries: Rows) -> Array | None:
        if len(queries) < _ORDERED_FROM or self._objects.nbytes < _CACHED_BYTES:
            return None
        return arrange(self.bound, queries, True, Workspace())

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        _Segments([(self, live_rows)]).search(queries, collector, threads)


class _Segments:
    """Segments that share a projection, for which a query is projected once."""

    def __init__(
        self, parts: list[tuple[LadderSearcher, LiveRows]], is_scattered: bool = False
    ) -> None:
        self._parts = parts
        self._first = parts[0][0]
        self._is_scattered = is_scattered
        self._live_rows = [live_rows for _, live_rows in parts]

    @cached_property
    def _prepared(self) -> Pinned:
        """The kernel's `Ladder`."""
        bound = self._first.bound
        segments = []
        blocks = 0
        for searcher, live_rows in self._parts:
            segments.append(searcher.segment(live_rows, blocks, self._is_scattered))
            blocks += len(segments[-1].codes.centres)
        first = _segment_tables.of(segments)
        nodes = sum(len(each.nodes.boxes) for each in segments)
        width = cast(int, bound.scaler.metric.width)
        head = tree_axes(bound)[0]
        n_axes = RUNG * sum(segments[0].codes.layout)
        return _ladders.of(
            [Ladder(bound.projector, width, n_axes, head, nodes, first, first.table)]
        )

    def search(self, queries: Rows, collector: Collector, threads: int) -> None:
        if self._first.is_unread:
            self._first.is_unread = False
            _Segments(self._parts, len(queries) == 1).search(queries, collector, threads)
            return
        raw, kind = cast(Dense, queries).raw
        ladder = self._prepared
        first = self._first
        n_helpers = min(threads - 1, first.usual_work // _WORK_PER_HELPER)
        if n_helpers > len(helpers.awake):
            helpers.wake(_serve, n_helpers)
        search = partial(_search.call, ladder, raw, kind, helpers.board, n_helpers)
        work_done = collector.run(first.stages, search, *self._live_rows)
        if threads > 1:
            first.usual_work = (3 * first.usual_work + work_done) // 4


def _serve() -> int:
    """Help with searches while they keep coming. A search has run before, and fixed the types."""
    work_done: int = _search.call(0, _NO_ROWS, 0, helpers.board, AS_HELPER, _NO_BUFFERS, NO_STATS)
    return work_done
