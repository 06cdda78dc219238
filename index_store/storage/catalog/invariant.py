"""The check that a commit leaves a catalog which opens, and which gives back the same snapshot.

A commit records only a difference, and that can express only some changes. Nothing that a user
does should fail this check. It turns a slip in the layers above into an error instead of a loss.
"""

from collections.abc import Collection, Iterator

from index_store.columns import masks
from index_store.errors import StoreError
from index_store.snapshot import LiveSegment, Snapshot


def check_commit(
    origin: str,
    before: Snapshot,
    after: Snapshot,
    stored: Collection[str],
    note_names: Collection[str],
) -> None:
    """Raise `StoreError` unless the step from `before` to `after` can be recorded.

    `stored` names the new segments whose arrays are durable, and `note_names` the changed notes.
    """
    for fault in _faults(before, after, stored, note_names):
        raise StoreError(
            f"a commit to {origin} was refused, and nothing was changed, because {fault}; this "
            "is a fault in gemini-search"
        )


def _faults(
    before: Snapshot, after: Snapshot, stored: Collection[str], note_names: Collection[str]
) -> Iterator[str]:
    if after.generation != before.generation + 1:
        yield f"commit {after.generation} cannot follow commit {before.generation}"
    if len({part.segment.name for part in after.parts}) < len(after.parts):
        yield "it lists a segment twice"
    notes_before = sum(before.notes.get(name) is not None for name in note_names)
    notes_after = sum(after.notes.get(name) is not None for name in note_names)
    if after.notes.count - before.notes.count != notes_after - notes_before:
        yield "it adds or deletes a note that it does not record"
    earlier = {part.segment.name: part for part in before.parts}
    for part in after.parts:
        name = part.segment.name
        if part.segment.ids.kind != after.id_kind:
            yield f"segment {name} has another kind of id than the index"
        for fault in _faults_of_part(earlier.get(name), part, name in stored):
            yield f"segment {name} {fault}"


def _faults_of_part(
    previous: LiveSegment | None, part: LiveSegment, is_stored: bool
) -> Iterator[str]:
    segment = part.segment
    if (
        previous is not None
        and previous.segment is segment
        and previous.selection is part.selection
    ):
        return
    is_tail = segment.check is None
    if is_tail and (segment.is_indexed or len(segment) >= masks.BLOCK_ROWS):
        yield "is only in memory, and is not a tail"
    if previous is None and not is_tail and not is_stored:
        yield "is new, but its file is not part of the commit"
    if masks.count(part.mask) != part.count:
        yield "has a wrong count of live rows"
    if previous is None:
        return
    if segment.n_updates < previous.segment.n_updates:
        yield "has lost updates"
    if is_tail and len(segment) > len(previous.segment):
        previous = previous.grown(segment)
    if len(segment) != len(previous.segment):
        yield "has changed its size"
    elif (part.mask & ~previous.mask).any():
        yield "has rows that were removed before"
