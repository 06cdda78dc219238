"""Metrics on dense vectors. Each supplies one compiled routine for the distance of a pair."""

import copy
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.arrays import as_matrix, as_real_array
from gemini.metrics.base import Batch, Distance
from gemini.metrics.families.sparse import SparseMetric, as_sparse, densified
from index_store.native import paging
from index_store.native.dtypes import BYTES, FLOATS
from index_store.native.intrinsics import caller, lowest_bit
from index_store.native.jit import Routine, frozen, inlined, kernel
from index_store.native.signatures import Signature
from index_store.native.simd import LANES
from index_store.rows import Array, Arrays, Dense, Rows

# (row, kind, query, parameters, cutoff, ahead) -> distance, or any number above a cutoff that it
# exceeds. `ahead` is for `read_and_fetch`, and a routine that is slow beside memory may ignore it.
DISTANCE = Signature(float, BYTES, int, FLOATS, FLOATS, float, int)
_call_distance = caller(DISTANCE)
CHECK_EVERY = 8 * LANES  # Columns between a routine's looks at the cutoff.
MOST_COLUMNS = 1 << 24  # The rounding allowances of float32 bounds are derived up to this width.


class DistanceComputer(NamedTuple):
    """A metric and a set of objects, as a kernel needs them to measure true distances."""

    objects: NDArray[np.uint8]
    kind: int
    routine: int
    parameters: NDArray[np.float64]
    advice: NDArray[np.int64]  # For `paging.request_row`.


@inlined
def distance_while_fetching(
    computer: DistanceComputer, query: NDArray[np.float64], row: int, cutoff: float, upcoming: int
) -> float:
    """`distance_to`, which meanwhile brings the row `upcoming` into the cache."""
    objects, ahead = computer.objects, (upcoming - row) * computer.objects.shape[1]
    arguments = (objects[row], computer.kind, query, computer.parameters, cutoff, ahead)
    distance: float = _call_distance(computer.routine, arguments)
    return distance


@inlined
def distance_to(
    computer: DistanceComputer, query: NDArray[np.float64], row: int, cutoff: float
) -> float:
    """The true distance from a query to one object."""
    return distance_while_fetching(computer, query, row, cutoff, row)


@inlined
def request_rows(computer: DistanceComputer, first: int, lanes: int) -> None:
    """Have rows read from disk together, if need be: a bit for each, from `first` on."""
    if not paging.is_cold(computer.advice):
        return
    waiting = np.int64(lanes)
    while waiting:
        paging.request_row(computer.advice, computer.objects, first + lowest_bit(waiting))
        waiting &= waiting - 1


@kernel
def _measure_rows(
    computer: DistanceComputer, query: Array, rows: Array, cutoff: float, out: Array
) -> None:
    for at in range(len(rows)):
        out[at] = distance_to(computer, query, rows[at], cutoff)


class VectorMetric(Distance):
    """A metric on real vectors of one width."""

    distance_routine: ClassVar[Routine]  # Of the signature `DISTANCE`.
    parameters: NDArray[np.float64] = frozen(np.empty(0))  # Passed to the routine.
    sparse_form: ClassVar[type[SparseMetric] | None] = None  # What sparse objects turn it into.
    width: int | None = None

    def adapted_to(self, objects: Any) -> Distance:
        if self.width is not None:
            return self
        if (matrix := as_sparse(objects)) is not None:
            return self._sparse(matrix.shape[-1])
        shape = as_real_array(objects).shape
        if not shape or not shape[-1]:
            return self
        if shape[-1] > MOST_COLUMNS:
            raise ValueError(
                f"a dense vector may have at most {MOST_COLUMNS:,} values, not {shape[-1]:,}; "
                "reduce the vectors first, or pass them as a sparse array if most values are 0"
            )
        return self._of_width(shape[-1])

    @classmethod
    def _sparse(cls, width: int) -> SparseMetric:
        if cls.sparse_form is None:
            raise TypeError(
                f"{cls.name} takes dense vectors: call toarray(), or use euclidean, cosine or "
                "jaccard, which take sparse ones"
            )
        return cls.sparse_form(width)

    def _of_width(self, width: int | None) -> Self:
        adapted = copy.copy(self)
        adapted.width = width
        return adapted

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        if not isinstance(objects, np.ndarray) and (matrix := as_sparse(objects)) is not None:
            objects = densified(matrix, self.width, first_row)
        values, single = as_matrix(objects, self.width, first_row)
        return Batch(Dense(values), single)

    def load(self, arrays: Arrays) -> Rows:
        return Dense.from_arrays(arrays, self.width)

    def export(self, objects: Rows) -> Any:
        return cast(Dense, objects).values

    @staticmethod
    def definition(rows: Array, queries: Array) -> Array:
        """The routine's distance, to the last bit, of each float64 row from the query beside it.

        Only the metrics of the NumPy path have one. The caller ignores floating-point warnings.
        """
        raise NotImplementedError

    def computer(self, objects: Rows, is_scattered: bool = False) -> DistanceComputer:
        """What `distance_to` needs for these objects, or for a few of them here and there."""
        raw, kind = cast(Dense, objects).raw
        raw, advice = paging.for_kernel(raw, is_scattered)
        routine, parameters = self.distance_routine.address, frozen(self.parameters)
        return DistanceComputer(raw, kind, routine, parameters, advice)

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        vector = frozen(np.ascontiguousarray(cast(Dense, queries).values[query], np.float64))
        distances = np.empty(len(rows))
        rows = frozen(np.ascontiguousarray(rows, np.int64))
        _measure_rows(self.computer(objects), vector, rows, float(cutoff), distances)
        return distances

    def settings(self) -> dict[str, Any]:
        return {"width": self.width}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Distance:
        arguments = dict(settings)
        width = arguments.pop("width")
        if arguments.pop("sparse", False):
            return cls._sparse(width)
        return cls(**arguments)._of_width(width)
