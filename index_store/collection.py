"""A changing collection of objects, in memory, in a folder or in an SQL database.

To add a write, open a scope and give it a new draft, as `remove` does. The scope sees to locking,
committing and rolling back.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace as changed
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from index_store.blocks import Finally
from index_store.columns.metadata import read_metadata
from index_store.commit_data import encode_note
from index_store.errors import (
    ClosedIndexError,
    LockedStoreError,
    ReadOnlyStoreError,
    StoreExistsError,
    StoreNotFoundError,
    UnfinishedStoreError,
)
from index_store.fair_lock import POLL_SECONDS
from index_store.native.threads import limit_threads
from index_store.rows import Array, Rows
from index_store.segment import Segment, new_name
from index_store.snapshot import Found, LiveSegment, Snapshot
from index_store.storage.backend import IndexerFor, Indexers, MemoryBackend
from index_store.storage.database.place import Database, Place, resolved
from index_store.storage.folder import Creation, Folder
from index_store.storage.folder_backend import FolderBackend
from index_store.workspace import Progress, Workspace
from index_store.write import batching, copying, edits, merge_policy
from index_store.write.background import Merger
from index_store.write.inline import InlineMerges
from index_store.write.transaction import TransactionScope, visible_draft

LOCK_TIMEOUT = 10.0  # How many seconds a writer waits for another, by default.

# Checks objects against the state that they will join. It gives its new settings, and the chunks.
ChunkReader = Callable[[Snapshot], tuple[dict[str, Any], Iterable[Rows]]]


class _Open(NamedTuple):
    backend: MemoryBackend
    merger: Merger


class Collection:
    """Objects with ids and metadata. Any number of threads read while one writes."""

    def __init__(
        self,
        backend: MemoryBackend,
        indexers: Indexers,
        read_only: bool = False,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> None:
        self.path: Path | Database | None = backend.path
        self.read_only = read_only
        self.lock_timeout = lock_timeout
        self._indexers = indexers
        self._is_being_filled = False
        self._handle: _Open | None = _Open(backend, Merger(backend, lock_timeout))

    @classmethod
    def create(
        cls,
        path: Place | None,
        settings: dict[str, Any],
        indexer_for: IndexerFor,
        fill: Callable[["Collection"], object] | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
        threads: int | None = None,
        keeps_tail: bool = False,
    ) -> Self:
        """A new collection. If `fill`, its first transaction, fails, nothing is left behind.

        All that it adds is indexed, but for a small tail if `keeps_tail`.
        """
        indexers = Indexers(indexer_for)
        empty = Snapshot(*indexers.resolve(settings))
        if path is None:
            collection = cls(MemoryBackend(empty), indexers, False, lock_timeout)
            collection._fill(fill, threads, keeps_tail)
            return collection
        place = resolved(path)
        if isinstance(place, Database):
            from index_store.storage.database.pending import PendingBackend

            pending = PendingBackend.creating(place, empty)
            with Finally(pending.abandon):
                cls(pending, indexers)._fill(fill, threads, keeps_tail)
                return cls(pending.publish(indexers), indexers, False, lock_timeout)
        backend = FolderBackend(Folder(place), indexers, read_only=False)
        collection = cls(backend, indexers, False, lock_timeout)
        with Creation(backend.folder, on_failure=backend.close) as creation:
            backend.create(creation, empty)
            collection._fill(fill, threads, keeps_tail)
        backend.creation = None
        return collection

    def _fill(
        self, fill: Callable[["Collection"], object] | None, threads: int | None, keeps_tail: bool
    ) -> None:
        if fill is None:
            return
        self._is_being_filled = True
        with (
            limit_threads(threads),
            TransactionScope(self._open.backend, 0, is_block=True) as scope,
        ):
            fill(self)
            if not keeps_tail and merge_policy.tail_of(scope.draft.parts) is not None:
                self._merges(scope).flush(1, must_index=True)
        self._is_being_filled = False

    @classmethod
    def open(
        cls,
        path: Place,
        indexer_for: IndexerFor,
        read_only: bool = False,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """The collection in a folder or a database."""
        indexers = Indexers(indexer_for)
        place = resolved(path)
        if isinstance(place, Database):
            from index_store.storage.database.backend import DatabaseBackend

            return cls(DatabaseBackend.opened(place, indexers), indexers, read_only, lock_timeout)
        backend = FolderBackend.opened(Folder(place), indexers, read_only)
        return cls(backend, indexers, read_only, lock_timeout)

    @classmethod
    def open_or_create(
        cls,
        path: Place,
        settings: dict[str, Any],
        indexer_for: IndexerFor,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """The stored collection, which is made if there is none. Of rivals, one makes it."""
        deadline = time.monotonic() + lock_timeout
        refusals = 0
        while True:
            try:
                return cls.open(path, indexer_for, False, lock_timeout)
            except (StoreNotFoundError, UnfinishedStoreError):
                pass
            try:
                return cls.create(path, settings, indexer_for, None, lock_timeout)
            except StoreExistsError as error:
                if not isinstance(error.__cause__, LockedStoreError):
                    refusals += 1  # Either a rival has just finished, or these are other files.
                    if refusals > 2:
                        raise
                elif time.monotonic() > deadline:
                    raise LockedStoreError(
                        f"{path} is locked: another writer has not finished making it within "
                        f"{lock_timeout:g} seconds"
                    ) from None
            time.sleep(POLL_SECONDS)

    @property
    def _open(self) -> _Open:
        handle = self._handle
        if handle is None:
            raise ClosedIndexError
        return handle

    @property
    def scratch(self) -> Path | None:
        """A folder for arrays that are too large for memory."""
        return self._open.backend.scratch

    def snapshot(self) -> Snapshot:
        """The last commit of any process, or the caller's draft if it is in a transaction."""
        backend, merger = self._open
        if backend.writers.queue and (draft := visible_draft(backend)) is not None:
            return draft
        latest = backend.latest()
        if not self.read_only:
            merger.after_read(latest)
        return latest

    def frozen(self) -> "Collection":
        """A read-only collection in memory that keeps the present state."""
        return Collection(MemoryBackend(self.snapshot()), self._indexers, read_only=True)

    def transaction(self, session: object | None = None) -> TransactionScope:
        """All of the block's writes take effect, or none if it raises. Blocks may nest."""
        return self._scope(is_block=True, session=session)

    def _scope(self, is_block: bool = False, session: object | None = None) -> TransactionScope:
        backend, merger = self._open
        if self.read_only:
            raise ReadOnlyStoreError(
                f"{self.path} was opened read-only" if self.path else "a snapshot is read-only"
            )
        return TransactionScope(backend, self.lock_timeout, is_block, merger.after_commit, session)

    def _merges(self, scope: TransactionScope, progress: Progress | None = None) -> InlineMerges:
        return InlineMerges(scope, self._open.merger, Workspace(self.scratch, progress))

    def set_settings(self, settings: dict[str, Any]) -> None:
        """Replace the settings, in a way that does not concern the objects already there."""
        with self._scope() as scope:
            scope.draft = self._with_settings(scope.draft, settings)

    def _with_settings(self, draft: Snapshot, settings: dict[str, Any]) -> Snapshot:
        if settings is draft.settings:
            return draft
        settings, indexer = self._indexers.resolve(settings)
        is_same = indexer is draft.indexer
        return draft if is_same else changed(draft, settings=settings, indexer=indexer)

    def forget_id_kind(self) -> None:
        """Let an empty collection take either kind of id again."""
        with self._scope() as scope:
            scope.draft = changed(scope.draft, id_kind=None)

    def set_note(self, name: str, note: Mapping[str, Any] | None) -> None:
        """Keep a dict of JSON values and arrays under a name, or with `None` delete it."""
        blob = None if note is None else encode_note(note)
        with self._scope() as scope:
            notes = scope.draft.notes
            if blob != notes.get(name):
                scope.transaction.changed_notes.add(name)
                scope.draft = changed(scope.draft, notes=notes.updated({name: blob}))

    def add(
        self,
        chunks: Iterable[Rows] | ChunkReader,
        ids: Any = None,
        metadata: Any = None,
        replace: bool = False,
        progress: Progress | None = None,
        threads: int | None = None,
    ) -> Array:
        """Add objects and return their ids. With `replace`, they displace those ids' objects."""
        if replace and ids is None:
            raise ValueError("replacing objects needs their `ids`")
        with limit_threads(threads), self._scope() as scope:
            scope.transaction.threads = threads
            if callable(chunks):
                settings, chunks = chunks(scope.draft)
                scope.draft = self._with_settings(scope.draft, settings)
            start = scope.draft
            given = None if ids is None else batching.read_new_ids(ids, start)
            labels = batching.BatchLabeller(
                given, None if metadata is None else read_metadata(metadata)
            )
            if isinstance(chunks, Sequence):
                labels.total = sum(map(len, chunks))
                labels.expect(labels.total)
            if given is not None and (taken := list(start.find(given))):
                if not replace:
                    rows = np.sort(np.hstack([hits.wanted for hits in taken]))
                    raise ValueError(
                        f"row {rows[0]} has an id that is already in the index: "
                        f"{given.describe(rows)}; use `upsert` to replace objects"
                    )
                scope.draft = start.with_parts(_without(start.parts, taken))
            merges = self._merges(scope, progress)
            for objects in batching.batches(
                chunks, Workspace(self.scratch, progress), labels.total
            ):
                if flushed := _append(scope, objects, labels):
                    merges.flush(flushed, objects, must_index=self._is_being_filled)
                elif replace:
                    merges.balance()
                del objects  # A batch is large, and the next is about to be gathered.
            labels.expect(labels.dealt)
            if not labels.dealt:
                return start.ids_at(np.empty(0, np.int64))
            return (
                batching.counted_ids(start, labels.dealt) if given is None else given
            ).to_array()

    def remove(
        self,
        ids: Any = None,
        where: Any = None,
        missing_ok: bool = False,
        threads: int | None = None,
    ) -> int:
        """Remove the objects that have these ids and pass `where`, and return how many."""
        return self._edit(lambda draft: edits.removed(draft, ids, where, missing_ok), threads)

    def update(
        self, ids: Any, metadata: Any, drop: Any = (), threads: int | None = None, where: Any = None
    ) -> int:
        """Change the metadata of the objects that have these ids and pass `where`; say how many."""
        return self._edit(lambda draft: edits.updated(draft, ids, metadata, drop, where), threads)

    def _edit(
        self, edit: Callable[[Snapshot], tuple[list[LiveSegment], int]], threads: int | None
    ) -> int:
        with limit_threads(threads), self._scope() as scope:
            scope.transaction.threads = threads
            parts, count = edit(scope.draft)
            if count:
                scope.draft = scope.draft.with_parts(parts)
                self._merges(scope).balance()
            return count

    def compact(self, progress: Progress | None = None, threads: int | None = None) -> None:
        """Merge everything into as few segments as possible, dropping the removed rows."""
        with limit_threads(threads), self._open.merger.stopped(), self._scope() as scope:
            self._merges(scope, progress).compact()

    def save(self, path: Place, threads: int | None = None) -> None:
        """Write a copy to a new place. This collection stays where it is."""
        source = self.snapshot()

        def fill(copy: Collection) -> None:
            with copy._scope() as scope:
                staging = scope.transaction.staging
                workspace = Workspace(copy.scratch)
                parts = []
                remaining = len(source)
                for new in copying.live_segments(source, workspace):
                    part = LiveSegment.whole(
                        Segment.from_arrays(new_name(), None, new.arrays, source.indexer)
                    )
                    remaining -= part.count
                    is_tail = new.recipe is None and not remaining and merge_policy.tail_of([part])
                    parts.append(
                        part if is_tail else LiveSegment.whole(staging.keep(new, source, workspace))
                    )
                scope.transaction.changed_notes.update(source.notes.to_dict())
                scope.draft = source.with_parts(parts)

        self.create(
            path, source.settings, lambda _: source.indexer, fill, threads=threads, keeps_tail=True
        ).close()

    def verify(self) -> None:
        """Read all that is committed, and raise `DamagedStoreError` if any of it has changed."""
        self._open.backend.verify()

    def close(self) -> None:
        """Finish the merges that are due, and let go of the files. Closing twice is harmless."""
        if (handle := self._handle) is not None:
            with Finally(handle.backend.close):
                self._handle = None
                handle.merger.finish()

    def export_state(self) -> dict[str, Any]:
        """The whole collection as plain values and arrays."""
        return copying.to_state(self.snapshot())

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], indexer_for: IndexerFor, lock_timeout: float = LOCK_TIMEOUT
    ) -> Self:
        """A collection in memory, from what `export_state` gave."""
        indexers = Indexers(indexer_for)
        return cls(
            MemoryBackend(copying.from_state(state, indexers)), indexers, False, lock_timeout
        )


def _append(scope: TransactionScope, objects: Rows, labels: batching.BatchLabeller) -> int:
    """Add a batch to the draft, and return how many of its last parts must be flushed."""
    draft = scope.draft
    entries = labels.attach(objects, draft)
    greatest = int(entries.ids.keys.max()) if entries.ids.kind == "integer" else -1
    parts, flushed = merge_policy.appended(draft.parts, entries)
    next_id = max(draft.next_id, greatest + 1)
    scope.draft = draft.with_parts(parts, id_kind=entries.ids.kind, next_id=next_id)
    scope.transaction.added_rows += len(objects)
    return flushed


def _without(parts: Sequence[LiveSegment], found: Iterable[Found]) -> list[LiveSegment]:
    removed = {hits.part.base: hits.rows for hits in found}
    return [part.without(removed[part.base]) if part.base in removed else part for part in parts]
