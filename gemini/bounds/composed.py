"""One bound after another."""

import numpy as np

from gemini.bounds.base import Bound, Features, known_only
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.rows import Array, Dense, Rows, add_prefix


class Composed(Bound):
    """A bound, and then a bound on the Euclidean distance between its points."""

    def __init__(self, first: Bound, second: Bound) -> None:
        self.first, self.second = first, second
        # Under Euclidean distance a radius is proportional to its cutoff: this is how much farther
        # apart the second bound can put two points. The 4 u cover the products and sums below.
        origin = Dense(np.zeros((1, first.n_coordinates)))
        self._gain = second.feature_radius(1.0, origin, 0) * (1 + 4 * ROUNDOFF_64)

    @property
    def n_coordinates(self) -> int:
        return self.second.n_coordinates

    def embed(self, objects: Rows, is_query: bool) -> Features:
        between, early_errors = self.first.embed(objects, is_query)
        points, errors = self.second.embed(Dense(between), is_query)
        with np.errstate(over="ignore", invalid="ignore"):
            carried = early_errors.astype(np.float64) * self._gain + SMALLEST_64
            return known_only(points, (errors + carried) * (1 + 4 * ROUNDOFF_64))

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.first.feature_radius(cutoff, queries, query) * self._gain + SMALLEST_64

    def to_arrays(self) -> dict[str, Array]:
        return add_prefix("first", self.first.to_arrays()) | add_prefix(
            "then", self.second.to_arrays()
        )
