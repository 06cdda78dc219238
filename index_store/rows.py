"""Immutable columns of objects: rows of one width, or of any length."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from index_store.cache import cached_property
from index_store.errors import DamagedStoreError
from index_store.native.dtypes import KINDS
from index_store.native.jit import frozen
from index_store.native.paging import scattered
from index_store.native.threads import parallel_map, spans

Array = NDArray[Any]
Arrays = Mapping[str, Array]
# Like `np.empty`. While a stored segment is built, large arrays are backed by a file.
Allocate = Callable[[tuple[int, ...], DTypeLike], Array]

CHUNK_BYTES = 1 << 22
_FEW_ROWS, _FEW_BYTES = 32, 1 << 18  # No more are taken from a file without reading ahead.
_BYTE = np.dtype(np.uint8)
_LONG_RUN = 128  # So many values are copied sooner by one slice than by an index each.


def checked_array(arrays: Arrays, name: str, dtype: DTypeLike | None, *shape: int | None) -> Array:
    """A stored array, checked before any kernel sees it. `None` accepts any dtype or length."""
    if name not in arrays:
        raise ValueError(f"the array {name!r} is missing")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not fits or (dtype is not None and array.dtype != dtype):
        raise ValueError(f"the array {name!r} has the wrong form: {array.dtype} {array.shape}")
    return array


def add_prefix(prefix: str, arrays: Arrays) -> dict[str, Array]:
    """The arrays with `prefix.` before their names."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def strip_prefix(prefix: str, arrays: Arrays) -> dict[str, Array]:
    """The inverse of `add_prefix`, leaving out arrays with another prefix."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def _fits(values: Array, dtype: np.dtype[Any]) -> bool:
    """Whether casting to `dtype` changes no value."""
    if values.dtype == dtype:
        return True
    with np.errstate(all="ignore"):
        for span in spans(len(values), CHUNK_BYTES // max(values[:1].nbytes, 1) + 1):
            cast = values[span].astype(dtype)
            if (cast != values[span]).any() or (cast.astype(values.dtype) != values[span]).any():
                return False
    return True


def common_dtype(parts: Sequence[Array]) -> np.dtype[Any]:
    """The first part's dtype if it holds every value, else one that does."""
    first, given = parts[0].dtype.newbyteorder("="), {part.dtype for part in parts}
    if len(given) == 1:
        return first
    for dtype in first, np.result_type(*given):
        if all(_fits(part, dtype) for part in parts):
            return dtype
    return np.dtype(np.longdouble)  # Integers beyond 2**53 beside fractions.


def _joined(parts: Sequence[Array], allocate: Allocate) -> Array:
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    return np.concatenate(parts, out=allocate(shape, common_dtype(parts)), casting="unsafe")


class Rows(ABC):
    """A sequence of objects in the form that their metric computes on."""

    origin = "an array in memory"  # The file they are mapped from, for messages about damage.

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """About how much memory the rows take."""

    @abstractmethod
    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        """A copy of the given rows, in that order."""

    @abstractmethod
    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        """A copy of these rows and then the others'."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """The rows as plain numeric arrays, for storing."""

    def copy(self) -> Self:
        """The rows in memory of their own."""
        return self.concat([])

    def part(self, span: slice) -> Self:
        """Consecutive rows, perhaps sharing memory with these."""
        return self.take(np.arange(*span.indices(len(self))))

    def sample(self, count: int, seed: int = 0) -> Self:
        """At most `count` rows drawn without replacement, in their order."""
        if count >= len(self):
            return self
        return self.take(np.sort(np.random.default_rng(seed).choice(len(self), count, False)))


class Dense(Rows):
    """The rows of a 2-D array of real numbers, of any strides and byte order."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._raw: tuple[NDArray[np.uint8], int] | None = None

    @classmethod
    def from_arrays(cls, arrays: Arrays, width: int | None) -> Self:
        """The inverse of `to_arrays`."""
        return cls(checked_array(arrays, "values", None, None, width))

    def to_arrays(self) -> dict[str, Array]:
        return {"values": self.values}

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values,)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @property
    def width(self) -> int:
        """How many numbers a row has."""
        return int(self.values.shape[1])

    @property
    def raw(self) -> tuple[NDArray[np.uint8], int]:
        """The rows' bytes and their kind, as `index_store.native.dtypes` reads them."""
        if self._raw is None:
            values = self.values if self.values.dtype in KINDS else self.as_float64()
            octets = np.ascontiguousarray(values).view(_BYTE)
            octets.setflags(write=False)
            self._raw = octets, KINDS[values.dtype]
        return self._raw

    @cached_property
    def _scattered(self) -> Array:
        return scattered(self.values)

    def as_float64(self) -> NDArray[np.float64]:
        """The rows as a contiguous, read-only float64 array."""
        return frozen(np.ascontiguousarray(self.values, np.float64))

    def part(self, span: slice) -> Self:
        return type(self)(self.values[span])

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        taken = allocate((len(rows), self.width), self.values.dtype.newbyteorder("="))
        is_few = len(rows) <= _FEW_ROWS and taken.nbytes <= _FEW_BYTES
        values = self._scattered if is_few else self.values

        def copy(span: slice) -> None:
            taken[span] = values[rows[span]]

        parallel_map(copy, spans(len(rows), CHUNK_BYTES // (self.width * taken.itemsize) + 1))
        return type(self)(taken)

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        return type(self)(_joined([rows.values for rows in (self, *others)], allocate))


class Ragged(Rows):
    """Rows of any length: row i is `field[offsets[i]:offsets[i + 1]]` of each 1-D field."""

    def __init__(self, offsets: Array, *fields: Array) -> None:
        self._offsets = frozen(offsets)
        self.fields = tuple(frozen(field) for field in fields)

    @classmethod
    def from_arrays(cls, arrays: Arrays, *dtypes: DTypeLike | None) -> Self:
        """The inverse of `to_arrays`, given the fields' dtypes."""
        offsets = checked_array(arrays, "offsets", np.int64, None)
        if not len(offsets):
            raise ValueError("the array 'offsets' is empty")
        size = int(offsets[-1])
        fields = (
            checked_array(arrays, f"field{at}", dtype, size) for at, dtype in enumerate(dtypes)
        )
        return cls(offsets, *fields)

    def to_arrays(self) -> dict[str, Array]:
        fields = {f"field{at}": field for at, field in enumerate(self.fields)}
        return {"offsets": self._offsets, **fields}

    @classmethod
    def from_bytes(cls, items: Iterable[bytes]) -> Self:
        """One row of uint8 for each item."""
        listed = list(items)
        lengths = np.fromiter(map(len, listed), np.int64, len(listed))
        return cls(offsets_of(lengths), np.frombuffer(b"".join(listed), np.uint8))

    def to_bytes(self, rows: Array) -> list[bytes]:
        """The given rows of the first field."""
        content = self.fields[0].data
        starts, stops = self._offsets[rows].tolist(), self._offsets[1:][rows].tolist()
        return [content[start:stop].tobytes() for start, stop in zip(starts, stops, strict=True)]

    def view_of(self, row: int) -> memoryview:
        """One row of the first field, not copied. For a few rows it is quicker than `to_bytes`."""
        return self._content[self._offsets.item(row) : self._offsets.item(row + 1)]

    @cached_property
    def _content(self) -> memoryview:
        return scattered(self.fields[0]).data

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """Where each row starts, checked on first use so that no kernel reads out of bounds."""
        if self._offsets[0] != 0 or (self._offsets[1:] < self._offsets[:-1]).any():
            raise DamagedStoreError(f"{self.origin} is damaged: its row offsets are out of order")
        return self._offsets

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._offsets, *self.fields)

    @property
    def nbytes(self) -> int:
        return self._offsets.nbytes + sum(field.nbytes for field in self.fields)

    def part(self, span: slice) -> Self:
        start, stop, _ = span.indices(len(self))
        offsets = self.offsets[start : stop + 1]
        fields = (field[offsets[0] : offsets[-1]] for field in self.fields)
        return type(self)(offsets - offsets[0], *fields)

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        starts = self.offsets[rows]
        lengths = self.offsets[1:][rows] - starts
        offsets = offsets_of(lengths)
        fields = [allocate((int(offsets[-1]),), field.dtype) for field in self.fields]
        # Rows that follow each other are one run of values, and a long run is copied whole.
        firsts = np.flatnonzero(np.diff(starts - offsets[:-1], prepend=-offsets[-1] - 1))
        if offsets[-1] >= _LONG_RUN * len(firsts):
            runs = pairwise([*offsets[firsts].tolist(), int(offsets[-1])])
            for source, (start, stop) in zip(starts[firsts].tolist(), runs, strict=True):
                for taken, field in zip(fields, self.fields, strict=True):
                    taken[start:stop] = field[source : source + stop - start]
            return type(self)(offsets, *fields)
        cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], CHUNK_BYTES // 8))
        for first, last in pairwise([*cuts.tolist(), len(rows)]):
            shifts = np.repeat(starts[first:last] - offsets[first:last], lengths[first:last])
            sources = shifts + np.arange(offsets[first], offsets[last])
            for taken, field in zip(fields, self.fields, strict=True):
                taken[offsets[first] : offsets[last]] = field[sources]
        return type(self)(offsets, *fields)

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        parts = (self, *others)
        ends, size = [self.offsets[:1]], 0
        for part in parts:
            ends.append(part.offsets[1:] + size)
            size += int(part.offsets[-1])
        columns = zip(*(part.fields for part in parts), strict=True)
        joined = type(self)(
            np.concatenate(ends), *(_joined(column, allocate) for column in columns)
        )
        joined.offsets = joined._offsets  # Made of checked offsets.
        return joined


def offsets_of(lengths: Array) -> NDArray[np.int64]:
    """Where rows of the given lengths start, and where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets
