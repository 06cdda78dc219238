"""Which segments to merge, and the making of the merged one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from index_store.rows import Array, add_prefix
from index_store.segment import Entries, Indexer, Segment, new_name
from index_store.snapshot import LiveSegment
from index_store.write.workspace import Workspace

# Fresh objects stay in the unindexed tail while it is below both limits. Its mask is one block.
TAIL_ROWS, TAIL_BYTES = 256, 1 << 20
# A segment with fewer live rows is rebuilt with its successor rather than searched beside it.
SMALL_ROWS = 4096
# No merge goes beyond these, which bounds the time and the memory of any one write.
SEGMENT_ROWS, SEGMENT_BYTES = 1 << 23, 1 << 31


def appended(parts: Sequence[LiveSegment], entries: Entries) -> list[LiveSegment]:
    """The parts and then the entries, unindexed. They are copied only if they join the tail."""
    fresh = Segment(new_name(), entries)
    tail = parts[-1] if parts and not parts[-1].segment.is_indexed else None
    if not _fit_in_tail([fresh] if tail is None else [tail.segment, fresh]):
        return [*parts, LiveSegment.whole(fresh)]
    if tail is None:
        return [*parts, LiveSegment.whole(Segment(fresh.name, entries.copy()))]
    return [*parts[:-1], extended(tail, [entries])]


def extended(tail: LiveSegment, additions: Sequence[Entries]) -> LiveSegment:
    """The tail with more entries. It keeps its name and its removed rows."""
    return tail.grown(Segment(tail.segment.name, tail.segment.entries.concat(additions)))


def _fit_in_tail(segments: Sequence[Segment]) -> bool:
    size = sum(segment.nbytes for segment in segments)
    return sum(map(len, segments)) < TAIL_ROWS and size < TAIL_BYTES


def plan(
    parts: Sequence[LiveSegment], seal: bool, compact: bool
) -> list[LiveSegment | list[LiveSegment]]:
    """The parts in order, with each run that is to become one new segment in a list.

    Each segment is kept at least twice as large as the next, so their number is logarithmic, and
    so is the number of times that an object is rewritten. `seal` indexes even a small tail.
    """
    fresh = [part for part in parts if not part.segment.is_indexed]
    keeps_tail = not seal and len(fresh) == 1 and _fit_in_tail([fresh[0].segment])
    runs: list[tuple[list[LiveSegment], int, int]] = []  # Each with its live rows and their bytes.
    for part in parts[:-1] if keeps_tail else parts:
        run, rows, size = [part], part.count, part.segment.nbytes * part.count // len(part.segment)
        while runs:
            older, older_rows, older_size = runs[-1]
            is_due = compact or older_rows < max(2 * rows, SMALL_ROWS)
            if not is_due or older_rows + rows > SEGMENT_ROWS or older_size + size > SEGMENT_BYTES:
                break
            runs.pop()
            run, rows, size = older + run, older_rows + rows, older_size + size
        runs.append((run, rows, size))
    planned: list[LiveSegment | list[LiveSegment]] = []
    for run, _, _ in runs:
        segment, _, _, count = run[0]
        is_lean = count == len(segment) if compact else 2 * count >= len(segment)
        planned.append(run[0] if len(run) == 1 and segment.is_indexed and is_lean else run)
    return [*planned, *fresh] if keeps_tail else planned


def merged(
    run: Sequence[LiveSegment], indexer: Indexer, workspace: Workspace
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The recipe and the arrays of one segment that holds the live rows of the run."""
    entries = _joined([_live_entries(part, workspace) for part in run], workspace)
    indexed = indexer.index(entries.objects, workspace)
    ranks = np.ascontiguousarray(indexed.order, np.int32)
    rows = np.empty_like(ranks)
    rows[ranks] = np.arange(len(ranks), dtype=np.int32)
    arrays = Entries(indexed.objects, entries.ids, entries.metadata).to_arrays()
    arrays |= {"ranks": ranks, "rows": rows, **add_prefix("searcher", indexed.arrays)}
    return indexed.recipe, arrays


def _joined(pieces: Sequence[Entries], workspace: Workspace) -> Entries:
    return pieces[0].concat(pieces[1:], workspace.allocate) if pieces[1:] else pieces[0]


def _live_entries(part: LiveSegment, workspace: Workspace) -> Entries:
    segment = part.segment
    if not segment.is_indexed and part.count == len(segment):
        return segment.entries
    if segment.check is not None:  # Or damage would get a fresh checksum and go unnoticed.
        segment.check()
    ranks = segment.ranks_in(part.mask)
    return Entries(
        segment.objects.take(segment.rows[ranks], workspace.allocate),
        segment.ids.take(ranks, workspace.allocate),
        segment.metadata.take(ranks, workspace.allocate),
    )
