"""The texts that objects were given, each kept once however many fields got it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gemini.fields.columns import ABSENT
from index_store.errors import damaged
from index_store.rows import (
    Allocate,
    Array,
    Arrays,
    Ragged,
    add_prefix,
    checked_array,
    strip_prefix,
)

_UTF8 = ("utf-8", "surrogatepass")

Texts = Sequence[str | None]


class TextTable:
    """A `pool` of texts, and for each object and field its text's place there, or `ABSENT`."""

    def __init__(self, pool: Ragged, places: NDArray[np.int32]) -> None:
        self.pool = pool
        self._places = places

    @classmethod
    def of(cls, size: int, by_field: Sequence[Texts | None]) -> Self:
        """The table of each field's texts. A field, or an object in it, may have none."""
        pool: list[Any] = []
        places = np.full((size, len(by_field)), ABSENT, np.int32)
        for field, texts in enumerate(by_field):
            if texts is None:
                continue
            own = places[:, field]
            for earlier, earlier_texts in enumerate(by_field[:field]):
                if earlier_texts is texts:
                    own[:] = places[:, earlier]
                elif earlier_texts is not None:
                    is_same = [a == b for a, b in zip(texts, earlier_texts, strict=True)]
                    own[is_same] = places[is_same, earlier]
            new = [row for row in np.flatnonzero(own == ABSENT).tolist() if texts[row] is not None]
            own[new] = np.arange(len(pool), len(pool) + len(new))
            pool += [texts[row] for row in new]
        return cls(Ragged.from_bytes([text.encode(*_UTF8) for text in pool]), places)

    @classmethod
    def from_arrays(cls, arrays: Arrays, n_fields: int) -> Self:
        """The inverse of `to_arrays`."""
        places = checked_array(arrays, "places", np.int32, None, n_fields)
        return cls(Ragged.from_arrays(strip_prefix("pool", arrays), np.uint8), places)

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing."""
        return {"places": self._places, **add_prefix("pool", self.pool.to_arrays())}

    def __len__(self) -> int:
        return len(self._places)

    @property
    def nbytes(self) -> int:
        """About how much memory the table takes."""
        return self.pool.nbytes + self._places.nbytes

    def _checked(self, places: Array) -> Array:
        if places.size and (places.min() < ABSENT or places.max() >= len(self.pool)):
            raise damaged(self.pool.origin, "an object's text is not there")
        return places

    def of_field(self, field: int) -> list[str | None]:
        """Each object's text in one field."""
        places = self._checked(self._places[:, field])
        encoded = iter(self.pool.to_bytes(places[places != ABSENT]))
        try:
            return [
                None if at == ABSENT else next(encoded).decode(*_UTF8) for at in places.tolist()
            ]
        except UnicodeDecodeError:
            raise damaged(self.pool.origin, "a text is not UTF-8") from None

    def take(self, ranks: Array, allocate: Allocate = np.empty) -> "TextTable":
        """A copy that holds only these objects' texts."""
        places = self._checked(self._places[ranks])
        has_text = places != ABSENT
        kept, places[has_text] = np.unique(places[has_text], return_inverse=True)
        return TextTable(self.pool.take(kept, allocate), places)

    def concat(self, others: Sequence["TextTable"], allocate: Allocate) -> "TextTable":
        """A copy of this table and then the others."""
        places = [self._places]
        start = len(self.pool)
        for other in others:
            places.append(np.where(other._places == ABSENT, ABSENT, other._places + start))
            start += len(other.pool)
        pool = self.pool.concat([other.pool for other in others], allocate)
        return TextTable(pool, np.concatenate(places, dtype=np.int32))
