"""Deciding whether a new segment can reuse the projection of another.

Any projection gives exact answers, so only speed is at stake.
"""

import hashlib
from typing import NamedTuple, Self

import numpy as np

from gemini.bounds.projection import ERROR, TAIL, Projection, project
from index_store.rows import Array, Arrays, Rows, checked_array

_SAMPLE = 256
_GROWTH = 4  # A fit serves segments up to this many times as large as its own.
_AMPLE_ROWS = 32_768  # A fit to this many rows serves segments of any size.
_DRIFT_FROM = 2048  # A smaller segment is quick to search whatever its projection.
_MOST_DRIFT = 2  # The factor by which either spread may have changed.


def _digest(bound: Projection) -> bytes:
    digest = hashlib.sha256()
    for array in bound.to_arrays().values():
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def _spreads(bound: Projection, objects: Rows) -> Array:
    """The objects' typical squared length, in all and beyond the first half of the axes."""
    coordinates, extras = project(bound.projector, objects.sample(_SAMPLE), False)
    squares = np.square(np.column_stack([coordinates, extras[:, TAIL]]), dtype=np.float64)
    squares[extras[:, ERROR] == np.inf] = np.inf
    lengths_sq = squares.sum(axis=1), squares[:, bound.n_axes // 2 :].sum(axis=1)
    return np.asarray(np.quantile(lengths_sq, 0.75, axis=1, method="lower"))


class Fit(NamedTuple):
    """A projection's digest, with the count and spread of the objects that it was fitted to."""

    digest: bytes
    rows: int
    spreads: Array

    @classmethod
    def of(cls, bound: Projection, objects: Rows) -> Self:
        """The record of a projection that has just been fitted to the objects."""
        return cls(_digest(bound), len(objects), _spreads(bound, objects))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        digest = checked_array(arrays, "digest", np.uint8, None).tobytes()
        rows = int(checked_array(arrays, "rows", np.int64, 1)[0])
        return cls(digest, rows, checked_array(arrays, "spreads", np.float64, 2))

    def to_arrays(self) -> dict[str, Array]:
        """The record as plain arrays."""
        digest = np.frombuffer(self.digest, np.uint8)
        rows = np.array([self.rows], np.int64)
        return {"digest": digest, "rows": rows, "spreads": self.spreads}

    def serves(self, bound: Projection, objects: Rows) -> bool:
        """Whether the projection suits these objects too, and is undamaged."""
        if self.rows < _AMPLE_ROWS and len(objects) >= _GROWTH * self.rows:
            return False
        if _digest(bound) != self.digest:
            return False
        if len(objects) < _DRIFT_FROM:
            return True
        spreads = _spreads(bound, objects)
        has_shrunk = _MOST_DRIFT * spreads[0] < self.spreads[0]
        return not has_shrunk and bool((spreads <= _MOST_DRIFT * self.spreads).all())
