"""What a shard notes, with each write, about its place in the whole.

Ties go by order of insertion across shards. Each write gives a shard one run of objects, whose
stamp is the write's number and then the run's place in that write. A shard keeps its objects in
order of insertion, so the lengths of its runs are enough to tell the stamp of every object.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from index_store.columns import masks
from index_store.rows import Array
from index_store.snapshot import LiveSegment, Snapshot

NOTE = "cluster/ledger"
MOST_SHARDS = 1 << 16


def stamp_of(write: int, place: int = 0) -> int:
    """The stamp of the run that comes at `place` among those of a write."""
    return write * MOST_SHARDS + place


def _no_runs() -> Array:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class ShardState:
    """The fields of a shard's note."""

    identity: str
    shard: int
    last_write: int = 0
    last_removal: int = 0
    stamps: Array = field(default_factory=_no_runs)  # Ascending.
    lengths: Array = field(default_factory=_no_runs)  # Of live objects; never 0.

    def runs_up_to(self, write: int) -> int:
        """How many of the runs are from this write or an earlier one."""
        return int(self.stamps.searchsorted(stamp_of(write + 1)))

    def with_run(self, stamp: int, length: int) -> "ShardState":
        """This state after more objects were added."""
        stamps, lengths = np.append(self.stamps, stamp), np.append(self.lengths, length)
        return replace(self, stamps=stamps, lengths=lengths)

    def without(self, snapshot: Snapshot, ids: list[object]) -> "ShardState":
        """This state after objects of the snapshot that it describes were removed."""
        found = snapshot.find_all(ids)
        positions = np.concatenate([hits.ranks + np.int64(hits.part.base) for hits in found])
        runs = self.starts(snapshot).searchsorted(np.unique(positions), "right") - 1
        lengths = self.lengths - np.bincount(runs, minlength=len(self.lengths))
        return replace(self, stamps=self.stamps[lengths > 0], lengths=lengths[lengths > 0])

    def starts(self, snapshot: Snapshot) -> Array:
        """For each run, a position that parts its objects from the earlier ones."""
        earlier = np.cumsum(self.lengths) - self.lengths
        starts: Array = np.empty_like(earlier)
        for segment, base, selection, count in snapshot.parts:
            inside = (earlier >= 0) & (earlier < count)
            ranks = earlier[inside]
            if count < len(segment) and ranks.any():
                ranks = segment.ranks_in(selection)[ranks]
            starts[inside] = base + ranks
            earlier -= count
        return starts


def before(snapshot: Snapshot, position: int) -> Snapshot:
    """The snapshot without its objects from `position` on. The others keep their positions."""

    def cut(part: LiveSegment) -> LiveSegment:
        if part.base + len(part.segment) <= position:
            return part
        return part.narrowed(masks.from_flags(part.segment.ranks < position - part.base))

    return snapshot.with_parts(cut(part) for part in snapshot.parts if part.base < position)
