"""A segment's arrays as one immutable file, written once and then memory-mapped.

After the arrays come a checksum for each block of them, so that damage can be located, and a footer
that describes the file, so that it can be salvaged without the catalog. See docs/format.md.
"""

import json
import mmap
import os
import stat
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from index_store.errors import DamagedStoreError, accessing, damaged, parsing
from index_store.native import paging
from index_store.rows import CHUNK_BYTES, Arrays
from index_store.segment import Indexer, Segment
from index_store.serialization import (
    Layout,
    arrays_in,
    layout_of,
    serialized,
    to_json,
)
from index_store.storage import system
from index_store.storage.folder import CATALOG
from index_store.workspace import Workspace

# Blocks are small in a small file. For one above 5 KB zlib would release the GIL, and a merge would
# then spend its time waiting to get it back.
_SMALL_FILE, _SMALL_BLOCK, _LARGE_BLOCK = 1 << 18, 1 << 9, 1 << 12
# A commit waits for all that the disk has been given, so a large file is handed over in pieces.
_SYNC_BYTES = 1 << 24
_TRAILER = struct.Struct("<II")  # The footer's length and its CRC-32.


class SegmentManifest(TypedDict):
    """What the catalog knows about a segment's file. Format 1 has no blocks."""

    recipe: dict[str, Any] | None
    arrays: Layout
    size: int
    checksum: int
    blocks: NotRequired[tuple[int, int]]  # Their size, and where the last of them ends.
    home: NotRequired[str]  # In object storage: the part of its key that stands for the database.


class Source(TypedDict):
    """The snapshot that a segment was made from."""

    settings: dict[str, Any]
    generation: int


class _RunningChecksum:
    """The CRC-32 of a stream, and its value at the end of each block."""

    def __init__(self, block: int) -> None:
        self.value = self.size = 0
        self.block, self.at_block_ends = block, list[int]()

    def update(self, piece: memoryview) -> None:
        start, value, note, crc32 = 0, self.value, self.at_block_ends.append, zlib.crc32
        for end in range(self.block - self.size % self.block, len(piece) + 1, self.block):
            value, start = crc32(piece[start:end], value), end
            note(value)
        self.value, self.size = crc32(piece[start:], value), self.size + len(piece)


def write(
    path: Path,
    recipe: dict[str, Any] | None,
    arrays: Arrays,
    source: Source,
    workspace: Workspace,
    is_durable: bool = True,
) -> SegmentManifest:
    """Write a new file and make its content durable unless it is only a copy."""
    layout, rows = layout_of(arrays), len(arrays["ids.keys"])
    total, synced = sum(array.nbytes for array in arrays.values()), 0
    running = _RunningChecksum(_SMALL_BLOCK if total < _SMALL_FILE else _LARGE_BLOCK)
    with accessing(path), path.open("xb") as file:
        system.copy_access(file.fileno(), path.with_name(CATALOG))
        for piece in serialized(arrays):
            file.write(piece)
            running.update(piece)
            if len(piece) >= CHUNK_BYTES:
                workspace.advance("writing", min(rows * running.size // total, rows), rows)
            if is_durable and workspace.is_background and running.size - synced >= _SYNC_BYTES:
                os.fsync(file.fileno())
                synced = running.size
        blocks = running.block, running.size
        table = [*running.at_block_ends, running.value][: -(-running.size // running.block)]
        footer = to_json({"recipe": recipe, "arrays": layout, "blocks": blocks, "source": source})
        rest = np.array(table, "<u4").tobytes() + footer
        rest += _TRAILER.pack(len(footer), zlib.crc32(footer))
        file.write(rest)
        file.flush()
        if is_durable:
            system.sync(file.fileno())
    workspace.advance("writing", rows, rows)
    size, checksum = running.size + len(rest), zlib.crc32(rest, running.value)
    return SegmentManifest(
        recipe=recipe, arrays=layout, size=size, checksum=checksum, blocks=blocks
    )


@contextmanager
def _opened(path: Path, size: int | None) -> Iterator[int]:
    with accessing(path):
        try:
            if not stat.S_ISREG(path.lstat().st_mode):
                raise damaged(path, "it is a link or not a regular file")
            descriptor = os.open(path, os.O_RDONLY | system.PLAIN)
        except FileNotFoundError:
            raise damaged(path, "it is missing") from None
        try:
            if size is not None:
                _compare_sizes(path, os.fstat(descriptor).st_size, size)
            yield descriptor
        finally:
            os.close(descriptor)


def _compare_sizes(path: Path, found: int, expected: int) -> None:
    if found != expected:
        raise damaged(path, f"it has {found:,} bytes, not {expected:,}")


def _mismatch(path: Path) -> Exception:
    return damaged(path, "its checksum does not match; `salvage` copies out all that is whole")


def mapped(path: Path, size: int | None = None) -> mmap.mmap:
    """A file's content, which must have that size if one is given."""
    with _opened(path, size) as descriptor:
        if not (size := os.fstat(descriptor).st_size):
            raise damaged(path, "it is empty")
        return system.map_file(descriptor, size)


def load(path: Path, manifest: SegmentManifest, indexer: Indexer) -> Segment:
    """Map a file, checking its structure."""
    with parsing(path):
        return from_content(path, mapped(path, manifest["size"]), manifest, indexer)


def from_content(
    path: Path, content: mmap.mmap, manifest: SegmentManifest, indexer: Indexer
) -> Segment:
    """The same for a file that is mapped already, and that may have been deleted since."""
    with parsing(path):
        with suppress(DamagedStoreError):
            paging.allow_scattered_reads(content, lambda: mapped(path, manifest["size"]))
        arrays = arrays_in(content, manifest["arrays"])
        recipe = None if manifest["recipe"] is None else dict(manifest["recipe"])
        segment = Segment.from_arrays(path.stem, recipe, arrays, indexer, str(path))
        segment.check = partial(_check_mapped, path, content, manifest["checksum"])
    return segment


def damaged_blocks(content: mmap.mmap, blocks: tuple[int, int]) -> Iterator[int]:
    """The blocks that fail their checksums. Each is tested alone."""
    block, end = blocks
    table, view = np.frombuffer(content, "<u4", -(-end // block), end), memoryview(content)
    for at in range(len(table)):
        piece = view[at * block : min((at + 1) * block, end)]
        if zlib.crc32(piece, table.item(at - 1) if at else 0) != table.item(at):
            yield at


def read_footer(path: Path, content: mmap.mmap) -> dict[str, Any]:
    """What a file says of itself: `recipe`, `arrays`, `blocks` and `source`."""
    with parsing(path):
        length, checksum = _TRAILER.unpack(content[-_TRAILER.size :].rjust(_TRAILER.size))
        footer = content[-_TRAILER.size - length : -_TRAILER.size]
        if not length or zlib.crc32(footer) != checksum:
            raise ValueError("it has no footer that says what it holds")
        return dict(json.loads(footer))


def _check_mapped(path: Path, content: mmap.mmap, checksum: int) -> None:
    with accessing(path), suppress(FileNotFoundError):
        # Touching a page beyond the file's end would kill the process.
        _compare_sizes(path, path.stat().st_size, len(content))
    if zlib.crc32(content) != checksum:
        raise _mismatch(path)


def verify(path: Path, manifest: SegmentManifest) -> None:
    """Read the file that is there now, and compare it with its checksum."""
    checksum = 0
    with _opened(path, manifest["size"]) as descriptor:
        while piece := os.read(descriptor, CHUNK_BYTES):
            checksum = zlib.crc32(piece, checksum)
    if checksum != manifest["checksum"]:
        raise _mismatch(path)
