"""Sparse vectors, kept as each row's ascending columns and their values, and never made dense."""

import sys
from typing import Any, cast

import numpy as np

from gemini.inputs.arrays import as_matrix, check_width, in_range, out_of_range
from gemini.metrics.base import Batch
from gemini.metrics.families.terms import Entries, TermMetric
from index_store.errors import DamagedStoreError
from index_store.native.dtypes import read_one
from index_store.native.jit import inlined
from index_store.rows import Array, Arrays, Ragged, Rows, offsets_of


def as_sparse(objects: Any) -> Any:
    """A SciPy sparse array, or a list of them stacked into one; None for anything else."""
    sparse = sys.modules.get("scipy.sparse")  # Slow to import, and loaded if the caller uses it.
    if sparse is None:
        return None
    if sparse.issparse(objects):
        return objects
    if not (isinstance(objects, list | tuple) and objects and sparse.issparse(objects[0])):
        return None
    for row, part in enumerate(objects):
        if not sparse.issparse(part):
            raise TypeError(f"row 0 is sparse, but row {row} is a {type(part).__name__}")
        check_width(part.shape[-1], objects[0].shape[-1], row)
    return sparse.vstack([part.reshape(1, -1) if part.ndim == 1 else part for part in objects])


def read_sparse(objects: Any, width: int | None, first_row: int = 0) -> tuple[Ragged, bool]:
    """Sparse or dense vectors as checked rows without zeros, and whether they were one vector."""
    matrix = as_sparse(objects)
    if matrix is None:
        dense, single = as_matrix(objects, width, first_row)
        holders, columns = np.nonzero(dense)
        offsets = offsets_of(np.bincount(holders, minlength=len(dense)))
        return _ragged(offsets, columns, dense[holders, columns]), single
    if matrix.ndim > 2 or not matrix.shape[-1]:
        raise ValueError(f"expected one sparse vector a row, not shape {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"expected real numbers, not values of dtype {matrix.dtype}")
    check_width(matrix.shape[-1], width, first_row)
    single = matrix.ndim == 1
    matrix = _canonical((matrix.reshape(1, -1) if single else matrix).tocsr())
    columns, values = matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz]
    rows = _ragged(matrix.indptr, columns, values)
    if stray := _stray_entry(rows, matrix.shape[1]):
        raise ValueError(
            f"row {first_row + stray[0]} has column {stray[1]}, but the width is {matrix.shape[1]}"
        )
    if values.dtype.kind == "f" and not in_range(values).all():
        at = int(in_range(values).argmin())
        raise out_of_range(first_row + _row_of(rows, at), columns[at], values[at])
    return rows, single


def _row_of(rows: Ragged, entry: int) -> int:
    return int(np.searchsorted(rows.offsets, entry, "right")) - 1


def _stray_entry(rows: Ragged, width: int) -> tuple[int, int] | None:
    """The row and column of an entry outside the matrix. SciPy would crash on it."""
    columns = rows.fields[0].view(np.uint64)
    if not len(columns) or columns.max() < width:
        return None
    at = int(columns.argmax())
    return _row_of(rows, at), int(rows.fields[0][at])


def _canonical(matrix: Any) -> Any:
    """A CSR matrix with ascending columns and no stored zeros; a copy if that takes a change."""
    # SciPy's own flag goes stale when a caller edits the arrays.
    columns, starts = matrix.indices[: matrix.nnz], matrix.indptr
    rises = np.ones(len(columns) + 1, bool)
    np.greater(columns[1:], columns[:-1], out=rises[1:-1])
    rises[starts] = True
    if not rises.all() or np.count_nonzero(matrix.data) < len(matrix.data):
        matrix = type(matrix)((matrix.data, matrix.indices, starts), matrix.shape, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def _ragged(offsets: Array, columns: Array, values: Array) -> Ragged:
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return Ragged(offsets.astype(np.int64), columns.astype(np.int64), native)


def to_csr(rows: Ragged, width: int) -> Any:
    """Rows of columns and values as a new SciPy CSR array."""
    from scipy.sparse import csr_array

    if stray := _stray_entry(rows, width):
        raise DamagedStoreError(
            f"a stored row has column {stray[1]}: run verify() to find the file"
        )
    columns, values = rows.fields
    dtype = np.float32 if values.dtype == np.float16 else values.dtype  # SciPy has no float16.
    return csr_array((values, columns, rows.offsets), (len(rows), width), dtype, copy=True)


def densified(matrix: Any, width: int | None, first_row: int) -> Array:
    """A sparse array, checked, as a dense one of the same shape."""
    rows, single = read_sparse(matrix, width, first_row)
    dense: Array = to_csr(rows, matrix.shape[-1]).toarray()
    return dense[0] if single else dense


@inlined
def next_pair(row: Entries, query: Entries, in_row: int, in_query: int) -> Any:
    """Both values in the next column that either vector holds, and the places after it."""
    if in_query == len(query[0]):
        return read_one(row[1], row[2], in_row), 0.0, in_row + 1, in_query
    if in_row == len(row[0]):
        return 0.0, read_one(query[1], query[2], in_query), in_row, in_query + 1
    column, query_column = row[0][np.uint64(in_row)], query[0][np.uint64(in_query)]
    row_holds, query_holds = column <= query_column, query_column <= column
    x = read_one(row[1], row[2], in_row) * row_holds
    q = read_one(query[1], query[2], in_query) * query_holds
    return x, q, in_row + row_holds, in_query + query_holds


@inlined
def read_entries(row: Entries, columns: Array, values: Array) -> int:
    """Copy out a vector's columns and values, and return how many there are."""
    for at in range(len(row[0])):
        columns[at], values[at] = row[0][at], read_one(row[1], row[2], at)
    return len(row[0])


class SparseMetric(TermMetric):
    """What a vector metric becomes when an index's first objects are sparse."""

    def __init__(self, width: int) -> None:
        self.width = int(width)

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        return Batch(*read_sparse(objects, self.width, first_row))

    def load(self, arrays: Arrays) -> Rows:
        return Ragged.from_arrays(arrays, np.int64, None)

    def export(self, objects: Rows) -> Any:
        return to_csr(cast(Ragged, objects), self.width)

    def settings(self) -> dict[str, Any]:
        return {"width": self.width, "sparse": True}
