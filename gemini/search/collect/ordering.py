"""Hits in their order: by distance, then by position. They are two parallel arrays."""

import numpy as np

from index_store.native.jit import inlined, subroutine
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
def _bucket(distance: float, least: float, most: float, count: int) -> int:
    """Never lower for a greater distance. Hits crowd toward the radius, hence the square."""
    share = (distance - least) / (most - least)
    return int(share * share * (count - 1)) if 0 <= share <= 1 else count - 1


@subroutine
def sort_hits(found: tuple[Array, Array], out: tuple[Array, Array], ends: Array) -> None:
    """Copy hits to `out` in order: into buckets by distance, then within those.

    `ends` is scratch for a count for each bucket.
    """
    (given, given_positions), (distances, positions) = found, out
    least, most = np.inf, -np.inf
    for distance in given:
        least, most = min(least, distance), max(most, distance)
    if not most - least < np.inf:  # Then all share one bucket.
        least = most = np.nan
    for bucket in range(len(ends)):
        ends[bucket] = 0
    for distance in given:
        ends[_bucket(distance, least, most, len(ends))] += 1
    start = 0
    for bucket in range(len(ends)):
        ends[bucket], start = start, start + ends[bucket]
    for at in range(len(given)):
        bucket = _bucket(given[at], least, most, len(ends))
        distances[ends[bucket]], positions[ends[bucket]] = given[at], given_positions[at]
        ends[bucket] += 1
    start = 0
    for end in ends:
        if end - start > _CROWDED:
            crowd, crowd_positions = distances[start:end], positions[start:end]
            for slot in range(len(crowd) // 2 - 1, -1, -1):
                sink(crowd, crowd_positions, slot, crowd[slot], crowd_positions[slot])
            sort_heap(crowd, crowd_positions)
        start = end
    for at in range(1, len(given)):
        distance, position, slot = distances[at], positions[at], at
        while slot and after(distances[slot - 1], positions[slot - 1], distance, position):
            distances[slot], positions[slot] = distances[slot - 1], positions[slot - 1]
            slot -= 1
        distances[slot], positions[slot] = distance, position
