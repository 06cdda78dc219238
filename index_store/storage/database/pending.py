"""Writes that are made on this machine alone, and then committed to a database as one.

So a new index appears whole or not at all, and a worker can leave a shard's commit to its client.
"""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Self

from index_store.segment import new_name
from index_store.snapshot import Snapshot
from index_store.storage.backend import Indexers, MemoryBackend, segment_names
from index_store.storage.catalog.commits import Head
from index_store.storage.database.backend import DatabaseBackend
from index_store.storage.database.place import Database
from index_store.storage.database.reading import Commit
from index_store.storage.database.server import SqlTransaction
from index_store.storage.database.staging import CachedSegment, CacheStaging, prepare
from index_store.storage.database.stored_index import PreparedCommit, StoredIndex, commit_together


def first_head(identity: str) -> Head:
    """The head that comes before an index's first commit."""
    return Head(identity, 0, [], None, 0, 0)


class PendingBackend(MemoryBackend):
    """Commits that go no further than the cache, on top of one that is in the database."""

    def __init__(self, index: StoredIndex, start: Commit) -> None:
        super().__init__(start.snapshot)
        self.path = index.database
        self.index = index
        self.new: dict[str, CachedSegment] = {}
        self.changed_notes: set[str] = set()
        self._start = start

    @classmethod
    def of_new(cls, index: StoredIndex, empty: Snapshot) -> Self:
        """For an index that is not in the database yet."""
        backend = cls(index, Commit(Snapshot({}, empty.indexer), first_head(index.identity)))
        backend._latest = empty
        return backend

    @classmethod
    def creating(cls, database: Database, empty: Snapshot) -> Self:
        """For a new index, whose name must be free."""
        index = StoredIndex(database, new_name(), database._files)
        index.expect_free()
        return cls.of_new(index, empty)

    @property
    def scratch(self) -> Path:
        return self.index.cache.folder()

    def staging(self) -> CacheStaging:
        return _PendingStaging(self, self.index)

    def _final(self) -> Snapshot:
        return replace(self._latest, generation=self._start.head.generation + 1)

    def prepared(self) -> PreparedCommit:
        """Store the new segments, and give the one commit that makes all the writes."""
        for segment in self.new.values():
            segment.is_uploaded = True
            self.index.segments.put_ahead(segment.content)
        home = self.index.segments.home()
        return prepare(self.index, self._start, self._final(), self.new, self.changed_notes, home)

    def publish(self, indexers: Indexers) -> DatabaseBackend:
        """Commit a new index, and give the backend that goes on from there."""
        commit = self.prepared()
        backend = DatabaseBackend(self.index, indexers, Commit(self._final(), commit.head))
        with SqlTransaction(self.index.server) as transaction:
            commit_together(transaction, [(self.index, commit)])
        self.new = {}
        return backend

    def abandon(self) -> None:
        """Give up the segments that no commit has taken."""
        new, self.new = self.new, {}
        self.index.cache.discard(new)
        if uploaded := [name for name, segment in new.items() if segment.is_uploaded]:
            self.index.segments.give_up(uploaded)


class _PendingStaging(CacheStaging):
    _backend: PendingBackend

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        backend = self._backend
        super().commit(before, after, notes)
        new = self._new_in(after)
        for segment in new.values():
            segment.is_committed = True
        named = segment_names(after)
        self._index.cache.discard(backend.new.keys() - named)
        backend.new = {name: kept for name, kept in backend.new.items() if name in named} | new
        backend.changed_notes.update(notes)
