"""Shards in an SQL database, for workers that share no file system.

A worker changes its shard in its own cache, stores the new segments and returns a commit that it
has not made. The client makes all of those, with the manifest's, in one SQL transaction. So no
write is ever left half done, and a task that runs twice or too late changes nothing.
"""

import hashlib
import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gemini.cluster.manifest import Manifest
from gemini.cluster.shard import Change, Shard
from gemini.cluster.shard_state import NOTE, ShardState
from gemini.cluster.staging import StagingArea
from gemini.search.indexers import open_indexer
from index_store.blocks import Finally
from index_store.collection import Collection
from index_store.errors import (
    LockedStoreError,
    ReplacedStoreError,
    StoreError,
    accessing,
    damaged,
    parsing,
)
from index_store.rows import Array, Arrays
from index_store.segment import new_name
from index_store.serialization import Layout, arrays_in, layout_of, serialized, to_json
from index_store.snapshot import Snapshot
from index_store.storage.backend import Indexers
from index_store.storage.catalog.commits import Head, next_tokens, read_head
from index_store.storage.catalog.records import HEAD, RecordTable
from index_store.storage.database.backend import DatabaseBackend
from index_store.storage.database.cache import Content, write_chunks
from index_store.storage.database.pending import PendingBackend
from index_store.storage.database.place import Database, secret_arguments
from index_store.storage.database.records import RecordChanges
from index_store.storage.database.segments import StoredSegments
from index_store.storage.database.server import SqlTransaction
from index_store.storage.database.stored_index import PreparedCommit, StoredIndex, commit_together
from index_store.storage.system import FileLock

MANIFEST = RecordTable("manifest")


class ShardDatabase:
    """A sharded index in a database. Its pickle is for Dask's workers, and has the password."""

    def __init__(self, database: Database, identity: str, files: str | None) -> None:
        self.path = database
        self.whole = StoredIndex(database, identity, files, is_sharded=True)

    @classmethod
    def found(cls, database: Database) -> "ShardDatabase":
        """The one that has the name now."""
        index = StoredIndex.find(database)
        if not index.is_sharded:
            raise StoreError(f"{database} is not a sharded index; open it with Index.open")
        return cls(database, index.identity, index.files)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = secret_arguments(
            self.path
        )  # Not `max_staleness`: no shard may lag its manifest.
        return _on_worker, (arguments, self.whole.identity, self.whole.files)

    def shard_index(self, number: int) -> StoredIndex:
        """A shard. Its identity follows from that of the whole."""
        digest = hashlib.blake2b(f"{self.whole.identity}/{number}".encode(), digest_size=16)
        return StoredIndex(self.path, digest.hexdigest(), self.whole.files, number)

    def read_with_head(self) -> tuple[Manifest, Head]:
        """The last commit."""
        whole = self.whole
        whole.token()  # It refuses a newer format, and an index that has gone.
        records = whole.server.ask(lambda connection: whole.records(connection, 0))
        with parsing(whole.origin):
            return Manifest(**json.loads(records.read(MANIFEST)["manifest"])), read_head(records)

    def read(self) -> Manifest:
        """The manifest as it is now."""
        return self.read_with_head()[0]

    def shards(self, manifest: Manifest, own_code: dict[str, Any]) -> list["DatabaseShard"]:
        """The shards, in order."""
        settings = None if manifest.writes else manifest.settings
        return DatabaseShard.all_of(manifest, own_code, self, settings)

    @contextmanager
    def locked(self, wait: bool) -> Iterator[SqlTransaction]:
        """Hold the writers' lock, and give the transaction that is to commit."""
        whole = self.whole
        seconds = math.inf if wait else 0
        transaction = SqlTransaction(whole.server)
        if not whole.server.is_sqlite:
            with Finally(transaction.release):
                whole.await_lock(partial(whole.try_lock_in, transaction), seconds)
                yield transaction
            return
        # SQLite's own lock would keep the workers from storing their segments.
        lock = FileLock(Path(f"{whole.server.url.database}-shards.lock"))
        with Finally(lock.release), Finally(transaction.release):
            with accessing(lock.path):
                lock.open(os.O_RDWR | os.O_CREAT)
                if not lock.acquire(seconds):
                    raise LockedStoreError(f"{whole.origin} is locked by another writer")
            yield transaction

    def commit(
        self,
        transaction: SqlTransaction,
        before: Head,
        manifest: Manifest,
        shards: dict[int, PreparedCommit],
    ) -> None:
        """Commit the manifest and the shards, unless another commit has followed `before`."""
        head = before._replace(generation=manifest.writes, tokens=next_tokens(before))
        changes = RecordChanges(self.whole.origin)
        changes.put(MANIFEST, head.generation, {"manifest": to_json(vars(manifest))})
        changes.put(HEAD, head.generation, {"head": to_json(head._asdict())})
        whole = PreparedCommit(before.token if before.generation else None, head, changes)
        parts = [(self.shard_index(number), commit) for number, commit in sorted(shards.items())]
        transaction.begin()
        commit_together(transaction, [(self.whole, whole), *parts])

    def forget(self) -> None:
        """Let go of the shards that this process has open."""
        for key in list(_opened):
            if key[0] == self.whole.identity:
                _opened.pop(key, None)


def _on_worker(arguments: tuple[Any, ...], identity: str, files: str | None) -> ShardDatabase:
    return ShardDatabase(Database(*arguments), identity, files)


class _OpenShard(NamedTuple):
    backend: DatabaseBackend
    indexers: Indexers


_opened: dict[tuple[str, int], _OpenShard] = {}


class PreparedShard(NamedTuple):
    """What a worker has made of its shard."""

    size: int
    commit: PreparedCommit


@dataclass(frozen=True)
class DatabaseShard(Shard):
    """A shard in a database. `first_settings` are given only while it is being built."""

    store: ShardDatabase
    first_settings: dict[str, Any] | None

    @property
    def place(self) -> Database:
        return self.store.path

    def _indexers(self) -> Indexers:
        return Indexers(partial(open_indexer, **self.own_code))

    def _refreshed(self) -> _OpenShard:
        """The shard, kept open by this process, at its last commit."""
        key = self.identity, self.number
        if (opened := _opened.get(key)) is not None:
            with suppress(ReplacedStoreError):
                opened.backend.refresh()
                return opened
        indexers = self._indexers()
        try:
            backend = DatabaseBackend(self.store.shard_index(self.number), indexers)
        except ReplacedStoreError:
            self.store.read()  # It raises if the whole index has gone.
            raise damaged(self.place, "this shard is missing") from None
        opened = _opened[key] = _OpenShard(backend, indexers)
        return opened

    def _latest(self) -> Snapshot:
        return self._refreshed().backend.known.snapshot

    def _forget(self) -> None:
        _opened.pop((self.identity, self.number), None)

    def verify(self) -> None:
        with self.reading():
            self._refreshed().backend.verify()

    def apply(self, pending: str, change: Change) -> PreparedShard:
        with self._blamed():
            if self.first_settings is None:
                stored, indexers = self._refreshed()
                backend = PendingBackend(stored.index, stored.known)
            else:
                indexers = self._indexers()
                empty = Snapshot(*indexers.resolve(self.first_settings))
                backend = PendingBackend.of_new(self.store.shard_index(self.number), empty)
            try:
                with closing(Collection(backend, indexers)) as collection:
                    if self.first_settings is not None:
                        collection.set_note(NOTE, vars(ShardState(self.identity, self.number)))
                    self._change(collection, change)
                return PreparedShard(len(backend.latest()), backend.prepared())
            except BaseException:
                backend.abandon()
                raise


@dataclass(frozen=True)
class UploadedArrays:
    """Staged arrays that any worker can fetch."""

    area: "UploadArea"
    name: str
    size: int
    checksum: int
    home: str | None
    layout: Layout

    @property
    def path(self) -> str:
        """What an error calls them."""
        return f"an upload to {self.area.store.path}"

    def read(self) -> dict[str, Array]:
        """The arrays, mapped."""
        cache = self.area.store.whole.cache
        fetch = partial(self.area.segments.fetch, self.name, self.size, self.checksum, self.home)
        content = cache.mapped(self.name, self.size, self.checksum, partial(fetch, None))
        cache.discard([self.name])
        return arrays_in(content, self.layout)


@dataclass(frozen=True)
class UploadArea(StagingArea):
    """The new objects of one write, as uploads that no commit will ever name."""

    store: ShardDatabase
    identity: str

    @property
    def segments(self) -> StoredSegments:
        """Where they are kept."""
        return StoredSegments(self.store.whole.server, self.identity, self.store.whole.files)

    def keep(self, arrays: Arrays) -> UploadedArrays:
        cache = self.store.whole.cache
        name = new_name()
        # An empty file cannot be mapped.
        view = cache.written(name, lambda path: write_chunks(path, [*serialized(arrays), b"\0"]))
        cache.discard([name])
        checksum = zlib.crc32(view)
        self.segments.put_ahead(Content(name, view, checksum))
        home = self.segments.home()
        return UploadedArrays(self, name, len(view), checksum, home, layout_of(arrays))
