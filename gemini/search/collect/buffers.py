"""Where kernels put what they find: the k best of each query, or all within a radius."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.search.collect.ordering import (
    BUCKETS_PER_HIT,
    after,
    counts_to_starts,
    sink,
    sort_heap,
    sort_hits,
)
from index_store.native.intrinsics import atomic_add, atomic_swap, spin
from index_store.native.jit import inlined, kernel, subroutine
from index_store.rows import Array

# The items of `ResultBuffers.state`.
LOCK = 0
FILLED = 1  # How many hits a range search has found.
COUNTS = 2  # From here on, how many hits each query of a kNN search holds.

# A range search's hit holds its position in its low 48 bits, and its query above them.
_QUERY_SHIFT = 48
_AFTER_EVERY_POSITION = 1 << _QUERY_SHIFT
_BUCKETED_FROM = 48  # Fewer hits are sorted sooner as the heap that they are.


class ResultBuffers(NamedTuple):
    """The hits of a tile of queries. Several threads may add to it at once.

    With k > 0 each query has k slots, a max-heap on (distance, position) that fills from its end.
    With k = 0 hits are appended, the query in the position's top bits; past the capacity they
    are only counted.
    """

    k: int
    cutoffs: NDArray[np.float64]  # No object farther from a query than this is wanted.
    distances: NDArray[np.float64]
    positions: NDArray[np.int64]
    state: NDArray[np.int64]


class LiveRows(NamedTuple):
    """Which of a segment's rows a query may return, and their places in the order of insertion."""

    mask: NDArray[np.uint16]  # Bit `row % 16` of word `row // 16`.
    ranks: NDArray[np.int32]
    base: int


@inlined
def _lock(state: Array) -> None:
    turn = 0
    while atomic_swap(state, LOCK, 1):
        turn += 1
        spin(turn)


@subroutine
def last_wanted(buffers: ResultBuffers, query: int) -> tuple[float, int]:
    """The distance and position of the last hit that a query wants. None `after` it is kept."""
    k = buffers.k
    state = buffers.state
    _lock(state)
    is_full = k > 0 and state[COUNTS + query] == k
    position = buffers.positions[query * k] if is_full else _AFTER_EVERY_POSITION
    last = buffers.cutoffs[query], position
    atomic_swap(state, LOCK, 0)
    return last


@subroutine
def _keep_if_best(buffers: ResultBuffers, query: int, distance: float, position: int) -> None:
    """Add a hit to a query's heap if it is among the k best, and tighten the cutoff."""
    k = buffers.k
    state = buffers.state
    distances = buffers.distances[query * k : query * k + k]
    positions = buffers.positions[query * k : query * k + k]
    _lock(state)
    free = k - state[COUNTS + query]
    if free or after(distances[0], positions[0], distance, position):
        sink(distances, positions, max(free - 1, 0), distance, position)
        if free:
            state[COUNTS + query] += 1
        if free <= 1:
            buffers.cutoffs[query] = distances[0]
    atomic_swap(state, LOCK, 0)


@inlined
def reserve(buffers: ResultBuffers, count: int) -> int:
    """The first of `count` slots of a range search, which the caller must `append` to."""
    first: int = atomic_add(buffers.state, FILLED, count)
    return first


@inlined
def append(buffers: ResultBuffers, slot: int, query: int, distance: float, position: int) -> None:
    """Fill a reserved slot."""
    if slot < len(buffers.distances):
        buffers.distances[slot] = distance
        buffers.positions[slot] = position | (query << _QUERY_SHIFT)


@inlined
def collect(
    buffers: ResultBuffers, live_rows: LiveRows, query: int, row: int, distance: float
) -> None:
    """Report the true distance from a query to a row. Each pair may be collected once."""
    if distance <= buffers.cutoffs[query]:
        position = live_rows.base + live_rows.ranks[row]
        if buffers.k:
            _keep_if_best(buffers, query, distance, position)
        else:
            append(buffers, reserve(buffers, 1), query, distance, position)


@kernel
def collect_rows(
    buffers: ResultBuffers, live_rows: LiveRows, query: int, rows: Array, distances: Array
) -> None:
    """`collect` for each of the rows."""
    for at in range(len(rows)):
        collect(buffers, live_rows, query, rows[at], distances[at])


@inlined
def _sort_in_place(hits: tuple[Array, Array], spare: tuple[Array, Array], buckets: Array) -> None:
    """`sort_hits`, by way of a copy. `spare` and `buckets` may be longer than is needed."""
    count = len(hits[0])
    for at in range(count):
        spare[0][at] = hits[0][at]
        spare[1][at] = hits[1][at]
    sort_hits((spare[0][:count], spare[1][:count]), hits, buckets[: BUCKETS_PER_HIT * count])


@kernel
def sort_best(k: int, distances: Array, positions: Array, state: Array) -> bool:
    """Sort each query's heap in place. False if one is not full."""
    size = k if k >= _BUCKETED_FROM else 0
    spare = np.empty(size), np.empty(size, np.int64)
    buckets = np.empty(BUCKETS_PER_HIT * size, np.int64)
    for query in range(len(state) - COUNTS):
        if state[COUNTS + query] < k:
            return False
        heap = distances[query * k : query * k + k], positions[query * k : query * k + k]
        if size:
            _sort_in_place(heap, spare, buckets)
        else:
            sort_heap(heap[0], heap[1])
    return True


@inlined
def _group_by_query(
    buffers: ResultBuffers, ends: Array, distances: Array, positions: Array
) -> None:
    """Copy out appended hits by a counting sort on their queries, and set where each one's end."""
    for at in range(len(distances)):
        ends[buffers.positions[at] >> _QUERY_SHIFT] += 1
    counts_to_starts(ends)
    for at in range(len(distances)):
        query = buffers.positions[at] >> _QUERY_SHIFT
        distances[ends[query]] = buffers.distances[at]
        positions[ends[query]] = buffers.positions[at] - (query << _QUERY_SHIFT)
        ends[query] += 1


@kernel
def sort_appended(buffers: ResultBuffers, ends: Array, distances: Array, positions: Array) -> None:
    """Copy out appended hits, by query and then in order. `ends` starts as zeros.

    The buffers then serve as scratch, since touching fresh memory costs as much as sorting.
    """
    count = len(distances)
    start = 0
    spare = (buffers.distances, buffers.positions)
    buckets = np.empty(BUCKETS_PER_HIT * count, np.int64)
    if len(ends) == 1:
        ends[0] = count
        sort_hits((spare[0][:count], spare[1][:count]), (distances, positions), buckets)
        return
    _group_by_query(buffers, ends, distances, positions)
    for end in ends:
        _sort_in_place((distances[start:end], positions[start:end]), spare, buckets)
        start = end
