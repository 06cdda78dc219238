"""Snapshots as catalog records: a commit writes a difference, and a reader applies it.

Nothing here knows which database holds the records, or where the segments' arrays are kept.
"""

import copy
import json
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from index_store.columns import masks
from index_store.columns.updates import UpdateLayer
from index_store.commit_data import CommitData
from index_store.errors import damaged, parsing
from index_store.rows import Array
from index_store.segment import Entries, Indexer, Segment
from index_store.serialization import pack, to_json, unpack
from index_store.snapshot import LiveSegment, Snapshot
from index_store.storage.backend import Indexers
from index_store.storage.catalog.invariant import check_commit
from index_store.storage.catalog.records import (
    FRESH,
    HEAD,
    NOTES,
    REMOVALS,
    SEGMENTS,
    SETTINGS,
    UPDATES,
    RecordStore,
    RecordTable,
)
from index_store.storage.segment_file import SegmentManifest

# Maps the stored segment that has this name and manifest.
SegmentLoader = Callable[[str, SegmentManifest, Indexer], Segment]

# Every so many commits, each segment's records of removals are folded into one.
FOLDING_PERIOD = 512
REMEMBERED_COMMITS = 64
NO_TOKEN = "-"  # A commit of format 1 has none.
_TOKEN_DIGITS = 12


class Head(NamedTuple):
    """The one record that every commit rewrites. It says what the others must add up to.

    Copies of a folder share its `identity`, and may each go on to a different commit of the same
    generation. So each commit also draws a random token, and `tokens` has the last few.
    """

    identity: str
    generation: int
    parts: list[tuple[str, int, int]]  # A segment's name, its rows, and how many are live.
    id_kind: str | None
    next_id: int
    notes: int
    tokens: Sequence[str] = (NO_TOKEN,)  # Newest first.
    updates: Mapping[str, int] = {}  # For each segment that has had any, how many.

    @property
    def token(self) -> str:
        """The token of this commit."""
        return self.tokens[0]

    @property
    def segment_names(self) -> set[str]:
        """The names of the segments that this commit lists."""
        return {name for name, _, _ in self.parts}

    def token_of(self, generation: int) -> str | None:
        """The token of this commit or of an earlier one, if it is remembered."""
        age = self.generation - generation
        return self.tokens[age] if 0 <= age < len(self.tokens) else None

    def may_follow(self, identity: str, generation: int, token: str) -> bool:
        """False if this commit is surely neither that one nor a descendant of it."""
        is_no_earlier = identity == self.identity and generation <= self.generation
        return is_no_earlier and self.token_of(generation) in (None, token)


def parse_head(content: bytes) -> Head:
    """The head from its record."""
    head = Head(**json.loads(content))
    parts = [(str(name), int(size), int(count)) for name, size, count in head.parts]
    return head._replace(parts=parts, generation=int(head.generation), next_id=int(head.next_id))


def read_head(records: RecordStore) -> Head:
    """The head of the last commit."""
    with parsing(records.origin):
        return parse_head(records.read(HEAD)["head"])


def next_tokens(head: Head) -> list[str]:
    """The tokens of a commit that follows this one."""
    return [os.urandom(_TOKEN_DIGITS // 2).hex(), *head.tokens][:REMEMBERED_COMMITS]


def write_difference(
    records: RecordStore,
    head: Head,
    before: Snapshot,
    after: Snapshot,
    manifests: Mapping[str, SegmentManifest],
    note_names: Collection[str],
) -> Head:
    """Bring the catalog from one snapshot to another, whose new files are already durable."""
    check_commit(records.origin, before, after, manifests, note_names)
    generation = after.generation
    old = {part.segment.name: part for part in before.parts}
    for name in old.keys() - {part.segment.name for part in after.parts}:
        for table in _tables_of(old[name]):
            records.delete_prefixed(table, name)
    for part in after.parts:
        name = part.segment.name
        previous = old.get(name)
        if name in manifests:
            records.put(SEGMENTS, generation, {name: to_json(manifests[name])})
        elif part.segment.check is None:
            previous = _write_fresh(records, generation, previous, part.segment)
        if part.count < len(part.segment):
            _write_removals(records, generation, previous, part)
        if part.segment.updates:
            _write_updates(records, generation, old.get(name), part.segment)
    if after.settings is not before.settings:
        records.put(SETTINGS, generation, {"settings": to_json(after.settings)})
    # As JSON, any name is ASCII.
    notes = {json.dumps(name): after.notes.get(name) for name in note_names}
    records.delete(NOTES, [name for name, blob in notes.items() if blob is None])
    records.put(NOTES, generation, {name: blob for name, blob in notes.items() if blob})
    head = Head(
        head.identity,
        generation,
        [(segment.name, len(segment), count) for segment, _, _, count in after.parts],
        after.id_kind,
        after.next_id,
        after.notes.count,
        next_tokens(head),
        {segment.name: segment.n_updates for segment, *_ in after.parts if segment.updates},
    )
    records.put(HEAD, generation, {"head": to_json(head._asdict())})
    return head


def _tables_of(part: LiveSegment) -> list[RecordTable]:
    """The tables that have records of a part."""
    tables = [FRESH if part.segment.check is None else SEGMENTS]
    if part.count < len(part.segment):
        tables.append(REMOVALS)
    if part.segment.updates:
        tables.append(UPDATES)
    return tables


def _write_fresh(
    records: RecordStore, generation: int, previous: LiveSegment | None, tail: Segment
) -> LiveSegment | None:
    """Record the rows that the tail has gained, and return the earlier part with them."""
    known = 0 if previous is None else len(previous.segment)
    if known == len(tail):
        return previous
    added = tail.entries.part(slice(known, len(tail)))
    records.put(FRESH, generation, {f"{tail.name}/{generation}": pack(None, added.to_arrays())})
    return None if previous is None else previous.grown(tail)


def _write_removals(
    records: RecordStore, generation: int, previous: LiveSegment | None, part: LiveSegment
) -> None:
    name = part.segment.name
    if previous is None or generation % FOLDING_PERIOD == 0:
        records.delete_prefixed(REMOVALS, name)
        previous = LiveSegment.whole(part.segment)
    if previous.count != part.count:
        rows = masks.to_rows(previous.mask ^ part.mask)
        records.put(REMOVALS, generation, {f"{name}/{generation}": rows.astype("<i4").tobytes()})


def _write_updates(
    records: RecordStore, generation: int, previous: LiveSegment | None, segment: Segment
) -> None:
    earlier = None if previous is None else previous.segment
    absorbed = {layer.first for layer in earlier.updates} if earlier is not None else set()
    absorbed -= {layer.first for layer in segment.updates}
    records.delete(UPDATES, [f"{segment.name}/{first}" for first in absorbed])
    layers = {
        f"{segment.name}/{layer.first}": pack([layer.first, layer.last], layer.to_arrays())
        for layer in segment.updates_since(earlier)
    }
    records.put(UPDATES, generation, layers)


def by_segment(records: Mapping[str, bytes]) -> dict[str, list[bytes]]:
    """The contents of records that are named `<segment>/<number>`, in their order."""
    grouped = defaultdict(list)
    for name, content in records.items():
        grouped[name.partition("/")[0]].append(content)
    return dict(grouped)


def removed_rows(records: Sequence[bytes]) -> Array:
    """The storage rows that records of removals name."""
    return np.frombuffer(b"".join(records), "<u4").astype(np.int64)


def update_layers(records: Sequence[bytes], size: int, origin: str) -> list[UpdateLayer]:
    """The layers in records of updates to a segment of `size` rows, oldest first."""
    layers = (
        UpdateLayer.from_arrays(first, last, arrays, size, origin)
        for (first, last), arrays in map(unpack, records)
    )
    return sorted(layers, key=lambda layer: layer.first)


def _descends_from(head: Head, known: Snapshot) -> bool:
    """Whether the head remembers the commit of a snapshot, so that a difference can be applied."""
    is_of_format_1 = len(head.tokens) == 1  # Those commits can be told only by their generation.
    return is_of_format_1 or head.token_of(known.generation) is not None


def _as_stored(segment: Segment) -> Segment:
    """The segment without its updates."""
    if not segment.updates:
        return segment
    stored = copy.copy(segment)
    stored.updates = ()
    return stored


class Difference:
    """The records that lead from a known snapshot, or from nothing, to the head.

    The caller has checked with `Head.may_follow` that the known commit is not of another history.
    If it is too old to be remembered, all records are read, but its segments are not mapped again.
    """

    def __init__(self, records: RecordStore, head: Head, known: Snapshot | None) -> None:
        self._origin = records.origin
        self._head = head
        self._mapped = {part.segment.name: part.segment for part in known.parts} if known else {}
        if known is not None and not _descends_from(head, known):
            known = None
        self._known = known
        since = 0 if known is None else known.generation
        self.format_version = records.format_version()
        has_updates = self.format_version >= UPDATES.since_format
        self._settings = records.read(SETTINGS, since)
        self._fresh = by_segment(records.read(FRESH, since))
        self._removals = by_segment(records.read(REMOVALS, since))
        self._updates = by_segment(records.read(UPDATES, since)) if has_updates else {}
        with parsing(self._origin):
            self.manifests: dict[str, SegmentManifest] = {
                name: json.loads(content) for name, content in records.read(SEGMENTS, since).items()
            }
            self._notes = self._read_notes(records, known)

    def _read_notes(self, records: RecordStore, known: Snapshot | None) -> CommitData:
        contents = records.read(NOTES, 0 if known is None else known.generation)
        news = {json.loads(name): blob for name, blob in contents.items()}
        notes = CommitData.of(news) if known is None else known.notes.updated(news)
        if notes.count == self._head.notes:
            return notes
        if known is None:
            raise ValueError(f"it has {notes.count} notes, not {self._head.notes}")
        return self._read_notes(records, None)  # A deleted note leaves no record to tell of it.

    def applied(self, indexers: Indexers, load: SegmentLoader) -> Snapshot:
        """The snapshot of the commit that was read. This maps the new segments."""
        head = self._head
        known = self._known
        if known is None or self._settings:
            with parsing(self._origin):
                stored = dict(json.loads(self._settings["settings"]))
            settings, indexer = indexers.resolve(stored)
        else:
            settings = known.settings
            indexer = known.indexer
        old = {} if known is None else {part.segment.name: part for part in known.parts}
        with parsing(self._origin):
            parts = [self._part(old.get(name), name, indexer, load) for name, _, _ in head.parts]
        for (segment, _, _, live), (name, size, count) in zip(parts, head.parts, strict=True):
            found = len(segment), live, segment.ids.kind, segment.n_updates
            if found != (size, count, head.id_kind, head.updates.get(name, 0)):
                raise damaged(self._origin, f"its records of segment {name} disagree")
        empty = Snapshot(settings, indexer, (), head.id_kind, head.next_id, self._notes)
        return empty.with_parts(parts, generation=head.generation)

    def _part(
        self, part: LiveSegment | None, name: str, indexer: Indexer, load: SegmentLoader
    ) -> LiveSegment:
        origin = self._origin
        if name in self.manifests and name in self._mapped:
            part = LiveSegment.whole(_as_stored(self._mapped[name]))
        elif name in self.manifests:
            part = LiveSegment.whole(load(name, self.manifests[name], indexer))
        elif name in self._fresh:
            added = [Entries.from_arrays(unpack(x)[1], indexer, origin) for x in self._fresh[name]]
            if sum(len(entries.ids) for entries in added) >= masks.BLOCK_ROWS:
                raise ValueError("it has too many fresh rows")
            if part is None:
                part = LiveSegment.whole(Segment(name, added[0].concat(added[1:])))
            else:
                part = part.grown(part.segment.extended(added))
        elif part is None:
            raise ValueError(f"it has no record of segment {name}")
        if name in self._updates:
            for layer in update_layers(self._updates[name], len(part.segment), origin):
                part = part._replace(segment=part.segment.with_layer(layer))
        return part.without(removed_rows(self._removals[name])) if name in self._removals else part
