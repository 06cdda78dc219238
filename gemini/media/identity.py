"""Telling whether a file has changed, and whether two names are one file."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

Stamp = list[int]

_BLOCK_BYTES, _N_BLOCKS = 1 << 16, 16
_HASHED_WHOLE = _BLOCK_BYTES * _N_BLOCKS


def stamp_of(path: Path) -> Stamp:
    """What changes when a file does; empty if it cannot be reached."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def inode_of(path: Path) -> list[int] | None:
    """The device and the number that all names of a file share, where the system has them."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_dev, status.st_ino] if status.st_ino else None


def digest_of(path: Path) -> str | None:
    """A hash of a small file, or of blocks spread over a large one."""
    try:
        if not path.is_file():  # Opening a pipe would wait.
            return None
        with path.open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) <= _HASHED_WHOLE:
                return hashlib.sha256(file.read()).hexdigest()[:32]
            digest = hashlib.sha256()
            for block in range(_N_BLOCKS):
                file.seek((size - _BLOCK_BYTES) * block // (_N_BLOCKS - 1))
                digest.update(file.read(_BLOCK_BYTES))
            return digest.hexdigest()[:32]
    except OSError:
        return None


class Identity(NamedTuple):
    """What a file was when it was read. Release 0.1.0 recorded only the stamp."""

    stamp: Stamp
    inode: list[int] | None = None
    digest: str | None = None

    def content_key(self) -> tuple[object, ...]:
        """Equal for a file before and after a move. A large one must have kept its time."""
        if self.digest and self.stamp and self.stamp[0] <= _HASHED_WHOLE:
            return self.digest, self.stamp[0]
        return self.digest, *self.stamp

    def is_current(self, path: Path) -> bool:
        """Whether the file still holds what was read."""
        if (stamp := stamp_of(path)) == self.stamp:
            return True
        return Identity(stamp, None, digest_of(path)).content_key() == self.content_key()


def identity_of(path: Path, stamp: Stamp) -> Identity:
    """The identity of a file with this stamp."""
    return Identity(stamp, inode_of(path), digest_of(path))
