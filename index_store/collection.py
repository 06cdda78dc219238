"""A changing collection of objects, in memory or in a folder.

A transaction works on a draft, which is a snapshot like any other. Committing hands the draft to
the backend, and rolling back forgets it.
"""

import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace as changed
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from index_store.columns.metadata import read_metadata
from index_store.errors import LockedStoreError, ReadOnlyStoreError, StoreError
from index_store.native.jit import frozen
from index_store.rows import Array, Rows
from index_store.segment import Segment
from index_store.snapshot import Found, LiveSegment, Snapshot
from index_store.storage.backend import IndexerFor, Indexers, MemoryBackend
from index_store.storage.commit_data import CommitData, encode_note
from index_store.storage.folder import Folder, PathLike
from index_store.write import batching, merge_policy
from index_store.write.interrupts import interruptible
from index_store.write.workspace import Progress, Workspace

if TYPE_CHECKING:
    from index_store.storage.folder_backend import FolderBackend


def _folder_backend() -> type["FolderBackend"]:
    """SQLAlchemy is slow to import, and a collection in memory has no need of it."""
    from index_store.storage.folder_backend import FolderBackend

    return FolderBackend


class _Transaction:
    """One thread's uncommitted work. `drafts` has the last commit, then one for each nesting."""

    def __init__(self, committed: Snapshot) -> None:
        self.thread = threading.get_ident()
        self.drafts = [committed]
        self.changed_notes: set[str] = set()
        self.has_compacted = False
        self.idle_since = time.monotonic()

    @property
    def draft(self) -> Snapshot:
        return self.drafts[-1]

    @draft.setter
    def draft(self, snapshot: Snapshot) -> None:
        self.drafts[-1] = snapshot


class Collection:
    """Objects with ids and metadata. Any number of threads read while one writes."""

    def __init__(self, backend: MemoryBackend, indexers: Indexers, read_only: bool = False) -> None:
        self.path: Path | None = backend.path
        self.read_only = read_only
        self._open_backend: MemoryBackend | None = backend
        self._indexers = indexers
        self._reset_writer()
        _collections.add(self)

    def _reset_writer(self) -> None:
        self._writer_lock = threading.Lock()
        self._transaction: _Transaction | None = None

    @classmethod
    def create(
        cls,
        path: PathLike | None,
        settings: dict[str, Any],
        indexer_for: IndexerFor,
        fill: Callable[["Collection"], object] | None = None,
    ) -> "Collection":
        """A new collection. If `fill`, its first transaction, fails, nothing is left behind."""
        indexers = Indexers(indexer_for)
        empty = Snapshot(*indexers.resolve(settings))

        def filled(backend: MemoryBackend) -> "Collection":
            collection = cls(backend, indexers)
            if fill is not None:
                with collection._writing() as transaction:
                    fill(collection)
                    collection._flush_and_merge(transaction, transaction.draft.parts, seal=True)
            return collection

        if path is None:
            return filled(MemoryBackend(empty))
        with _folder_backend().creating(Folder(path), empty, indexers) as backend:
            return filled(backend)

    @classmethod
    def open(cls, path: PathLike, indexer_for: IndexerFor, read_only: bool = False) -> "Collection":
        """The collection in a folder."""
        indexers = Indexers(indexer_for)
        return cls(_folder_backend().opened(Folder(path), indexers, read_only), indexers, read_only)

    @property
    def _backend(self) -> MemoryBackend:
        backend = self._open_backend
        if backend is None:
            raise ValueError("the index is closed")
        return backend

    def snapshot(self) -> Snapshot:
        """The last commit of any process, or this thread's draft if it is in a transaction."""
        backend, transaction = self._backend, self._transaction
        if transaction is not None and transaction.thread == threading.get_ident():
            return transaction.draft
        return backend.latest()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the block's writes take effect, or none if it raises. Blocks may nest."""
        with self._writing(is_busy=False):
            yield

    @contextmanager
    def _writing(self, is_busy: bool = True) -> Iterator[_Transaction]:
        backend, transaction = self._backend, self._transaction
        if transaction is None or transaction.thread != threading.get_ident():
            with self._outermost(backend) as transaction, self._writing(is_busy):
                yield transaction
            return
        was_busy = transaction.idle_since == math.inf
        depth = len(transaction.drafts)
        try:
            if is_busy:
                transaction.idle_since = math.inf
            transaction.drafts.append(transaction.draft)
            yield transaction
            transaction.drafts[depth - 1] = transaction.draft
        finally:
            del transaction.drafts[depth:]
            transaction.idle_since = math.inf if was_busy else time.monotonic()
            if self._transaction is transaction:
                backend.release(transaction.drafts)

    @contextmanager
    def _outermost(self, backend: MemoryBackend) -> Iterator[_Transaction]:
        if self.read_only:
            raise ReadOnlyStoreError(f"{self.path} was opened read-only")
        lock = self._wait_for_other_threads()
        try:
            with backend.writing():
                before = backend.latest()
                self._transaction = transaction = _Transaction(before)
                yield transaction
                if self._transaction is not transaction:
                    raise StoreError("a transaction cannot be committed by a forked process")
                transaction.idle_since = math.inf
                if transaction.draft is not before:
                    after = changed(transaction.draft, generation=before.generation + 1)
                    self._backend.commit(before, after, transaction.changed_notes)
                if transaction.has_compacted:
                    backend.shrink()
        finally:
            self._transaction = None
            lock.release()

    def _wait_for_other_threads(self) -> threading.Lock:
        """Wait out another thread's writes, however long, but not its idle transaction."""
        lock, start = self._writer_lock, time.monotonic()
        while not lock.acquire(timeout=Folder.lock_timeout / 10):
            other = self._transaction
            if other and time.monotonic() - max(start, other.idle_since) > Folder.lock_timeout:
                raise LockedStoreError(
                    f"{self.path or 'the index'} is locked: another thread has left a "
                    f"transaction open for {Folder.lock_timeout:g} seconds"
                )
        return lock

    @interruptible
    def set_settings(self, settings: dict[str, Any]) -> None:
        """Replace the settings, in a way that does not concern the objects already there."""
        with self._writing() as transaction:
            settings, indexer = self._indexers.resolve(settings)
            if indexer is not transaction.draft.indexer:
                transaction.draft = changed(transaction.draft, settings=settings, indexer=indexer)

    @interruptible
    def forget_id_kind(self) -> None:
        """Let an empty collection take either kind of id again."""
        with self._writing() as transaction:
            transaction.draft = changed(transaction.draft, id_kind=None)

    @interruptible
    def set_note(self, name: str, note: Mapping[str, Any] | None) -> None:
        """Keep a dict of JSON values and arrays under a name, or with `None` delete it."""
        blob = None if note is None else encode_note(note)
        with self._writing() as transaction:
            notes = transaction.draft.notes
            if blob != notes.get(name):
                transaction.changed_notes.add(name)
                transaction.draft = changed(transaction.draft, notes=notes.updated({name: blob}))

    @interruptible
    def add(
        self,
        chunks: Iterable[Rows],
        ids: Any = None,
        metadata: Any = None,
        replace: bool = False,
        progress: Progress | None = None,
    ) -> Array:
        """Add objects and return their ids. With `replace`, they displace those ids' objects."""
        with self._writing() as transaction:
            start = transaction.draft
            if replace and ids is None:
                raise ValueError("replacing objects needs their `ids`")
            given = None if ids is None else batching.read_new_ids(ids, start)
            labels = batching.Labels(given, None if metadata is None else read_metadata(metadata))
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
                transaction.draft = start.with_parts(_without(start.parts, taken))
            workspace = Workspace(self.path, progress)
            for objects in batching.batches(chunks, workspace, labels.total):
                self._append(transaction, objects, labels, workspace)
                del objects  # A batch is large, and the next is about to be gathered.
            labels.expect(labels.dealt)
            if not labels.dealt:
                return start.ids_at(np.empty(0, np.int64))
            return (
                batching.counted_ids(start, labels.dealt) if given is None else given
            ).to_array()

    def _append(
        self,
        transaction: _Transaction,
        objects: Rows,
        labels: batching.Labels,
        workspace: Workspace,
    ) -> None:
        draft = transaction.draft
        entries = labels.attach(objects, draft)
        greatest = int(entries.ids.keys.max()) if entries.ids.kind == "integer" else -1
        transaction.draft = changed(
            draft, id_kind=entries.ids.kind, next_id=max(draft.next_id, greatest + 1)
        )
        self._flush_and_merge(
            transaction, merge_policy.appended(draft.parts, entries), workspace, borrowed=objects
        )

    @interruptible
    def remove(self, ids: Any) -> None:
        """Remove the objects with these ids, or none of them if one is unknown."""
        with self._writing() as transaction:
            if found := transaction.draft.find_all(ids):
                self._flush_and_merge(transaction, _without(transaction.draft.parts, found))

    @interruptible
    def compact(self, progress: Progress | None = None) -> None:
        """Merge everything into as few segments as possible, dropping the removed rows."""
        with self._writing() as transaction:
            workspace = Workspace(self.path, progress)
            self._flush_and_merge(
                transaction, transaction.draft.parts, workspace, seal=True, compact=True
            )
            transaction.has_compacted = True

    def _flush_and_merge(
        self,
        transaction: _Transaction,
        parts: Sequence[LiveSegment],
        workspace: Workspace | None = None,
        borrowed: Rows | None = None,
        seal: bool = False,
        compact: bool = False,
    ) -> None:
        """Give the draft these parts, after any merges. `borrowed` rows are the caller's memory."""
        draft, workspace = transaction.draft, workspace or Workspace(self.path)
        settled = []
        for step in merge_policy.plan([part for part in parts if part.count], seal, compact):
            if isinstance(step, list):
                recipe, arrays = merge_policy.merged(step, draft.indexer, workspace)
                if self.path is None and borrowed is not None:
                    arrays = _detached(arrays, borrowed, workspace)
                step = LiveSegment.whole(
                    self._backend.keep(recipe, arrays, draft.indexer, workspace)
                )
            settled.append(step)
        if [id(part) for part in settled] != [id(part) for part in draft.parts]:
            transaction.draft = draft.with_parts(settled)
            self._backend.release(transaction.drafts)

    @interruptible
    def save(self, path: PathLike) -> None:
        """Write a copy to a new folder. This collection stays where it is."""
        with _folder_backend().creating(Folder(path), self.snapshot(), self._indexers) as backend:
            backend.close()

    @interruptible
    def verify(self) -> None:
        """Read all that is committed, and raise `DamagedStoreError` if any of it has changed."""
        self._backend.verify()

    def close(self) -> None:
        """Let go of the files. Closing twice is harmless."""
        backend, self._open_backend = self._open_backend, None
        if backend is not None:
            backend.close()

    def export_state(self) -> dict[str, Any]:
        """The whole collection as plain values and arrays."""
        snapshot = self.snapshot()
        return {
            "settings": snapshot.settings,
            "id_kind": snapshot.id_kind,
            "next_id": snapshot.next_id,
            "notes": snapshot.notes.to_dict(),
            "parts": [
                (segment.name, segment.recipe, segment.to_arrays(), mask)
                for segment, _, mask, _ in snapshot.parts
            ],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], indexer_for: IndexerFor) -> "Collection":
        """A collection in memory, from what `export_state` gave."""
        indexers, copy = Indexers(indexer_for), Workspace().copy
        settings, indexer = indexers.resolve(state["settings"])
        parts = []
        for name, recipe, arrays, mask in state["parts"]:
            aligned = {key: copy(array) for key, array in arrays.items()}
            segment = Segment.from_arrays(name, recipe, aligned, indexer)
            parts.append(LiveSegment.whole(segment).narrowed(frozen(copy(mask))))
        notes = CommitData.of(dict(state["notes"]))
        empty = Snapshot(settings, indexer, (), state["id_kind"], state["next_id"], notes)
        return cls(MemoryBackend(empty.with_parts(parts)), indexers)


def _without(parts: Sequence[LiveSegment], found: Iterable[Found]) -> list[LiveSegment]:
    removed = {hits.part.base: hits.rows for hits in found}
    return [part.without(removed[part.base]) if part.base in removed else part for part in parts]


def _detached(
    arrays: Mapping[str, Array], borrowed: Rows, workspace: Workspace
) -> dict[str, Array]:
    """The arrays, with copies of those that an indexer passed through from the caller's memory."""
    theirs = borrowed.to_arrays().values()
    return {
        name: workspace.copy(array) if any(np.may_share_memory(array, x) for x in theirs) else array
        for name, array in arrays.items()
    }


_collections: weakref.WeakSet[Collection] = weakref.WeakSet()


def _forget_transactions() -> None:
    for collection in _collections:
        collection._reset_writer()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_transactions)
