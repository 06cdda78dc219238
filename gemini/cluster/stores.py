"""The two places that shards can be kept, behind the one interface that `ShardedIndex` uses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from gemini.cluster.manifest import Manifest
from gemini.cluster.shard import Shard
from gemini.cluster.writer import Writer
from index_store.storage.database.place import Database


class ShardStore(ABC):
    """Where a sharded index is. It is sent to the workers."""

    path: Path | Database

    @abstractmethod
    def read(self) -> Manifest:
        """The manifest as it is now."""

    @abstractmethod
    def shards(self, manifest: Manifest, own_code: dict[str, Any]) -> Sequence[Shard]:
        """The shards as a manifest describes them, in order."""

    @abstractmethod
    def building(
        self, manifest: Manifest, client: Any, own_code: dict[str, Any]
    ) -> AbstractContextManager[Writer]:
        """Claim the place for a new index, and give the writer of its first objects."""

    @abstractmethod
    def writing(
        self, client: Any, own_code: dict[str, Any], wait: bool
    ) -> AbstractContextManager[Writer]:
        """Hold the writers' lock, and give a writer of the last manifest."""

    def has_leftovers(self) -> bool:
        """Whether a write that is not pending may have left something to tidy up."""
        return False

    @abstractmethod
    def forget(self) -> None:
        """Let go of the shards that this process has open."""
