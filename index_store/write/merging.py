"""Making one segment out of a run of them, and putting it in their place."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from index_store.columns import masks
from index_store.columns.updates import overlaid
from index_store.errors import DamagedStoreError
from index_store.rows import Array, Dense, Rows, add_prefix
from index_store.segment import Entries, Indexer, Segment
from index_store.snapshot import LiveSegment, Snapshot
from index_store.storage.backend import NewSegment
from index_store.workspace import Workspace

log = logging.getLogger("gemini")


class Quarantine:
    """The segments that were found damaged. Merges go round them, so writes can go on."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def admits(self, segment: Segment) -> bool:
        """Whether the segment is whole. This reads all of it."""
        if segment.name not in self.names and segment.check is not None:
            try:
                segment.check()
            except DamagedStoreError as error:
                self.names.add(segment.name)
                log.warning("%s. Writes go on, but this segment is no longer merged.", error)
        return segment.name not in self.names

    def earlier_searchers(self, snapshot: Snapshot) -> list[Any]:
        """The searchers whose fitted embeddings a new segment may reuse, largest first."""
        largest_first = sorted(snapshot.parts, key=lambda part: -part.count)
        indexed = (part.segment for part in largest_first if part.segment.is_indexed)
        return [segment.searcher for segment in indexed if segment.name not in self.names]


def check(run: Sequence[LiveSegment]) -> None:
    """Raise if a segment is damaged, since a copy would give the damage a fresh checksum."""
    for part in run:
        if part.segment.check is not None:
            part.segment.check()


def joined(run: Sequence[LiveSegment], workspace: Workspace) -> Entries:
    """The live rows of a run, in order of insertion. They may share its memory."""
    destinations = _destinations(run, workspace)
    total = sum(part.count for part in run)
    pieces = []
    done = 0
    for part in run:
        destination = None if destinations is None else destinations[done : done + part.count]
        pieces.append(_live_entries(part, destination, workspace))
        done += part.count
        if workspace.is_background:  # For a safe point. A progress bar has no such stage.
            workspace.advance("gathering", done, total)
    first, *others = pieces
    if not others:
        return first
    if destinations is None:
        return first.concat(others, workspace.allocate)
    return Entries(
        Dense(destinations),
        first.ids.concat([piece.ids for piece in others], workspace.allocate),
        first.metadata.concat([piece.metadata for piece in others], workspace.allocate),
    )


def _destinations(run: Sequence[LiveSegment], workspace: Workspace) -> Array | None:
    """One array for all the objects if they are vectors of one type, which saves a second copy."""
    forms = set()
    for part in run:
        objects = part.segment.objects
        if type(objects) is not Dense or not objects.values.dtype.isnative:
            return None
        forms.add((objects.width, objects.values.dtype))
    if len(run) == 1 or len(forms) > 1:
        return None
    width, dtype = forms.pop()
    return workspace.allocate((sum(part.count for part in run), width), dtype)


def _live_entries(part: LiveSegment, destination: Array | None, workspace: Workspace) -> Entries:
    """The live rows of one part. Its objects are copied to `destination`, if there is one."""
    segment = part.segment
    allocate = workspace.allocate
    is_unchanged = part.count == len(segment) and not segment.updates
    if is_unchanged and not segment.is_indexed:
        if destination is not None and isinstance(segment.objects, Dense):
            destination[...] = segment.objects.values
        return segment.entries
    ranks = segment.ranks_in(part.selection)
    place = allocate if destination is None else lambda *_: destination
    objects = segment.objects.take(segment.rows[ranks], place)
    if is_unchanged:
        return Entries(objects, segment.ids, segment.metadata)
    metadata = overlaid(segment.metadata, segment.updates, ranks, allocate)
    return Entries(objects, segment.ids.take(ranks, allocate), metadata)


def unindexed(run: Sequence[LiveSegment], workspace: Workspace) -> NewSegment:
    """The live rows of a run as they are, for queries to scan until a merge indexes them."""
    return NewSegment(None, joined(run, workspace).to_arrays())


def indexed(
    run: Sequence[LiveSegment], indexer: Indexer, workspace: Workspace, earlier: Sequence[Any] = ()
) -> NewSegment:
    """The live rows of a run, indexed unless the indexer postpones that.

    Without `earlier` searchers, the embedding is refitted.
    """
    entries = joined(run, workspace)
    index = indexer.index(entries.objects, workspace, earlier)
    if index is None:
        return NewSegment(None, entries.to_arrays())
    ranks = np.ascontiguousarray(index.order, np.int32)
    rows = np.empty_like(ranks)
    rows[ranks] = np.arange(len(ranks), dtype=np.int32)
    arrays = Entries(index.objects, entries.ids, entries.metadata).to_arrays()
    arrays |= {"ranks": ranks, "rows": rows, **add_prefix("searcher", index.arrays)}
    return NewSegment(index.recipe, arrays)


def detached(new: NewSegment, borrowed: Rows, copy: Callable[[Array], Array]) -> NewSegment:
    """The segment, with copies of the arrays that were passed through from the caller's memory."""
    callers = borrowed.to_arrays().values()
    arrays = {
        name: copy(array) if any(np.may_share_memory(array, other) for other in callers) else array
        for name, array in new.arrays.items()
    }
    return new._replace(arrays=arrays)


def span_of(run: Sequence[LiveSegment], snapshot: Snapshot) -> slice | None:
    """Where the segments of a run are in a later snapshot, unless one of them has gone or grown."""
    present = [(part.segment.name, len(part.segment)) for part in snapshot.parts]
    wanted = [(part.segment.name, len(part.segment)) for part in run]
    if wanted[0] not in present:
        return None
    start = present.index(wanted[0])
    span = slice(start, start + len(run))
    return span if present[span] == wanted else None


def replaced_by(snapshot: Snapshot, run: Sequence[LiveSegment], merged: Segment) -> Snapshot | None:
    """The snapshot with a segment in place of the run that it was made from, some commits ago.

    The removals and updates of those commits are carried over. If they have dropped or rewritten a
    segment of the run, the result is `None`.
    """
    span = span_of(run, snapshot)
    if span is None:
        return None
    removed = [np.empty(0, np.int64)]
    offset = 0  # The merged segment's rank for the first live row of `then`.
    for then, now in zip(run, snapshot.parts[span], strict=True):
        layers = now.segment.updates_since(then.segment)
        if layers or now.count != then.count:
            copied = then.segment.ranks_in(then.selection)  # Rank `copied[i]` is now `offset + i`.
            is_gone = ~masks.holds(now.mask, then.segment.rows[copied])
            removed.append(offset + np.flatnonzero(is_gone))
            for layer in layers:
                kept = np.flatnonzero(masks.holds(then.mask, then.segment.rows[layer.ranks]))
                ranks = offset + copied.searchsorted(layer.ranks[kept])
                merged = merged.updated(ranks, layer.metadata.take(kept))
        offset += then.count
    part = LiveSegment.whole(merged).without(merged.rows[np.concatenate(removed)])
    return snapshot.with_parts([*snapshot.parts[: span.start], part, *snapshot.parts[span.stop :]])
