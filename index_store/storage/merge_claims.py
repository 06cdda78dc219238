"""The file `merge.lock`: which handle is merging in the background, and which segments.

Its lock keeps the merge's unfinished files from being swept away. Its content is advice to other
writers, whose own merges go round those segments. Wrong advice costs work, but never data.
"""

import os
from collections.abc import Collection
from contextlib import suppress

from index_store.blocks import Finally
from index_store.errors import accessing
from index_store.storage.folder import MERGE_LOCK, Folder
from index_store.storage.system import PLAIN, FileLock

_PROBE_SECONDS = 0.01  # Others take the lock for an instant, to learn whether it is free.
_MOST_BYTES = 1 << 16


class MergeClaims:
    """One handle's use of the file."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._lock = FileLock(folder.path / MERGE_LOCK)
        self._holder: int | None = None  # The process, since a forked child inherits no lock.

    @property
    def is_held(self) -> bool:
        """Whether this handle has the lock."""
        return self._holder == os.getpid()

    def publish(self, names: Collection[str]) -> bool:
        """Take the lock if need be, and list the segments. False if another handle has it."""
        if not self.is_held:
            with accessing(self._lock.path):
                self._folder.open_side_file(self._lock, os.O_RDWR)
                if not self._lock.acquire(_PROBE_SECONDS):
                    return False
            self._holder = os.getpid()
        with suppress(OSError):
            descriptor = self._lock.fileno()
            os.lseek(descriptor, 0, os.SEEK_SET)
            os.ftruncate(descriptor, os.write(descriptor, "\n".join(names).encode()))
        return True

    def withdraw(self) -> None:
        """Empty the list and give the lock up, if this handle has it."""
        if self.is_held:
            self._holder = None
            with suppress(OSError):
                os.ftruncate(self._lock.fileno(), 0)
        self._lock.release()

    def of_others(self) -> set[str]:
        """The segments that another handle has listed, unless it has died since."""
        if self.is_held:
            return set()
        probe = FileLock(self._lock.path)
        with suppress(OSError), Finally(probe.release):
            probe.open(os.O_RDONLY | PLAIN)
            content = os.read(probe.fileno(), _MOST_BYTES)
            if content and not probe.acquire(shared=True):
                return set(content.decode(errors="replace").split())
        return set()
