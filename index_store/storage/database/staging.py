"""New segments in the cache, and the transactions that commit them to a database."""

import json
import logging
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection

from index_store.errors import StoreError
from index_store.segment import Segment, new_name
from index_store.serialization import to_json
from index_store.snapshot import Snapshot
from index_store.storage import segment_file
from index_store.storage.backend import MemoryBackend, NewSegment, Staging, segment_names
from index_store.storage.catalog.commits import write_difference
from index_store.storage.database.cache import Content
from index_store.storage.database.reading import Commit
from index_store.storage.database.records import RecordChanges
from index_store.storage.database.server import SqlTransaction
from index_store.storage.database.stored_index import PreparedCommit, StoredIndex, commit_together
from index_store.storage.segment_file import SegmentManifest, Source
from index_store.workspace import Workspace

if TYPE_CHECKING:
    from index_store.storage.database.backend import DatabaseBackend

log = logging.getLogger("gemini")


@dataclass
class CachedSegment:
    """A new segment. It is stored from its map, so its file in the cache may vanish meanwhile."""

    content: Content
    manifest: SegmentManifest
    is_uploaded: bool = False  # It was stored ahead of its commit, or that was tried.
    is_committed: bool = False


def prepare(
    index: StoredIndex,
    before: Commit,
    after: Snapshot,
    new: Mapping[str, CachedSegment],
    notes: Collection[str],
    home: str | None,
) -> PreparedCommit:
    """The commit that leads to `after`, whose new segments are `new`."""
    manifests = {name: segment.manifest.copy() for name, segment in new.items()}
    if home is not None:
        for manifest in manifests.values():
            manifest["home"] = home
    changes = RecordChanges(index.origin)
    head = write_difference(changes, before.head, before.snapshot, after, manifests, notes)
    stored = {part.segment.name for part in before.snapshot.parts if part.segment.check}
    return PreparedCommit(
        before.head.token if before.head.generation else None,
        head,
        changes,
        uploaded=[name for name, segment in new.items() if segment.is_uploaded],
        dropped=stored - head.segment_names,
    )


class CacheStaging(Staging):
    """Segments that are written to the cache, and are not stored until they are committed."""

    def __init__(self, backend: MemoryBackend, index: StoredIndex) -> None:
        super().__init__(backend)
        self._index = index
        self._process = os.getpid()
        self._own: dict[str, CachedSegment] = {}
        self._adopted: dict[str, CachedSegment] = {}

    def keep(self, new: NewSegment, source: Snapshot, workspace: Workspace) -> Segment:
        name = new_name()
        recipe = json.loads(to_json(new.recipe))
        made_from = Source(settings=source.settings, generation=source.generation)
        manifests = []

        def write(path: Path) -> None:
            manifests.append(
                segment_file.write(path, recipe, new.arrays, made_from, workspace, is_durable=False)
            )

        cache = self._index.cache
        view = cache.written(name, write)
        manifest = manifests[-1]
        self._own[name] = CachedSegment(Content(name, view, manifest["checksum"]), manifest)
        return segment_file.from_content(cache.path(name), view, manifest, source.indexer)

    def adopt(self, other: Staging) -> None:
        if isinstance(other, CacheStaging):
            self._adopted |= other._own

    def retain(self, drafts: Iterable[Snapshot]) -> None:
        if not self._own or os.getpid() != self._process:  # In a fork they are the parent's.
            return
        # Copied before the drafts are read, as a signal handler may add a segment to both.
        own = self._own.copy()
        for name in own.keys() - segment_names(*drafts):
            self._own.pop(name, None)
            if not own[name].is_committed:
                self._index.cache.discard([name])
                if own[name].is_uploaded:
                    self._index.segments.give_up([name])

    def _new_in(self, snapshot: Snapshot) -> dict[str, CachedSegment]:
        named = segment_names(snapshot)
        return {name: new for name, new in (self._own | self._adopted).items() if name in named}

    def close(self) -> None:
        CacheStaging.retain(self, ())


class DatabaseStaging(CacheStaging):
    """The segments of one transaction or one merge, and the SQL transaction that has the lock."""

    _backend: "DatabaseBackend"
    _before: Commit | None = None  # It is set while the lock is held.

    def __init__(self, backend: "DatabaseBackend") -> None:
        super().__init__(backend, backend.index)
        self._transaction = SqlTransaction(backend.index.server, waits=False)

    @property
    def connection(self) -> Connection:
        """The connection that holds the lock."""
        return self._transaction.connection

    def _try_lock(self) -> str | None:
        return self._index.try_lock_in(self._transaction)

    def lock(self, seconds: float, on_wait: Callable[[], None] | None = None) -> None:
        backend = self._backend
        backend.expect_open()
        token = self._index.await_lock(self._try_lock, seconds, on_wait)
        last = backend.known
        if last.head.token != token:
            with self._index.server.translating():
                last = backend.reader.under_lock(last, self.connection)
            self._learn(last)
        self._before = last
        backend.locked = self

    def _learn(self, commit: Commit) -> None:
        self._backend.learn(commit)

    def _locked_commit(self) -> Commit:
        if self._before is None:
            raise StoreError(f"the lock of {self._index.origin} is no longer held")
        return self._before

    def latest(self) -> Snapshot:
        return self._locked_commit().snapshot

    def keep(self, new: NewSegment, source: Snapshot, workspace: Workspace) -> Segment:
        segment = super().keep(new, source, workspace)
        # A merge stores its result before it takes the lock, so that no writer waits for that.
        # SQLite has only one lock, so there it would gain nothing.
        if self._before is None and not self._index.server.is_sqlite:
            cached = self._own[segment.name]
            cached.is_uploaded = True
            self._index.segments.put_ahead(cached.content)
        return segment

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        self._backend.expect_open()
        new = self._new_in(after)
        with self._index.server.translating():
            home = self._index.segments.home(self.connection)
        commit = prepare(self._index, self._locked_commit(), after, new, notes, home)
        self._send(commit, [each.content for each in new.values() if not each.is_uploaded])
        for segment in new.values():
            segment.is_committed = True
        self._learn(Commit(after, commit.head))

    def _send(self, commit: PreparedCommit, contents: Collection[Content]) -> None:
        commit_together(self._transaction, [(self._index, commit)], contents)

    def erase_garbage(self) -> None:
        self._transaction.release()
        try:
            self._index.sweep()
        except StoreError as error:
            log.warning("%s. Removed data may stay stored until the next compact.", error)

    def close(self) -> None:
        if self._backend.locked is self:
            self._backend.locked = None
        self._before = None
        self._transaction.release()
        super().close()
