"""One shard as a worker sees it. All its state is on disk, so any worker can take over."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from gemini.cluster.manifest import Manifest, ShardDirectory, expect_shared
from gemini.cluster.shard_state import NOTE, ShardState, before
from gemini.search.indexers import open_indexer
from index_store.collection import Collection
from index_store.errors import (
    DamagedStoreError,
    StoreAccessError,
    StoreError,
    StoreExistsError,
    StoreNotFoundError,
)
from index_store.rows import Array
from index_store.snapshot import Snapshot
from index_store.storage.catalog.connection import address_of
from index_store.storage.folder import Folder


class OvertakenError(StoreError):
    """A shard has already removed objects that the query should see."""


class ShardSnapshot(NamedTuple):
    """A shard's committed objects. Run i begins at position `starts[i]` and has `stamps[i]`."""

    snapshot: Snapshot
    starts: Array
    stamps: Array

    def stamps_at(self, positions: Array) -> Array:
        """The stamp of the object at each position."""
        stamps: Array = self.stamps[self.starts.searchsorted(positions, "right") - 1]
        return stamps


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
class Shard:
    """Where a shard is, and what the manifest says of it as of the commit `writes`."""

    directory: ShardDirectory
    number: int
    identity: str
    writes: int
    count: int
    version: int
    own_code: dict[str, Any]

    @classmethod
    def all_of(
        cls, directory: ShardDirectory, manifest: Manifest, own_code: dict[str, Any]
    ) -> list["Shard"]:
        """The shards of an index, in order."""
        states = enumerate(zip(manifest.counts, manifest.versions, strict=True))
        return [
            cls(directory, number, manifest.identity, manifest.writes, count, version, own_code)
            for number, (count, version) in states
        ]

    @property
    def path(self) -> Path:
        """The shard's folder."""
        return self.directory.shard(self.number)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        name = f"shard {self.number} ({self.path})"
        try:
            yield
        except StoreNotFoundError as error:
            raise DamagedStoreError(f"{name} is missing: {error}") from error
        except StoreAccessError:
            raise  # It has the path, and its errno would be lost.
        except StoreError as error:
            raise type(error)(f"{name}: {error}") from error

    def _open(self, read_only: bool) -> Collection:
        expect_shared(self.directory.path)
        folder = Folder(self.path)
        folder.expect_collection()
        if _journal_mode(folder.catalog) == "wal":
            raise StoreError(
                f"{folder.catalog} is in SQLite's WAL mode, which machines cannot share; "
                "run PRAGMA journal_mode=DELETE on it"
            )
        return Collection.open(self.path, partial(open_indexer, **self.own_code), read_only)

    def _ledger(self, snapshot: Snapshot) -> ShardState:
        note = snapshot.note(NOTE)
        if note is None or (note["identity"], note["shard"]) != (self.identity, self.number):
            raise DamagedStoreError("it is not this index's shard of that number")
        state = ShardState(**note)
        if state.last_write < self.version:
            raise DamagedStoreError(f"it is an old copy, without write {self.version}")
        if state.lengths.sum() != len(snapshot):
            raise DamagedStoreError("objects were added or removed other than by ShardedIndex")
        return state

    def _latest(self) -> Snapshot:
        opened = _opened.get(self.path)
        if opened is not None and opened.identity == self.identity:
            with suppress(StoreError, OSError):
                return opened.latest()
        opened = _opened[self.path] = _Opened(self.identity, self._open(read_only=True))
        return opened.collection.snapshot()

    def _holding(self, snapshot: Snapshot) -> ShardSnapshot:
        state = self._ledger(snapshot)
        if state.last_removal > self.writes:
            raise OvertakenError("it was changed during the query")
        runs, starts = state.runs_up_to(self.writes), state.starts(snapshot)
        # Always a copy: the snapshot caches this object, and a cycle would keep its files mapped.
        visible = before(snapshot, starts[runs]) if runs < len(starts) else replace(snapshot)
        if len(visible) != self.count:
            raise DamagedStoreError(f"it holds {len(visible):,} objects, not {self.count:,}")
        return ShardSnapshot(visible, starts[:runs], state.stamps[:runs])

    @contextmanager
    def reading(self) -> Iterator[ShardSnapshot]:
        """The shard as of the commit `writes`: objects that were added since are hidden."""
        with self._blamed():
            try:
                snapshot = self._latest()
                writes, shard_snapshot = snapshot.scratch.get(NOTE, (None, None))
                if writes != self.writes:
                    shard_snapshot = self._holding(snapshot)
                    snapshot.scratch[NOTE] = self.writes, shard_snapshot
                yield shard_snapshot
            except DamagedStoreError:
                _opened.pop(self.path, None)  # So that a repaired shard is seen.
                raise

    def verify(self) -> None:
        """Check every byte of the shard, and that it is the one that the manifest describes."""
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
                Collection.create(self.path, settings, indexer_for, sign).close()
            # SQLite's write-ahead log relies on memory shared by all who have the catalog open,
            # which separate machines lack. Its rollback journal needs only file locks.
            with closing(sqlite3.connect(Folder(self.path).catalog)) as catalog:
                for pragma in "fullfsync=ON", "synchronous=EXTRA", "journal_mode=DELETE":
                    catalog.execute(f"PRAGMA {pragma}").fetchall()

    def apply(self, pending: str, change: Callable[[Collection, ShardState], ShardState]) -> int:
        """Run `change` in a transaction of the pending write. Returns how many objects are left."""
        with self._fenced(pending), closing(self._open(read_only=False)) as collection:
            with collection.transaction():
                state = change(collection, self._ledger(collection.snapshot()))
                collection.set_note(NOTE, vars(replace(state, last_write=self.writes + 1)))
            return len(collection.snapshot())
