"""A write to shards in a shared folder, each of which commits by itself.

An addition can be taken back exactly, and is hidden until its commit, so an interrupted one is
undone. A removal cannot, but its intent lists its ids, so an interrupted one is finished. So is
an update, and an upsert, whose new objects stay staged until it is over.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast
from uuid import uuid4

from gemini.cluster import changes
from gemini.cluster.changes import Run
from gemini.cluster.folder_shard import FolderShard, forget
from gemini.cluster.manifest import ADD, UPSERT, Manifest, ShardDirectory
from gemini.cluster.replacement import Replacement
from gemini.cluster.shard import Shard
from gemini.cluster.staging import StagingArea, StagingFolder
from gemini.cluster.stores import ShardStore
from gemini.cluster.workers import Tasks
from gemini.cluster.writer import Writer
from gemini.metrics.base import Distance
from index_store.errors import StoreError, accessing
from index_store.storage.location import PathLike


def _create(settings: dict[str, Any], shard: Shard) -> None:
    cast(FolderShard, shard).create(ADD, settings)


class FolderWriter(Writer):
    """Its `manifest` is the one on disk."""

    def __init__(
        self, directory: ShardDirectory, manifest: Manifest, client: Any, own_code: dict[str, Any]
    ) -> None:
        super().__init__(manifest, client, own_code)
        self._directory = directory

    def _shards(self) -> list[FolderShard]:
        return FolderShard.all_of(self.manifest, self._own_code, self._directory)

    def _record(self, manifest: Manifest) -> None:
        self.manifest = self._directory.write(manifest)

    def _apply(self, tasks: Tasks, name: str, jobs: dict[int, Any]) -> dict[int, int]:
        return tasks.run(name, jobs)

    def _rehearse(self, tasks: Tasks, jobs: dict[int, Any]) -> None:
        tasks.run("try", jobs)

    def recover(self) -> None:
        super().recover()
        self._directory.clear_staging()

    def _finish(self, write: str) -> None:
        try:
            self.recover()
        except Exception as error:
            error.add_note(f"The {write} is recorded: the next open or write will finish it.")
            raise

    @contextmanager
    def _staging(self) -> Iterator[StagingArea]:
        folder = self._directory.staging / uuid4().hex
        with accessing(folder):
            folder.mkdir(parents=True)
        try:
            yield StagingFolder(folder)
        except Exception:
            if self.manifest.writes and self.manifest.pending != UPSERT:
                with suppress(Exception):  # What it left is hidden, and the next write tries again.
                    self.manifest = self._directory.read()
                    self.recover()
            raise
        finally:
            with suppress(StoreError):
                if self._directory.read().pending != UPSERT:
                    self._directory.clear_staging()

    def _keep_replacement(self, new: Replacement, area: StagingArea, metric: Distance) -> None:
        new.save(cast(StagingFolder, area).path, metric)

    def _kept_replacement(self) -> Replacement:
        return Replacement.load(self._directory.staging)

    def _spread(self, tasks: Tasks, runs: dict[int, Run], settings: Any) -> dict[int, int]:
        self._record(replace(self.manifest, pending=ADD, targets=[(each, []) for each in runs]))
        if not self.manifest.writes:
            tasks.ask_all("create", partial(_create, settings))
        jobs: dict[int, Any] = {at: partial(changes.add, run, settings) for at, run in runs.items()}
        return tasks.run(ADD, jobs)


class FolderStore(ShardStore):
    """Shards in a shared folder."""

    def __init__(self, path: PathLike) -> None:
        self.directory = ShardDirectory(path)
        self.path = self.directory.path

    def read(self) -> Manifest:
        return self.directory.read()

    def shards(self, manifest: Manifest, own_code: dict[str, Any]) -> list[FolderShard]:
        return FolderShard.all_of(manifest, own_code, self.directory)

    @contextmanager
    def building(
        self, manifest: Manifest, client: Any, own_code: dict[str, Any]
    ) -> Iterator[Writer]:
        with self.directory.creating():
            yield FolderWriter(self.directory, self.directory.write(manifest), client, own_code)

    @contextmanager
    def writing(self, client: Any, own_code: dict[str, Any], wait: bool) -> Iterator[Writer]:
        with self.directory.locked(wait=wait):
            yield FolderWriter(self.directory, self.read(), client, own_code)

    def has_leftovers(self) -> bool:
        return self.directory.staging.exists()

    def forget(self) -> None:
        forget(self.directory)
