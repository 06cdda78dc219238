"""Copies of a snapshot, for `save` and pickles. They hold nothing that was removed or replaced."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from index_store.columns import masks
from index_store.commit_data import CommitData
from index_store.native.jit import frozen
from index_store.segment import Segment, new_name
from index_store.snapshot import LiveSegment, Snapshot
from index_store.storage.backend import Indexers, NewSegment
from index_store.workspace import Workspace
from index_store.write import merge_policy, merging


def live_segments(snapshot: Snapshot, workspace: Workspace) -> Iterator[NewSegment]:
    """Segments of just the live rows, one at a time. They are indexed if they can be.

    A segment with removed rows is indexed afresh, as its codes and its pivots would betray them.
    """
    parts = snapshot.parts
    large = merge_policy.large_segments(parts)
    spans = merge_policy.balanced(parts, snapshot.indexer, math.inf, large)
    due = {span.start: span for span in spans}
    at = 0
    while at < len(parts):
        run = parts[due.get(at, slice(at, at + 1))]
        segment = run[0].segment
        merging.check(run)
        if at not in due and not segment.is_indexed:
            yield merging.unindexed(run, workspace)
        elif at in due or run[0].count < len(segment) or segment.updates:
            yield merging.indexed(run, snapshot.indexer, workspace)
        else:
            yield NewSegment(segment.recipe, segment.to_arrays())
        at += len(run)


def to_state(snapshot: Snapshot) -> dict[str, Any]:
    """The whole snapshot as plain values and arrays."""
    return {
        "settings": snapshot.settings,
        "id_kind": snapshot.id_kind,
        "next_id": snapshot.next_id,
        "notes": snapshot.notes.to_dict(),
        "parts": [
            (new_name(), recipe, dict(arrays), masks.full(len(arrays["ids.keys"])))
            for recipe, arrays in live_segments(snapshot, Workspace())
        ],
    }


def from_state(state: Mapping[str, Any], indexers: Indexers) -> Snapshot:
    """The inverse of `to_state`. The masks of earlier releases may lack rows."""
    copy = Workspace().copy
    settings, indexer = indexers.resolve(state["settings"])
    parts = []
    for name, recipe, arrays, mask in state["parts"]:
        aligned = {key: copy(array) for key, array in arrays.items()}
        segment = Segment.from_arrays(name, recipe, aligned, indexer)
        parts.append(LiveSegment.whole(segment).narrowed(frozen(copy(mask))))
    notes = CommitData.of(dict(state["notes"]))
    empty = Snapshot(settings, indexer, (), state["id_kind"], state["next_id"], notes)
    return empty.with_parts(parts)
