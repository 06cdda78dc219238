"""The folder of a stored collection: its names, its locks, and its making and tidying."""

import os
import re
import stat
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from pathlib import Path

from index_store.blocks import Finally, GuardedBlock
from index_store.errors import (
    LockedStoreError,
    StoreError,
    StoreExistsError,
    StoreNotFoundError,
    UnfinishedStoreError,
    accessing,
    damaged,
    replaced,
)
from index_store.storage.location import PathLike, local_path
from index_store.storage.system import IS_WINDOWS, PLAIN, FileLock, copy_access, sync_folder
from index_store.workspace import SCRATCH_SUFFIX

CATALOG = "catalog.sqlite"
MARKER = "last-commit"
UNFINISHED = "unfinished"
CONNECTIONS_LOCK = "connections.lock"
MERGE_LOCK = "merge.lock"
WRITER_LOCK = "writer.lock"
CATALOG_FILES = [CATALOG + suffix for suffix in ("", "-wal", "-shm", "-journal")]
_FIXED_FILES = [*CATALOG_FILES, MARKER, CONNECTIONS_LOCK, MERGE_LOCK]
_SEGMENT_FILE = re.compile(r"[0-9a-f]{32}\.segment")

# What file systems and file managers put in a folder unasked, beside names that start with a dot.
_SYSTEM_ENTRIES = {
    "lost+found",
    "$RECYCLE.BIN",
    "System Volume Information",
    "desktop.ini",
    "Thumbs.db",
}


def is_incidental(name: str) -> bool:
    """Whether an entry is hidden or the system's own, so that its folder still counts as empty."""
    return name.startswith(".") or name in _SYSTEM_ENTRIES


def _is_disposable(name: str) -> bool:
    is_scratch = name.startswith("tmp") and name.endswith(SCRATCH_SUFFIX)
    return is_scratch or _SEGMENT_FILE.fullmatch(name) is not None


class Folder:
    """The folder of one collection. It deletes only files that are named as its own are."""

    def __init__(self, path: PathLike) -> None:
        self.path = local_path(path)
        self.catalog = self.path / CATALOG
        self.marker = self.path / MARKER

    def segment_file(self, name: str) -> Path:
        """Where a segment is kept. A name from a catalog can lead nowhere else."""
        if not _SEGMENT_FILE.fullmatch(f"{name}.segment"):
            raise damaged(self.catalog, f"{name!r} is not the name of a segment")
        return self.path / f"{name}.segment"

    def names(self) -> set[str]:
        """The names of the files in the folder."""
        with accessing(self.path):
            return set(os.listdir(self.path))  # noqa: PTH208

    def segment_names(self) -> list[str]:
        """The segments that have a file."""
        return sorted(
            name.partition(".")[0] for name in filter(_SEGMENT_FILE.fullmatch, self.names())
        )

    def expect_collection(self) -> None:
        """Raise unless the folder holds a finished collection."""
        with accessing(self.path):
            if not self.path.exists():
                raise StoreNotFoundError(f"there is no index at {self.path}")
            if not self.path.is_dir():
                raise StoreError(f"{self.path} is a file, but an index is a folder")
            names = self.names()
            if UNFINISHED in names:
                raise UnfinishedStoreError(
                    f"{self.path} is unfinished: it is still being written, or its writer was "
                    "stopped and it must be built again"
                )
            if CATALOG not in names and any(map(_SEGMENT_FILE.fullmatch, names)):
                raise damaged(self.catalog, "it is missing")
            if CATALOG not in names:
                raise StoreNotFoundError(f"there is no index at {self.path}: it has no {CATALOG}")
            for name in names.intersection(_FIXED_FILES):
                with suppress(FileNotFoundError):  # SQLite's side files come and go.
                    if not stat.S_ISREG((self.path / name).lstat().st_mode):
                        raise damaged(self.path / name, "it is a link or not a regular file")

    def open_side_file(self, file: FileLock, flags: int) -> None:
        """Open the marker or a lock file. A new one takes the catalog's owner and mode.

        Otherwise one write by root, or under a strict umask, would lock the other writers out.
        """
        file.open(flags | os.O_CREAT | PLAIN)
        status = os.fstat(file.fileno())
        if status.st_size == 0 and status.st_nlink == 1:
            copy_access(file.fileno(), self.catalog)

    def sync(self) -> None:
        """Make the names of new files durable."""
        with accessing(self.path):
            sync_folder(self.path)

    def strays(self, segments: Container[str]) -> list[str]:
        """The names of the scratch files, and of the files of segments other than the given."""
        others = (name for name in self.names() if name.partition(".")[0] not in segments)
        return list(filter(_is_disposable, others))


class WriterLock(FileLock):
    """The right to change a folder. POSIX locks the folder itself, as Windows cannot."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder.path / WRITER_LOCK if IS_WINDOWS else folder.path)
        self._folder = folder

    def take(self, seconds: float) -> None:
        """Lock the folder, or raise `LockedStoreError` after that long."""
        path = self._folder.path
        with accessing(path):
            try:
                self.open(os.O_RDWR | os.O_CREAT | PLAIN if IS_WINDOWS else os.O_RDONLY)
            except (FileNotFoundError, NotADirectoryError):
                raise replaced(path) from None
            if not self.acquire(seconds):
                raise LockedStoreError(
                    f"{path} is locked: another writer has not finished within {seconds:g} seconds"
                )
            if not self.is_at_its_path():
                raise replaced(path)

    def delete(self, names: Iterable[str]) -> list[str]:
        """Delete files of the folder that was locked, whatever is at its path by now.

        Readers that have mapped one go on reading it. Windows refuses to delete such a file, so
        this returns the names that are left.
        """
        left = []
        for name in names:
            try:
                if IS_WINDOWS:
                    (self._folder.path / name).unlink()
                elif self.descriptor is not None:
                    os.unlink(name, dir_fd=self.descriptor)
            except FileNotFoundError:
                pass
            except OSError:
                left.append(name)
        return left

    def sweep(self, segments: Container[str]) -> None:
        """Delete the strays, unless a merge is running: one of them may be its unfinished work."""
        merging = FileLock(self._folder.path / MERGE_LOCK)
        with suppress(OSError), Finally(merging.release):  # The next commit tries again.
            if strays := self._folder.strays(segments):
                with suppress(FileNotFoundError):
                    merging.open(os.O_RDWR | PLAIN)
                if merging.descriptor is None or merging.acquire():
                    self.delete(strays)


class Creation(GuardedBlock):
    """Claims a path for a new collection, which counts only if the block succeeds.

    Raises `StoreExistsError` if something is there. Its cause is a `LockedStoreError` if another
    writer is at work there.
    """

    def __init__(self, folder: Folder, on_failure: Callable[[], None]) -> None:
        self.lock = WriterLock(folder)
        self._folder = folder
        self._on_failure = on_failure
        self._made: list[Path] = []
        self._is_claimed = False
        self._process = os.getpid()

    def begin(self) -> None:
        path = self._folder.path
        self._made = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
        if not self._made:
            self._expect_free()
        with accessing(path):
            path.mkdir(parents=True, exist_ok=True)
            try:
                self.lock.take(0)
            except LockedStoreError as error:
                self._made = []
                raise self._taken() from error
            self._expect_free()
            self._is_claimed = True
            with suppress(FileExistsError):
                (path / UNFINISHED).open("xb").close()
            self._empty()
            sync_folder(path)

    def _taken(self, reason: str = "an index is never written over") -> StoreExistsError:
        return StoreExistsError(f"{self._folder.path} already exists; {reason}")

    def _expect_free(self) -> None:
        """Raise unless the folder is empty, or holds only what a stopped creation left."""
        if not self._folder.path.is_dir():
            raise self._taken("it is a file, but an index is a folder")
        names = {name for name in self._folder.names() if not is_incidental(name)} - {WRITER_LOCK}
        if UNFINISHED in names:
            others = names.difference(_FIXED_FILES, [UNFINISHED])
            names = {name for name in others if not _is_disposable(name)}
        if CATALOG in names:
            raise self._taken()
        if names:
            raise self._taken(f"an index needs an empty folder, but this holds {min(names)!r}")

    def _empty(self) -> None:
        if left := self.lock.delete([*_FIXED_FILES, *self._folder.strays(())]):
            raise StoreError(f"{self._folder.path / left[0]} is in the way and cannot be deleted")

    def succeed(self) -> None:
        path = self._folder.path
        with accessing(path):
            for folder in self._made:
                sync_folder(folder.parent)
            (path / UNFINISHED).unlink()
            sync_folder(path)
        self._is_claimed = False
        self._made = []

    def release(self) -> None:
        if os.getpid() != self._process:
            return
        if self._is_claimed:
            self._on_failure()
            with suppress(OSError, StoreError):
                self._empty()
                self.lock.delete([UNFINISHED])
            self._is_claimed = False
        self.lock.release()
        with suppress(OSError):
            if self._made and self._folder.names() == {WRITER_LOCK}:
                self.lock.path.unlink()
        with suppress(OSError):
            for folder in self._made:
                folder.rmdir()
        self._made = []
