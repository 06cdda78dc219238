"""A write to shards in a database. Its intent stays in memory, since one transaction commits it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from gemini.cluster import changes
from gemini.cluster.changes import Run
from gemini.cluster.database import ShardDatabase, UploadArea
from gemini.cluster.manifest import ADD, Manifest
from gemini.cluster.replacement import Replacement
from gemini.cluster.shard import Shard
from gemini.cluster.staging import StagingArea
from gemini.cluster.stores import ShardStore
from gemini.cluster.workers import Tasks
from gemini.cluster.writer import Writer
from gemini.metrics.base import Distance
from index_store.blocks import Finally
from index_store.segment import new_name
from index_store.serialization import to_json
from index_store.storage.catalog.commits import Head
from index_store.storage.database.pending import first_head
from index_store.storage.database.server import SqlTransaction
from index_store.storage.database.stored_index import PreparedCommit


class DatabaseWriter(Writer):
    """Makes one write, in the transaction that holds the writers' lock."""

    def __init__(
        self,
        store: ShardDatabase,
        transaction: SqlTransaction,
        last: tuple[Manifest, Head],
        client: Any,
        own_code: dict[str, Any],
    ) -> None:
        super().__init__(last[0], client, own_code)
        self._store = store
        self._transaction = transaction
        self._head = last[1]
        self._prepared: dict[int, PreparedCommit] = {}
        self._replacement: Replacement | None = None

    def _shards(self) -> Sequence[Shard]:
        return self._store.shards(self.manifest, self._own_code)

    def _record(self, manifest: Manifest) -> None:
        if manifest.pending is None:
            try:
                self._store.commit(self._transaction, self._head, manifest, self._prepared)
            except Exception:
                self._transaction.release()
                for number, commit in self._prepared.items():
                    self._store.shard_index(number).segments.give_up(commit.uploaded)
                raise
            manifest = Manifest(**json.loads(to_json(vars(manifest))))
        self.manifest = manifest

    def _apply(self, tasks: Tasks, name: str, jobs: dict[int, Any]) -> dict[int, int]:
        try:
            results = tasks.run(name, jobs)
        except Exception:
            for number in jobs:
                self._store.shard_index(number).segments.give_up(None)
            raise
        self._prepared = {number: result.commit for number, result in results.items()}
        return {number: result.size for number, result in results.items()}

    def _finish(self, write: str) -> None:
        self.recover()

    def _rehearse(self, tasks: Tasks, jobs: dict[int, Any]) -> None:
        """A shard may refuse the write itself, since nothing is committed until all have agreed."""

    @contextmanager
    def _staging(self) -> Iterator[StagingArea]:
        area = UploadArea(self._store, new_name())
        with Finally(partial(area.segments.give_up, None)):
            yield area

    def _keep_replacement(self, new: Replacement, area: StagingArea, metric: Distance) -> None:
        self._replacement = new

    def _kept_replacement(self) -> Replacement:
        if self._replacement is None:
            raise RuntimeError("no upsert is under way")
        return self._replacement

    def _spread(self, tasks: Tasks, runs: dict[int, Run], settings: Any) -> dict[int, int]:
        self._record(replace(self.manifest, pending=ADD, settings=settings))
        jobs: dict[int, Any] = {}
        if not self.manifest.writes:
            jobs = dict.fromkeys(range(len(self.manifest.counts)), _leave_empty)
        jobs |= {number: partial(changes.add, run, settings) for number, run in runs.items()}
        with self._tasks() as with_settings:
            return self._apply(with_settings, ADD, jobs)


def _leave_empty(shard: Shard) -> Any:
    return shard.apply(ADD, lambda _, state: state)


class DatabaseStore(ShardStore):
    """Shards in a database."""

    def __init__(self, stored: ShardDatabase) -> None:
        self.path = stored.path
        self._stored = stored

    def read(self) -> Manifest:
        return self._stored.read()

    def shards(self, manifest: Manifest, own_code: dict[str, Any]) -> Sequence[Shard]:
        return self._stored.shards(manifest, own_code)

    @contextmanager
    def building(
        self, manifest: Manifest, client: Any, own_code: dict[str, Any]
    ) -> Iterator[Writer]:
        self._stored.whole.expect_free()
        transaction = SqlTransaction(self._stored.whole.server)
        last = manifest, first_head(manifest.identity)
        with Finally(transaction.release):
            yield DatabaseWriter(self._stored, transaction, last, client, own_code)

    @contextmanager
    def writing(self, client: Any, own_code: dict[str, Any], wait: bool) -> Iterator[Writer]:
        with self._stored.locked(wait) as transaction:
            last = self._stored.read_with_head()
            yield DatabaseWriter(self._stored, transaction, last, client, own_code)

    def forget(self) -> None:
        self._stored.forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return DatabaseStore, (self._stored,)
