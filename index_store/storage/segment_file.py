"""A segment's arrays as one immutable file, written once and then memory-mapped."""

import mmap
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

from index_store.errors import accessing, damaged, parsing
from index_store.rows import CHUNK_BYTES, Arrays
from index_store.segment import Indexer, Segment
from index_store.storage.serialization import Layout, arrays_in, layout_of, serialized
from index_store.write.workspace import Workspace


class Manifest(TypedDict):
    """What the catalog knows about a segment's file."""

    recipe: dict[str, Any]
    arrays: Layout
    size: int
    checksum: int


def write(path: Path, recipe: dict[str, Any], arrays: Arrays, workspace: Workspace) -> Manifest:
    """Write a new file and make its content durable."""
    size = checksum = 0
    rows, total = len(arrays["ranks"]), sum(array.nbytes for array in arrays.values())
    with accessing(path), path.open("xb") as file:
        for piece in serialized(arrays):
            file.write(piece)
            size, checksum = size + len(piece), zlib.crc32(piece, checksum)
            if len(piece) >= CHUNK_BYTES:
                workspace.advance("writing", min(rows * size // total, rows), rows)
        file.flush()
        os.fsync(file.fileno())
    workspace.advance("writing", rows, rows)
    return Manifest(recipe=recipe, arrays=layout_of(arrays), size=size, checksum=checksum)


@contextmanager
def _opened(path: Path, size: int) -> Iterator[int]:
    with accessing(path):
        try:
            if not stat.S_ISREG(path.lstat().st_mode):
                raise damaged(path, "it is a link or not a regular file")
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except FileNotFoundError:
            raise damaged(path, "it is missing") from None
        try:
            if (found := os.fstat(descriptor).st_size) != size:
                raise damaged(path, f"it has {found:,} bytes, not {size:,}")
            yield descriptor
        finally:
            os.close(descriptor)


def load(path: Path, manifest: Manifest, indexer: Indexer) -> Segment:
    """Map a file, checking its structure."""
    with parsing(path):
        with _opened(path, manifest["size"]) as descriptor:
            content = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
        arrays = arrays_in(content, manifest["arrays"])
        recipe = dict(manifest["recipe"])
        segment = Segment.from_arrays(path.stem, recipe, arrays, indexer, str(path))
        segment.check = partial(_check_mapped, path, content, manifest["checksum"])
    return segment


def _compare(path: Path, found: int, expected: int) -> None:
    if found != expected:
        raise damaged(path, "its checksum does not match")


def _check_mapped(path: Path, content: mmap.mmap, checksum: int) -> None:
    if content.size() != len(content):  # Touching a page beyond the end would kill the process.
        raise damaged(path, f"it has {content.size():,} bytes, not {len(content):,}")
    _compare(path, zlib.crc32(content), checksum)


def verify(path: Path, manifest: Manifest) -> None:
    """Read the file that is there now, and compare it with its checksum."""
    checksum = 0
    with _opened(path, manifest["size"]) as descriptor:
        while piece := os.read(descriptor, CHUNK_BYTES):
            checksum = zlib.crc32(piece, checksum)
    _compare(path, checksum, manifest["checksum"])
