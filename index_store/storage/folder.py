"""The folder of a stored collection: its names, its writer lock, and its making and tidying."""

import os
import re
import stat
import time
import weakref
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from index_store.errors import (
    LockedStoreError,
    StoreError,
    StoreExistsError,
    StoreNotFoundError,
    accessing,
    damaged,
)
from index_store.write.workspace import SCRATCH_SUFFIX

PathLike = str | os.PathLike[str]

CATALOG = "catalog.sqlite"
UNFINISHED = "unfinished"
_CATALOG_FILES = [CATALOG + suffix for suffix in ("", "-wal", "-shm", "-journal")]
_SEGMENT_FILE = re.compile(r"[0-9a-f]{32}\.segment")


def _is_disposable(name: str) -> bool:
    is_scratch = name.startswith("tmp") and name.endswith(SCRATCH_SUFFIX)
    return is_scratch or _SEGMENT_FILE.fullmatch(name) is not None


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Folder:
    """The folder of one collection. It deletes only files that are named as its own are."""

    lock_timeout = 10.0  # How many seconds a writer waits for another.

    def __init__(self, path: PathLike) -> None:
        if not os.fspath(path):
            raise ValueError("the path of an index must not be empty")
        self.path = Path(path).expanduser().absolute()
        self.catalog = self.path / CATALOG
        self._lock: int | None = None
        _folders.add(self)

    def segment_file(self, name: str) -> Path:
        """Where a segment is kept. A name from a catalog can lead nowhere else."""
        if not _SEGMENT_FILE.fullmatch(f"{name}.segment"):
            raise damaged(self.catalog, f"{name!r} is not the name of a segment")
        return self.path / f"{name}.segment"

    def expect_collection(self) -> None:
        """Raise unless the folder holds a finished collection."""
        with accessing(self.path):
            if not self.path.exists():
                raise StoreNotFoundError(f"there is no index at {self.path}")
            if not self.path.is_dir():
                raise StoreError(f"{self.path} is a file, but an index is a folder")
            names = self._names()
            if UNFINISHED in names:
                raise StoreError(
                    f"{self.path} is unfinished: it is still being written, or its writer was "
                    "stopped and it must be built again"
                )
            if CATALOG not in names and any(map(_SEGMENT_FILE.fullmatch, names)):
                raise damaged(self.catalog, "it is missing")
            if CATALOG not in names:
                raise StoreNotFoundError(f"there is no index at {self.path}: it has no {CATALOG}")
            for name in names.intersection(_CATALOG_FILES):
                with suppress(FileNotFoundError):  # SQLite's side files come and go.
                    if not stat.S_ISREG((self.path / name).lstat().st_mode):
                        raise damaged(self.path / name, "it is a link or not a regular file")

    def _names(self) -> set[str]:
        return set(os.listdir(self.path))  # noqa: PTH208

    @contextmanager
    def locked(self, wait: bool = True) -> Iterator[None]:
        """Hold the writer lock, which the system releases if the process dies."""
        import fcntl  # Collections in memory work where there is none.

        if self._lock is not None:
            yield
            return
        with accessing(self.path):
            descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            self._lock = descriptor
            deadline = time.monotonic() + self.lock_timeout * wait
            while True:
                with accessing(self.path), suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                if time.monotonic() >= deadline:
                    raise LockedStoreError(
                        f"{self.path} is locked: another writer has not finished within "
                        f"{self.lock_timeout:g} seconds"
                    )
                time.sleep(0.001)
            yield
        finally:
            if self._lock == descriptor:  # Not in a forked child, which has closed its copy.
                self._lock = None
                os.close(descriptor)

    def sync(self) -> None:
        """Make the names of new files durable."""
        with accessing(self.path):
            _sync(self.path)

    def strays(self, segments: Container[str]) -> list[Path]:
        """The scratch files, and the files of segments other than the named."""
        names = filter(_is_disposable, self._names())
        return [self.path / name for name in names if name.partition(".")[0] not in segments]

    def sweep(self, segments: Container[str]) -> None:
        """Delete the strays. Readers that have mapped one go on reading it."""
        with suppress(OSError):  # The next commit tries again.
            for path in self.strays(segments):
                path.unlink()

    @contextmanager
    def creating(self) -> Iterator[None]:
        """Claim the path for a new collection, which counts only if the block succeeds."""
        made = [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]
        taken = StoreExistsError(f"{self.path} already exists; an index is never written over")
        if not made and not self.path.is_dir():
            raise taken
        try:
            with accessing(self.path):
                self.path.mkdir(parents=True, exist_ok=True)
            with ExitStack() as stack:
                try:
                    stack.enter_context(self.locked(wait=False))
                except LockedStoreError:
                    made.clear()
                    raise taken from None
                if not self._is_free():
                    raise taken
                stack.enter_context(self._marked_unfinished(made))
                yield
        except BaseException:
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()
            raise

    def _is_free(self) -> bool:
        """Whether it is empty, or holds only what a stopped `creating` left."""
        with accessing(self.path):
            names = self._names()
        others = names.difference(_CATALOG_FILES, [UNFINISHED])
        return not names or (UNFINISHED in names and all(map(_is_disposable, others)))

    @contextmanager
    def _marked_unfinished(self, made: list[Path]) -> Iterator[None]:
        marker = self.path / UNFINISHED
        try:
            with accessing(self.path):
                os.close(os.open(marker, os.O_CREAT | os.O_WRONLY | os.O_NOFOLLOW, 0o666))
                self._empty()
                _sync(self.path)
            yield
            with accessing(self.path):
                marker.unlink()
                for folder in self.path, *(folder.parent for folder in made):
                    _sync(folder)
        except BaseException:
            with suppress(OSError):
                self._empty()
                marker.unlink()
            raise

    def _empty(self) -> None:
        for name in _CATALOG_FILES:
            (self.path / name).unlink(missing_ok=True)
        self.sweep(())


_folders: weakref.WeakSet[Folder] = weakref.WeakSet()


def _drop_inherited_locks() -> None:
    """A child that kept its copy of the lock would hold it after its parent had let go."""
    for folder in _folders:
        if folder._lock is not None:
            os.close(folder._lock)
            folder._lock = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)
