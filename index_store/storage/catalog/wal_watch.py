"""Noticing commits without a system call, through the header of SQLite's shared log index.

That header is the first 48 bytes of the `-shm` file, and every commit rewrites it before it
returns (see "WAL-mode File Format" in SQLite's documentation).

POSIX drops all of a process's locks on a file when any descriptor of it is closed. So a process has
one watch for each catalog, which outlives all its connections to that catalog.
"""

import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

HEADER_BYTES = 48
# The bytes that SQLite locks to say "in use": in the index, and in the database.
_INDEX_IN_USE, _DATABASE_IN_USE = (128, 1), (0x40000002, 510)


class Watch:
    """`header` is the mapped header, or `None` if the index cannot be shared."""

    def __init__(self, catalog: Path) -> None:
        self.header: mmap.mmap | None = None
        self.connections = 0
        self._resources = ExitStack()
        self._pins: list[tuple[int, tuple[int, int]]] = []
        with suppress(OSError, ValueError):
            # Without write permission SQLite keeps a private index, and the file means nothing.
            index = self._open(f"{catalog}-shm", _INDEX_IN_USE)
            self._open(str(catalog), _DATABASE_IN_USE)
            header = mmap.mmap(index, HEADER_BYTES, access=mmap.ACCESS_READ)
            self.header = self._resources.enter_context(header)
            self._pin(True)

    def _open(self, path: str, in_use: tuple[int, int]) -> int:
        descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW)
        self._resources.callback(os.close, descriptor)
        self._pins.append((descriptor, in_use))
        return descriptor

    def _pin(self, is_held: bool) -> None:
        """Double SQLite's locks with Linux's kind, which closing another descriptor leaves alone.

        A program that copies its open index would otherwise lose them, and the next process to
        close the catalog would delete the log that this one still commits to.
        """
        import fcntl

        if hasattr(fcntl, "F_OFD_SETLK"):
            kind = fcntl.F_RDLCK if is_held else fcntl.F_UNLCK
            for descriptor, (start, length) in self._pins:
                request = struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0)
                with suppress(OSError):
                    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Close the last connection in this block, where SQLite is free to fold its log away."""
        with self._resources:
            self._pin(False)
            yield
