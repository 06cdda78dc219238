"""Strings as their length and their counts of letters.

An edit adds at most one letter to a string and removes at most one. So the edit distance is at
least the *excess*, how many letters one string has that the other lacks, and at least the
*deficit*, the reverse. Their sum is the Manhattan distance of the counts and their difference is
that of the lengths, so the larger is half the Manhattan distance of (length, counts). Pooling
letters in buckets, or capping a coordinate, only brings points closer.
"""

from typing import Any, Self

import numpy as np

from gemini.bounds.base import Bound, Features
from gemini.metrics.kernels.myers import Strings, span_of
from gemini.metrics.levenshtein import as_strings
from index_store.native.jit import frozen, kernel
from index_store.rows import Array, Rows

LENGTH = 0  # The first coordinate.
# With these limits any sum of coordinates is below 2**24, and so exact in float32.
_MOST_BUCKETS, _CAP = 254, 65535
_RESIDUES = 4096  # Letters are told apart by their code points modulo this.
_SAMPLE = 20_000


@kernel
def _count(strings: Strings, axis_of: Array, points: Array) -> None:
    for row in range(len(points)):
        letters = strings.codes[span_of(strings, row)]
        points[row, LENGTH] = min(len(letters), _CAP)
        for letter in letters:
            axis = axis_of[letter & (_RESIDUES - 1)]
            points[row, axis] = min(points[row, axis] + 1, _CAP)


class Buckets(Bound):
    """The coordinate in which each letter is counted."""

    norm = 1.0

    def __init__(self, axis_of: Array) -> None:
        self._axis_of, self._width = frozen(axis_of), int(axis_of.max()) + 1

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._axis_of,)

    @classmethod
    def fit(cls, objects: Rows, count: int) -> Self:
        """Each letter, from the commonest down, joins the bucket that holds least so far."""
        codes = as_strings(objects.sample(_SAMPLE)).codes
        frequencies = np.bincount(codes % _RESIDUES, minlength=_RESIDUES)
        seen = np.argsort(-frequencies, kind="stable")[: max(np.count_nonzero(frequencies), 1)]
        loads = np.zeros(min(count, len(seen) + 1, _MOST_BUCKETS))
        buckets = np.full(_RESIDUES, -1)
        for residue in seen:
            buckets[residue] = loads.argmin()
            loads[buckets[residue]] += frequencies[residue]
        buckets[buckets < 0] = loads.argmin()
        return cls((buckets + 1).astype(np.uint8))

    @property
    def n_coordinates(self) -> int:
        return self._width

    def points(self, objects: Rows) -> Array:
        """The points, which are whole numbers, as float32."""
        points = np.zeros((len(objects), self._width), np.float32)
        _count(as_strings(objects), self._axis_of, points)
        return points

    def embed(self, objects: Rows, is_query: bool) -> Features:
        return Features(self.points(objects), np.zeros(len(objects)))

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return 2 * cutoff

    def to_arrays(self) -> dict[str, Array]:
        return {"axis_of": self._axis_of}
