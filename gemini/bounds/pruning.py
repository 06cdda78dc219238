"""How much a projection prunes, estimated by letting some points of a sample query the others."""

import numpy as np

from gemini.bounds.projection import AXIS_GROUP
from index_store.rows import Array

_QUERIES = 48


def survivors_by_group(
    points: Array, coordinates: Array, rank: int, looseness: float = 0
) -> tuple[Array, float]:
    """The mean count of points left after each group of axes, and the median squared cutoff.

    A query's cutoff is its distance to its `rank`-th nearest. Each group's product is overrated by
    `looseness` times the most that it can be.
    """
    queries = np.arange(0, len(points), len(points) // _QUERIES + 1)
    lengths_sq = np.square(points).sum(axis=1)
    without_product = lengths_sq[queries, None] + lengths_sq
    without_product[np.arange(len(queries)), queries] = np.inf
    distances_sq = without_product - 2 * points[queries] @ points.T
    cutoffs_sq = np.partition(distances_sq, rank - 1, axis=1)[:, rank - 1, None]
    counts = []
    for start in range(0, coordinates.shape[1], AXIS_GROUP):
        group = coordinates[:, start : start + AXIS_GROUP]
        own_sq = np.square(group).sum(axis=1)
        lengths_sq -= own_sq
        extended = np.column_stack([group, np.sqrt(np.float32(looseness) * own_sq)])
        without_product -= 2 * extended[queries] @ extended.T
        tails = np.sqrt(lengths_sq.clip(0))
        left = without_product - 2 * np.outer(tails[queries], tails) < cutoffs_sq
        counts.append(np.count_nonzero(left) / len(queries))
    return np.array(counts), float(np.median(cutoffs_sq))
