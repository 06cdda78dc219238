"""Jaccard distance between sets, given as Python sets or as rows that mark their members."""

from collections.abc import Set
from numbers import Number
from typing import Any, cast

import numpy as np

from gemini.inputs.arrays import as_real_array
from gemini.inputs.dataframes import unwrapped
from gemini.inputs.tokens import compare_tokens, decode_sets, encode_sets, token_end
from gemini.metrics.base import Batch, Distance
from gemini.metrics.families.sparse import as_sparse, read_sparse, to_csr
from gemini.metrics.families.terms import (
    INTERCEPT,
    LEAST_SCORE,
    PAIR_DISTANCE,
    SLOPE,
    WEIGH,
    Entries,
    TermMetric,
)
from index_store.native.jit import routine
from index_store.native.rounding import ROUNDOFF_64
from index_store.rows import Array, Arrays, Ragged, Rows

SETS, DENSE, SPARSE = "sets", "dense", "sparse"
_COLLECTIONS = (Set, list, tuple, range, np.ndarray)
_MOST_COLUMNS = 1 << 62  # A column's token is twice its number, in int64.


@routine(PAIR_DISTANCE)
def _distance(row: Entries, query: Entries) -> float:
    """(|union| - |intersection|) / |union|, or 0 if both sets are empty."""
    ours, theirs = row[0], query[0]
    here = there = union = common = 0
    while here < len(ours) or there < len(theirs):
        order = compare_tokens(ours, here, theirs, there)
        if order <= 0:
            here = token_end(ours, here)
        if order >= 0:
            there = token_end(theirs, there)
        union, common = union + 1, common + (order == 0)
    return (union - common) / max(union, 1)


@routine(WEIGH)
def _weigh(row: Entries, terms: Array, weights: Array) -> int:
    # A term is a token's head. Unequal tokens that share one only raise a score, which is safe.
    at = count = 0
    while at < len(row[0]):
        terms[count], weights[count] = row[0][at], 1.0
        at, count = token_end(row[0], at), count + 1
    return count


@routine(LEAST_SCORE)
def _least_score(cutoff: float, query_size: float, _: int, line: Array) -> None:
    # 1 - score / (size + query_size - score) <= c, solved for the score. The slope falls by at
    # least a quarter of what c gains, so 32 u covers the distance's rounding and the line's five.
    widened = min(cutoff, 1.0) + 32 * ROUNDOFF_64
    line[SLOPE] = (1 - widened) / (2 - widened)
    line[INTERCEPT] = line[SLOPE] * query_size


def _is_batch(objects: Any) -> bool:
    if isinstance(objects, np.ndarray):
        return objects.ndim > 1
    return isinstance(objects, list | tuple) and (
        not objects or isinstance(objects[0], _COLLECTIONS)
    )


def _plain(objects: Any) -> Any:
    """Anything like an array as one if it holds numbers, and otherwise as lists."""
    values = unwrapped(objects)
    if not isinstance(values, np.ndarray) or not values.shape:
        return values
    return values if values.dtype.kind in "biuf" else values.tolist()


def _is_marks(row: Any) -> bool:
    if isinstance(row, np.ndarray):
        return row.ndim > 0 and row.dtype.kind in "biuf"
    return isinstance(row, list | tuple) and all(
        isinstance(value, Number | np.bool_) and value in (0, 1) for value in row
    )


def _marks_members(objects: Any) -> bool:
    """Whether these are rows of one length: numeric arrays, or lists that hold only 0 and 1."""
    rows = objects if _is_batch(objects) and not isinstance(objects, np.ndarray) else [objects]
    is_even = all(_is_marks(row) and len(row) == len(rows[0]) for row in rows)
    return is_even and np.shape(rows[0])[-1] > 0


class Jaccard(TermMetric):
    """The share of two sets' union that is not in both. Two empty sets are 0 apart."""

    name = "jaccard"
    aliases = ("jacc", "ja", "j")
    distance_routine, weigh_routine, least_score_routine = _distance, _weigh, _least_score
    is_metric = disjoint_is_one = True

    def __init__(self, form: str | None = None, width: int | None = None) -> None:
        self.form, self.width = form, width

    @property
    def relative_error(self) -> float:
        return ROUNDOFF_64

    def adapted_to(self, objects: Any) -> Distance:
        if self.form is not None:
            return self
        if (matrix := as_sparse(objects)) is not None:
            return Jaccard(SPARSE, int(matrix.shape[-1]))
        objects = _plain(objects)
        if isinstance(objects, list | tuple) and not objects:
            return self
        if _marks_members(objects):
            return Jaccard(DENSE, as_real_array(objects).shape[-1])
        return Jaccard(SETS)

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        adapted = cast(Jaccard, self.adapted_to(objects))
        objects = _plain(objects)
        is_batch = _is_batch(objects)
        sets = objects if is_batch else [objects]
        if adapted.width is None:
            if as_sparse(objects) is not None or getattr(objects, "dtype", None) == np.bool_:
                raise TypeError("this index holds sets, not rows that mark their members")
            return Batch(encode_sets(sets, first_row), not is_batch)
        if len(sets) and isinstance(sets[0], Set):
            return Batch(_columns(sets, adapted.width, first_row), not is_batch)
        rows, single = read_sparse(objects, adapted.width, first_row)
        return Batch(_tokens_of_columns(rows, first_row), single)

    def load(self, arrays: Arrays) -> Rows:
        return Ragged.from_arrays(arrays, np.int64)

    def export(self, objects: Rows) -> Any:
        rows = cast(Ragged, objects)
        if self.width is None:
            return decode_sets(rows)
        columns = rows.fields[0] >> 1
        matrix = to_csr(Ragged(rows.offsets, columns, np.ones(len(columns), bool)), self.width)
        return matrix if self.form == SPARSE else matrix.toarray()

    def settings(self) -> dict[str, Any]:
        return {"form": self.form, "width": self.width}


def _tokens_of_columns(rows: Ragged, first_row: int) -> Ragged:
    """Sparse rows as the sets of their columns."""
    columns = rows.fields[0]
    if columns.max(initial=0) >= _MOST_COLUMNS:
        at = int(np.argmax(columns >= _MOST_COLUMNS))
        row = first_row + int(np.searchsorted(rows.offsets, at, "right")) - 1
        raise _column_too_high(row, columns[at])
    return Ragged(rows.offsets, columns << 1)


def _column_too_high(row: int, column: int) -> ValueError:
    return ValueError(
        f"row {row} has column {column}, but under jaccard columns must be below 2**62; "
        "build the index from sets of integers, which may be of any size"
    )


def _columns(sets: Any, width: int, first_row: int) -> Ragged:
    """Sets of column numbers, for an index of rows."""
    encoded = encode_sets(sets, first_row)
    for row, members in enumerate(sets, first_row):
        for member in members:
            if isinstance(member, str | bytes) or not 0 <= member < width:
                raise ValueError(
                    f"row {row} holds {member!r}, but this index has the columns 0 to {width - 1}"
                )
            if member >= _MOST_COLUMNS:
                raise _column_too_high(row, member)
    return encoded
