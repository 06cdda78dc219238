"""Sorting hits by distance and then by position. They are kept in two parallel arrays."""

import numpy as np

from index_store.native import simd
from index_store.native.integers import one_if
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES
from index_store.rows import Array

BUCKETS_PER_HIT = 2
_CROWDED = 24  # A bucket with more hits is too slow to sort by insertion.


@inlined
def after(distance: float, position: int, other_distance: float, other_position: int) -> bool:
    """Whether the first hit follows the other."""
    # Unlike `and` and `or`, these operators make no branches.
    tied = (distance == other_distance) & (position > other_position)
    return (distance > other_distance) | tied


@inlined
def sink(distances: Array, positions: Array, slot: int, distance: float, position: int) -> None:
    """Put a hit at `slot` of a max-heap, or as far below it as it belongs."""
    last = len(distances) - 1
    while 2 * slot < last:
        left = 2 * slot + 1
        right = min(2 * slot + 2, last)
        is_right = after(distances[right], positions[right], distances[left], positions[left])
        child = left + one_if(is_right)
        if not after(distances[child], positions[child], distance, position):
            break
        distances[slot] = distances[child]
        positions[slot] = positions[child]
        slot = child
    distances[slot] = distance
    positions[slot] = position


@subroutine
def sort_heap(distances: Array, positions: Array) -> None:
    """Sort a max-heap in place."""
    for last in range(len(distances) - 1, 0, -1):
        distance = distances[last]
        position = positions[last]
        distances[last] = distances[0]
        positions[last] = positions[0]
        sink(distances[:last], positions[:last], 0, distance, position)


@inlined
def _bucket(distance: float, least: float, inverse_spread: float, count: int) -> np.uint64:
    """The bucket of a distance, which is never lower for a greater one.

    Hits crowd toward the radius, so the share is squared.
    """
    share = (distance - least) * inverse_spread
    return np.uint64(int((share * share if share < 1 else 1.0) * (count - 1)))


@inlined
def _extremes(distances: Array) -> tuple[float, float]:
    """The least and the greatest distance."""
    whole = len(distances) - len(distances) % LANES
    lows = simd.splat(np.inf)
    highs = simd.splat(-np.inf)
    for at in range(0, whole, LANES):
        lows = simd.minimum(lows, simd.load(distances, at))
        highs = simd.maximum(highs, simd.load(distances, at))
    least = simd.smallest(lows)
    most = simd.largest(highs)
    for distance in distances[whole:]:
        least = min(least, distance)
        most = max(most, distance)
    return least, most


@inlined
def _sort_crowded(distances: Array, positions: Array, ends: Array) -> None:
    """Sort each crowded bucket by heapsort."""
    start = 0
    for end in ends:
        if end - start > _CROWDED:
            crowd = distances[start:end]
            crowd_positions = positions[start:end]
            for slot in range(len(crowd) // 2 - 1, -1, -1):
                sink(crowd, crowd_positions, slot, crowd[slot], crowd_positions[slot])
            sort_heap(crowd, crowd_positions)
        start = end


@inlined
def _sort_by_insertion(distances: Array, positions: Array) -> None:
    one = np.uint64(1)
    for at in range(1, len(distances)):
        distance = distances[at]
        position = positions[at]
        slot = np.uint64(at)
        if distances[slot - one] >= distance:
            while slot and after(distances[slot - one], positions[slot - one], distance, position):
                distances[slot] = distances[slot - one]
                positions[slot] = positions[slot - one]
                slot -= one
            distances[slot] = distance
            positions[slot] = position


@inlined
def counts_to_starts(counts: Array) -> int:
    """Replace each count by the sum of those before it. Returns the largest count."""
    start = 0
    largest = 0
    for at in range(len(counts)):
        count = counts[at]
        counts[at] = start
        start += count
        largest = max(largest, count)
    return largest


@subroutine
def sort_hits(found: tuple[Array, Array], out: tuple[Array, Array], ends: Array) -> None:
    """Copy hits to `out` in order: into buckets by distance, then within those.

    `ends` is scratch for a count for each bucket.
    """
    given, given_positions = found
    distances, positions = out
    least, most = _extremes(given)
    inverse_spread = 1 / (most - least) if most - least < np.inf else np.nan  # NaN: one bucket.
    for bucket in range(len(ends)):
        ends[bucket] = 0
    for distance in given:
        ends[_bucket(distance, least, inverse_spread, len(ends))] += 1
    fullest = counts_to_starts(ends)
    for at in range(len(given)):
        own = _bucket(given[at], least, inverse_spread, len(ends))
        slot = np.uint64(ends[own])
        distances[slot] = given[at]
        positions[slot] = given_positions[at]
        ends[own] += 1
    if fullest > _CROWDED:
        _sort_crowded(distances, positions, ends)
    _sort_by_insertion(distances, positions)
