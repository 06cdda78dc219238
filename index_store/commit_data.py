"""Private notes that the layers above keep with a collection, such as where an object came from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from index_store.serialization import pack, unpack


def encode_note(note: Mapping[str, Any]) -> bytes:
    """A dict whose values are JSON or arrays, as bytes."""
    arrays = {key: value for key, value in note.items() if isinstance(value, np.ndarray)}
    return pack({key: value for key, value in note.items() if key not in arrays}, arrays)


def decode_note(blob: bytes) -> dict[str, Any]:
    """The inverse of `encode_note`."""
    fields, arrays = unpack(blob)
    return {**fields, **arrays}


class CommitData:
    """An immutable map from names to encoded notes. A change copies only the recent changes."""

    def __init__(
        self, settled: dict[str, bytes], recent: dict[str, bytes | None], count: int
    ) -> None:
        self._settled, self._recent, self.count = settled, recent, count

    @classmethod
    def of(cls, notes: dict[str, bytes]) -> "CommitData":
        """Take over a dict."""
        return cls(notes, {}, len(notes))

    def get(self, name: str) -> bytes | None:
        """The note of that name, if any."""
        return self._recent.get(name, self._settled.get(name))

    def to_dict(self) -> dict[str, bytes]:
        """All the notes."""
        merged = {**self._settled, **self._recent}
        return {name: blob for name, blob in merged.items() if blob is not None}

    def updated(self, changes: Mapping[str, bytes | None]) -> "CommitData":
        """These notes with changes, where `None` deletes."""
        gained = sum(
            (blob is not None) - (self.get(name) is not None) for name, blob in changes.items()
        )
        notes = CommitData(self._settled, {**self._recent, **changes}, self.count + gained)
        is_cheap_to_copy = len(notes._recent) ** 2 <= 16 * len(self._settled)
        return notes if is_cheap_to_copy else CommitData.of(notes.to_dict())
