"""Hits in their order: by distance, then by position. They are two parallel arrays."""

import numpy as np

from index_store.native import simd
from index_store.native.jit import inlined, subroutine
from index_store.native.simd import LANES
from index_store.rows import Array

BUCKETS_PER_HIT = 2
_CROWDED = 24  # A bucket with more hits is too slow to sort by insertion.


@inlined
def after(distance: float, position: int, other_distance: float, other_position: int) -> bool:
    """Whether the first hit follows the other."""
    tied = (distance == other_distance) & (position > other_position)
    return (distance > other_distance) | tied


@inlined
def sink(distances: Array, positions: Array, slot: int, distance: float, position: int) -> None:
    """Put a hit at `slot` of a max-heap, or as far below it as it belongs."""
    last = len(distances) - 1
    while 2 * slot < last:
        left, right = 2 * slot + 1, min(2 * slot + 2, last)
        child = left + after(distances[right], positions[right], distances[left], positions[left])
        if not after(distances[child], positions[child], distance, position):
            break
        distances[slot], positions[slot] = distances[child], positions[child]
        slot = child
    distances[slot], positions[slot] = distance, position


@subroutine
def sort_heap(distances: Array, positions: Array) -> None:
    """Sort a max-heap in place."""
    for last in range(len(distances) - 1, 0, -1):
        distance, position = distances[last], positions[last]
        distances[last], positions[last] = distances[0], positions[0]
        sink(distances[:last], positions[:last], 0, distance, position)


@inlined
def _bucket(distance: float, least: float, inverse_spread: float, count: int) -> np.uint64:
    """Never lower for a greater distance. Hits crowd toward the radius, hence the square."""
    share = (distance - least) * inverse_spread
    return np.uint64(int((share * share if share < 1 else 1.0) * (count - 1)))


@inlined
def _extremes(distances: Array) -> tuple[float, float]:
    """The least and the greatest."""
    whole = len(distances) - len(distances) % LANES
    lows, highs = simd.splat(np.inf), simd.splat(-np.inf)
    for at in range(0, whole, LANES):
        lows = simd.minimum(lows, simd.load(distances, at))
        highs = simd.maximum(highs, simd.load(distances, at))
    least, most = simd.smallest(lows), simd.largest(highs)
    for distance in distances[whole:]:
        least, most = min(least, distance), max(most, distance)
    return least, most


@inlined
def _sort_crowded(distances: Array, positions: Array, ends: Array) -> None:
    start = 0
    for end in ends:
        if end - start > _CROWDED:
            crowd, crowd_positions = distances[start:end], positions[start:end]
            for slot in range(len(crowd) // 2 - 1, -1, -1):
                sink(crowd, crowd_positions, slot, crowd[slot], crowd_positions[slot])
            sort_heap(crowd, crowd_positions)
        start = end


@inlined
def _sort_by_insertion(distances: Array, positions: Array) -> None:
    one = np.uint64(1)
    for at in range(1, len(distances)):
        distance, position, slot = distances[at], positions[at], np.uint64(at)
        if distances[slot - one] >= distance:
            while slot and after(distances[slot - one], positions[slot - one], distance, position):
                distances[slot], positions[slot] = distances[slot - one], positions[slot - one]
                slot -= one
            distances[slot], positions[slot] = distance, position


@subroutine
def sort_hits(found: tuple[Array, Array], out: tuple[Array, Array], ends: Array) -> None:
    """Copy hits to `out` in order: into buckets by distance, then within those.

    `ends` is scratch for a count for each bucket.
    """
    (given, given_positions), (distances, positions) = found, out
    least, most = _extremes(given)
    inverse_spread = 1 / (most - least) if most - least < np.inf else np.nan  # NaN: one bucket.
    for bucket in range(len(ends)):
        ends[bucket] = 0
    for distance in given:
        ends[_bucket(distance, least, inverse_spread, len(ends))] += 1
    start, fullest = 0, 0
    for bucket in range(len(ends)):
        ends[bucket], start, fullest = start, start + ends[bucket], max(fullest, ends[bucket])
    for at in range(len(given)):
        own = _bucket(given[at], least, inverse_spread, len(ends))
        slot = np.uint64(ends[own])
        distances[slot], positions[slot] = given[at], given_positions[at]
        ends[own] += 1
    if fullest > _CROWDED:
        _sort_crowded(distances, positions, ends)
    _sort_by_insertion(distances, positions)
