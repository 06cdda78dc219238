"""The ladder as a `Searcher`."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.projection import Projection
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
from gemini.search.searchers.ladder.entry import AS_HELPER, Ladder, list_segment, search_ladder
from gemini.search.searchers.ladder.fit import Fit
from gemini.search.searchers.ladder.state import SegmentArrays
from gemini.search.searchers.ladder.walk import MOST_SEGMENTS
from index_store.cache import cached_property
from index_store.native import paging
from index_store.native.jit import FixedTypes, frozen
from index_store.native.reference import ENTRY_WORDS, Tables
from index_store.native.signatures import Pinned
from index_store.rows import Array, Arrays, Dense, Rows, strip_prefix
from index_store.trees import PackedTree
from index_store.workspace import Workspace

_search = FixedTypes(search_ladder)
_list_segment = FixedTypes(list_segment)
_ladders = Tables()
_segment_tables = Tables()
_ORDERED_FROM = 128  # Fewer queries share too few neighbours for their order to matter.
_CACHED_BYTES = 1 << 22  # Fewer bytes of objects stay in the cache whatever that order.
_LARGE_PLANES = 1 << 23  # In bytes. See `is_unread`.
_WORK_PER_HELPER = 600  # A helper with less to do costs more than it saves.
_NO_ROWS = frozen(np.empty((0, 0), np.uint8))
_NO_TABLE = np.empty((0, ENTRY_WORDS), np.int64)
_NONE_LIVE = LiveRows(frozen(np.empty(0, np.uint16)), frozen(np.empty(0, np.int32)), 0)
_NO_BUFFERS = Collector(0, 1).buffers


def _rows_worth_scanning(bound: Projection, objects: Dense) -> int:
    """How many rows are scanned in the time that a search takes under a filter that leaves those.

    The figures are fitted to measurements. Under so loose a cutoff the tree of wide objects prunes
    little, so walking it takes longer the larger the segment is. That of narrow ones still prunes.
    """
    count = len(objects)
    starting = 128
    projecting = bound.n_axes // 2 if bound.is_rotated else 0
    walking_wide = min(count // 100, max(1200, count // 400))
    walking_narrow = int(20 * objects.width * max(1.0, math.sqrt(count / 500_000)))
    return starting + projecting + min(walking_wide, walking_narrow)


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
        self.scan_below = _rows_worth_scanning(bound, objects)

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
        return _Segments(plans).search

    @cached_property
    def pinned(self) -> "_PinnedSegment":
        """The segment for the kernel."""
        return self.pin(is_scattered=False)

    def pin(self, is_scattered: bool) -> "_PinnedSegment":
        """Lay the segment out. If `is_scattered`, the kernel reads only the codes that it needs."""
        bound = self.bound
        nodes = self._tree.nodes
        codes = self._codes
        advice = paging.for_kernel(codes.planes, is_scattered)[1]
        if paging.is_cold(advice):
            nodes = nodes._replace(boxes=paging.scattered(nodes.boxes))
            codes = Codes(codes.layout, *map(paging.scattered, codes[1:]))
        computer = bound.scaler.metric.computer(self._objects, is_scattered=True)
        arrays = _segment_tables.of([SegmentArrays(nodes, codes, computer, _NONE_LIVE, 0, advice)])
        width = cast(int, bound.scaler.metric.width)
        ladder = Ladder(
            bound.projector, width, RUNG * sum(codes.layout), tree_axes(bound)[0], arrays
        )
        return _PinnedSegment(_ladders.of([ladder]), arrays, len(codes.centres), len(nodes.boxes))

    def order_of(self, queries: Rows) -> Array | None:
        if len(queries) < _ORDERED_FROM or self._objects.nbytes < _CACHED_BYTES:
            return None
        return arrange(self.bound, queries, True, Workspace())

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        _Segments([SegmentPlan(self, live_rows, self._objects)]).search(queries, collector, threads)


class _PinnedSegment(NamedTuple):
    """What the kernel needs of a segment under any filter."""

    ladder: Pinned
    arrays: Pinned  # A `SegmentArrays` without live rows.
    n_blocks: int
    n_nodes: int


class _Segments:
    """Segments that share a projection, for which a query is projected once."""

    def __init__(self, plans: Sequence[SegmentPlan]) -> None:
        self._plans: Sequence[Any] = plans
        self._first = cast(LadderSearcher, plans[0].searcher)
        self._live_rows = [plan.live_rows for plan in plans]
        self._arguments: tuple[Pinned, Array, int] | None = None

    def _list(self, segments: Sequence[_PinnedSegment]) -> tuple[Pinned, Array, int]:
        """The kernel's first three arguments. They point into `segments`."""
        table = np.empty((len(segments), ENTRY_WORDS), np.int64)
        n_blocks = 0
        n_nodes = 0
        for row, segment in enumerate(segments):
            _list_segment.call(table, row, segment.arrays, self._live_rows[row], n_blocks)
            n_blocks += segment.n_blocks
            n_nodes += segment.n_nodes
        return segments[0].ladder, table, n_nodes

    def search(self, queries: Rows, collector: Collector, threads: int) -> None:
        first = self._first
        if first.is_unread:
            first.is_unread = False
            segments = [plan.searcher.pin(len(queries) == 1) for plan in self._plans]
            arguments = self._list(segments)
        else:
            if self._arguments is None:
                self._arguments = self._list([plan.searcher.pinned for plan in self._plans])
            arguments = self._arguments
        raw, kind = cast(Dense, queries).raw
        n_helpers = min(threads - 1, first.usual_work // _WORK_PER_HELPER)
        if n_helpers > len(helpers.awake):
            helpers.wake(_serve, n_helpers)
        search = partial(_search.call, *arguments, raw, kind, helpers.board, n_helpers)
        work_done = collector.run(first.stages, search, *self._live_rows)
        if threads > 1:
            first.usual_work = (3 * first.usual_work + work_done) // 4


def _serve() -> int:
    """Help with searches while they keep coming. A search has run before, and fixed the types."""
    work_done: int = _search.call(
        0, _NO_TABLE, 0, _NO_ROWS, 0, helpers.board, AS_HELPER, _NO_BUFFERS, NO_STATS
    )
    return work_done
