"""Snapshots as catalog records: a commit writes a difference, and a reader applies it."""

import json
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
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
from index_store.storage import segment_file
from index_store.storage.backend import Indexers
from index_store.storage.catalog.connection import Session
from index_store.storage.catalog.schema import (
    FRESH,
    HEAD,
    NOTES,
    REMOVALS,
    SEGMENTS,
    SETTINGS,
    UPDATES,
    RecordTable,
    format_of,
)
from index_store.storage.folder import Folder
from index_store.storage.segment_file import SegmentManifest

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


def read_head(session: Session) -> Head:
    """The head of the last commit."""
    with parsing(session.path):
        return parse_head(HEAD.read(session)["head"])


def write_difference(
    session: Session,
    head: Head,
    before: Snapshot,
    after: Snapshot,
    manifests: Mapping[str, SegmentManifest],
    note_names: Collection[str],
) -> Head:
    """Bring the catalog from one snapshot to another, whose new files are already on disk."""
    generation = after.generation
    old = {part.segment.name: part for part in before.parts}
    for name in old.keys() - {part.segment.name for part in after.parts}:
        for table in _tables_of(old[name]):
            table.delete(session, [name], as_prefixes=True)
    for part in after.parts:
        name, previous = part.segment.name, old.get(part.segment.name)
        if name in manifests:
            SEGMENTS.put(session, generation, {name: to_json(manifests[name])})
        elif part.segment.check is None:
            previous = _write_fresh(session, generation, previous, part.segment)
        if part.count < len(part.segment):
            _write_removals(session, generation, previous, part)
        if part.segment.updates:
            _write_updates(session, generation, old.get(name), part.segment)
    if after.settings is not before.settings:
        SETTINGS.put(session, generation, {"settings": to_json(after.settings)})
    # As JSON, any name is ASCII.
    notes = {json.dumps(name): after.notes.get(name) for name in note_names}
    NOTES.delete(session, [name for name, blob in notes.items() if blob is None])
    NOTES.put(session, generation, {name: blob for name, blob in notes.items() if blob})
    head = Head(
        head.identity,
        generation,
        [(segment.name, len(segment), count) for segment, _, _, count in after.parts],
        after.id_kind,
        after.next_id,
        after.notes.count,
        [os.urandom(_TOKEN_DIGITS // 2).hex(), *head.tokens][:REMEMBERED_COMMITS],
        {segment.name: segment.n_updates for segment, *_ in after.parts if segment.updates},
    )
    HEAD.put(session, generation, {"head": to_json(head._asdict())})
    return head


def _tables_of(part: LiveSegment) -> list[RecordTable]:
    """Those that have records of a part."""
    tables = [FRESH if part.segment.check is None else SEGMENTS]
    tables += [REMOVALS] * (part.count < len(part.segment))
    return tables + [UPDATES] * bool(part.segment.updates)


def _write_fresh(
    session: Session, generation: int, previous: LiveSegment | None, tail: Segment
) -> LiveSegment | None:
    """Record the rows that the tail has gained, and return the earlier part with them."""
    known = 0 if previous is None else len(previous.segment)
    if known == len(tail):
        return previous
    added = tail.entries.part(slice(known, len(tail)))
    FRESH.put(session, generation, {f"{tail.name}/{generation}": pack(None, added.to_arrays())})
    return None if previous is None else previous.grown(tail)


def _write_removals(
    session: Session, generation: int, previous: LiveSegment | None, part: LiveSegment
) -> None:
    name = part.segment.name
    if previous is None or generation % FOLDING_PERIOD == 0:
        REMOVALS.delete(session, [name], as_prefixes=True)
        previous = LiveSegment.whole(part.segment)
    if previous.count != part.count:
        rows = masks.to_rows(previous.mask ^ part.mask)
        REMOVALS.put(session, generation, {f"{name}/{generation}": rows.astype("<i4").tobytes()})


def _write_updates(
    session: Session, generation: int, previous: LiveSegment | None, segment: Segment
) -> None:
    earlier = None if previous is None else previous.segment
    absorbed = {layer.first for layer in earlier.updates} if earlier is not None else set()
    absorbed -= {layer.first for layer in segment.updates}
    UPDATES.delete(session, [f"{segment.name}/{first}" for first in absorbed])
    layers = {
        f"{segment.name}/{layer.first}": pack([layer.first, layer.last], layer.to_arrays())
        for layer in segment.updates_since(earlier)
    }
    UPDATES.put(session, generation, layers)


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


class Difference:
    """All that the catalog has gained since a snapshot, or since the start, read in one session."""

    def __init__(self, session: Session, folder: Folder, head: Head, known: Snapshot | None):
        self._folder, self._head, self._known = folder, head, known
        since = 0 if known is None else known.generation
        has_updates = format_of(session) >= UPDATES.since_format
        self._settings = SETTINGS.read(session, since)
        self._fresh = by_segment(FRESH.read(session, since))
        self._removals = by_segment(REMOVALS.read(session, since))
        self._updates = by_segment(UPDATES.read(session, since)) if has_updates else {}
        with parsing(folder.catalog):
            segments = SEGMENTS.read(session, since).items()
            self.manifests: dict[str, SegmentManifest] = {
                name: json.loads(x) for name, x in segments
            }
            self._notes = self._read_notes(session, known)

    def _read_notes(self, session: Session, known: Snapshot | None) -> CommitData:
        records = NOTES.read(session, 0 if known is None else known.generation)
        news = {json.loads(name): blob for name, blob in records.items()}
        notes = CommitData.of(news) if known is None else known.notes.updated(news)
        if notes.count == self._head.notes:
            return notes
        if known is None:
            raise ValueError(f"it has {notes.count} notes, not {self._head.notes}")
        return self._read_notes(session, None)  # A deleted note leaves no record to tell of it.

    def applied(self, indexers: Indexers) -> Snapshot:
        """The snapshot of the commit that was read. This maps the new segments."""
        head, known = self._head, self._known
        if known is None or self._settings:
            with parsing(self._folder.catalog):
                stored = dict(json.loads(self._settings["settings"]))
            settings, indexer = indexers.resolve(stored)
        else:
            settings, indexer = known.settings, known.indexer
        old = {} if known is None else {part.segment.name: part for part in known.parts}
        with parsing(self._folder.catalog):
            parts = [self._part(old.get(name), name, indexer) for name, _, _ in head.parts]
        for (segment, _, _, live), (name, size, count) in zip(parts, head.parts, strict=True):
            found = len(segment), live, segment.ids.kind, segment.n_updates
            if found != (size, count, head.id_kind, head.updates.get(name, 0)):
                raise damaged(self._folder.catalog, f"its records of segment {name} disagree")
        empty = Snapshot(settings, indexer, (), head.id_kind, head.next_id, self._notes)
        return empty.with_parts(parts, generation=head.generation)

    def _part(self, part: LiveSegment | None, name: str, indexer: Indexer) -> LiveSegment:
        origin = str(self._folder.catalog)
        if name in self.manifests:
            path = self._folder.segment_file(name)
            part = LiveSegment.whole(segment_file.load(path, self.manifests[name], indexer))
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
