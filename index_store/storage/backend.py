"""Where a collection's commits go. This one keeps them in memory; see `stored` for the other."""

import json
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from index_store.rows import Arrays
from index_store.segment import Indexer, Segment, new_name
from index_store.snapshot import Snapshot
from index_store.storage.serialization import to_json
from index_store.write.workspace import Workspace

IndexerFor = Callable[[dict[str, Any]], Indexer]


class Indexers:
    """Asks for the indexer of each distinct value of the settings once."""

    def __init__(self, indexer_for: IndexerFor) -> None:
        self._indexer_for = indexer_for
        self._known: dict[bytes, Indexer] = {}

    def resolve(self, settings: dict[str, Any]) -> tuple[dict[str, Any], Indexer]:
        """The settings as they will be read back, and their indexer."""
        text = to_json(settings)
        if text not in self._known:
            self._known[text] = self._indexer_for(json.loads(text))
        return json.loads(text), self._known[text]


class MemoryBackend:
    """All but `latest`, `verify` and `close` are called by one writer at a time."""

    path: Path | None = None

    def __init__(self, snapshot: Snapshot) -> None:
        self._latest = snapshot

    def latest(self) -> Snapshot:
        """The last commit."""
        return self._latest

    def writing(self) -> AbstractContextManager[None]:
        """Keep other processes from writing."""
        return nullcontext()

    def keep(
        self, recipe: dict[str, Any], arrays: Arrays, indexer: Indexer, workspace: Workspace
    ) -> Segment:
        """Make a new segment, for a later commit."""
        return Segment.from_arrays(new_name(), json.loads(to_json(recipe)), arrays, indexer)

    def release(self, drafts: Iterable[Snapshot]) -> None:
        """Give up the uncommitted segments that none of the drafts holds."""

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        """Make `after` the last commit. It differs from `before` in no other notes than these."""
        self._latest = after

    def shrink(self) -> None:
        """Give back space that is no longer in use."""

    def verify(self) -> None:
        """Raise `DamagedStoreError` unless every checksum holds."""

    def close(self) -> None:
        """Let go of the files."""
