"""The interface of a spatial index over small boxes."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from index_store.rows import Array, Arrays


class Tree(ABC):
    """An immutable R-tree. Row i is a box that surely holds the i-th point.

    A query is a float64 box too, given by its `low` and `high` corners, which may coincide.
    """

    max_axes: ClassVar[int]

    @staticmethod
    def arrange(points: Array) -> NDArray[np.int32]:
        """The order in which the tree wants the points."""
        return np.arange(len(points), dtype=np.int32)

    @classmethod
    @abstractmethod
    def build(cls, lows: Array, highs: Array) -> Self:
        """A tree over one or more boxes, which come in the order that `arrange` gave."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays, count: int, axes: int) -> Self:
        """The inverse of `to_arrays`."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """The tree as plain arrays."""

    @abstractmethod
    def within(self, low: Array, high: Array, radius: float, norm: float) -> NDArray[np.int64]:
        """Every row within `radius` of the query under the Minkowski `norm`, and perhaps more."""

    @abstractmethod
    def nearest(self, low: Array, high: Array, count: int, norm: float) -> NDArray[np.int64]:
        """At least `count` rows near the query, or all there are."""
