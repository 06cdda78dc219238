"""Compiled search under edit distance: the packed tree, then letter counts, then the distance.

The tree is followed down to blocks of 16 leaves, whose rows are as cheap to test as their boxes.

The deficit of a pair (see `letter_counts`) is its excess plus the difference in length. So a row's
bound needs only its length and the few buckets in which the query has letters.

A kNN search walks the tree in rounds, each of which refines the rows whose bounds lie in the next
interval. Bounds are small whole numbers, so that orders the rows about as well as sorting would.
"""

from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound
from gemini.bounds.letter_counts import LENGTH, Buckets
from gemini.metrics.kernels.myers import (
    STRIP,
    Pattern,
    Strings,
    edit_distance,
    learn,
    new_pattern,
    span_of,
)
from gemini.metrics.levenshtein import as_strings
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.collect.stats import NO_STATS, Stats, count_rows, count_time
from gemini.search.searchers.base import Built, Plan, Searcher
from index_store.native import simd
from index_store.native.integers import round_up
from index_store.native.intrinsics import CACHE_LINE, lowest_bit, nanoseconds, prefetch
from index_store.native.jit import frozen, inlined, instruction, kernel, subroutine
from index_store.native.simd import LANES, Vector
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Rows, add_prefix, checked_array, strip_prefix
from index_store.trees.packed import (
    FANOUT,
    FIRST_NODE,
    Nodes,
    PackedTree,
    axes_of,
    child_spans,
    children_mask,
)
from index_store.workspace import Workspace

_BLOCK = FANOUT * LANES  # The rows under a node of the lowest level.
_EMBEDDED_AT_ONCE = 1 << 16
_AHEAD = 2  # Blocks are fetched this early, or waiting for memory takes most of the time.
_CANDIDATES_AT_ONCE = 64
_STEPS_AT_ONCE = 1 << 26  # At worst, between two chances for Ctrl-C.
_STAGES = "tree and letter counts", REFINING
_COUNTS, _TRUE = range(2)


class _StringSegment(NamedTuple):
    """The tree, letter counts and strings of one segment, in the form that the kernel takes."""

    nodes: Nodes
    counts: Array  # [coordinate, row], in whole blocks; uint8, or uint16 if that is too small
    strings: Strings


class _StringQueries(NamedTuple):
    """A tile of queries and its working memory."""

    strings: Strings
    points: NDArray[np.float32]
    pattern: Pattern
    axes: NDArray[np.int64]  # The buckets in which the current query has letters.
    bounds: Array  # Of one block's rows.
    blocks: NDArray[np.int64]  # Two lists with space for every block.
    done: NDArray[np.float32]  # For each block, up to which bound its rows have been refined.
    candidates: NDArray[np.int64]
    stats: Stats


@instruction
def _surplus(_: Any, left: Any, right: Any) -> Any:
    """max(left - right, 0) for vectors of unsigned integers."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        name = f"llvm.usub.sat.v{LANES}i{left.dtype.bitwidth}"
        return simd.call_llvm(builder, name, values[0].type, *values)

    return left(left, left), emit


@inlined
def _box_bounds(nodes: Nodes, level: int, node: int, point: Array) -> Vector:
    """A lower bound on the edit distance to any string under each child of a node."""
    place = nodes.levels[level, FIRST_NODE] + node
    length = simd.splat(point[LENGTH])
    lows, highs = child_spans(nodes.boxes, place, LENGTH)
    # What the query has too much of must go, and then it must grow to the other's length.
    excess = simd.maximum(lows - length, 0)
    deficit = simd.maximum(length - highs, 0)
    for axis in range(1, axes_of(nodes.boxes)):
        count = simd.splat(point[axis])
        lows, highs = child_spans(nodes.boxes, place, axis)
        excess += simd.maximum(count - highs, 0)
        deficit += simd.maximum(lows - count, 0)
    return simd.maximum(excess, deficit)


@subroutine
def _row_bounds(counts: Array, block: int, point: Array, axes: Array, bounds: Array) -> None:
    """A lower bound on the edit distance to each string of a block.

    It is all in the counts' narrow type, for wide vectors. A sum that wraps only gets smaller.
    """
    start = block * _BLOCK
    narrow = bounds.dtype.type
    most = np.iinfo(bounds.dtype).max
    length = simd.splat(narrow(min(point[LENGTH], most)))
    for row in range(0, _BLOCK, LANES):
        simd.store(bounds, row, _surplus(simd.load(counts, (LENGTH, start + row)), length))
    for axis in axes:
        count = simd.splat(narrow(min(point[axis], most)))
        for row in range(0, _BLOCK, LANES):
            excess = _surplus(count, simd.load(counts, (axis, start + row)))
            simd.store(bounds, row, simd.load(bounds, row) + excess)


@subroutine
def _refine(
    strings: Strings,
    encoded: _StringQueries,
    query: int,
    count: int,
    live_rows: LiveRows,
    buffers: ResultBuffers,
) -> None:
    """Collect the first `count` candidates."""
    began = nanoseconds(encoded.stats.clock)
    letters = encoded.strings.codes[span_of(encoded.strings, query)]
    for row in encoded.candidates[:count]:
        prefetch(strings.offsets, row)
    for row in encoded.candidates[:count]:
        prefetch(strings.codes, strings.offsets[row])
    for row in encoded.candidates[:count]:
        text = strings.codes[span_of(strings, row)]
        distance = edit_distance(encoded.pattern, letters, text, buffers.cutoffs[query])
        collect(buffers, live_rows, query, row, np.float64(distance))
    count_rows(encoded.stats, _COUNTS, 0, count)
    count_rows(encoded.stats, _TRUE, count, 0)
    count_time(encoded.stats, _TRUE, began)


@inlined
def _list_rows(
    encoded: _StringQueries, block: int, limits: Any, live_rows: LiveRows, waiting: int
) -> Any:
    """Add a block's live rows with bounds in (low, high] to the `waiting` candidates.

    Returns how many wait now, and a mask that is 0 unless a live row is above that.
    """
    low, high = limits
    above = 0
    for leaf in range(block * FANOUT, min((block + 1) * FANOUT, len(live_rows.mask))):
        bounds = simd.convert(simd.load(encoded.bounds, leaf % FANOUT * LANES), np.float32)
        live = np.int64(live_rows.mask[leaf])
        rows = live & simd.at_most(bounds, high)
        above |= live ^ rows
        rows &= ~simd.at_most(bounds, low)
        while rows:
            encoded.candidates[waiting] = leaf * LANES + lowest_bit(rows)
            waiting += 1
            rows &= rows - 1
    return waiting, above


@subroutine
def _list_blocks(nodes: Nodes, point: Array, limit: Any, blocks: Array, spare: Array) -> int:
    """List, ascending, the blocks whose boxes are within `limit`. Returns how many."""
    blocks[0] = 0
    count = 1
    for level in range(len(nodes.levels) - 1, 0, -1):
        for at in range(count):
            spare[at] = blocks[at]
        parents = spare[:count]
        count = 0
        for node in parents:
            children = children_mask(nodes, level, node)
            children &= simd.at_most(_box_bounds(nodes, level, node, point), limit)
            while children:
                blocks[count] = node * FANOUT + lowest_bit(children)
                count += 1
                children &= children - 1
    return count


@subroutine
def _walk(
    segment: _StringSegment,
    encoded: _StringQueries,
    query: int,
    high: float,
    live_rows: LiveRows,
    buffers: ResultBuffers,
) -> bool:
    """Refine the live rows whose bounds are up to `high`, once. False if none can be above that."""
    point = encoded.points[query]
    blocks = encoded.blocks[0]
    used = 0
    for axis in range(len(point)):
        if axis == LENGTH or point[axis] > 0:
            encoded.axes[used] = axis
            used += 1
    limit = np.float32(min(high, buffers.cutoffs[query]))
    count = _list_blocks(segment.nodes, point, limit, blocks, encoded.blocks[1])
    waiting = 0
    has_farther = count < len(blocks)
    for at in range(count):
        for axis in encoded.axes[:used]:
            for row in range(0, _BLOCK, CACHE_LINE):
                prefetch(segment.counts, (axis, blocks[min(at + _AHEAD, count - 1)] * _BLOCK + row))
        _row_bounds(segment.counts, blocks[at], point, encoded.axes[1:used], encoded.bounds)
        limits = encoded.done[blocks[at]], np.float32(min(high, buffers.cutoffs[query]))
        waiting, above = _list_rows(encoded, blocks[at], limits, live_rows, waiting)
        encoded.done[blocks[at]] = high
        if above:
            has_farther = True
        if waiting >= _CANDIDATES_AT_ONCE or at == count - 1:
            _refine(segment.strings, encoded, query, waiting, live_rows, buffers)
            waiting = 0
    return has_farther


@kernel
def _search(
    segment: _StringSegment,
    encoded: _StringQueries,
    first: int,
    stop: int,
    live_rows: LiveRows,
    buffers: ResultBuffers,
) -> None:
    """Search for a span of the queries, each in rounds of growing bounds."""
    for query in range(first, stop):
        learn(encoded.pattern, encoded.strings.codes[span_of(encoded.strings, query)])
        encoded.done[:] = -1
        high = 1.0 if buffers.k else np.inf
        while _walk(segment, encoded, query, high, live_rows, buffers):
            if high >= buffers.cutoffs[query]:
                break
            high += 1 + high // 4


class LevenshteinSearcher(Searcher):
    """Searches strings under edit distance, by their letter counts in the packed tree."""

    name = "strings"

    def __init__(self, buckets: Buckets, tree: PackedTree, counts: Array, objects: Rows) -> None:
        self._buckets = buckets
        self._tree = tree
        self._counts = counts
        self._objects = objects

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        buckets = cast(Buckets, bound)
        count = len(objects)
        points = workspace.allocate((count, buckets.n_coordinates), np.uint16)
        for span in spans(count, _EMBEDDED_AT_ONCE):
            points[span] = buckets.points(objects.part(span))
            workspace.advance("embedding", span.stop, count)
        order = PackedTree.arrange(points[:, : PackedTree.max_axes].astype(np.float32))
        dtype = np.uint8 if points.max() <= np.iinfo(np.uint8).max else np.uint16
        counts = workspace.allocate((buckets.n_coordinates, round_up(count, _BLOCK)), dtype)
        counts[:, count:] = 0
        for span in spans(count, _EMBEDDED_AT_ONCE):
            counts[:, span] = points[order[span]].T
        corners = counts[: PackedTree.max_axes, :count].T.astype(np.float32)
        tree = PackedTree.build(corners, corners)
        arrays = {"counts": counts} | add_prefix("tree", tree.to_arrays())
        return Built(order, objects.take(order, workspace.allocate), arrays)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        if not isinstance(bound, Buckets):
            raise ValueError("the letter counts' buckets are missing")
        count = len(objects)
        width = bound.n_coordinates
        is_narrow = checked_array(arrays, "counts", None, None, None).itemsize == 1
        dtype = np.uint8 if is_narrow else np.uint16
        counts = frozen(checked_array(arrays, "counts", dtype, width, round_up(count, _BLOCK)))
        axes = min(width, PackedTree.max_axes)
        tree = PackedTree.from_arrays(strip_prefix("tree", arrays), count, axes)
        return cls(bound, tree, counts, objects)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        asked = as_strings(queries)
        segment = _StringSegment(self._tree.nodes, self._counts, as_strings(self._objects))
        blocks = self._counts.shape[1] // _BLOCK
        encoded = _StringQueries(
            asked,
            self._buckets.points(queries),
            new_pattern(asked),
            np.empty(len(self._counts), np.int64),
            np.empty(_BLOCK, self._counts.dtype),
            np.empty((2, blocks), np.int64),
            np.empty(blocks, np.float32),
            np.empty(_CANDIDATES_AT_ONCE + _BLOCK, np.int64),
            NO_STATS,
        )

        def search(span: slice, buffers: ResultBuffers, stats: Stats) -> None:
            counted = encoded._replace(stats=stats)
            _search(segment, counted, span.start, span.stop, live_rows, buffers)

        strips = len(asked.codes) // (STRIP * len(queries)) + 1  # Of a typical query.
        steps = (len(segment.strings.codes) + 1) * strips
        for span in spans(len(queries), _STEPS_AT_ONCE // steps + 1):
            collector.run(_STAGES, partial(search, span), live_rows)
