"""One shard as a worker sees it. All its state is stored, so any worker can take over."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from gemini.cluster.manifest import Manifest
from gemini.cluster.shard_state import NOTE, ShardState, before
from index_store.collection import Collection
from index_store.errors import (
    DamagedStoreError,
    StoreAccessError,
    StoreError,
    StoreNotFoundError,
)
from index_store.rows import Array
from index_store.snapshot import Snapshot

Change = Callable[[Collection, ShardState], ShardState]


class OvertakenError(StoreError):
    """A shard has already removed objects that the query should see."""


class ShardSnapshot(NamedTuple):
    """A shard's committed objects. Run i begins at position `starts[i]` and has `stamps[i]`."""

    snapshot: Snapshot
    starts: Array
    stamps: Array

    def stamps_at(self, positions: Array) -> Array:
        """The stamp of the object at each position."""
        stamps: Array = self.stamps[self.starts.searchsorted(positions, "right") - 1]
        return stamps


@dataclass(frozen=True)
class Shard(ABC):
    """What the manifest says of a shard as of the commit `writes`."""

    number: int
    identity: str
    writes: int
    count: int
    version: int
    own_code: dict[str, Any]

    @classmethod
    def all_of(cls, manifest: Manifest, own_code: dict[str, Any], *own_fields: Any) -> list[Self]:
        """The shards of an index, in order. `own_fields` are those of the subclass."""
        states = enumerate(zip(manifest.counts, manifest.versions, strict=True))
        return [
            cls(number, manifest.identity, manifest.writes, count, version, own_code, *own_fields)
            for number, (count, version) in states
        ]

    @property
    @abstractmethod
    def place(self) -> object:
        """Where an error says that the shard is."""

    @abstractmethod
    def _latest(self) -> Snapshot:
        """The last commit, through a handle that this process keeps."""

    @abstractmethod
    def _forget(self) -> None:
        """Let go of that handle."""

    @abstractmethod
    def verify(self) -> None:
        """Check every byte of the shard, and that it is the one that the manifest describes."""

    @abstractmethod
    def apply(self, pending: str, change: Change) -> Any:
        """Make a change as part of the pending write. The result is for the client's `Writer`."""

    def _change(self, collection: Collection, change: Change) -> None:
        with collection.transaction():
            state = change(collection, self._ledger(collection.snapshot()))
            collection.set_note(NOTE, vars(replace(state, last_write=self.writes + 1)))

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        name = f"shard {self.number} ({self.place})"
        try:
            yield
        except StoreNotFoundError as error:
            raise DamagedStoreError(f"{name} is missing: {error}") from error
        except StoreAccessError:
            raise  # It has the path, and its errno would be lost.
        except StoreError as error:
            raise type(error)(f"{name}: {error}") from error

    def _ledger(self, snapshot: Snapshot) -> ShardState:
        note = snapshot.note(NOTE)
        if note is None or (note["identity"], note["shard"]) != (self.identity, self.number):
            raise DamagedStoreError("it is not this index's shard of that number")
        state = ShardState(**note)
        if state.last_write < self.version:
            raise DamagedStoreError(f"it is an old copy, without write {self.version}")
        if state.lengths.sum() != len(snapshot):
            raise DamagedStoreError("objects were added or removed other than by ShardedIndex")
        return state

    def _holding(self, snapshot: Snapshot) -> ShardSnapshot:
        state = self._ledger(snapshot)
        if state.last_removal > self.writes:
            raise OvertakenError("it was changed during the query")
        runs, starts = state.runs_up_to(self.writes), state.starts(snapshot)
        # Always a copy: the snapshot caches this object, and a cycle would keep its files mapped.
        visible = before(snapshot, starts[runs]) if runs < len(starts) else replace(snapshot)
        if len(visible) != self.count:
            raise DamagedStoreError(f"it holds {len(visible):,} objects, not {self.count:,}")
        return ShardSnapshot(visible, starts[:runs], state.stamps[:runs])

    @contextmanager
    def reading(self) -> Iterator[ShardSnapshot]:
        """The shard as of the commit `writes`: objects that were added since are hidden."""
        with self._blamed():
            try:
                snapshot = self._latest()
                writes, shard_snapshot = snapshot.scratch.get(NOTE, (None, None))
                if writes != self.writes:
                    shard_snapshot = self._holding(snapshot)
                    snapshot.scratch[NOTE] = self.writes, shard_snapshot
                yield shard_snapshot
            except DamagedStoreError:
                self._forget()  # So that a repaired shard is seen.
                raise
