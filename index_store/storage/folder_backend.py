"""The backend of a collection in a folder.

A commit has three steps: new segment files are made durable, one SQLite transaction names them,
and then the files that are no longer named are deleted. A crash at any point leaves strays at most.
"""

import os
import weakref
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

from index_store.blocks import Finally
from index_store.errors import (
    ClosedIndexError,
    DamagedStoreError,
    StoreAccessError,
    StoreError,
    accessing,
    damaged,
    replaced,
)
from index_store.fair_lock import FairLock
from index_store.segment import Indexer, Segment, new_name
from index_store.snapshot import Snapshot
from index_store.storage import commit_marker, segment_file
from index_store.storage.backend import Indexers, MemoryBackend
from index_store.storage.catalog.commits import Difference, Head, read_head, write_difference
from index_store.storage.catalog.schema import FORMAT, Catalog, SqliteRecords
from index_store.storage.commit_marker import Marker
from index_store.storage.folder import Creation, Folder
from index_store.storage.folder_staging import CommitAttempt, FolderStaging
from index_store.storage.merge_claims import MergeClaims
from index_store.storage.segment_file import SegmentManifest
from index_store.storage.system import FileLock

# All the handles of a process on one folder queue together, so each sees whom it would wait for.
_writers: weakref.WeakValueDictionary[str, FairLock] = weakref.WeakValueDictionary()


class _Known(NamedTuple):
    """The last commit that a handle has seen, and two ways to tell that there is no later one."""

    snapshot: Snapshot
    head: Head
    marker: bytes | None = None  # The content of `last-commit`, unless it was not conclusive.
    version: Hashable = None  # Of the connection.
    acknowledged: int = 0  # The latest generation that `last-commit` has named.


def _marker_of(head: Head, is_pending: bool) -> Marker:
    return Marker(head.identity, head.generation, head.token, is_pending)


class FolderBackend(MemoryBackend):
    """One handle's view of a folder. It is ready for use after `opened` or `create`."""

    _known: _Known
    _file: tuple[int, int] | None  # The device and inode of the catalog that was opened.

    def __init__(self, folder: Folder, indexers: Indexers, read_only: bool) -> None:
        self.path = folder.path
        self.folder = folder
        self.writers = _writers.setdefault(os.path.realpath(folder.path), FairLock())
        self.catalog = Catalog(folder, read_only)
        self.claims = MergeClaims(folder)
        self.creation: Creation | None = None  # It holds the lock until the folder is finished.
        self.undeleted: list[str] = []  # Files that are garbage, but that Windows found mapped.
        self._indexers = indexers
        self._marker = str(folder.marker)
        self._format_version = FORMAT
        self._is_committing = False

    @classmethod
    def opened(cls, folder: Folder, indexers: Indexers, read_only: bool) -> Self:
        """The backend of an existing collection. Opening commits nothing and deletes nothing."""
        folder.expect_collection()
        backend = cls(folder, indexers, read_only)
        try:
            backend.catalog.check_format()
            # Only now, as an overlay file system copies a file when it is first opened.
            backend._file = backend._catalog_file()
            backend._known = backend._load(None)
        except BaseException:
            backend.close()
            raise
        return backend

    def create(self, creation: Creation, empty: Snapshot) -> None:
        """Make the catalog in a folder that has just been claimed."""
        self.catalog.create()
        self.creation = creation
        self._file = self._catalog_file()
        nothing = Snapshot({}, empty.indexer)
        self._known = _Known(nothing, Head(new_name(), 0, [], None, 0, 0))
        self.commit(nothing, replace(empty, generation=1), {}, (), CommitAttempt())

    def latest(self) -> Snapshot:
        known = self._known
        if commit_marker.read(self._marker) == known.marker:
            return known.snapshot
        if self._is_committing:  # Then no one else can be, and no query need wait for the disk.
            return self._known.snapshot
        self.expect_free()
        with self.catalog.connection.reserved():
            self._known = known = self._load(self._known)
            return known.snapshot

    def expect_free(self) -> None:
        self.catalog.connection.expect_free()

    def _catalog_file(self) -> tuple[int, int] | None:
        with accessing(self.folder.catalog):
            try:
                status = self.folder.catalog.stat()
            except (FileNotFoundError, NotADirectoryError):
                return None
        return status.st_dev, status.st_ino

    def expect_same_catalog(self) -> None:
        """Raise unless the path still leads to the file that was opened."""
        if self._catalog_file() != self._file:
            raise replaced(self.path)

    def _load(
        self, known: _Known | None, inspect: Callable[[Difference], None] | None = None
    ) -> _Known:
        """The last commit. With `inspect`, all of it is read again, and shown to that function."""
        failed: Head | None = None
        while True:
            self.expect_open()
            self.expect_same_catalog()
            # In this order, so that the catalog can only be ahead of the other two.
            content = commit_marker.read(self._marker)
            marker = Marker.from_bytes(content)
            version = self.catalog.connection.version()
            head, news = self._read_news(known, marker, version, reads_all=inspect is not None)
            try:
                snapshot = news if isinstance(news, Snapshot) else self._apply(news, inspect)
            except (DamagedStoreError, StoreAccessError):
                # A later commit may have deleted a file since; Windows then denies access to it
                # for a while. The error is real if no segment has gone since the last try.
                if failed is not None and failed.segment_names <= head.segment_names:
                    raise
                failed = head
                continue
            if marker is None:
                return _Known(snapshot, head, None, version, known.acknowledged if known else 0)
            conclusive = None if marker.is_pending else content
            return _Known(snapshot, head, conclusive, version, marker.generation)

    def _read_news(
        self, known: _Known | None, marker: Marker | None, version: Hashable, reads_all: bool
    ) -> tuple[Head, Snapshot | Difference]:
        """The head, with the known snapshot if that is still the last, or else the difference."""
        base = None if reads_all else known
        if base is not None and version == base.version:
            self._expect_lineage(base.head, known, marker)
            return base.head, base.snapshot
        with self.catalog.reading() as session:
            records = SqliteRecords(session)
            head = read_head(records)
            self._expect_lineage(head, known, marker)
            if base is not None and base.head.generation == head.generation:
                return head, base.snapshot
            return head, Difference(records, head, None if base is None else base.snapshot)

    def _apply(
        self, difference: Difference, inspect: Callable[[Difference], None] | None
    ) -> Snapshot:
        snapshot = difference.applied(self._indexers, self._load_segment)
        self._format_version = difference.format_version
        if inspect is not None:
            inspect(difference)
        return snapshot

    def _load_segment(self, name: str, manifest: SegmentManifest, indexer: Indexer) -> Segment:
        return segment_file.load(self.folder.segment_file(name), manifest, indexer)

    def _expect_lineage(self, head: Head, known: _Known | None, marker: Marker | None) -> None:
        """Raise unless the catalog holds all that this handle has seen, or a writer has vouched."""
        is_witnessed = marker is None or head.may_follow(*marker[:3])
        error: StoreError
        if known is not None:
            has_gone_back = marker is not None and marker.generation < known.acknowledged
            descends = head.may_follow(known.head.identity, known.head.generation, known.head.token)
            if is_witnessed and descends and not has_gone_back:
                return
            error = replaced(self.path)
        elif marker is None or is_witnessed:
            return
        else:
            last = "another commit" if head.generation >= marker.generation else "commit"
            error = damaged(
                f"{self.folder.catalog}-wal",
                f"commit {marker.generation} was acknowledged, but the catalog ends at {last} "
                f"{head.generation}; `salvage` copies out all that is whole",
            )
        self.catalog.connection.folds_log = False
        raise error

    def staging(self) -> FolderStaging:
        return FolderStaging(self)

    def commit(
        self,
        before: Snapshot,
        after: Snapshot,
        manifests: Mapping[str, SegmentManifest],
        notes: Collection[str],
        attempt: CommitAttempt,
    ) -> None:
        """Record a commit whose files are durable. The caller holds the writer's lock."""
        marker = FileLock(self.folder.marker)  # Only as a file that is sure to be closed.

        def end() -> None:
            self._is_committing = False
            marker.release()

        with self.catalog.connection.reserved(), Finally(end), accessing(marker.path):
            self._is_committing = True
            # Opened before the check, so that it cannot be the file of a later collection.
            self.folder.open_side_file(marker, os.O_WRONLY)
            self.expect_same_catalog()
            self._known = known = self._known._replace(marker=None, version=None)
            head = known.head
            try:
                with self.catalog.writing() as session:
                    records = SqliteRecords(session)
                    expected = head.identity, before.generation
                    if head.generation and read_head(records)[:2] != expected:
                        raise replaced(self.path)
                    commit_marker.write(marker.fileno(), _marker_of(head, is_pending=True))
                    records.upgrade()
                    head = write_difference(records, head, before, after, manifests, notes)
                    attempt.may_take_effect = True
                attempt.is_durable = True
            except StoreError as error:
                if not attempt.may_take_effect or self.creation is not None:
                    raise
                self._settle(attempt, head, error)
            self._known = _Known(after, head, acknowledged=known.acknowledged)
            self._format_version = FORMAT
            with suppress(StoreAccessError):
                self.expect_same_catalog()  # Or the commit has gone to a dead file.
            if attempt.is_durable:
                self._acknowledge(marker)

    def _settle(self, attempt: CommitAttempt, head: Head, error: StoreError) -> None:
        """Find out what became of a commit that reported an error. Raise unless it took effect.

        Whatever the error, the commit may be made, or may lie unseen in SQLite's log and be
        replayed after a crash. It has surely failed only if it never reached the log, or once
        another transaction has been written over it.
        """
        is_made = False
        with suppress(StoreError, ClosedIndexError):
            is_in_log = self.catalog.log_may_hold(head.token.encode())
            with self.catalog.reading() as session:
                is_made = read_head(SqliteRecords(session)).token == head.token
            if is_made or is_in_log:
                with self.catalog.writing() as session:
                    records = SqliteRecords(session)
                    is_made = read_head(records).token == head.token
                    records.touch()
            attempt.may_take_effect = attempt.is_durable = is_made
        if is_made:
            return
        if attempt.may_take_effect:
            error.add_note("The write could not be undone for certain, and may yet take effect.")
        raise error

    def _acknowledge(self, marker: FileLock) -> None:
        """Mark the known commit as done. If that fails, readers go on asking the catalog."""
        known = self._known
        with suppress(OSError):
            content = commit_marker.write(marker.fileno(), _marker_of(known.head, is_pending=False))
            self._known = known._replace(marker=content, acknowledged=known.head.generation)

    def claim_segments(self, names: Collection[str]) -> bool:
        if not names:
            self.claims.withdraw()
            return True
        if not self.claims.is_held:
            self.expect_same_catalog()
        return self.claims.publish(names)

    def claimed_elsewhere(self) -> set[str]:
        return self.claims.of_others()

    def welcomes_merges(self) -> bool:
        # A commit would upgrade an older format, which only a write may do.
        return self._format_version == FORMAT and os.access(self.folder.catalog, os.W_OK)

    def verify(self) -> None:
        verified: set[str] = set()  # So that a retry, after a merge, reads only what is new.

        def read_files(difference: Difference) -> None:
            for name, manifest in difference.manifests.items():
                if name not in verified:
                    segment_file.verify(self.folder.segment_file(name), manifest)
                    verified.add(name)

        self.expect_free()
        self.folder.expect_collection()
        self.expect_same_catalog()
        self.catalog.check_pages()
        self.catalog.check_format()
        self._load(self._known, read_files)

    def close(self) -> None:
        super().close()
        self.catalog.close()
        if self.undeleted:
            staging = self.staging()
            with suppress(StoreError), Finally(staging.close):
                staging.lock(0)
                staging.delete([])
