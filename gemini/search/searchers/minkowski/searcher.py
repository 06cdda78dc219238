"""Minkowski search: a tree over coarse group sums, byte codes of finer ones, the true distance."""

from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound, enclosing_box
from gemini.bounds.group_sums import Grouping, SumBound, embed_groups, feature_radius_of, sum_groups
from gemini.metrics.families.dense import DistanceComputer, VectorMetric, distance_to, request_rows
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.collect.stats import Stats, count_rows, count_time
from gemini.search.searchers.base import Built, Plan, Searcher
from gemini.search.searchers.minkowski.byte_codes import (
    Grid,
    are_beyond,
    code_bytes,
    encode,
    encode_rows,
    fit_grid,
    make_grid,
)
from index_store.cache import cached_property
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.integers import bit_if
from index_store.native.intrinsics import count_bits, lowest_bit, nanoseconds
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES, Vector
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array, Arrays, Dense, Rows, add_prefix, checked_array, strip_prefix
from index_store.trees import PackedTree
from index_store.trees.packed import FANOUT, FIRST_NODE, Nodes, child_spans, children_mask
from index_store.workspace import Workspace

_UNCODED_UP_TO = 8  # So few columns are measured as quickly as their codes would be.
_NUMBERS_AT_ONCE = 1 << 20
_GRID_SAMPLE = 2048
_LEVELS = 16  # More than any tree has. An entry of the stack is node * _LEVELS + level.
_STAGES = "tree", "group sums", REFINING
_TREE, _CODES, _TRUE = range(3)


class _GroupSumSegment(NamedTuple):
    """The groupings, tree, codes and objects of one segment, in the form that the kernel takes."""

    coarse: Grouping
    fine: Grouping
    stretch: float
    nodes: Nodes
    grid: Grid
    codes: NDArray[np.uint8]  # [row, axis]
    quantisation_errors: NDArray[np.float32]
    computer: DistanceComputer


class _Walk(NamedTuple):
    """One thread's search state, used for each query in turn."""

    live_rows: LiveRows
    buffers: ResultBuffers
    vector: NDArray[np.float64]
    coarse: NDArray[np.float64]
    fine: NDArray[np.float64]
    code: NDArray[np.uint8]
    bounds: NDArray[np.float64]  # Of one node's children.
    pending: NDArray[np.int64]  # A stack of the nodes that are still to be visited.
    pending_bounds: NDArray[np.float64]  # Their bounds.
    stats: Stats


@inlined
def _child_bounds(nodes: Nodes, level: int, node: int, point: Array, share: float) -> Vector:
    """Lower bounds on the p-norm from a point to each child's box.

    That norm is at least the largest gap, and at least `share` = axes**(1/p - 1) of their sum.
    """
    place = nodes.levels[level, FIRST_NODE] + node
    total = simd.splat(0.0)
    largest = simd.splat(0.0)
    for axis in range(len(point)):
        ends = child_spans(nodes.boxes, place, axis)
        lows = simd.convert(ends[0], np.float64)
        highs = simd.convert(ends[1], np.float64)
        gaps = simd.maximum(simd.maximum(lows - point[axis], simd.splat(point[axis]) - highs), 0.0)
        total += gaps
        largest = simd.maximum(largest, gaps)
    return simd.maximum(total * share, largest)


@inlined
def _feature_radius(segment: _GroupSumSegment, walk: _Walk, query: int) -> float:
    return feature_radius_of(walk.buffers.cutoffs[query], segment.stretch, segment.fine.unit)


@subroutine
def _visit_leaf(
    segment: _GroupSumSegment, walk: _Walk, query: int, leaf: int, quantisation_error: float
) -> None:
    """Test the codes of a leaf's live rows, and measure those that are left."""
    waiting = np.int64(walk.live_rows.mask[leaf])
    began = nanoseconds(walk.stats.clock)
    examined = count_bits(waiting)
    steps = _feature_radius(segment, walk, query) * segment.grid.density + quantisation_error
    left = 0
    while waiting:
        lane = lowest_bit(waiting)
        waiting &= waiting - 1
        row = np.uint64(leaf * LANES + lane)
        limit = (steps + segment.quantisation_errors[row]) * (1 + 8 * ROUNDOFF_64)
        left |= bit_if(not are_beyond(segment.grid, segment.codes[row], walk.code, limit), lane)
    began = count_time(walk.stats, _CODES, began)
    count_rows(walk.stats, _TREE, 0, examined)
    count_rows(walk.stats, _CODES, examined, count_bits(left))
    count_rows(walk.stats, _TRUE, count_bits(left), 0)
    request_rows(segment.computer, leaf * LANES, left)
    while left:
        row = leaf * LANES + lowest_bit(left)
        left &= left - 1
        distance = distance_to(segment.computer, walk.vector, row, walk.buffers.cutoffs[query])
        collect(walk.buffers, walk.live_rows, query, row, distance)
    count_time(walk.stats, _TRUE, began)


@inlined
def _push_nearest_last(walk: _Walk, base: int, top: int, entry: int, bound: float) -> None:
    """Insert into the part of the stack from `base` to `top`, which is in descending order."""
    while top > base and walk.pending_bounds[top - 1] < bound:
        walk.pending[top] = walk.pending[top - 1]
        walk.pending_bounds[top] = walk.pending_bounds[top - 1]
        top -= 1
    walk.pending[top] = entry
    walk.pending_bounds[top] = bound


@subroutine
def _descend(segment: _GroupSumSegment, walk: _Walk, query: int) -> None:
    """Search the tree depth first, the nearest child first. Level 0 here is that of the leaves."""
    error = sum_groups(segment.coarse, walk.vector, walk.coarse)
    fine_error = sum_groups(segment.fine, walk.vector, walk.fine)
    quantisation_error = encode(segment.grid, walk.fine, fine_error, walk.code)
    share = float(len(walk.coarse)) ** (1 / segment.grid.norm - 1)
    walk.pending[0] = len(segment.nodes.levels)
    walk.pending_bounds[0] = 0.0
    top = 1
    while top:
        top -= 1
        node, level = divmod(walk.pending[top], _LEVELS)
        # A bound is rounded once per axis, and a few times more for its share and this sum.
        radius = _feature_radius(segment, walk, query) + error
        limit = radius * (1 + 64 * ROUNDOFF_64) + SMALLEST_64
        if walk.pending_bounds[top] > limit:
            continue
        if level == 0:
            _visit_leaf(segment, walk, query, node, quantisation_error)
            continue
        bounds = _child_bounds(segment.nodes, level - 1, node, walk.coarse, share)
        simd.store(walk.bounds, 0, bounds)
        near = simd.at_most(bounds, limit) & children_mask(segment.nodes, level - 1, node)
        base = top
        while near:
            child = lowest_bit(near)
            near &= near - 1
            entry = (node * FANOUT + child) * _LEVELS + level - 1
            if level == 1 and limit < np.inf:  # Storage order reads memory faster.
                _visit_leaf(segment, walk, query, node * FANOUT + child, quantisation_error)
            else:
                _push_nearest_last(walk, base, top, entry, walk.bounds[child])
                top += 1


@kernel
def _search(
    segment: _GroupSumSegment,
    raw: Array,
    kind: int,
    live_rows: LiveRows,
    buffers: ResultBuffers,
    stats: Stats,
) -> None:
    depth = FANOUT * len(segment.nodes.levels)
    walk = _Walk(
        live_rows,
        buffers,
        np.empty(len(segment.fine.labels)),
        np.empty(len(segment.coarse.weights)),
        np.empty(len(segment.fine.weights)),
        np.empty(segment.codes.shape[1], np.uint8),
        np.empty(FANOUT),
        np.empty(depth, np.int64),
        np.empty(depth),
        stats,
    )
    for query in range(len(raw)):
        read_row(raw[query], kind, len(walk.vector), walk.vector)
        _descend(segment, walk, query)


def _coded_axes(bound: SumBound) -> int:
    """How many coordinates the codes have."""
    return 0 if len(bound.fine.labels) <= _UNCODED_UP_TO else bound.n_coordinates


class MinkowskiSearcher(Searcher):
    """Searches under Manhattan, Chebyshev and the other Minkowski distances, by group sums."""

    name = "sum walk"

    def __init__(
        self, metric: VectorMetric, bound: SumBound, objects: Rows, arrays: Arrays
    ) -> None:
        count = len(objects)
        axes = _coded_axes(bound)
        self._metric = metric
        self._bound = bound
        self._objects = objects
        self._tree = PackedTree.from_arrays(
            strip_prefix("tree", arrays), count, len(bound.coarse.weights)
        )
        density = float(checked_array(arrays, "density", np.float64, 1)[0])
        self._grid = make_grid(checked_array(arrays, "lows", np.float64, axes), density, bound.norm)
        self._codes = frozen(checked_array(arrays, "codes", np.uint8, count, code_bytes(axes)))
        self._quantisation_errors = frozen(checked_array(arrays, "slacks", np.float32, count))
        self.scan_below = 2 * LANES  # Embedding a query costs about as much.

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        bound = cast(SumBound, bound)
        count = len(objects)
        pieces = spans(count, _NUMBERS_AT_ONCE // len(bound.fine.labels) + 1)
        coarse = parallel_map(lambda span: embed_groups(bound.coarse, objects.part(span)), pieces)
        points, errors = map(np.concatenate, zip(*coarse, strict=True))
        order = PackedTree.arrange(points)
        tree = PackedTree.build(*enclosing_box(points[order], points[order], errors[order]))
        objects = objects.take(order, workspace.allocate)
        axes = _coded_axes(bound)
        sample = objects.sample(min(_GRID_SAMPLE, 16 * pieces[0].stop))
        grid = fit_grid(bound.embed(sample, False).points, bound.norm)
        grid = grid._replace(lows=grid.lows[:axes])
        codes = workspace.allocate((count, code_bytes(axes)), np.uint8)
        quantisation_errors = np.empty(count, np.float32)

        def encode_piece(span: slice) -> None:
            features = bound.embed(objects.part(span), False)
            encode_rows(grid, features, codes[span], quantisation_errors[span])
            workspace.advance("embedding", span.stop, count)

        parallel_map(encode_piece, pieces)
        own = {"codes": codes, "slacks": quantisation_errors, "lows": grid.lows}
        own |= {"density": np.array([grid.density])} | add_prefix("tree", tree.to_arrays())
        return Built(order, objects, own)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        if not isinstance(bound, SumBound):
            raise ValueError("the embedding is not one of group sums")
        return cls(cast(VectorMetric, plan.metric), bound, objects, arrays)

    @cached_property
    def _segment(self) -> _GroupSumSegment:
        bound = self._bound
        computer = self._metric.computer(self._objects, is_scattered=True)
        codes = self._grid, self._codes, self._quantisation_errors
        return _GroupSumSegment(
            bound.coarse, bound.fine, bound.stretch, self._tree.nodes, *codes, computer
        )

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        search = partial(_search, self._segment, *cast(Dense, queries).raw, live_rows)
        collector.run(_STAGES, search, live_rows)
