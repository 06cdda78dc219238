"""The order of points in a packed tree: top-down splits on the axis of largest variance."""

import numpy as np
from numpy.typing import NDArray

from index_store.native import simd
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.simd import LANES
from index_store.native.threads import parallel_map
from index_store.rows import Array

_VARIANCE_SAMPLE = 256
_PARALLEL_SIZE = 1 << 15


@inlined
def _left_size(size: int) -> int:
    """About half of `size`, in whole subtrees, so that only a level's last node is partly full."""
    subtree = LANES
    while subtree * LANES < size:
        subtree *= LANES
    return (size + subtree) // (2 * subtree) * subtree


@subroutine
def _widest_axis(points: Array, order: Array) -> int:
    origin = simd.load(points, (order[0], 0))
    sums = squares = simd.splat(np.float32(0))
    count = 0
    for at in range(0, len(order), len(order) // _VARIANCE_SAMPLE + 1):
        offsets = simd.load(points, (order[at], 0)) - origin
        sums += offsets
        squares += offsets * offsets
        count += 1
    spreads = squares - sums * (sums * (1 / count))
    widest: int = LANES - 1
    narrower = ~simd.at_most(simd.splat(simd.largest(spreads)), spreads)
    while widest > 0 and narrower >> widest & 1:
        widest -= 1
    return widest


@inlined
def _move_to_front(keys: Array, order: Array, start: int, stop: int, limit: float) -> int:
    """Partition without a branch to mispredict: keys below `limit` first. Returns their end."""
    end = np.uint64(start)
    for at in range(np.uint64(start), np.uint64(stop)):
        key, row = keys[at], order[at]
        keys[at], order[at] = keys[end], order[end]
        keys[end], order[end] = key, row
        end += np.uint64(key < limit)
    return int(np.int64(end))


@subroutine
def _select(keys: Array, order: Array, count: int) -> None:
    """Quickselect: reorder both arrays so that the `count` smallest keys come first."""
    start, stop, seed = 0, len(keys), 1
    while start < count < stop:
        seed = seed * 48271 % 2147483647
        drawn = keys[start + seed % (stop - start)]
        first, last = keys[start], keys[stop - 1]
        pivot = max(min(first, last), min(max(first, last), drawn))
        end = _move_to_front(keys, order, start, stop, pivot)
        if end == start:  # The pivot is the least key: set all its copies aside.
            end = _move_to_front(keys, order, start, stop, np.nextafter(pivot, np.float32(np.inf)))
            if count <= end or end == start:
                return
        if end < count:
            start = end
        else:
            stop = end


@kernel
def _split(points: Array, order: Array, keys: Array, pending: Array, once: bool) -> int:
    """Split `order` down to leaves, or only `once`. Returns where the last split was."""
    pending[0] = len(order)
    start, depth = 0, 1
    while depth:
        stop = pending[depth - 1]
        if stop - start <= LANES:
            start, depth = stop, depth - 1
            continue
        axis = _widest_axis(points, order[start:stop])
        for at in range(start, stop):
            keys[at] = points[order[at], axis]
        left = _left_size(stop - start)
        _select(keys[start:stop], order[start:stop], left)
        if once:
            return left
        pending[depth] = start + left
        depth += 1
    return 0


def split_order(points: NDArray[np.float32]) -> NDArray[np.int32]:
    """The leaf order of finite, read-only points of exactly 16 coordinates."""
    order = np.arange(len(points), dtype=np.int32)

    def split(piece: Array) -> list[Array]:
        large = len(piece) > _PARALLEL_SIZE
        left = _split(
            points, piece, np.empty(len(piece), np.float32), np.empty(64, np.int64), large
        )
        return [piece[:left], piece[left:]] if large else []

    pieces: list[Array] = [order]
    while pieces:
        pieces = [half for halves in parallel_map(split, pieces) for half in halves]
    return order
