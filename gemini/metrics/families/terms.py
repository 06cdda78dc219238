"""Metrics on objects that hold few of many possible terms: sparse vectors and sets.

An object has weighted terms. Its *size* is the sum of its squared weights, and the *score* of a
pair is the sum of the products of the weights of their common terms. A pair within a cutoff has a
score of at least `slope * size + intercept`, which postings lists can test for all objects at once.
"""

from typing import ClassVar, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.base import Distance
from index_store.native.dtypes import BYTES, KINDS, OUTPUT
from index_store.native.intrinsics import caller
from index_store.native.jit import Routine, frozen, inlined, kernel
from index_store.native.signatures import Signature, vector_of
from index_store.rows import Array, Ragged, Rows

# One object: its keys, the bytes of a value for each key (sets have none), and their kind.
Entries = tuple[Array, Array, int]
_ENTRIES = (tuple, vector_of(np.int64), BYTES, int)

# (object, query) -> distance
PAIR_DISTANCE = Signature(float, _ENTRIES, _ENTRIES)
# (object, terms out, weights out) -> how many terms, which is at most the number of keys
WEIGH = Signature(int, _ENTRIES, vector_of(np.int64, True), OUTPUT)
# (cutoff, the query's size, how many keys a pair has at most, [slope, intercept] out)
LEAST_SCORE = Signature(None, float, float, int, OUTPUT)
SLOPE, INTERCEPT = 0, 1
call_distance, call_weigh = caller(PAIR_DISTANCE), caller(WEIGH)
call_least_score = caller(LEAST_SCORE)

_NO_VALUES = frozen(np.empty(0, np.uint8))


class TermRows(NamedTuple):
    """Objects as kernels see them."""

    offsets: NDArray[np.int64]
    keys: NDArray[np.int64]
    values: NDArray[np.uint8]
    itemsize: int
    kind: int


def term_rows(objects: Rows) -> TermRows:
    """The kernels' view of ragged rows of keys and, perhaps, values."""
    ragged = cast(Ragged, objects)
    if len(ragged.fields) == 1:
        return TermRows(ragged.offsets, ragged.fields[0], _NO_VALUES, 0, 0)
    keys, values = ragged.fields
    if values.dtype not in KINDS:
        values = frozen(values.astype(np.float64))
    raw = values.view(np.uint8)
    return TermRows(ragged.offsets, keys, raw, values.itemsize, KINDS[values.dtype])


@inlined
def entries(rows: TermRows, row: int) -> Entries:
    """One object. Only for subroutines: a kernel would release views that were never counted."""
    start, stop = rows.offsets[row], rows.offsets[row + 1]
    values = rows.values[start * rows.itemsize : stop * rows.itemsize]
    return rows.keys[start:stop], values, rows.kind


@inlined
def measure_pair(routine: int, queries: TermRows, query: int, objects: TermRows, row: int) -> float:
    """The true distance from a query to one object."""
    distance: float = call_distance(routine, (entries(objects, row), entries(queries, query)))
    return distance


@kernel
def _measure_rows(
    routine: int, queries: TermRows, query: int, objects: TermRows, rows: Array, out: Array
) -> None:
    for at in range(len(rows)):
        out[at] = measure_pair(routine, queries, query, objects, rows[at])


class TermMetric(Distance):
    """A metric that postings lists can search. It supplies three compiled routines."""

    distance_routine: ClassVar[Routine]  # Of the signature `PAIR_DISTANCE`.
    weigh_routine: ClassVar[Routine]  # `WEIGH`
    least_score_routine: ClassVar[Routine]  # `LEAST_SCORE`
    disjoint_is_one: ClassVar[bool] = False  # No common term means 1 apart, unless both are empty.

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        rows, distances = frozen(np.ascontiguousarray(rows, np.int64)), np.empty(len(rows))
        routine = self.distance_routine.address
        _measure_rows(routine, term_rows(queries), int(query), term_rows(objects), rows, distances)
        return distances
