"""Where kernels put what they find: the k best of each query, or all within a radius."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.search.collect.ordering import (
    BUCKETS_PER_FINDING,
    after,
    sink,
    sort_findings,
    sort_heap,
)
from index_store.native.intrinsics import atomic_add, atomic_swap
from index_store.native.jit import inlined, kernel, subroutine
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


@subroutine
def _keep_if_best(collector: Collector, query: int, distance: float, position: int) -> None:
    k, state = collector.k, collector.state
    distances = collector.distances[query * k : query * k + k]
    positions = collector.positions[query * k : query * k + k]
    while atomic_swap(state, LOCK, 1):
        pass
    free = k - state[COUNTS + query]
    if free or after(distances[0], positions[0], distance, position):
        sink(distances, positions, max(free - 1, 0), distance, position)
        state[COUNTS + query] += free > 0
        if free <= 1:
            collector.cutoffs[query] = distances[0]
    atomic_swap(state, LOCK, 0)


@inlined
def reserve(collector: Collector, count: int) -> int:
    """The first of `count` slots of a range search, which the caller must `append` to."""
    first: int = atomic_add(collector.state, FILLED, count)
    return first


@inlined
def append(collector: Collector, slot: int, query: int, distance: float, position: int) -> None:
    """Fill a reserved slot."""
    if slot < len(collector.distances):
        collector.distances[slot] = distance
        collector.positions[slot] = position | query << _QUERY_SHIFT


@inlined
def offer(collector: Collector, members: Members, query: int, row: int, distance: float) -> None:
    """Report the true distance from a query to a row. Each pair may be offered once."""
    if distance <= collector.cutoffs[query]:
        position = members.base + members.ranks[row]
        if collector.k:
            _keep_if_best(collector, query, distance, position)
        else:
            append(collector, reserve(collector, 1), query, distance, position)


@kernel
def offer_rows(
    collector: Collector, members: Members, query: int, rows: Array, distances: Array
) -> None:
    """`offer` for each of the rows."""
    for at in range(len(rows)):
        offer(collector, members, query, rows[at], distances[at])


@kernel
def sort_best(k: int, distances: Array, positions: Array, state: Array) -> bool:
    """Sort each query's heap in place. False if one is not full."""
    for query in range(len(state) - COUNTS):
        if state[COUNTS + query] < k:
            return False
        sort_heap(distances[query * k : query * k + k], positions[query * k : query * k + k])
    return True


@inlined
def _group_by_query(collector: Collector, ends: Array, distances: Array, positions: Array) -> None:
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


@kernel
def sort_appended(collector: Collector, ends: Array, distances: Array, positions: Array) -> None:
    """Copy out appended findings, by query and then in order. `ends` starts as zeros."""
    grouped, grouped_positions = collector.distances, collector.positions
    if len(ends) == 1:
        ends[0] = len(distances)
    else:
        grouped, grouped_positions = np.empty(len(distances)), np.empty(len(distances), np.int64)
        _group_by_query(collector, ends, grouped, grouped_positions)
    buckets, start = np.empty(BUCKETS_PER_FINDING * len(distances), np.int64), 0
    for end in ends:
        found = grouped[start:end], grouped_positions[start:end]
        out = distances[start:end], positions[start:end]
        sort_findings(found, out, buckets[: BUCKETS_PER_FINDING * (end - start)])
        start = end
