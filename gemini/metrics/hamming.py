"""Hamming distance: the count of differing bits. Codes are kept packed, in whole 64-bit words."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.arrays import as_matrix, as_real_array
from gemini.metrics.base import Batch, Distance
from gemini.metrics.families.sparse import as_sparse
from index_store.native.intrinsics import count_bits
from index_store.native.jit import frozen, kernel
from index_store.rows import Array, Arrays, Dense, Rows, checked_array

BITS, BYTES = "bits", "bytes"
WORD_BYTES = 8


def words_of(codes: Rows) -> NDArray[np.int64]:
    """Codes as kernels see them."""
    return cast(Dense, codes).raw[0].view(np.int64)


@kernel
def _measure_rows(query: Array, codes: Array, rows: Array, out: Array) -> None:
    for at in range(len(rows)):
        code, differing = codes[rows[at]], 0
        for word in range(len(query)):
            differing += count_bits(code[word] ^ query[word])
        out[at] = differing


def _as_bytes(values: Array, most: int, first_row: int) -> Array:
    """Whole numbers from 0 to `most`, as uint8."""
    if values.dtype == bool or (values.dtype == np.uint8 and most == 255):
        return values
    wide = values.astype(np.float64)
    wrong = (wide < 0) | (wide > most) | (wide != np.floor(wide))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        wanted = "bits" if most == 1 else "bytes from 0 to 255; view other integers as uint8"
        raise ValueError(
            f"row {first_row + row} holds {values[row, column]} in column {column}, "
            f"but hamming takes {wanted}"
        )
    return values.astype(np.uint8)


class Hamming(Distance):
    """The number of bits in which two rows of booleans, or of packed bytes, differ."""

    name = "hamming"
    aliases = ("matching", "hamm", "ha", "h")
    is_metric = True

    def __init__(self, form: str | None = None, width: int | None = None) -> None:
        self.form, self.width = form, width

    def adapted_to(self, objects: Any) -> Distance:
        if self.form is not None:
            return self
        values = self._array(objects, 0)
        if not values.shape or not values.shape[-1]:
            return self
        return Hamming(BITS if values.dtype == bool else BYTES, values.shape[-1])

    @staticmethod
    def _array(objects: Any, first_row: int) -> Array:
        if isinstance(objects, np.ndarray) and objects.dtype.kind in "bu":
            return as_real_array(objects, first_row)
        if as_sparse(objects) is not None:
            raise TypeError("hamming takes dense rows: call toarray(), or use jaccard")
        if isinstance(objects, bytes):
            return np.frombuffer(objects, np.uint8)
        if isinstance(objects, list | tuple) and objects and isinstance(objects[0], bytes):
            objects = [list(code) if isinstance(code, bytes) else code for code in objects]
        return as_real_array(objects, first_row)

    @property
    def _byte_count(self) -> int:
        width = self.width or 1
        return -(-width // 8) if self.form == BITS else width

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        values, single = as_matrix(self._array(objects, first_row), None, first_row)
        adapted = cast(Hamming, self.adapted_to(values))
        codes = np.zeros(
            (len(values), -(-adapted._byte_count // WORD_BYTES) * WORD_BYTES), np.uint8
        )
        if len(values):
            codes[:, : adapted._byte_count] = adapted._packed(values, first_row)
        return Batch(Dense(codes), single)

    def _packed(self, values: Array, first_row: int) -> Array:
        """Rows in this index's own form, or the same codes in the other one, as bytes."""
        given, is_bool = values.shape[1], values.dtype == bool
        if given == self.width:
            if self.form == BYTES:
                return _as_bytes(values, 255, first_row)
            return np.packbits(_as_bytes(values, 1, first_row), axis=1)
        if self.form == BYTES and is_bool and -(-given // 8) == self.width:
            return np.packbits(values, axis=1)
        if self.form == BITS and values.dtype == np.uint8 and given == self._byte_count:
            spare = values[:, -1] & (1 << -cast(int, self.width) % 8) - 1
            if not spare.any():
                return values
            raise ValueError(f"row {first_row + spare.argmax()} has more than {self.width} bits")
        raise ValueError(
            f"row {first_row} has {given} values, but {self.width} {self.form} are expected"
        )

    def load(self, arrays: Arrays) -> Rows:
        width = -(-self._byte_count // WORD_BYTES) * WORD_BYTES
        return Dense(checked_array(arrays, "values", np.uint8, None, width))

    def export(self, objects: Rows) -> Any:
        codes = cast(Dense, objects).values
        if self.form == BITS:
            return np.unpackbits(codes, axis=1, count=self.width).view(bool)
        return codes[:, : self._byte_count].copy()

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        rows, distances = frozen(np.ascontiguousarray(rows, np.int64)), np.empty(len(rows))
        _measure_rows(words_of(queries)[query], words_of(objects), rows, distances)
        return distances

    def settings(self) -> dict[str, Any]:
        return {"form": self.form, "width": self.width}
