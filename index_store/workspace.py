"""Memory and progress reporting for the time that a segment is being built."""

import errno
import math
import mmap
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from index_store.errors import accessing
from index_store.rows import Array

# Called with the stage's name, how many rows are done, and of how many if that is known.
Progress = Callable[[str, int, int | None], None]

ALIGNMENT = 64
SPILL_BYTES = 1 << 28
_ZEROS_BYTES = 1 << 20
SCRATCH_SUFFIX = ".scratch"  # Some systems give a nameless file a name for an instant.


class Workspace:
    """Hands out arrays. Given a folder, it backs the large ones by nameless files there."""

    def __init__(
        self,
        folder: Path | None = None,
        progress: Progress | None = None,
        is_background: bool = False,
    ) -> None:
        self._folder = folder
        self._progress = progress
        self.is_background = is_background  # Whether commits may be going on beside this work.

    def allocate(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Like `np.empty`, and aligned to a cache line."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        return self.spill(shape, dtype) if size > SPILL_BYTES else _aligned(shape, dtype)

    def spill(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Like `allocate`, but backed by a file whatever its size, if there is a folder."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if self._folder is None or not size:
            return _aligned(shape, dtype)
        with accessing(self._folder):
            return np.frombuffer(_map_nameless_file(self._folder, size), dtype).reshape(shape)

    def copy(self, array: Array) -> Array:
        """An aligned, contiguous copy."""
        if array.dtype == object:  # References cannot be laid over raw bytes.
            return array.copy()
        copied = self.allocate(array.shape, array.dtype)
        copied[...] = array
        return copied

    def advance(self, stage: str, done: int, total: int | None) -> None:
        """Report that `done` rows of `total` have passed the stage."""
        if self._progress is not None:
            self._progress(stage, done, total)


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    padded = np.empty(size + ALIGNMENT, np.uint8)
    start = -padded.ctypes.data % ALIGNMENT
    return padded[start : start + size].view(dtype).reshape(shape)


def _map_nameless_file(folder: Path, size: int) -> mmap.mmap:
    with tempfile.TemporaryFile(suffix=SCRATCH_SUFFIX, dir=folder) as file:
        # Taking the blocks now makes a full disk an OSError here, not a SIGBUS on first touch.
        if not _reserve_blocks(file.fileno(), size):
            for start in range(0, size, _ZEROS_BYTES):
                file.write(bytes(min(_ZEROS_BYTES, size - start)))
            file.flush()
        return mmap.mmap(file.fileno(), size)


def _reserve_blocks(descriptor: int, size: int) -> bool:
    """Allocate a file's blocks without writing them. False if this system or disk cannot."""
    if not hasattr(os, "posix_fallocate"):
        return False
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
            return False
        raise
    return True
