"""How many axes an index keeps when the user does not say."""

import numpy as np

from gemini.bounds.projection import AXIS_GROUP
from gemini.bounds.pruning import survivors_by_group
from index_store.rows import Array

MOST_AXES = 2048

# What one group of axes and all else cost in bytes per object, and the share of float32 data that
# an index may add.
_GROUP_BYTES, _OTHER_BYTES, _ALLOWED_SHARE = 36, 33, 0.35
_TYPICAL_K = 10
# In processor cycles: projecting a column on an axis, and one group of axes of one object's codes.
_PROJECTING_COST, _GROUP_COST = 1 / 8, 1.2


def affordable_axes(count: int, width: int) -> int:
    """The most axes whose codes and matrix fit the memory allowance; narrow data gets them all."""
    allowed = _ALLOWED_SHARE * 4 * width - _OTHER_BYTES
    groups = int(allowed / (_GROUP_BYTES + 4 * AXIS_GROUP * width / count))
    least = -(-width // AXIS_GROUP) if width < 4 * AXIS_GROUP and count >= 1024 else 1
    return min(max(groups, least) * AXIS_GROUP, width, MOST_AXES)


def cheapest_count(
    sample: Array, axes: Array, n_objects: int, distance_cost: float
) -> tuple[int, bool]:
    """How many of the axes make a query cheapest, and whether all columns as they are beat that.

    More axes cost time to project on, and fewer leave more true distances to compute.
    """
    points = sample[:: len(sample) // 4096 + 1].astype(np.float32)
    if points.shape[1] <= AXIS_GROUP or len(points) < 8:
        return len(axes), False
    size, scale = len(points), n_objects / len(points)
    rank = min(max(round(_TYPICAL_K / scale), 1), size - 2)
    left = survivors_by_group(points, points @ axes.T.astype(np.float32), rank)[0].clip(rank)
    # A few survivors grow in number with k, and a share of all with the number of objects.
    # Neighbours are nearer in the full set than in the sample, hence the factor of 3.
    shares, few = left / size, min(scale, 3 * _TYPICAL_K / rank)
    refined = left * (shares * scale + (1 - shares) * few)
    read = np.cumsum(np.minimum(4 * np.append(1, shares[:-1]), 1))  # A leaf outlives its points.
    counts = np.minimum(AXIS_GROUP * np.arange(1, len(left) + 1), len(axes))
    projecting = counts * points.shape[1] * _PROJECTING_COST
    costs = projecting + read * n_objects * _GROUP_COST + refined * distance_cost
    unrotated = (
        points.shape[1] / AXIS_GROUP * n_objects * _GROUP_COST + 2 * rank * few * distance_cost
    )
    return int(counts[costs.argmin()]), bool(unrotated < costs.min())
