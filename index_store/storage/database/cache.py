"""This machine's copies of segments. Any of them may be deleted at any time.

A copy is checked before it is used, and a mapped file outlives its name, so nothing here is locked.
"""

import mmap
import os
import re
import time
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from errno import ENOENT
from pathlib import Path
from typing import NamedTuple

import platformdirs

from index_store.errors import DamagedStoreError, StoreError, accessing, damaged
from index_store.segment import new_name
from index_store.storage import segment_file

LIMIT_VARIABLE = "GEMINI_SEARCH_CACHE_BYTES"
DEFAULT_LIMIT = 16 << 30
PIECE_BYTES = 1 << 22
NAME = re.compile(r"[0-9a-f]{32}")
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.(segment|partial)")
_UNCOMMITTED_SECONDS = 3600  # A younger file that no commit names may be another process's work.
_TRIES = 3


class Content(NamedTuple):
    """A file's mapped bytes, and the checksum that they should have."""

    name: str
    view: mmap.mmap
    checksum: int

    def pieces(self) -> Iterator[bytes]:
        """The bytes in pieces. Damage is an error before the last of them is given."""
        found = 0
        for start in range(0, len(self.view), PIECE_BYTES):
            piece = self.view[start : start + PIECE_BYTES]
            found = zlib.crc32(piece, found)
            if start + PIECE_BYTES >= len(self.view) and found != self.checksum:
                raise damaged(f"the cached copy of {self.name}", "it changed before it was stored")
            yield piece


def checked(origin: object, chunks: Iterable[bytes], size: int, checksum: int) -> Iterator[bytes]:
    """The chunks, and then an error unless they had this size and checksum."""
    found_size = 0
    found_checksum = 0
    for chunk in chunks:
        found_size += len(chunk)
        found_checksum = zlib.crc32(chunk, found_checksum)
        yield chunk
    if found_size != size:
        raise damaged(origin, f"it has {found_size:,} bytes, not {size:,}")
    if found_checksum != checksum:
        raise damaged(origin, "its checksum does not match")


class SegmentCache:
    """The copies of one index's segments, in a folder of the cache."""

    def __init__(self, root: Path | None, identity: str) -> None:
        self._root = root or platformdirs.user_cache_path("gemini-search", False) / "segments"
        self._folder = self._root / identity
        self._limit = _limit()

    def folder(self) -> Path:
        """The folder, which is made again if it has been deleted."""
        with accessing(self._folder):
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return self._folder

    def path(self, name: str) -> Path:
        """Where a segment's copy belongs. A name from a database can lead nowhere else."""
        if not NAME.fullmatch(name):
            raise damaged("the catalog", f"{name!r} is not the name of a segment")
        return self._folder / f"{name}.segment"

    def mapped(
        self, name: str, size: int, checksum: int, fetch: Callable[[], Iterable[bytes]]
    ) -> mmap.mmap:
        """A whole copy of a segment, which is fetched if the cache has none."""
        path = self.path(name)
        with suppress(StoreError):
            content = segment_file.mapped(path, size)
            if zlib.crc32(content) == checksum:
                with suppress(OSError):
                    os.utime(path)
                return content
        return self.written(name, lambda file: write_chunks(file, fetch()))

    def written(self, name: str, write: Callable[[Path], object]) -> mmap.mmap:
        """The content of a new copy, which `write` makes at the path that it is given."""
        tries_left = _TRIES
        while True:
            partial = self._folder / f"{new_name()}.partial"
            is_written = False
            try:
                self.folder()
                write(partial)
                is_written = True
                with accessing(partial):
                    partial.replace(self.path(name))
                return segment_file.mapped(self.path(name))
            except (OSError, DamagedStoreError) as error:
                was_deleted = is_written or getattr(error, "errno", None) == ENOENT
                tries_left -= 1
                if not was_deleted or not tries_left:
                    raise
            finally:
                _unlink(partial)

    def discard(self, names: Iterable[str]) -> None:
        """Delete copies."""
        for name in names:
            _unlink(self.path(name))

    def trim(self, needed: Container[str]) -> None:
        """Delete this index's outdated copies, and then the least recently used of any index."""
        excess = -self._limit
        spare = []
        for path, status in self._files():
            excess += status.st_size
            is_own = path.parent == self._folder
            if is_own and path.stem in needed:
                continue
            is_old = time.time() - status.st_mtime > _UNCOMMITTED_SECONDS
            if is_old and (is_own or path.suffix == ".partial"):
                _unlink(path)
                excess -= status.st_size
            elif path.suffix == ".segment":
                spare.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(spare):
            if excess > 0:
                _unlink(path)
                excess -= size

    def _files(self) -> list[tuple[Path, os.stat_result]]:
        found = []
        with suppress(OSError):
            for path in self._root.glob("*/*"):
                if NAME.fullmatch(path.parent.name) and _OWN_FILE.fullmatch(path.name):
                    with suppress(OSError):
                        found.append((path, path.stat()))
        return found

    def clear(self) -> None:
        """Delete all the copies of this index."""
        for path, _ in self._files():
            if path.parent == self._folder:
                _unlink(path)
        with suppress(OSError):
            self._folder.rmdir()


def write_chunks(path: Path, chunks: Iterable[bytes | memoryview]) -> None:
    """Write a new file."""
    with accessing(path), path.open("xb") as file:
        file.writelines(chunks)


def _unlink(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _limit() -> int:
    text = os.environ.get(LIMIT_VARIABLE, str(DEFAULT_LIMIT))
    if not text.isdecimal():
        raise ValueError(f"{LIMIT_VARIABLE} must be a whole number of bytes, not {text!r}")
    return int(text)
