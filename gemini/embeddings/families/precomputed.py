"""A distance matrix in the place of objects and their metric."""

from typing import Any, cast

import numpy as np

from gemini.inputs.arrays import as_matrix
from gemini.metrics.base import Batch, Distance
from index_store.rows import Array, Arrays, Dense, Rows

_NEW = -1
_TOLERANCE = 1e-6  # Of the largest distance; a matrix may have been computed in float32.


class Precomputed(Distance):
    """An object is a row of its distances to the fitted objects.

    One more column holds its own position among those, or `_NEW` if it is not one of them.
    """

    name = "precomputed"

    def __init__(self, count: int) -> None:
        self.count = count

    @property
    def width(self) -> int:
        """How many distances an object has."""
        return self.count

    @classmethod
    def read_square(cls, matrix: Any) -> tuple[Distance, Rows]:
        """The metric and the objects that a square matrix stands for."""
        values = as_matrix(matrix)[0]
        if values.shape[0] != values.shape[1]:
            raise ValueError(f"a distance matrix must be square, not of shape {values.shape}")
        metric = cls(len(values))
        objects = cast(Dense, metric.read(values).rows)
        objects.values[:, -1] = np.arange(len(values))
        values = objects.values[:, :-1]
        slack = _TOLERANCE * values.max()
        for row in np.flatnonzero(values.diagonal() > slack)[:1]:
            raise ValueError(f"row {row} is at distance {values[row, row]} from itself, not 0")
        for row, column in np.argwhere(values > values.T + slack)[:1]:
            raise ValueError(
                f"a distance matrix must be symmetric, but [{row}, {column}] is "
                f"{values[row, column]} and [{column}, {row}] is {values[column, row]}"
            )
        return metric, objects

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        values, single = as_matrix(objects, self.count, first_row)
        for row, column in np.argwhere(values < 0)[:1]:
            raise ValueError(
                "Negative values in data: "
                f"row {row} holds the negative distance {values[row, column]}"
            )
        numbers = np.full((len(values), 1), _NEW)
        return Batch(Dense(np.hstack([values, numbers], dtype=np.float64)), single)

    def load(self, arrays: Arrays) -> Rows:
        return Dense.from_arrays(arrays, self.count + 1)

    def export(self, objects: Rows) -> Any:
        return cast(Dense, objects).values[:, :-1]

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> Array:
        own, others = cast(Dense, queries).values[query], cast(Dense, objects).values
        if own[-1] == _NEW:
            return np.asarray(own[others[rows, -1].astype(int)])
        return np.asarray(others[rows, int(own[-1])])
