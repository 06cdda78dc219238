"""An R*-tree from the `rtree` package, rebuilt from our own arrays when first queried."""

import os
import threading
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from index_store.native.rounding import ROUNDOFF_64
from index_store.rows import Array, Arrays, checked_array
from index_store.trees.base import Tree

# Scaled coordinates are clipped here, which keeps the volume of any box finite.
_LIMIT = 1e15

# `rtree` is not thread-safe even for reads, and a fork must not catch it in the middle of one.
# It is re-entrant, since a signal handler may search while its thread holds it.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class RStarTree(Tree):
    """The default tree where true distances are the whole cost."""

    max_axes = 8

    def __init__(self, lows: NDArray[np.float64], highs: NDArray[np.float64]) -> None:
        self._lows, self._highs = lows, highs
        self._index: Any = None
        self._origin, self._extent = np.zeros(lows.shape[1]), 1.0

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._lows, self._highs)

    @classmethod
    def build(cls, lows: Array, highs: Array) -> Self:
        return cls(np.array(lows, np.float64), np.array(highs, np.float64))

    @classmethod
    def from_arrays(cls, arrays: Arrays, count: int, axes: int) -> Self:
        return cls(
            *(checked_array(arrays, name, np.float64, count, axes) for name in ("lows", "highs"))
        )

    def to_arrays(self) -> dict[str, Array]:
        return {"lows": self._lows, "highs": self._highs}

    def _scaled(self, corners: Array) -> Array:
        """Coordinates that `rtree` can hold. The map keeps order, so boxes that met still meet."""
        with np.errstate(all="ignore"):
            scaled = np.nan_to_num((corners - self._origin) / self._extent).clip(-_LIMIT, _LIMIT)
        # It needs two axes or more.
        return np.repeat(scaled, 2, axis=-1) if len(self._origin) == 1 else scaled

    def _built(self) -> Any:
        if self._index is None:
            from rtree import index

            finite = self._lows[np.isfinite(self._lows).all(axis=1)]
            if len(finite):
                self._origin = finite[len(finite) // 2]
                self._extent = float(np.median(np.abs(finite - self._origin).max(axis=1))) or 1.0
            lows = self._scaled(self._lows)
            highs = np.maximum(self._scaled(self._highs), lows)
            properties = index.Property(dimension=lows.shape[1], variant=index.RT_Star)
            self._index = index.Index((np.arange(len(lows)), lows, highs), properties=properties)
        return self._index

    def within(self, low: Array, high: Array, radius: float, norm: float) -> NDArray[np.int64]:
        # Under every norm, a ball lies inside the box of its radius. Rounding keeps order, so the
        # computed corners pass no stored one that the exact corners would have reached.
        radius *= 1 + 2 * ROUNDOFF_64
        with _lock, np.errstate(over="ignore"):
            tree = self._built()
            corners = self._scaled((low - radius)[None]), self._scaled((high + radius)[None])
            return np.asarray(tree.intersection_v(*corners)[0], np.int64)

    def nearest(self, low: Array, high: Array, count: int, norm: float) -> NDArray[np.int64]:
        if count >= len(self._lows):
            return np.arange(len(self._lows))
        with _lock:
            tree = self._built()
            corners = self._scaled(low[None]), self._scaled(high[None])
            return np.asarray(tree.nearest_v(*corners, num_results=count, strict=True)[0], np.int64)
