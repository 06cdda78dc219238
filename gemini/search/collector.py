"""Where kernels put what they find: the k best of each query, or all within a radius."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.machine import atomic_swap
from index_store.rows import Array

LOCK, FILLED, COUNTS = 0, 1, 2  # In `Collector.state`; query q's count is at COUNTS + q.
_QUERY_SHIFT = 48


class Collector(NamedTuple):
    """The findings of a tile of queries. Several threads may offer to it at once.

    With k > 0 each query has k slots, a max-heap on (distance, position) that fills from its end.
    With k = 0 findings are appended, the query in the position's top bits; past the capacity they
    are only counted.
    """

    k: int
    cutoffs: NDArray[np.float64]  # No object farther from a query than this is wanted.
    distances: NDArray[np.float64]
    positions: NDArray[np.int64]
    state: NDArray[np.int64]


class Members(NamedTuple):
    """Which of a segment's rows a query may return, and their places in the order of insertion."""

    mask: NDArray[np.uint16]  # Bit `row % 16` of word `row // 16`.
    ranks: NDArray[np.int32]
    base: int


@inlined
def _after(distance: float, position: int, other_distance: float, other_position: int) -> bool:
    tied = (distance == other_distance) & (position > other_position)
    return (distance > other_distance) | tied


@inlined
def _sink(distances: Array, positions: Array, slot: int, distance: float, position: int) -> None:
    """Put a finding at `slot` of a max-heap, or as far below it as it belongs."""
    last = len(distances) - 1
    while 2 * slot < last:
        left, right = 2 * slot + 1, min(2 * slot + 2, last)
        child = left + _after(distances[right], positions[right], distances[left], positions[left])
        if not _after(distances[child], positions[child], distance, position):
            break
        distances[slot], positions[slot] = distances[child], positions[child]
        slot = child
    distances[slot], positions[slot] = distance, position


@subroutine
def _keep(collector: Collector, query: int, distance: float, position: int) -> None:
    k, state = collector.k, collector.state
    while atomic_swap(state, LOCK, 1):
        pass
    if k == 0:
        if state[FILLED] < len(collector.distances):
            collector.distances[state[FILLED]] = distance
            collector.positions[state[FILLED]] = position | query << _QUERY_SHIFT
        state[FILLED] += 1
    else:
        distances = collector.distances[query * k : query * k + k]
        positions = collector.positions[query * k : query * k + k]
        free = k - state[COUNTS + query]
        if free or _after(distances[0], positions[0], distance, position):
            _sink(distances, positions, max(free - 1, 0), distance, position)
            state[COUNTS + query] += free > 0
            if free <= 1:
                collector.cutoffs[query] = distances[0]
    atomic_swap(state, LOCK, 0)


@inlined
def offer(collector: Collector, members: Members, query: int, row: int, distance: float) -> None:
    """Report the true distance from a query to a row. Each pair may be offered once."""
    if distance <= collector.cutoffs[query]:
        _keep(collector, query, distance, members.base + members.ranks[row])


@kernel
def offer_rows(
    collector: Collector, members: Members, query: int, rows: Array, distances: Array
) -> None:
    """`offer` for each of the rows."""
    for at in range(len(rows)):
        offer(collector, members, query, rows[at], distances[at])


@subroutine
def _sort_heap(distances: Array, positions: Array) -> None:
    for last in range(len(distances) - 1, 0, -1):
        distance, position = distances[last], positions[last]
        distances[last], positions[last] = distances[0], positions[0]
        _sink(distances[:last], positions[:last], 0, distance, position)


@kernel
def sort_best(k: int, distances: Array, positions: Array, state: Array) -> bool:
    """Sort each query's heap in place. False if one is not full."""
    for query in range(len(state) - COUNTS):
        if state[COUNTS + query] < k:
            return False
        _sort_heap(distances[query * k : query * k + k], positions[query * k : query * k + k])
    return True


@kernel
def sort_appended(collector: Collector, ends: Array, distances: Array, positions: Array) -> None:
    """Copy out appended findings, by query and then in order. `ends` starts as zeros."""
    for at in range(len(distances)):
        ends[collector.positions[at] >> _QUERY_SHIFT] += 1
    start = 0
    for query in range(len(ends)):
        ends[query], start = start, start + ends[query]
    for at in range(len(distances)):
        query = collector.positions[at] >> _QUERY_SHIFT
        distances[ends[query]] = collector.distances[at]
        positions[ends[query]] = collector.positions[at] - (query << _QUERY_SHIFT)
        ends[query] += 1
    start = 0
    for end in ends:
        own_distances, own_positions = distances[start:end], positions[start:end]
        for slot in range((end - start) // 2 - 1, -1, -1):
            _sink(own_distances, own_positions, slot, own_distances[slot], own_positions[slot])
        _sort_heap(own_distances, own_positions)
        start = end
