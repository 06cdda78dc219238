"""Arbitrary Python objects as rows, and how one of them is told from a batch."""

from collections.abc import Callable, KeysView, Sequence, ValuesView
from typing import Any, Self

import numpy as np

from gemini.inputs.codec import UnstorableError, from_bytes, to_bytes
from gemini.inputs.dataframes import unwrapped
from index_store.errors import DamagedStoreError
from index_store.rows import Allocate, Array, Arrays, Ragged, Rows

Convert = Callable[[Any], Any]


class Several(list[Any]):
    """A list that is a batch, whatever its items look like."""


def _is_array(value: Any) -> bool:
    is_columnar = hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__")
    return hasattr(value, "__array__") and getattr(value, "ndim", is_columnar) > 0


def items_of(objects: Any) -> list[Any] | None:
    """The objects of what could be a batch, else None."""
    if _is_array(objects):
        array = unwrapped(objects)
        return array.tolist() if array.ndim == 1 else list(array)
    is_collection = isinstance(objects, list | tuple | range | KeysView | ValuesView)
    return list(objects) if is_collection else None


def depth_of(value: Any) -> int | None:
    """How many levels of lists, tuples or array axes there are; None if that is uneven."""
    if _is_array(value):
        array = unwrapped(value)
        return depth_of(array.tolist()) if array.dtype == object else array.ndim
    if not isinstance(value, list | tuple):
        return 0
    depths = {depth_of(item) for item in value}
    inner = depths.pop() if len(depths) == 1 else None if depths else 0
    return None if inner is None else inner + 1


def is_one(value: Any, depth: int | None) -> bool:
    """Whether a list, tuple or array is one object, where objects are `depth` deep."""
    if depth == 0 or isinstance(value, Several):
        return False
    own = depth_of(value)
    if isinstance(value, tuple):
        return depth is None or own != depth + 1
    if depth is None:
        return isinstance(value, np.ndarray) and value.dtype != object
    return own == depth and len(value) > 0


class Objects(Rows):
    """Encoded objects, each decoded when first needed. One with no encoding is `held` as it is."""

    def __init__(self, encoded: Ragged, held: dict[int, Any], decode: Convert | None) -> None:
        self._encoded, self._held, self._decode = encoded, held, decode
        self._ready = dict(held)

    @classmethod
    def from_arrays(cls, arrays: Arrays, decode: Convert | None = None) -> Self:
        """The inverse of `to_arrays`."""
        held = {}
        if "held" in arrays:
            held = dict(zip(arrays["held_rows"].tolist(), arrays["held"], strict=True))
        return cls(Ragged.from_arrays(arrays, np.uint8), held, decode)

    @classmethod
    def encoding(
        cls,
        items: Sequence[Any],
        encode: Convert | None = None,
        decode: Convert | None = None,
        first_row: int = 0,
    ) -> Self:
        """A snapshot of the objects, which later changes to them do not reach."""
        encoded, held = [], {}
        for row, item in enumerate(items):
            plain = item if encode is None else encode(item)
            try:
                encoded.append(to_bytes(plain))
            except UnstorableError as error:
                if encode is not None:
                    raise TypeError(f"encode failed on row {first_row + row}: {error}") from None
                encoded.append(b"")
                held[row] = item
        return cls(Ragged.from_bytes(encoded), held, decode)

    def __len__(self) -> int:
        return len(self._encoded)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._encoded, self._held, self._decode)

    @property
    def nbytes(self) -> int:
        return self._encoded.nbytes

    def copies(self, rows: Sequence[int]) -> list[Any]:
        """The objects of the given rows, decoded anew."""
        encoded = self._encoded.to_bytes(np.array(rows, np.int64))
        return [
            self._held[row] if row in self._held else self._decoded(content)
            for row, content in zip(rows, encoded, strict=True)
        ]

    def _decoded(self, content: bytes) -> Any:
        try:
            plain = from_bytes(content)
        except ValueError as error:
            raise DamagedStoreError(f"{self.origin} is damaged: {error}") from None
        return plain if self._decode is None else self._decode(plain)

    def shared(self, rows: Sequence[int]) -> list[Any]:
        """The objects of the given rows, for a reader that will not change them."""
        ready = self._ready
        if missing := [row for row in rows if row not in ready]:
            ready.update(zip(missing, self.copies(missing), strict=True))
        return [ready[row] for row in rows]

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        taken = enumerate(rows.tolist() if self._held else [])
        held = {at: self._held[row] for at, row in taken if row in self._held}
        return type(self)(self._encoded.take(rows, allocate), held, self._decode)

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        held, start = {}, 0
        for part in (self, *others):
            held.update({start + row: item for row, item in part._held.items()})
            start += len(part)
        encoded = self._encoded.concat([part._encoded for part in others], allocate)
        return type(self)(encoded, held, self._decode)

    def to_arrays(self) -> dict[str, Array]:
        arrays = self._encoded.to_arrays()
        if self._held:  # An index in memory keeps these arrays, and a folder refuses them.
            arrays["held"] = np.fromiter(self._held.values(), object, len(self._held))
            arrays["held_rows"] = np.fromiter(self._held, np.int64, len(self._held))
        return arrays
