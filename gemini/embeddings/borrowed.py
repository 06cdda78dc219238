"""A bound on Euclidean distance, used as it is under another metric when `exact=False`."""

from typing import cast

from gemini.embeddings.base import Bound, Features
from gemini.metrics.base import Distance
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.vector import VectorMetric
from index_store.rows import Array, Rows


def euclidean_like(metric: Distance) -> Distance:
    """Euclidean distance on the vectors of another metric."""
    return Euclidean.from_settings({"width": cast(VectorMetric, metric).width})


class Borrowed(Bound):
    """Hides the bound's type from searchers that would take their true distances from it."""

    def __init__(self, inner: Bound) -> None:
        self._inner = inner

    @property
    def n_coordinates(self) -> int:
        return self._inner.n_coordinates

    def embed(self, objects: Rows, is_query: bool) -> Features:
        return self._inner.embed(objects, is_query)

    def reach(self, cutoff: float, queries: Rows, query: int) -> float:
        return self._inner.reach(cutoff, queries, query)

    def to_arrays(self) -> dict[str, Array]:
        return self._inner.to_arrays()
