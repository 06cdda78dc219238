"""From what a caller adds to batches of entries, each at most one segment large."""

from collections.abc import Iterable, Iterator, KeysView, Sequence, Set
from typing import Any

import numpy as np

from index_store.columns.ids import GREATEST_ID, Ids, read_ids
from index_store.columns.metadata import Metadata, no_metadata
from index_store.native.integers import ceil_div
from index_store.native.threads import spans
from index_store.rows import Rows
from index_store.segment import Entries
from index_store.snapshot import Snapshot
from index_store.workspace import Workspace
from index_store.write import merge_policy

# Copies of chunks wait in memory up to this size, and then move to a file.
BUFFER_BYTES = 1 << 26


def read_new_ids(given: Any, snapshot: Snapshot) -> Ids:
    """A checked copy of the ids that a user gives to new objects."""
    if isinstance(given, Set) and not isinstance(given, KeysView) and len(given) > 1:
        raise TypeError("ids must be in the objects' order, which a set does not have")
    ids = read_ids(given).copy()
    if len(ids) and snapshot.id_kind not in (None, ids.kind):
        raise TypeError(
            f"this index has {snapshot.id_kind} ids, but row 0 has the {ids.kind} "
            f"{ids.describe(np.arange(1))}"
        )
    ids.refuse_repeats()
    return ids


def counted_ids(snapshot: Snapshot, count: int) -> Ids:
    """Ids above every one that the collection has had."""
    if snapshot.id_kind == "string":
        raise ValueError("this index has string ids, so new objects need `ids`")
    if snapshot.next_id + count - 1 > GREATEST_ID:
        raise ValueError(f"automatic ids would pass {GREATEST_ID}, so new objects need `ids`")
    return Ids(np.arange(count, dtype=np.int64) + snapshot.next_id)


class _Batch:
    """Copies of chunks that are being gathered. They move from memory to files as they mount up."""

    def __init__(self, workspace: Workspace) -> None:
        self.rows = 0
        self._nbytes = 0
        self._workspace = workspace
        self._spilled: list[Rows] = []
        self._buffered: list[Rows] = []
        self._buffered_bytes = 0

    def has_room_for(self, piece: Rows) -> bool:
        """Whether the batch would still fit in a segment."""
        size = merge_policy.Size(self.rows + len(piece), self._nbytes + piece.nbytes)
        return size.fits_in_segment

    def append(self, piece: Rows) -> None:
        """Copy a piece at once, since the caller may reuse its memory for the next."""
        self.rows += len(piece)
        self._nbytes += piece.nbytes
        self._buffered_bytes += piece.nbytes
        if self._buffered_bytes < BUFFER_BYTES:
            self._buffered.append(piece.copy())
            return
        first, *others = *self._buffered, piece
        self._spilled.append(first.concat(others, self._workspace.spill))
        self._buffered.clear()
        self._buffered_bytes = 0

    def drain(self) -> Rows:
        """All the pieces as one. The batch is then empty."""
        first, *others = self._spilled + self._buffered
        self._spilled.clear()
        self._buffered.clear()
        self.rows = self._nbytes = self._buffered_bytes = 0
        return first.concat(others, self._workspace.allocate) if others else first


def batches(chunks: Iterable[Rows], workspace: Workspace, total: int | None) -> Iterator[Rows]:
    """The chunks regrouped. A batch may share a chunk's memory, until the next is asked for."""
    is_single = isinstance(chunks, Sequence) and len(chunks) == 1
    batch = _Batch(workspace)
    done = 0
    for chunk in filter(len, chunks):
        # A large first chunk is likely the only one, and not worth copying to find that out.
        is_direct = done == 0 and (is_single or chunk.nbytes > 2 * BUFFER_BYTES)
        for piece in _cut(chunk, merge_policy.SEGMENT_BYTES if is_direct else BUFFER_BYTES):
            done += len(piece)
            workspace.advance("reading", done, total)
            if is_direct:
                yield piece
                continue
            if batch.rows and not batch.has_room_for(piece):
                yield batch.drain()
            batch.append(piece)
    if batch.rows:
        yield batch.drain()


def _cut(chunk: Rows, limit: int) -> Iterator[Rows]:
    """The chunk in equal pieces of at most about `limit` bytes."""
    count = max(ceil_div(chunk.nbytes, limit), ceil_div(len(chunk), merge_policy.SEGMENT_ROWS))
    if count <= 1:
        return iter([chunk])
    return map(chunk.part, spans(len(chunk), ceil_div(len(chunk), count)))


class BatchLabeller:
    """Deals out the ids and metadata of one call to its batches, and checks their counts."""

    def __init__(self, ids: Ids | None, metadata: Metadata | None) -> None:
        self._ids = ids
        self._metadata = metadata
        given = {"ids": ids, "metadata dicts": metadata}
        self._counts = {name: len(column) for name, column in given.items() if column is not None}
        self.total = next(iter(self._counts.values()), None)
        self.dealt = 0

    def attach(self, objects: Rows, snapshot: Snapshot) -> Entries:
        """The next batch with its ids and metadata."""
        span = slice(self.dealt, self.dealt + len(objects))
        self.dealt = span.stop
        if any(count < self.dealt for count in self._counts.values()):
            self.expect(self.dealt, "at least ")
        ids = counted_ids(snapshot, len(objects)) if self._ids is None else self._ids.part(span)
        if self._metadata is None:
            return Entries(objects, ids, no_metadata(len(objects)))
        return Entries(objects, ids, self._metadata.part(span))

    def expect(self, objects: int, qualifier: str = "") -> None:
        """Raise `ValueError` unless there are as many ids and dicts as objects."""
        for name, count in self._counts.items():
            if count != objects:
                raise ValueError(f"got {count} {name} for {qualifier}{objects} objects")
