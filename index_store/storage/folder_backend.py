"""The backend of a collection in a folder.

A commit has three steps: new segment files are made durable, one SQLite transaction names them,
and then the files that are no longer named are deleted. A crash at any point leaves strays at most.
"""

import errno
import json
import os
import weakref
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

from index_store.blocks import Finally
from index_store.errors import (
    DamagedStoreError,
    ReplacedStoreError,
    StoreAccessError,
    StoreError,
    accessing,
    damaged,
    replaced,
)
from index_store.fair_lock import FairLock
from index_store.segment import Segment, new_name
from index_store.serialization import to_json
from index_store.snapshot import Snapshot
from index_store.storage import commit_marker, segment_file
from index_store.storage.backend import Indexers, MemoryBackend, NewSegment, Staging
from index_store.storage.catalog.commits import Difference, Head, read_head, write_difference
from index_store.storage.catalog.connection import stamp
from index_store.storage.catalog.schema import Catalog, upgrade
from index_store.storage.commit_marker import Marker
from index_store.storage.folder import MERGE_LOCK, Creation, Folder, WriterLock
from index_store.storage.segment_file import SegmentManifest, Source
from index_store.storage.system import PLAIN, FileLock
from index_store.workspace import Workspace

# All the handles of a process on one folder queue together, so each sees whom it would wait for.
_writers: weakref.WeakValueDictionary[str, FairLock] = weakref.WeakValueDictionary()


class _Known(NamedTuple):
    """The last commit that a handle has seen, and two ways to tell that there is no later one."""

    snapshot: Snapshot
    head: Head
    marker: bytes | None = None  # The content of `last-commit`, unless it was not conclusive.
    version: Hashable = None  # Of the connection.
    acknowledged: int = 0  # The latest generation that `last-commit` has named.


def _segment_names(*snapshots: Snapshot) -> set[str]:
    return {part.segment.name for snapshot in snapshots for part in snapshot.parts}


def _marker_of(head: Head, is_pending: bool) -> Marker:
    return Marker(head.identity, head.generation, head.tokens[0], is_pending)


class FolderBackend(MemoryBackend):
    """Made by `opened` or `created`."""

    _known: _Known

    def __init__(self, folder: Folder, indexers: Indexers, read_only: bool) -> None:
        self.path, self.folder = folder.path, folder
        self.writers = _writers.setdefault(os.path.realpath(folder.path), FairLock())
        self.creation: Creation | None = None  # It holds the lock until the folder is finished.
        self._indexers, self._catalog = indexers, Catalog(folder, read_only)
        self._marker, self._merging = str(folder.marker), FileLock(folder.path / MERGE_LOCK)
        self._file = stamp(folder.catalog)[:2]
        self._is_committing = False
        self._undeleted: list[str] = []  # Files that are garbage, but that Windows found mapped.

    @classmethod
    def opened(cls, folder: Folder, indexers: Indexers, read_only: bool) -> Self:
        """The backend of an existing collection."""
        folder.expect_collection()
        backend = cls(folder, indexers, read_only)
        try:
            backend._catalog.check_format()
            backend._file = stamp(folder.catalog)[:2]  # An overlay file system may have copied it.
            backend._known = backend._load(None)
            if not read_only and folder.strays(_segment_names(backend._known.snapshot)):
                staging = backend.staging()
                with suppress(StoreError), Finally(staging.close):
                    staging.lock(0)
                    staging.tidy()
        except BaseException:
            backend.close()
            raise
        return backend

    def create(self, creation: Creation, empty: Snapshot) -> None:
        """Make the catalog in a folder that has just been claimed."""
        self._catalog.create()
        self.creation, self._file = creation, stamp(self.folder.catalog)[:2]
        nothing = Snapshot({}, empty.indexer)
        self._known = _Known(nothing, Head(new_name(), 0, [], None, 0, 0))
        self.commit(nothing, replace(empty, generation=1), {}, ())

    def latest(self) -> Snapshot:
        known = self._known
        if commit_marker.read(self._marker) == known.marker:
            return known.snapshot
        if self._is_committing:  # Then no one else can be, and no query need wait for the disk.
            return self._known.snapshot
        with self._catalog.connection.lock.turn():
            self._known = known = self._load(self._known)
            return known.snapshot

    def expect_same_catalog(self) -> None:
        """Raise unless the path still leads to the file that was opened."""
        if stamp(self.folder.catalog)[:2] != self._file:
            raise replaced(self.path)

    def _load(
        self, known: _Known | None, inspect: Callable[[Difference], None] | None = None
    ) -> _Known:
        """The last commit. With `inspect`, all of it is read again, and shown to that function."""
        failed_generation = None
        while True:
            self.expect_open()
            self.expect_same_catalog()
            # In this order, so that the catalog can only be ahead of the other two.
            content = commit_marker.read(self._marker)
            marker, version = Marker.from_bytes(content), self._catalog.connection.version()
            difference = None
            if known is not None and inspect is None and version == known.version:
                head = known.head
                self._expect_lineage(head, known, marker)
            else:
                with self._catalog.reading() as session:
                    head = read_head(session)
                    self._expect_lineage(head, known, marker)
                    base = None if inspect is not None else _base_for(head, known)
                    if base is None or base.generation != head.generation:
                        difference = Difference(session, self.folder, head, base)
            try:
                if difference is None and known is not None:
                    snapshot = known.snapshot
                elif difference is not None:
                    snapshot = difference.applied(self._indexers)
                    if inspect is not None:
                        inspect(difference)
            except DamagedStoreError:
                # A later commit may have deleted a file since. If there was none, it is damage.
                if head.generation == failed_generation:
                    raise
                failed_generation = head.generation
                continue
            if marker is None:
                return _Known(snapshot, head, None, version, known.acknowledged if known else 0)
            conclusive = None if marker.is_pending else content
            return _Known(snapshot, head, conclusive, version, marker.generation)

    def _expect_lineage(self, head: Head, known: _Known | None, marker: Marker | None) -> None:
        """Raise unless the catalog holds all that this handle has seen, or a writer has vouched."""
        is_witnessed = marker is None or head.may_follow(*marker[:3])
        error: StoreError
        if known is not None:
            has_gone_back = marker is not None and marker.generation < known.acknowledged
            descends = head.may_follow(*_marker_of(known.head, False)[:3])
            if is_witnessed and descends and not has_gone_back:
                return
            error = replaced(self.path)
        elif marker is None or is_witnessed:
            return
        else:
            error = damaged(
                f"{self.folder.catalog}-wal",
                f"commit {marker.generation} was acknowledged, but the catalog ends at "
                f"{'another ' * (head.generation >= marker.generation)}commit {head.generation}; "
                "`salvage` copies out all that is whole",
            )
        self._catalog.connection.folds_log = False
        raise error

    def staging(self) -> "FolderStaging":
        return FolderStaging(self)

    def commit(
        self,
        before: Snapshot,
        after: Snapshot,
        manifests: Mapping[str, SegmentManifest],
        notes: Collection[str],
    ) -> None:
        """Record a commit whose files are durable. The caller holds the writer's lock."""
        marker = FileLock(self.folder.marker)  # Only as a file that is sure to be closed.

        def end() -> None:
            self._is_committing = False
            marker.release()

        with self._catalog.connection.lock.turn(), Finally(end), accessing(marker.path):
            # Opened before the check, so that it cannot be the file of a later collection.
            marker.open(os.O_WRONLY | os.O_CREAT | PLAIN)
            self.expect_same_catalog()
            self._known = known = self._known._replace(marker=None, version=None)
            self._is_committing, head = True, known.head
            with self._catalog.writing() as session:
                if head.generation and read_head(session)[:2] != (head.identity, before.generation):
                    raise replaced(self.path)
                commit_marker.write(marker.fileno(), _marker_of(head, is_pending=True))
                upgrade(session)
                head = write_difference(session, head, before, after, manifests, notes)
            self._known = known = _Known(after, head, acknowledged=known.acknowledged)
            self.expect_same_catalog()  # Or the commit has gone to a dead file.
            with suppress(OSError):  # Then it stays pending, and readers ask the catalog.
                content = commit_marker.write(marker.fileno(), _marker_of(head, is_pending=False))
                self._known = known._replace(marker=content, acknowledged=head.generation)

    def start_merging(self) -> bool:
        self.expect_same_catalog()
        with accessing(self._merging.path):
            return self._merging.hold(os.O_RDWR | os.O_CREAT | PLAIN)

    def stop_merging(self) -> None:
        self._merging.release()

    def shrink(self) -> None:
        with suppress(StoreError):  # The transaction is committed, so it must not seem to fail.
            self._catalog.shrink()

    def verify(self) -> None:
        def read_files(difference: Difference) -> None:
            for name, manifest in difference.manifests.items():
                segment_file.verify(self.folder.segment_file(name), manifest)

        self.folder.expect_collection()
        self.expect_same_catalog()
        self._catalog.check_pages()
        self._catalog.check_format()
        self._load(self._known, read_files)

    def close(self) -> None:
        super().close()
        self._catalog.close()
        if self._undeleted:
            staging = self.staging()
            with suppress(StoreError), Finally(staging.close):
                staging.lock(0)
                staging.delete([])


def _base_for(head: Head, known: _Known | None) -> Snapshot | None:
    """The snapshot to apply a difference to. It must be proved an ancestor of the head."""
    if known is None:
        return None
    is_of_format_1 = len(head.tokens) == 1  # Those commits can be told only by their generation.
    is_proved = is_of_format_1 or head.token_of(known.head.generation) is not None
    return known.snapshot if is_proved else None


class FolderStaging(Staging):
    """Segment files that no commit names yet."""

    _backend: FolderBackend

    def __init__(self, backend: FolderBackend) -> None:
        super().__init__(backend)
        self._folder, self._process = backend.folder, os.getpid()
        self._own_lock = WriterLock(backend.folder)
        self._lock = self._own_lock if backend.creation is None else backend.creation.lock
        self._written: dict[str, SegmentManifest | None] = {}

    def lock(self, seconds: float) -> None:
        if self._lock is self._own_lock:
            self._lock.take(seconds)
        self._backend.expect_same_catalog()

    def keep(self, new: NewSegment, source: Snapshot, workspace: Workspace) -> Segment:
        name, recipe = new_name(), json.loads(to_json(new.recipe))
        path = self._folder.segment_file(name)
        made_from = Source(settings=source.settings, generation=source.generation)
        self._written[name] = None  # So that half a file is given up too.
        try:
            manifest = segment_file.write(path, recipe, new.arrays, made_from, workspace)
            self._written[name] = manifest
            return segment_file.load(path, manifest, source.indexer)
        except StoreError:
            self._backend.expect_same_catalog()  # The likelier cause, if the file has vanished.
            raise

    def adopt(self, other: Staging) -> None:
        if isinstance(other, FolderStaging):
            self._written |= other._written
            other._written = {}

    def retain(self, drafts: Iterable[Snapshot]) -> None:
        if self._written and os.getpid() == self._process:  # In a fork they are the parent's.
            for name in self._written.keys() - _segment_names(*drafts):
                try:
                    self._folder.segment_file(name).unlink(missing_ok=True)
                except OSError:
                    self._backend._undeleted.append(f"{name}.segment")
                del self._written[name]

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        self._backend.expect_open()
        self._backend.expect_same_catalog()
        self.retain([after])
        if self._written:
            self._folder.sync()
        # From here on the files may be part of a commit, so only a later sweep can condemn them.
        written, self._written = self._written, {}
        try:
            self._backend.commit(before, after, {k: x for k, x in written.items() if x}, notes)
        except StoreError as error:
            # Only a full disk is sure to have stopped the commit short of its last frame.
            if isinstance(error, StoreAccessError) and error.errno == errno.ENOSPC:
                self._written = written
            if not isinstance(error, ReplacedStoreError):
                with suppress(StoreError):
                    self.tidy()
            raise
        kept = _segment_names(after)
        dropped = (part.segment for part in before.parts if part.segment.name not in kept)
        self.delete([f"{segment.name}.segment" for segment in dropped if segment.check])
        if not self._backend._merging.is_held:  # Which would forbid it.
            self._lock.sweep(kept)

    def delete(self, names: list[str]) -> None:
        """Delete the files of segments that a commit has dropped, and any left from before."""
        self._backend._undeleted = self._lock.delete([*names, *self._backend._undeleted])

    def tidy(self) -> None:
        """Delete what a failed or killed writer left.

        Its commit may lie in SQLite's log, unseen now but replayed after a crash. An empty commit
        writes over it, and only then are its files sure to be strays.
        """
        before = self._backend.latest()
        self._backend.commit(before, replace(before, generation=before.generation + 1), {}, ())
        self._lock.sweep(_segment_names(before))

    def close(self) -> None:
        self.retain(())
        self._own_lock.release()
