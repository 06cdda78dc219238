"""From a database's records and segments to a snapshot."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from index_store.errors import DamagedStoreError, damaged, replaced
from index_store.segment import Indexer, Segment
from index_store.snapshot import Snapshot
from index_store.storage import segment_file
from index_store.storage.backend import Indexers
from index_store.storage.catalog.commits import Difference, Head, read_head
from index_store.storage.database.stored_index import StoredIndex
from index_store.storage.segment_file import SegmentManifest


class Commit(NamedTuple):
    """A snapshot, and the head that describes it."""

    snapshot: Snapshot
    head: Head


class CommitReader:
    """Reads the commits of one index, and fetches the segments that the cache lacks."""

    def __init__(self, index: StoredIndex, indexers: Indexers) -> None:
        self._index = index
        self._indexers = indexers

    def last(self, known: Commit | None) -> Commit:
        """The last commit. `known` must have been committed before this call."""
        failed: Head | None = None
        while True:
            read = partial(self._difference, known)
            head, difference = self._index.server.ask(read, is_consistent=True)
            try:
                return self._applied(head, difference, None)
            except DamagedStoreError:
                # A later commit may have deleted a segment since. The damage is real if no
                # segment has gone since the last try.
                if failed is not None and failed.segment_names <= head.segment_names:
                    raise
                failed = head

    def under_lock(self, known: Commit, connection: Connection) -> Commit:
        """The last commit as the holder of the lock sees it, with its own transaction's writes."""
        return self._applied(*self._difference(known, connection), connection)

    def _difference(self, known: Commit | None, connection: Connection) -> tuple[Head, Difference]:
        index = self._index
        token = index.token(connection)
        records = index.records(connection, 0 if known is None else known.head.generation)
        head = read_head(records)
        if (head.identity, head.token) != (index.identity, token):
            raise damaged(index.origin, "its records are not those of its last commit")
        if known and not head.may_follow(index.identity, known.head.generation, known.head.token):
            raise replaced(index.origin)  # As by the restoring of a backup.
        return head, Difference(records, head, None if known is None else known.snapshot)

    def _applied(self, head: Head, difference: Difference, connection: Connection | None) -> Commit:
        return Commit(difference.applied(self._indexers, partial(self._load, connection)), head)

    def _fetch(
        self, name: str, manifest: SegmentManifest, connection: Connection | None = None
    ) -> Iterator[bytes]:
        facts = manifest["size"], manifest["checksum"], manifest.get("home")
        return self._index.segments.fetch(name, *facts, connection)

    def _load(
        self, connection: Connection | None, name: str, manifest: SegmentManifest, indexer: Indexer
    ) -> Segment:
        cache = self._index.cache
        fetch = partial(self._fetch, name, manifest, connection)
        content = cache.mapped(name, manifest["size"], manifest["checksum"], fetch)
        return segment_file.from_content(cache.path(name), content, manifest, indexer)

    def verify(self) -> None:
        """Read every record and segment from where it is stored, and not from the cache."""
        verified: set[str] = set()
        while True:
            read = partial(self._difference, None)
            head, difference = self._index.server.ask(read, is_consistent=True)
            try:
                for name in difference.manifests.keys() - verified:
                    for _ in self._fetch(name, difference.manifests[name]):
                        pass
                    verified.add(name)
                self._applied(head, difference, None)
                return
            except DamagedStoreError:
                now, _ = self._index.server.ask(read, is_consistent=True)
                if head.segment_names <= now.segment_names:  # No merge has overtaken it.
                    raise
