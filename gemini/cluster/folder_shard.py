"""A shard in a folder that the client and all the workers share."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

from gemini.cluster.manifest import ShardDirectory, expect_shared
from gemini.cluster.shard import Change, Shard
from gemini.cluster.shard_state import NOTE, ShardState
from gemini.search.indexers import open_indexer
from index_store.collection import Collection
from index_store.errors import (
    StoreError,
    StoreExistsError,
)
from index_store.snapshot import Snapshot
from index_store.storage.catalog.connection import address_of
from index_store.storage.folder import Folder


class _Opened:
    """A shard that this process keeps open for queries, and the identity of its index."""

    def __init__(self, identity: str, collection: Collection) -> None:
        self.identity, self.collection = identity, collection
        self._folder = Folder(cast(Path, collection.path))
        self._files: dict[Path, tuple[int, int]] = {}
        with suppress(OSError):  # A writer has just merged a segment away.
            self.latest()

    def latest(self) -> Snapshot:
        """The last commit. Raises if one of its files has been deleted, replaced or cut short.

        An open file outlives its name, which would hide the loss until the worker restarts.
        """
        snapshot, catalog = self.collection.snapshot(), self._folder.catalog
        files = {catalog: (catalog.stat().st_ino, 0)}
        for segment, *_ in snapshot.parts:
            if segment.check is not None:  # It has a file.
                status = (path := self._folder.segment_file(segment.name)).stat()
                files[path] = status.st_ino, status.st_size
        if any(self._files.get(path, state) != state for path, state in files.items()):
            raise StoreError(f"a file of {self._folder.path} has changed")
        self._files = files
        return snapshot


def _journal_mode(catalog: Path) -> str | None:
    """None if the catalog is unreadable, for which opening the collection gives the reason."""
    address = f"{address_of(catalog)}?mode=rw"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as connection:
        return str(connection.execute("PRAGMA journal_mode").fetchall()[0][0])
    return None


_opened: dict[Path, _Opened] = {}


def forget(directory: ShardDirectory) -> None:
    """Let go of an index's shards. Their files close when the last query on them ends."""
    for path in list(_opened):
        if path.parent == directory.path:
            _opened.pop(path, None)


@dataclass(frozen=True)
class FolderShard(Shard):
    """A shard that commits by itself, and that the manifest's pending write fences."""

    directory: ShardDirectory

    @property
    def place(self) -> Path:
        return self.directory.shard(self.number)

    def _forget(self) -> None:
        _opened.pop(self.place, None)

    def _open(self, read_only: bool) -> Collection:
        expect_shared(self.directory.path)
        folder = Folder(self.place)
        folder.expect_collection()
        if _journal_mode(folder.catalog) == "wal":
            raise StoreError(
                f"{folder.catalog} is in SQLite's WAL mode, which machines cannot share; "
                "run PRAGMA journal_mode=DELETE on it"
            )
        return Collection.open(self.place, partial(open_indexer, **self.own_code), read_only)

    def _latest(self) -> Snapshot:
        opened = _opened.get(self.place)
        if opened is not None and opened.identity == self.identity:
            with suppress(StoreError, OSError):
                return opened.latest()
        opened = _opened[self.place] = _Opened(self.identity, self._open(read_only=True))
        return opened.collection.snapshot()

    def verify(self) -> None:
        with self._blamed(), closing(self._open(read_only=True)) as collection:
            collection.verify()
            self._holding(collection.snapshot())

    @contextmanager
    def _fenced(self, pending: str) -> Iterator[None]:
        """Hold the shard's lock, provided that this task's write is still the pending one.

        A task may outlive its client, or run on a worker that Dask has given up for dead.
        """
        expect_shared(self.directory.path)
        with self._blamed(), self.directory.locked(self.number):
            now = self.directory.read()
            if (now.identity, now.writes, now.pending) != (self.identity, self.writes, pending):
                raise StoreError(f"write {self.writes + 1} is already over")
            self.directory.expect_writer()
            yield

    def create(self, pending: str, settings: dict[str, Any]) -> None:
        """Make the empty shard, unless an earlier try has."""

        def sign(collection: Collection) -> None:
            collection.set_note(NOTE, vars(ShardState(self.identity, self.number)))

        with self._fenced(pending):
            with suppress(StoreExistsError):
                indexer_for = partial(open_indexer, **self.own_code)
                Collection.create(self.place, settings, indexer_for, sign).close()
            # SQLite's write-ahead log relies on memory shared by all who have the catalog open,
            # which separate machines lack. Its rollback journal needs only file locks.
            with closing(sqlite3.connect(Folder(self.place).catalog)) as catalog:
                for pragma in "fullfsync=ON", "synchronous=EXTRA", "journal_mode=DELETE":
                    catalog.execute(f"PRAGMA {pragma}").fetchall()

    def apply(self, pending: str, change: Change) -> int:
        """Run `change` in a transaction of the pending write. Returns how many objects are left."""
        with self._fenced(pending), closing(self._open(read_only=False)) as collection:
            self._change(collection, change)
            return len(collection.snapshot())
