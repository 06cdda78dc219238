"""Tables of the distances between two sets of objects."""

import numpy as np

from gemini.metrics.axioms import all_distances
from gemini.metrics.base import Distance
from index_store.rows import Array, Rows


def embeddable(distances: Array) -> Array:
    """The distances, unless one is such as no two points have."""
    for distance in distances[~((distances >= 0) & (distances < np.inf))][:1]:
        raise ValueError(f"the metric gave {distance}, but no points are that far apart")
    return distances


def distance_table(metric: Distance, objects: Rows, others: Rows) -> Array:
    """The distances [object, other] under a symmetric metric, in as few calls as possible."""
    if len(objects) > len(others):
        return all_distances(metric, others, objects).T
    return all_distances(metric, objects, others)


def distances_between(metric: Distance, objects: Rows) -> Array:
    """The symmetric table of the objects' distances, each measured once."""
    table = np.zeros((len(objects), len(objects)))
    for at in range(1, len(objects)):
        table[at, :at] = table[:at, at] = metric.distances(objects, at, objects, np.arange(at))
    return embeddable(table)
