"""A set of a segment's rows: a list if they are few, and otherwise a mask."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from index_store.columns import masks
from index_store.native.jit import frozen
from index_store.rows import Array

RowList = NDArray[np.int32]

_SORTED_SHARE = 1 / 64  # Up to this share of the rows are sorted sooner than a mask is filled.


class RowSet:
    """An immutable set of `count` of the rows below `size`.

    One of `mask` and `listed`, which ascends, is given. Both are read-only.
    """

    __slots__ = ("_mask", "count", "listed", "size")

    def __init__(
        self, size: int, count: int, mask: masks.Mask | None, listed: RowList | None = None
    ) -> None:
        self.size = size
        self.count = count
        self._mask = mask
        self.listed = listed

    @classmethod
    def full(cls, size: int) -> Self:
        """All of `size` rows."""
        return cls(size, size, masks.full(size))

    @classmethod
    def of_mask(cls, mask: masks.Mask, size: int) -> Self:
        """The rows of a mask."""
        return cls(size, masks.count(mask), frozen(mask))

    @classmethod
    def of_ascending(cls, rows: Array, size: int) -> Self:
        """Distinct rows that are in order."""
        return cls(size, len(rows), None, frozen(rows.astype(np.int32, copy=False)))

    @classmethod
    def of_rows(cls, rows: Array, size: int) -> Self:
        """Rows in any order, perhaps with repeats."""
        if len(rows) > size * _SORTED_SHARE:
            return cls.of_mask(masks.from_rows(rows, size), size)
        rows = np.sort(rows)
        return cls.of_ascending(rows[starts_of_runs(rows)], size)

    @property
    def is_listed(self) -> bool:
        """Whether `rows` costs nothing."""
        return self.listed is not None

    @property
    def mask(self) -> masks.Mask:
        """The rows as a mask, which a list makes on first use."""
        if self._mask is None:
            self._mask = masks.from_rows(self.rows, self.size)
        return self._mask

    @property
    def rows(self) -> RowList:
        """The rows in ascending order."""
        if self.listed is not None:
            return self.listed
        return frozen(masks.to_rows(self.mask).astype(np.int32))

    def holds(self, rows: Array) -> NDArray[np.bool_]:
        """Whether each of the given rows is in the set."""
        if self._mask is None and len(rows) > self.size * _SORTED_SHARE:
            return masks.holds(self.mask, rows)
        if self._mask is None:
            return self.rows.searchsorted(rows, "right") > self.rows.searchsorted(rows)
        return masks.holds(self._mask, rows)

    def mapped(self, new_rows: Array, size: int) -> "RowSet":
        """The set with `new_rows[row]` for each row, of `size` in all. -1 drops a row."""
        rows = new_rows[self.rows]
        return RowSet.of_rows(rows[rows >= 0], size)

    def __and__(self, other: "RowSet") -> "RowSet":
        fewer, more = (self, other) if self.count <= other.count else (other, self)
        if more.count == more.size:
            return fewer
        if fewer.listed is not None:
            return RowSet.of_ascending(fewer.listed[more.holds(fewer.listed)], self.size)
        return RowSet.of_mask(self.mask & other.mask, self.size)

    def __or__(self, other: "RowSet") -> "RowSet":
        if not self.count or not other.count:
            return self if self.count else other
        if self.listed is not None and other.listed is not None:
            return RowSet.of_rows(np.concatenate([self.listed, other.listed]), self.size)
        return RowSet.of_mask(self.mask | other.mask, self.size)

    def __sub__(self, other: "RowSet") -> "RowSet":
        if not other.count:
            return self
        if self.listed is not None:
            return RowSet.of_ascending(self.listed[~other.holds(self.listed)], self.size)
        if other.listed is not None and other.count < self.size * _SORTED_SHARE:
            return RowSet.of_mask(masks.without(self.mask, other.listed), self.size)
        return RowSet.of_mask(self.mask & ~other.mask, self.size)


def starts_of_runs(values: Array) -> NDArray[np.bool_]:
    """Whether each value is the first, or differs from the one before it."""
    is_first = np.empty(len(values), np.bool_)
    is_first[:1] = True
    np.not_equal(values[1:], values[:-1], out=is_first[1:])
    return is_first
