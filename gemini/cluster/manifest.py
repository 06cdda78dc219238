"""The folder of a sharded index, and the manifest whose replacement commits a write."""

import json
import math
import os
import shutil
import socket
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from index_store.blocks import Finally, GuardedBlock
from index_store.errors import (
    LockedStoreError,
    NewerFormatError,
    StoreError,
    StoreExistsError,
    StoreNotFoundError,
    accessing,
    damaged,
    parsing,
    replaced,
)
from index_store.serialization import to_json
from index_store.storage.folder import Folder, is_incidental
from index_store.storage.location import PathLike
from index_store.storage.system import FileLock, sync

# Every write is of this format, since the shards that it changes are too.
FORMAT = 3
ADD, UNDO, REMOVE, UPSERT, UPDATE = "add", "undo", "remove", "upsert", "update"

_MANIFEST, _DRAFT, _LOCKS, _STAGING = "manifest.json", "manifest.draft", "locks", "staging"
_WRITER = "writer"
_LOCK_FLAGS = os.O_RDWR | os.O_CREAT


@dataclass(frozen=True)
class Manifest:
    """The last commit, and the write that is under way, whose number is `writes + 1`."""

    identity: str
    settings: dict[str, Any]
    counts: list[int]  # How many objects each shard holds.
    versions: list[int]  # The last committed write that changed each shard.
    writes: int = 0  # The build is write 1.
    id_kind: str | None = None
    next_id: int = 0
    pending: str | None = None
    # For each shard that the pending write concerns: its number, and the ids to remove or update.
    targets: list[tuple[int, list[Any]]] | None = None
    # For each target of a pending update: its `metadata`, and its `drop`. It is stored only then,
    # so a release that knows no updates refuses the manifest only while one is pending.
    updates: list[tuple[Any, list[str]]] | None = None

    def settled(self, counts: dict[int, int], **changes: Any) -> "Manifest":
        """The manifest once the pending write is over and has left shards with these counts."""
        number = self.writes + 1
        return replace(
            self,
            counts=[counts.get(shard, count) for shard, count in enumerate(self.counts)],
            versions=[
                number if shard in counts else old for shard, old in enumerate(self.versions)
            ],
            writes=number,
            pending=None,
            targets=None,
            updates=None,
            **changes,
        )


def expect_shared(folder: Path) -> None:
    """Raise, on a worker, unless it sees a folder that the client has just used."""
    if not folder.is_dir():
        raise StoreError(
            f"a worker on {socket.gethostname()} cannot see {folder}, which the client and every "
            "worker must share at that path"
        )


class _Locked(GuardedBlock):
    """These locks are regular files, as network file systems may not share a lock on a folder."""

    def __init__(self, folder: Path, name: str, seconds: float) -> None:
        self._folder, self._lock, self._seconds = folder, FileLock(folder / _LOCKS / name), seconds

    def begin(self) -> None:
        with accessing(self._lock.path):
            self._lock.path.parent.mkdir(exist_ok=True)
            self._lock.open(_LOCK_FLAGS)
            if not self._lock.acquire(self._seconds):
                raise LockedStoreError(f"{self._folder} is locked by another writer")
            if not self._lock.is_at_its_path():
                raise replaced(self._folder)

    def release(self) -> None:
        self._lock.release()


class ShardDirectory:
    """The names inside the folder. The client and every worker see it at the same path."""

    def __init__(self, path: PathLike) -> None:
        self.path = Folder(path).path

    @property
    def staging(self) -> Path:
        """Where the objects of a write wait for their shards."""
        return self.path / _STAGING

    def shard(self, number: int) -> Path:
        """The folder of a shard."""
        return self.path / f"shard-{number:04}"

    def read(self) -> Manifest:
        """The manifest as it is now."""
        file = self.path / _MANIFEST
        with accessing(file):
            try:
                content = file.read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                if self.shard(0).exists():
                    raise damaged(file, "it is missing") from None
                raise StoreNotFoundError(f"there is no sharded index at {self.path}") from None
        with parsing(file):
            envelope = json.loads(content)
            if envelope["format"] > FORMAT:
                raise NewerFormatError(
                    f"{file} has format version {envelope['format']}, newer than {FORMAT}, the "
                    "latest that this release reads; upgrade gemini-search"
                )
            if zlib.crc32(to_json(envelope["manifest"])) != envelope["checksum"]:
                raise ValueError("it fails its checksum")
            return Manifest(**envelope["manifest"])

    def write(self, manifest: Manifest) -> Manifest:
        """Replace the manifest, atomically and durably. The caller holds the writer's lock."""
        fields = json.loads(to_json(vars(manifest)))
        if manifest.updates is None:
            del fields["updates"]
        envelope = {"format": FORMAT, "checksum": zlib.crc32(to_json(fields)), "manifest": fields}
        draft = self.path / _DRAFT
        with accessing(draft):
            with draft.open("wb") as file:
                file.write(to_json(envelope))
                file.flush()
                sync(file.fileno())
            draft.replace(self.path / _MANIFEST)
        Folder(self.path).sync()
        return Manifest(**fields)

    def locked(self, shard: int | None = None, wait: bool = True) -> GuardedBlock:
        """A block that holds the writer's lock or a shard's, until it ends or the process dies."""
        name = _WRITER if shard is None else self.shard(shard).name
        return _Locked(self.path, name, math.inf if wait else 0)

    def expect_writer(self) -> None:
        """Raise, on a worker, unless the lock that the writing client holds is seen to be held."""
        lock = FileLock(self.path / _LOCKS / _WRITER)
        with accessing(lock.path), Finally(lock.release):
            lock.open(_LOCK_FLAGS)
            if lock.acquire(shared=True):  # Shared, as other workers try too.
                raise StoreError(
                    f"a worker on {socket.gethostname()} finds {lock.path} unlocked: either the "
                    "client has died, or this file system does not share its locks between machines"
                )

    def clear_staging(self) -> None:
        """Delete what writes have staged. The caller holds the writer's lock."""
        shutil.rmtree(self.staging, ignore_errors=True)

    @contextmanager
    def creating(self) -> Iterator[None]:
        """Claim the path for a build. If that fails, nothing is left."""
        taken = StoreExistsError(f"{self.path} already exists; an index is never written over")
        made = [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]
        if not made and not self._is_free():
            raise taken
        with accessing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(self.locked(wait=False))
            except LockedStoreError:
                raise taken from None
            if not self._is_free():
                raise taken
            self._discard_build()
            try:
                yield
            except Exception:  # Not on Ctrl-C, as this waits for the workers.
                with suppress(OSError, StoreError):
                    self._discard_build()
                    shutil.rmtree(self.path / _LOCKS)
                    for folder in made:
                        folder.rmdir()
                raise
        for folder in made:
            Folder(folder.parent).sync()

    def _is_free(self) -> bool:
        """Whether it is empty, or holds what an unfinished build left."""
        try:
            names = {name for name in Folder(self.path).names() if not is_incidental(name)}
            return names <= {_LOCKS, _DRAFT} or not self.read().writes
        except (OSError, StoreError):
            return False

    def _discard_build(self) -> None:
        if not (self.path / _MANIFEST).exists():
            return
        manifest = self.write(replace(self.read(), pending=None))  # Late tasks now do nothing.
        with accessing(self.path):
            for number in range(len(manifest.counts)):
                with self.locked(number), suppress(FileNotFoundError):
                    shutil.rmtree(self.shard(number))
            self.clear_staging()
            (self.path / _MANIFEST).unlink()
