"""The backend of a collection in a folder.

A commit has three steps: new segment files are made durable, one SQLite transaction names them,
and then the files that are no longer named are deleted. A crash at any point leaves strays at most.
"""

import errno
import json
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from index_store.errors import DamagedStoreError, StoreAccessError, StoreError
from index_store.rows import Arrays
from index_store.segment import Indexer, Segment, new_name
from index_store.snapshot import Snapshot
from index_store.storage import segment_file
from index_store.storage.backend import Indexers, MemoryBackend
from index_store.storage.catalog.commits import Difference, read_head, write_difference
from index_store.storage.catalog.schema import Catalog
from index_store.storage.folder import Folder
from index_store.storage.segment_file import Manifest
from index_store.storage.serialization import to_json
from index_store.write.interrupts import interruptible
from index_store.write.workspace import Workspace


def _segment_names(*snapshots: Snapshot) -> set[str]:
    return {part.segment.name for snapshot in snapshots for part in snapshot.parts}


class FolderBackend(MemoryBackend):
    """Made by `opened` or `creating`."""

    def __init__(self, folder: Folder, indexers: Indexers, identity: str | None = None) -> None:
        self.path = folder.path
        self._folder, self._indexers, self._identity = folder, indexers, identity
        self._catalog = Catalog(folder.catalog)
        self._version: Hashable = None
        # The files that this process's transaction has written, and no commit names yet.
        self._uncommitted: dict[str, Manifest | None] = {}

    def latest(self) -> Snapshot:
        reader = self._catalog.reader
        if reader.version() == self._version:  # `_latest` is always set before `_version`.
            return self._latest
        with reader.lock:
            version = reader.version()
            if version != self._version:
                self._latest, self._version = self._load(self._latest), version
            return self._latest

    @interruptible
    def _load(
        self, known: Snapshot | None, inspect: Callable[[Difference], None] | None = None
    ) -> Snapshot:
        failed_generation = None
        while True:
            with self._catalog.reading() as session:
                head = read_head(session, self._folder)
                self._identity = self._identity or head.identity
                has_gone_back = known is not None and head.generation < known.generation
                if head.identity != self._identity or has_gone_back:
                    raise StoreError(f"{self.path} was replaced while it was open; open it again")
                if known is not None and head.generation == known.generation:
                    return known
                difference = Difference(session, self._folder, head, known)
            try:
                snapshot = difference.applied(self._indexers)
                if inspect is not None:
                    inspect(difference)
            except DamagedStoreError:
                # A later commit may have deleted a file since. If there was none, it is damage.
                if head.generation == failed_generation:
                    raise
                failed_generation = head.generation
            else:
                return snapshot

    @contextmanager
    def writing(self) -> Iterator[None]:
        process = os.getpid()
        with self._folder.locked():
            self._catalog.follow_path()  # Or we might sweep the files of a newer collection.
            self._uncommitted = {}  # Any that a fork inherited are its parent's.
            try:
                yield
            finally:
                if os.getpid() == process:
                    self.release(())

    def keep(
        self, recipe: dict[str, Any], arrays: Arrays, indexer: Indexer, workspace: Workspace
    ) -> Segment:
        name = new_name()
        manifest = self._write_file(name, recipe, arrays, workspace)
        return segment_file.load(self._folder.segment_file(name), manifest, indexer)

    def _write_file(
        self, name: str, recipe: dict[str, Any], arrays: Arrays, workspace: Workspace
    ) -> Manifest:
        self._uncommitted[name] = None  # So that half a file is released too.
        path, recipe = self._folder.segment_file(name), json.loads(to_json(recipe))
        self._uncommitted[name] = manifest = segment_file.write(path, recipe, arrays, workspace)
        return manifest

    def release(self, drafts: Iterable[Snapshot]) -> None:
        if self._uncommitted:
            for name in self._uncommitted.keys() - _segment_names(*drafts):
                del self._uncommitted[name]
                with suppress(OSError):  # Then a later sweep takes it.
                    self._folder.segment_file(name).unlink()

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        if self._uncommitted:
            self._folder.sync()
        written, self._uncommitted = self._uncommitted, {}
        try:
            self._commit(before, after, {name: x for name, x in written.items() if x}, notes)
        except BaseException as error:
            # Only a full disk is sure to have stopped the commit short of its last frame.
            if isinstance(error, StoreAccessError) and error.errno == errno.ENOSPC:
                self._uncommitted = written
            else:
                self._tidy()
            raise

    def _commit(
        self,
        before: Snapshot,
        after: Snapshot,
        manifests: dict[str, Manifest],
        notes: Collection[str],
    ) -> None:
        with self._catalog.writing() as session:
            write_difference(session, str(self._identity), before, after, manifests, notes)
        with self._catalog.reader.lock, suppress(StoreError):
            self._latest = after
            self._version = self._catalog.reader.version()  # No one else can have committed.
        self._folder.sweep(_segment_names(after))

    def _tidy(self) -> None:
        """Delete what a failed or killed writer left, if that is possible now.

        Its commit may lie in SQLite's log, unseen now but replayed after a crash. An empty commit
        writes over it, and only then are its files sure to be strays.
        """
        with suppress(StoreError), self._folder.locked(wait=False):
            before = self.latest()
            self._commit(before, replace(before, generation=before.generation + 1), {}, ())

    def shrink(self) -> None:
        with suppress(StoreError):  # The transaction is committed, so it must not seem to fail.
            self._catalog.shrink()

    def verify(self) -> None:
        def read_files(difference: Difference) -> None:
            for name, manifest in difference.manifests.items():
                segment_file.verify(self._folder.segment_file(name), manifest)

        self._folder.expect_collection()
        self._catalog.check_pages()
        self._catalog.check_format()
        self._load(None, read_files)

    def close(self) -> None:
        self._catalog.close()

    @classmethod
    def opened(cls, folder: Folder, indexers: Indexers, read_only: bool) -> "FolderBackend":
        """The backend of an existing collection."""
        folder.expect_collection()
        backend = cls(folder, indexers)
        try:
            backend._catalog.check_format()
            backend._latest = backend._load(None)
            if not read_only and folder.strays(_segment_names(backend._latest)):
                backend._tidy()
        except BaseException:
            backend.close()
            raise
        return backend

    @classmethod
    @contextmanager
    def creating(
        cls, folder: Folder, content: Snapshot, indexers: Indexers
    ) -> Iterator["FolderBackend"]:
        """The backend of a new collection, which is finished when the block ends."""
        backend = cls(folder, indexers, identity=new_name())
        with ExitStack() as on_failure:
            on_failure.callback(backend.close)
            with folder.creating():
                backend._catalog.create()
                for segment, *_ in content.parts:
                    if segment.check is not None:
                        segment.check()
                    if segment.recipe is not None:
                        arrays = segment.to_arrays()
                        backend._write_file(segment.name, segment.recipe, arrays, Workspace())
                backend._latest = nothing = Snapshot({}, content.indexer)
                backend.commit(nothing, replace(content, generation=1), content.notes.to_dict())
                yield backend
            on_failure.pop_all()
