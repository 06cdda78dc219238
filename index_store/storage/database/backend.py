"""The backend of a collection in an SQL database.

A commit is one SQL transaction, which holds the lock on the index's row from start to end. A reader
asks for that row's token, and reads records only when it has changed.
"""

import math
import time
import weakref
from collections.abc import Collection
from pathlib import Path
from typing import Self

from index_store.errors import DamagedStoreError, StoreError
from index_store.fair_lock import FairLock
from index_store.snapshot import Snapshot
from index_store.storage.backend import Indexers, MemoryBackend, Staging
from index_store.storage.database.claims import LeasedClaims
from index_store.storage.database.joining import JoinedStaging
from index_store.storage.database.place import Database
from index_store.storage.database.reading import Commit, CommitReader
from index_store.storage.database.staging import DatabaseStaging
from index_store.storage.database.stored_index import StoredIndex
from index_store.storage.folder import Folder
from index_store.storage.merge_claims import MergeClaims

# All the handles of a process on one index queue together, so each sees whom it would wait for.
_writers: weakref.WeakValueDictionary[tuple[str, str], FairLock] = weakref.WeakValueDictionary()


class DatabaseBackend(MemoryBackend):
    """One handle's view of an index in a database."""

    def __init__(self, index: StoredIndex, indexers: Indexers, known: Commit | None = None) -> None:
        self.path = index.database
        self.index = index
        self.writers = _writers.setdefault((index.origin, index.identity), FairLock())
        self.reader = CommitReader(index, indexers)
        self.locked: DatabaseStaging | None = None  # The one that has the writer's lock.
        self._loading = FairLock()  # So that threads do not each fetch the same segments.
        self._learning = FairLock()
        self._max_staleness = index.database._max_staleness
        self._checked_at = -math.inf  # The known commit was the last at some time after this.
        # A row of claims would have to wait for SQLite's one lock. Its users share a machine.
        self._claims: MergeClaims | LeasedClaims = LeasedClaims(index)
        if index.server.is_sqlite:
            self._claims = MergeClaims(Folder(index.cache.folder()))
        self.known = known or self.reader.last(None)
        index.cache.trim(self.known.head.segment_names)

    @classmethod
    def opened(cls, database: Database, indexers: Indexers) -> Self:
        """The backend of an existing collection. Opening changes nothing in the database."""
        index = StoredIndex.find(database)
        if index.is_sharded:
            raise StoreError(f"{database} is a sharded index; open it with ShardedIndex.open")
        return cls(index, indexers)

    @property
    def scratch(self) -> Path:
        return self.index.cache.folder()

    def latest(self) -> Snapshot:
        if time.monotonic() - self._checked_at >= self._max_staleness:
            self.refresh()
        return self.known.snapshot

    def refresh(self) -> None:
        """Bring the known commit up to the last."""
        now = time.monotonic()
        self.expect_open()
        before = self.known
        token = self.index.token()
        if token != before.head.token:
            with self._loading.turn():
                known = self.known
                # Another thread may have learnt of that commit, or of a later one, meanwhile.
                news = known.head.tokens[: known.head.generation - before.head.generation]
                if token not in news:
                    self.learn(self.reader.last(known))
        self._checked_at = now

    def learn(self, commit: Commit) -> None:
        """Note a durable commit, unless a later one is known."""
        with self._learning.turn():
            earlier = self.known.head
            if commit.head.generation <= earlier.generation:
                return
            self.known = commit
        named = commit.head.segment_names
        if dropped := earlier.segment_names - named:
            self.index.cache.discard(dropped)
            self.index.cache.trim(named)

    def staging(self) -> DatabaseStaging:
        return DatabaseStaging(self)

    def staging_in(self, session: object) -> Staging:
        return JoinedStaging(self, session)

    def claim_segments(self, names: Collection[str]) -> bool:
        if not names:
            self._claims.withdraw()
            return True
        self.index.cache.folder()  # Where SQLite's claims are.
        return self._claims.publish(names)

    def claimed_elsewhere(self) -> set[str]:
        if isinstance(self._claims, MergeClaims):
            return self._claims.of_others()
        if self.locked is None:
            return self.index.server.ask(self._claims.of_others)
        return self._claims.of_others(self.locked.connection)

    def welcomes_merges(self) -> bool:
        return True

    def verify(self) -> None:
        self.refresh()
        parts = self.known.snapshot.parts
        self.reader.verify()
        try:
            for part in parts:
                if part.segment.check is not None:
                    part.segment.check()
        except DamagedStoreError as error:
            error.add_note("That is only this machine's copy. Open the index again to replace it.")
            raise
