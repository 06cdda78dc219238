"""The values of one field for consecutive objects, of which some may have none."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.base import Distance
from index_store.cache import cached_property
from index_store.errors import damaged
from index_store.native.jit import frozen
from index_store.rows import Allocate, Array, Arrays, Rows, add_prefix, checked_array, strip_prefix

ABSENT = -1  # The row of an object that has no value.


class FieldColumn:
    """The `values` that some of `size` objects have in one field, in any order.

    `ranks` says whose each value is. Without it every object has one, in the objects' order.
    `values` is `None` if no object has one, since the metric may not know their form yet.
    """

    def __init__(self, size: int, values: Rows | None, ranks: Array | None = None) -> None:
        self.size = size
        self.values = values
        self._ranks = None if ranks is None else frozen(np.ascontiguousarray(ranks, np.int32))

    @classmethod
    def of_present(cls, is_present: NDArray[np.bool_], values: Rows | None) -> Self:
        """The column in which the flagged objects have these values, in order."""
        if values is None or is_present.all():
            return cls(len(is_present), values)
        return cls(len(is_present), values, np.flatnonzero(is_present))

    @classmethod
    def from_arrays(cls, arrays: Arrays, size: int, metric: Distance) -> Self:
        """The inverse of `to_arrays`. Raises `ValueError` if the arrays do not fit together."""
        if not arrays:
            return cls(size, None)
        values = metric.load(strip_prefix("values", arrays))
        if "ranks" in arrays:
            return cls(size, values, checked_array(arrays, "ranks", np.int32, len(values)))
        if len(values) != size:
            raise ValueError(f"a field has {len(values)} values for {size} objects")
        return cls(size, values)

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing."""
        if self.values is None:
            return {}
        arrays = add_prefix("values", self.values.to_arrays())
        return arrays if self._ranks is None else arrays | {"ranks": self._ranks}

    @property
    def count(self) -> int:
        """How many objects have a value."""
        return 0 if self.values is None else len(self.values)

    @property
    def is_in_order(self) -> bool:
        """Whether value i is that of object i, for all objects."""
        return self.values is not None and self._ranks is None

    @cached_property
    def ranks(self) -> NDArray[np.int32]:
        """For each value, its object."""
        if self.values is None or self._ranks is None:
            return frozen(np.arange(self.count, dtype=np.int32))
        if self._ranks.view(np.uint32).max(initial=0) >= self.size:  # Kernels check no bounds.
            raise damaged(self.values.origin, "a field's value belongs to no object")
        return self._ranks

    @cached_property
    def rows(self) -> NDArray[np.int32]:
        """For each object, the row of its value, or `ABSENT`."""
        if self.is_in_order:
            return self.ranks
        rows = np.full(self.size, ABSENT, np.int32)
        rows[self.ranks] = np.arange(self.count, dtype=np.int32)
        return frozen(rows)

    def rearranged(self, values: Rows, order: Array) -> "FieldColumn":
        """The same column, given its values in another order: row r was row `order[r]`."""
        ranks = self.ranks[order]
        is_in_order = len(ranks) == self.size and bool((ranks[1:] > ranks[:-1]).all())
        return FieldColumn(self.size, values, None if is_in_order else ranks)

    def take(self, ranks: Array, allocate: Allocate = np.empty) -> "FieldColumn":
        """A copy of the column of these objects, with its values in their order."""
        rows = self.rows[ranks]
        is_present = rows != ABSENT
        if self.values is None or not is_present.any():
            return FieldColumn(len(ranks), None)
        return FieldColumn.of_present(is_present, self.values.take(rows[is_present], allocate))

    def part(self, span: slice) -> "FieldColumn":
        """The column of consecutive objects, perhaps sharing memory with this one."""
        ranks = range(self.size)[span]
        if self.values is None or not self.is_in_order or not ranks:
            return self.take(np.arange(ranks.start, ranks.stop))
        return FieldColumn(len(ranks), self.values.part(span))

    def concat(self, others: Sequence["FieldColumn"], allocate: Allocate) -> "FieldColumn":
        """A copy of this column and then the others."""
        columns = [self, *others]
        size = sum(column.size for column in columns)
        present = [column.values for column in columns if column.values is not None]
        if not present:
            return FieldColumn(size, None)
        values = present[0].concat(present[1:], allocate)
        if all(column.is_in_order for column in columns):
            return FieldColumn(size, values)
        ranks = []
        start = 0
        for column in columns:
            ranks.append(column.ranks + start)
            start += column.size
        return FieldColumn(size, values, np.concatenate(ranks))
