"""A bulk-loaded R-tree in one flat array, with no pointers.

A leaf is 16 consecutive rows and a node has 16 consecutive children, so one vector operation
tests all of a node's children. Level 0 holds the nodes whose children are leaves.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from index_store.native import simd
from index_store.native.intrinsics import CACHE_LINE, prefetch
from index_store.native.jit import frozen, inlined, kernel
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES, Vector
from index_store.rows import Array, Arrays, checked_array
from index_store.trees.base import Tree
from index_store.trees.split import split_order

FANOUT = LANES
FIRST_NODE, CHILDREN = 0, 1


class Nodes(NamedTuple):
    """The tree as kernels walk it."""

    boxes: NDArray[np.float32]  # [node, axis * 32 + child]: 16 lows, 16 highs; level 0 first
    levels: NDArray[np.int64]  # [level, FIRST_NODE or CHILDREN]; there are at least two


@inlined
def children_mask(nodes: Nodes, level: int, node: int) -> int:
    """A bit for each child that exists. `node` counts from the start of its level."""
    count: int = min(nodes.levels[level, CHILDREN] - node * FANOUT, FANOUT)
    return (1 << count) - 1


@inlined
def axes_of(boxes: Array) -> int:
    """How many axes the tree has."""
    return int(boxes.shape[1]) // (2 * FANOUT)


@inlined
def child_spans(boxes: Array, node: int, axis: int) -> tuple[Vector, Vector]:
    """Where each child's box begins and ends on one axis."""
    start = axis * 2 * FANOUT
    return simd.load(boxes, (node, start)), simd.load(boxes, (node, start + FANOUT))


@inlined
def child_mindists_sq(nodes: Nodes, level: int, node: int, point: Array) -> Vector:
    """The squared Euclidean distance from a float32 point to each child's box.

    Each is off by at most 20 roundings, and none is below that of the node's own box.
    """
    boxes, place = nodes.boxes, nodes.levels[level, FIRST_NODE] + node
    gaps_sq = simd.splat(np.float32(0))
    for axis in range(axes_of(boxes)):
        here, (lows, highs) = simd.splat(point[axis]), child_spans(boxes, place, axis)
        gaps = here - simd.minimum(simd.maximum(here, lows), highs)
        gaps_sq = simd.multiply_add(gaps, gaps, gaps_sq)
    return gaps_sq


@inlined
def fetch_boxes(nodes: Nodes, node: int) -> None:
    """Start fetching the boxes of the leaves of a node on level 0."""
    for at in range(0, nodes.boxes.shape[1], CACHE_LINE // 4):
        prefetch(nodes.boxes, (node, at))


@kernel
def _measure_children(
    boxes: Array, nodes: Array, low: Array, high: Array, norm: float, out: Array
) -> None:
    """Lower bounds on the distance from a query box to each child of the given nodes.

    Norms other than 1, 2 and infinity are bounded by the next of those above them. Gaps are
    clipped to float32's range, so that their squares neither overflow nor underflow.
    """
    for at in range(len(nodes)):
        combined = simd.splat(0.0)
        for axis in range(axes_of(boxes)):
            spans = child_spans(boxes, nodes[at], axis)
            lows, highs = simd.convert(spans[0], np.float64), simd.convert(spans[1], np.float64)
            gaps = simd.maximum(lows - high[axis], simd.splat(low[axis]) - highs)
            gaps = simd.minimum(simd.maximum(gaps - 2.0**-150, 0.0), 2.0**128)
            if norm <= 1:
                combined += gaps
            elif norm <= 2:
                combined += gaps * gaps
            else:
                combined = simd.maximum(combined, gaps)
        simd.store(out, at * FANOUT, simd.sqrt(combined) if 1 < norm <= 2 else combined)


def _levels(count: int) -> NDArray[np.int64]:
    levels: list[tuple[int, int]] = []
    first, children = 0, -(-count // FANOUT)
    while children > 1 or len(levels) < 2:
        levels.append((first, children))
        children = -(-children // FANOUT)
        first += children
    return frozen(np.array(levels, np.int64))


def _grouped(corners: Array, filler: float) -> Array:
    """Corners of shape [item, axis] as [group, axis, 16]."""
    padded = np.full((-(-len(corners) // FANOUT) * FANOUT, corners.shape[1]), filler, corners.dtype)
    padded[: len(corners)] = corners
    return padded.reshape(-1, FANOUT, corners.shape[1]).transpose(0, 2, 1)


def _rounded(corners: Array, toward: float) -> NDArray[np.float32]:
    with np.errstate(over="ignore", under="ignore"):
        narrow = corners.astype(np.float32)
        return np.where(narrow == corners, narrow, np.nextafter(narrow, np.float32(toward)))


class PackedTree(Tree):
    """The default tree for compiled metrics."""

    max_axes = LANES

    def __init__(self, boxes: NDArray[np.float32], count: int) -> None:
        self.count = count
        self.nodes = Nodes(frozen(boxes), _levels(count))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.nodes.boxes, self.count)

    @staticmethod
    def arrange(points: Array) -> NDArray[np.int32]:
        if points.dtype != np.float32 or points.shape[1] != LANES:
            offsets = np.nan_to_num(points - points[0].astype(np.float64))
            points = np.zeros((len(points), LANES), np.float32)
            points[:, : offsets.shape[1]] = offsets / (np.abs(offsets).max() or 1)
        return split_order(frozen(np.ascontiguousarray(points)))

    @classmethod
    def build(cls, lows: Array, highs: Array) -> Self:
        leaf_lows = _rounded(_grouped(lows, np.inf).min(axis=2), -np.inf)
        leaf_highs = _rounded(_grouped(highs, -np.inf).max(axis=2), np.inf)
        return cls.from_leaves(leaf_lows, leaf_highs, len(lows))

    @classmethod
    def from_leaves(cls, lows: NDArray[np.float32], highs: NDArray[np.float32], count: int) -> Self:
        """A tree over `count` rows, given the box of each leaf."""
        levels = []
        for _ in _levels(count):
            lows, highs = _grouped(lows, np.inf), _grouped(highs, -np.inf)
            levels.append(np.concatenate([lows, highs], axis=2).reshape(len(lows), -1))
            lows, highs = lows.min(axis=2), highs.max(axis=2)
        return cls(np.ascontiguousarray(np.concatenate(levels)), count)

    @classmethod
    def from_arrays(cls, arrays: Arrays, count: int, axes: int) -> Self:
        node_count = int(_levels(count)[-1, FIRST_NODE]) + 1
        return cls(checked_array(arrays, "boxes", np.float32, node_count, axes * 2 * FANOUT), count)

    def to_arrays(self) -> dict[str, Array]:
        return {"boxes": self.nodes.boxes}

    def _descend(
        self, low: Array, high: Array, norm: float, choose: Callable[[Array], Array]
    ) -> NDArray[np.int64]:
        """The rows reached by keeping, on each level, the children that `choose` picks by gap."""
        low, high = np.array(low, np.float64), np.array(high, np.float64)
        lanes, kept = np.arange(FANOUT), np.zeros(1, np.int64)
        for first, count in self.nodes.levels[::-1].tolist():
            gaps = np.empty(len(kept) * FANOUT)
            _measure_children(self.nodes.boxes, kept + first, low, high, float(norm), gaps)
            children = (kept[:, None] * FANOUT + lanes).ravel()
            exists = children < count
            kept = children[exists][choose(gaps[exists])]
        rows: Array = (kept[:, None] * FANOUT + lanes).ravel()
        return rows[rows < self.count]

    def within(self, low: Array, high: Array, radius: float, norm: float) -> NDArray[np.int64]:
        limit = radius * (1 + 2 * (LANES + 6) * ROUNDOFF_64)  # A rounding an axis, and six more.
        return self._descend(low, high, norm, lambda gaps: gaps <= limit)

    def nearest(self, low: Array, high: Array, count: int, norm: float) -> NDArray[np.int64]:
        beam = count // FANOUT + FANOUT
        return self._descend(low, high, norm, lambda gaps: np.argsort(gaps)[:beam])
