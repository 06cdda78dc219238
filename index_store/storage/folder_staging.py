"""The new segment files of a folder, from their writing to their commit or their deletion.

A file is deleted only when no commit can still name it. That is so in three cases: no commit has
tried to name it; each that tried is proved to have failed; or a later durable commit leaves it out.
"""

import json
import logging
import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from index_store.errors import ClosedIndexError, StoreError, accessing
from index_store.segment import Segment, new_name
from index_store.serialization import to_json
from index_store.snapshot import Snapshot
from index_store.storage import segment_file
from index_store.storage.backend import NewSegment, Staging, segment_names
from index_store.storage.folder import WriterLock
from index_store.storage.segment_file import SegmentManifest, Source
from index_store.workspace import Workspace

if TYPE_CHECKING:
    from index_store.storage.folder_backend import FolderBackend

log = logging.getLogger("gemini")


@dataclass
class CommitAttempt:
    """What is known of one try at a commit.

    No exception can say that: a database may report an error after it has committed, and a signal
    handler may raise anything anywhere.
    """

    may_take_effect: bool = False  # From just before the commit, until it is proved to have failed.
    is_durable: bool = False


@dataclass
class _StagedFile:
    manifest: SegmentManifest | None = None  # It has none until it is whole.
    attempts: list[CommitAttempt] = field(default_factory=list)  # The commits that named it.

    @property
    def may_be_named(self) -> bool:
        return any(attempt.may_take_effect for attempt in self.attempts)


class FolderStaging(Staging):
    """The segment files of one transaction or one merge."""

    _backend: "FolderBackend"

    def __init__(self, backend: "FolderBackend") -> None:
        super().__init__(backend)
        self._folder = backend.folder
        self._process = os.getpid()
        self._own_lock = WriterLock(backend.folder)
        self._lock = self._own_lock if backend.creation is None else backend.creation.lock
        self._files: dict[str, _StagedFile] = {}
        self._adopted: dict[str, _StagedFile] = {}

    def lock(self, seconds: float, on_wait: Callable[[], None] | None = None) -> None:
        if self._lock is self._own_lock:
            self._lock.take(seconds)
        self._backend.expect_same_catalog()

    def keep(self, new: NewSegment, source: Snapshot, workspace: Workspace) -> Segment:
        name = new_name()
        recipe = json.loads(to_json(new.recipe))
        path = self._folder.segment_file(name)
        made_from = Source(settings=source.settings, generation=source.generation)
        self._files[name] = file = _StagedFile()  # Now, so that half a file is given up too.
        try:
            file.manifest = segment_file.write(path, recipe, new.arrays, made_from, workspace)
            return segment_file.load(path, file.manifest, source.indexer)
        except StoreError:
            self._backend.expect_same_catalog()  # The likelier cause, if the file has vanished.
            raise

    def adopt(self, other: Staging) -> None:
        if isinstance(other, FolderStaging):
            self._adopted |= other._files

    def retain(self, drafts: Iterable[Snapshot]) -> None:
        if not self._files or os.getpid() != self._process:  # In a fork they are the parent's.
            return
        # Copied before the drafts are read, as a signal handler may add a file to both meanwhile.
        files = self._files.copy()
        for name in files.keys() - segment_names(*drafts):
            if not files[name].may_be_named:
                self._delete_unnamed(name)
            self._files.pop(name, None)

    def _delete_unnamed(self, name: str) -> None:
        path = self._folder.segment_file(name)
        try:
            path.unlink(missing_ok=True)
        except OSError:
            self._backend.undeleted.append(path.name)

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        self._backend.expect_open()
        self._backend.expect_same_catalog()
        self.retain([after])
        kept = segment_names(after)
        attempt = CommitAttempt()
        manifests = {}
        for name, file in (self._files | self._adopted).items():
            if name in kept and file.manifest is not None:
                self._expect_whole(name, file.manifest)
                manifests[name] = file.manifest
                file.attempts.append(attempt)
        if manifests:
            self._folder.sync()
        self._backend.commit(before, after, manifests, notes, attempt)
        if attempt.is_durable:
            dropped = (part.segment for part in before.parts if part.segment.name not in kept)
            self.delete([f"{segment.name}.segment" for segment in dropped if segment.check])
            self._sweep(kept)

    def _expect_whole(self, name: str, manifest: SegmentManifest) -> None:
        """Refuse to name a file that has been deleted or cut short since it was written."""
        path = self._folder.segment_file(name)
        with accessing(path):
            if not path.exists() or path.stat().st_size != manifest["size"]:
                raise StoreError(f"{path} was changed before its commit, so nothing was committed")

    def delete(self, names: list[str]) -> None:
        """Delete the files of segments that a commit has dropped, and any left from before."""
        self._backend.undeleted = self._lock.delete([*names, *self._backend.undeleted])

    def _sweep(self, kept: set[str]) -> None:
        """Delete what killed writers left. A commit has just written over theirs in the log."""
        if not self._backend.claims.is_held:  # Which would forbid it.
            self._lock.sweep(kept)

    def erase_garbage(self) -> None:
        try:
            self._backend.catalog.vacuum()
            self._sweep(segment_names(self._backend.latest()))
        except (StoreError, ClosedIndexError) as error:
            log.warning("%s. Removed data may stay in the catalog until the next compact.", error)

    def close(self) -> None:
        self.retain(())
        self._own_lock.release()
