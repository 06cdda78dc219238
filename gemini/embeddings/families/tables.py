"""Dense and sparse tables of numbers, as the linear methods read and multiply them."""

import math
from typing import Any, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike

from gemini.bounds.scaling import unit_for
from gemini.inputs.arrays import as_matrix, as_real_array, check_finite, check_width, out_of_range
from index_store.native.jit import frozen, kernel
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array


def _is_sparse(values: object) -> bool:
    """An array is not asked about, since importing `scipy.sparse` takes longer than many a fit."""
    return not isinstance(values, np.ndarray) and scipy.sparse.issparse(values)


class Sparse(Protocol):
    """A SciPy sparse array or matrix, of any format."""

    def tocsr(self) -> Any: ...


Vectors = ArrayLike | Sparse  # What users pass.
Table = Any  # A 2-D array or a CSR array, of float32 or float64.

_ROWS_AT_ONCE = 2048
_WORTH_A_KERNEL = 1 << 24  # Sparse products of fewer multiplications are left to SciPy.
# Subtracting the mean after multiplying loses this many times the precision, at most.
_CANCELLATION = 32


def read_table(objects: Any, width: int | None = None) -> tuple[Table, bool]:
    """The objects as a table, and whether they came as one vector. See also `refuse_unless_finite`.

    Floats of 32 bits or fewer become float32 and all else float64; nothing is copied needlessly.
    """
    values = objects if _is_sparse(objects) else as_real_array(objects)
    single = values.ndim == 1 and values.shape != (0,)
    dtype = np.float32 if values.dtype.kind == "f" and values.dtype.itemsize <= 4 else np.float64
    if _is_sparse(values):
        values = scipy.sparse.csr_array(values.reshape(1, -1) if single else values)
        if values.dtype.kind not in "biuf" or not values.shape[1]:
            raise ValueError(f"expected rows of real numbers, not {values.dtype} {values.shape}")
        check_width(values.shape[1], width)
        values.check_format()  # The products trust its indices.
        return values.astype(dtype, copy=False), single
    if values.ndim != 2 or not values.shape[1]:
        values = as_matrix(values, width)[0]
    as_matrix(values[:1], width)
    return values.astype(dtype, "K" if values.flags.forc else "C", copy=False), single


def refuse_unless_finite(values: Table, witness: Any = None) -> None:
    """Name the first row with NaN or infinity.

    `witness` is anything already computed from all of a dense table, which saves a pass over it.
    """
    if _is_sparse(values):
        for at in np.flatnonzero(~np.isfinite(values.data))[:1]:
            row = int(np.searchsorted(values.indptr, at, "right")) - 1
            raise out_of_range(row, values.indices[at], values.data[at])
        return
    if witness is None:
        with np.errstate(all="ignore"):
            witness = values @ np.ones(values.shape[1], values.dtype)
    if not np.isfinite(witness).all():
        check_finite(values)


def densified(values: Table) -> Array:
    """The table as an array."""
    return np.asarray(values.toarray() if _is_sparse(values) else values)


@kernel
def _add_products(starts: Array, columns: Array, numbers: Array, matrix: Array, out: Array) -> None:
    """out += (sparse rows) @ matrix"""
    for row in range(len(out)):
        sums = out[row]
        for entry in range(starts[row], starts[row + 1]):
            number, terms = numbers[entry], matrix[columns[entry]]
            for axis in range(len(sums)):
                sums[axis] += number * terms[axis]


def multiply(values: Table, matrix: Array) -> Array:
    """`values @ matrix` in the table's precision."""
    matrix = matrix.astype(values.dtype, copy=False)
    if not _is_sparse(values) or values.nnz * matrix.shape[1] < _WORTH_A_KERNEL:
        return np.asarray(values @ matrix)
    # SciPy's product uses neither wide vector instructions nor a second core.
    parts = values.indptr, values.indices, values.data, matrix
    starts, columns, numbers, matrix = (frozen(np.ascontiguousarray(part)) for part in parts)
    product = np.zeros((values.shape[0], matrix.shape[1]), values.dtype)

    def fill(span: slice) -> None:
        _add_products(starts[span.start :], columns, numbers, matrix, product[span])

    parallel_map(fill, spans(len(product), len(product) // 16 + 1))
    return product


def _moments(values: Table) -> tuple[Array, float]:
    """The mean row and the sum of all squares."""
    rows, width = values.shape
    if _is_sparse(values):
        numbers = values.data.astype(np.float64, copy=False)
        return np.bincount(values.indices, numbers, width) / rows, float(numbers @ numbers)
    sums, total_sq = np.zeros(width), 0.0
    for span in spans(rows, max(min(_ROWS_AT_ONCE, (1 << 18) // width), 16)):
        part = values[span]
        sums += np.ones(len(part), part.dtype) @ part
        flat = part.reshape(-1) if part.flags.c_contiguous else None
        total_sq += float(np.einsum("ij,ij", part, part) if flat is None else flat @ flat)
    return sums / rows, total_sq


class Centred:
    """`(table - mean) * unit`, held as `values - offset` so that it need not be formed.

    It is formed only where squares would overflow or underflow, or the mean would swamp the rest.
    """

    def __init__(self, values: Table, centre: bool = True) -> None:
        rows, is_sparse = values.shape[0], _is_sparse(values)
        if is_sparse and not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
        with np.errstate(all="ignore"):
            offset, total_sq = _moments(values)
        refuse_unless_finite(values, total_sq)
        self.unit, self.mean, self.is_far = 1.0, np.zeros(len(offset)), False
        if not 2.0**-40 < total_sq < 2.0**40:
            self.unit = unit_for(float(max(values.max(), -values.min())))
            values = (values.astype(np.float64) * self.unit).astype(values.dtype, copy=False)
            offset, total_sq = _moments(values)
        if not centre:
            offset[:] = 0
        elif _CANCELLATION * (total_sq - rows * (offset @ offset)) < total_sq and not is_sparse:
            rounded = offset.astype(values.dtype)
            self.mean, self.is_far = rounded.astype(np.float64) / self.unit, True
            values = values - rounded
            magnify = unit_for(max(float(max(values.max(), -values.min())), 2.0**-100))
            if math.isfinite(self.unit * magnify):
                values *= magnify
                self.unit *= magnify
            offset, total_sq = _moments(values)
        self.values, self.offset = values, offset
        self.mean += offset / self.unit
        self.total_sq = max(total_sq - rows * float(offset @ offset), 0.0)
        self.shape: tuple[int, int] = values.shape
        self._transposed: Table = None

    def times(self, matrix: Array) -> Array:
        """The table times a matrix."""
        product = multiply(self.values, matrix)
        if self.offset.any():
            product -= self.offset.astype(matrix.dtype) @ matrix
        return product

    def transposed_times(self, matrix: Array) -> Array:
        """The table's transpose times a matrix."""
        if not _is_sparse(self.values):
            product: Array = (matrix.T.astype(self.values.dtype, copy=False) @ self.values).T
        else:
            if self._transposed is None:
                self._transposed = self.values.T.tocsr()
            product = multiply(self._transposed, matrix)
        if self.offset.any():
            product -= np.outer(self.offset.astype(matrix.dtype), matrix.sum(axis=0))
        return product

    def gram(self) -> Array:
        """The inner products of the columns or, if there are fewer of them, of the rows."""
        values, offset = self.values, self.offset
        if self.shape[1] <= self.shape[0]:
            return np.asarray(
                densified(values.T @ values) - np.outer(self.shape[0] * offset, offset)
            )
        along = multiply(values, offset[:, None]) - offset @ offset / 2
        return np.asarray(densified(values @ values.T) - along - along.T)
