"""How many axes an index keeps when the user does not say."""

import numpy as np

from gemini.bounds.projection import AXIS_GROUP
from index_store.rows import Array

MOST_AXES = 2048

# What one group of axes and all else cost in bytes per object, and the share of float32 data that
# an index may add.
_GROUP_BYTES, _OTHER_BYTES, _ALLOWED_SHARE = 36, 33, 0.35
# Projecting a query on this many axes takes about as long as one true distance.
_AXES_PER_DISTANCE = 4
_TYPICAL_K = 10


def affordable_axes(count: int, width: int) -> int:
    """The most axes whose codes and matrix fit the memory allowance; narrow data gets them all."""
    allowed = _ALLOWED_SHARE * 4 * width - _OTHER_BYTES
    groups = int(allowed / (_GROUP_BYTES + 4 * AXIS_GROUP * width / count))
    least = -(-width // AXIS_GROUP) if width < 4 * AXIS_GROUP and count >= 1024 else 1
    return min(max(groups, least) * AXIS_GROUP, width, MOST_AXES)


def cheapest_prefix(sample: Array, axes: Array) -> int:
    """How many of the axes to keep: more cost time to project on, fewer leave more to refine.

    Some sample points act as queries on the others. The objects that a bound leaves for each true
    neighbour there estimate how many a search will refine.
    """
    points = sample[:: len(sample) // 4096 + 1].astype(np.float32)
    if len(axes) <= AXIS_GROUP or len(points) < 8:
        return len(axes)
    queries = np.arange(0, len(points), len(points) // 48 + 1)
    coordinates = points @ axes.T.astype(np.float32)
    lengths_sq = np.square(points).sum(axis=1)
    without_product = lengths_sq[queries, None] + lengths_sq
    without_product[np.arange(len(queries)), queries] = np.inf
    cutoffs_sq = (without_product - 2 * points[queries] @ points.T).min(axis=1, keepdims=True)
    costs: dict[int, float] = {}
    for start in range(0, len(axes), AXIS_GROUP):
        group = coordinates[:, start : start + AXIS_GROUP]
        without_product -= 2 * group[queries] @ group.T
        lengths_sq -= np.square(group).sum(axis=1)
        tails = np.sqrt(lengths_sq.clip(0))
        left = (without_product - 2 * np.outer(tails[queries], tails) < cutoffs_sq).sum(axis=1)
        kept = start + group.shape[1]
        # Neighbours are nearer in the full set than in the sample, so more are left there.
        costs[kept] = kept / _AXES_PER_DISTANCE + 3 * _TYPICAL_K * left.clip(1).mean()
    return min(costs, key=costs.__getitem__)
