"""Where a collection's commits go: the interface of a backend, and the one in memory.

A backend gives the last commit with `latest`, and takes the next through a `Staging`. One that
stores its commits subclasses both classes, as `folder_backend` and `database` do.
"""

import json
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from index_store.errors import ClosedIndexError
from index_store.fair_lock import FairLock
from index_store.rows import Arrays
from index_store.segment import Indexer, Segment, new_name
from index_store.serialization import to_json
from index_store.snapshot import Snapshot
from index_store.storage.database.place import Database
from index_store.workspace import Workspace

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


class NewSegment(NamedTuple):
    """A segment that is yet to be kept. It has no recipe if it is not indexed."""

    recipe: dict[str, Any] | None
    arrays: Arrays


def segment_names(*snapshots: Snapshot) -> set[str]:
    """The segments that any of the snapshots holds."""
    return {part.segment.name for snapshot in snapshots for part in snapshot.parts}


class Staging:
    """The segments that one transaction or one merge has made, and that no commit names yet."""

    def __init__(self, backend: "MemoryBackend") -> None:
        self._backend = backend

    def lock(self, seconds: float, on_wait: Callable[[], None] | None = None) -> None:
        """Keep other processes from writing until `close`, waiting for them at most that long.

        If a thread of this process can hold the lock without a turn, `on_wait` is called often.
        """

    def latest(self) -> Snapshot:
        """The commit that the next will follow. The lock is held."""
        return self._backend.latest()

    def follow_savepoints(self, mark: Callable[[], Callable[[], None]]) -> None:
        """Call `mark` at each of a joined session's savepoints, and its result to roll back."""

    def expect_joined(self, session: object | None) -> None:
        """Raise unless more can be written, and as part of that session if one is given."""
        if session is not None:
            raise ValueError("a block that joins a session cannot be inside one that does not")

    def keep(self, new: NewSegment, source: Snapshot, workspace: Workspace) -> Segment:
        """Make a segment, for a later commit."""
        recipe = json.loads(to_json(new.recipe))
        return Segment.from_arrays(new_name(), recipe, new.arrays, source.indexer)

    def adopt(self, other: "Staging") -> None:
        """Let `commit` name another's segments. They stay the other's unless it succeeds."""

    def retain(self, drafts: Iterable[Snapshot]) -> None:
        """Give up the segments that none of the drafts holds."""

    def commit(self, before: Snapshot, after: Snapshot, notes: Collection[str]) -> None:
        """Make `after` the last commit. It differs from `before` in no other notes than these.

        Once the commit is made, no failure is raised.
        """
        self._backend.expect_open()
        self._backend._latest = after

    def erase_garbage(self) -> None:
        """After a commit, wipe all that it does not name. A failure is logged, and not raised."""

    def close(self) -> None:
        """Give up the uncommitted segments and the lock. It is safe to repeat."""


class MemoryBackend:
    """A collection's last commit. Writers hold a turn of `writers`."""

    path: Path | Database | None = None
    _is_closed = False

    def __init__(self, snapshot: Snapshot) -> None:
        self._latest = snapshot
        self.writers = FairLock()

    @property
    def scratch(self) -> Path | None:
        """A folder for arrays that are too large for memory."""
        return self.path if isinstance(self.path, Path) else None

    def latest(self) -> Snapshot:
        """The last commit."""
        return self._latest

    def staging(self) -> Staging:
        """Somewhere to put new segments."""
        return Staging(self)

    def staging_in(self, session: object) -> Staging:
        """The same, for a commit that is part of the caller's SQL transaction."""
        raise ValueError("only an index in a `Database` can join a session")

    def claim_segments(self, names: Collection[str]) -> bool:
        """Announce the segments that this handle merges outside a transaction; none ends that.

        One handle at a time may have claims. This returns False if it is another.
        """
        return True

    def claimed_elsewhere(self) -> set[str]:
        """The segments that another handle is merging."""
        return set()

    def welcomes_merges(self) -> bool:
        """Whether a handle that has written nothing may index the rows that others have left."""
        return False

    def verify(self) -> None:
        """Raise `DamagedStoreError` unless every checksum holds."""

    def expect_free(self) -> None:
        """Refuse a signal handler or a finaliser that has interrupted this thread in here."""

    def expect_open(self) -> None:
        """Raise `ValueError` after `close`."""
        if self._is_closed:
            raise ClosedIndexError

    def close(self) -> None:
        """Let go of the files."""
        self._is_closed = True
