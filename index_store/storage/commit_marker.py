"""The file `last-commit`, which names the last commit that a writer has acknowledged.

Every query reads it by its path, and so learns both of a new commit and of a new folder. It is also
a witness from outside SQLite, which takes a damaged log for one that simply ends early.

It is written over in place and never synchronised, so it may lag behind the catalog, but it is
never ahead. If it is absent or garbled, readers ask the catalog and the next commit restores it.
"""

import os
import zlib
from typing import NamedTuple, Self

from index_store.storage.system import PLAIN

SIZE = 128


class Marker(NamedTuple):
    """While `is_pending`, a later commit may be under way, or its writer may have died."""

    identity: str
    generation: int
    token: str
    is_pending: bool

    def to_bytes(self) -> bytes:
        """One line, always of the same length, so that one call writes it."""
        state = "pending" if self.is_pending else "done"
        text = f"{self.identity} {self.generation} {self.token} {state}".encode()
        return (text + b" %08x" % zlib.crc32(text)).ljust(SIZE - 1) + b"\n"

    @classmethod
    def from_bytes(cls, content: bytes) -> Self | None:
        """The inverse of `to_bytes`, or `None` for anything that it cannot have given."""
        try:
            identity, generation, token, state, _ = content.decode().split()
            marker = cls(identity, int(generation), token, state == "pending")
        except ValueError:
            return None
        return marker if marker.to_bytes() == content else None


def read(path: str) -> bytes:
    """The file's content, which is empty if it cannot be read."""
    try:
        descriptor = os.open(path, os.O_RDONLY | PLAIN)
        try:
            return os.read(descriptor, SIZE)
        finally:
            os.close(descriptor)
    except OSError:
        return b""


def write(descriptor: int, marker: Marker) -> bytes:
    """Write over the file's content, and return the new one."""
    content = rest = marker.to_bytes()
    os.lseek(descriptor, 0, os.SEEK_SET)
    while rest:
        rest = rest[os.write(descriptor, rest) :]
    return content
