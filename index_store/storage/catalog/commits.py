"""Snapshots as catalog records: a commit writes a difference, and a reader applies it."""

import json
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from index_store.columns import masks
from index_store.errors import damaged, parsing
from index_store.rows import Array
from index_store.segment import Entries, Indexer, Segment
from index_store.snapshot import LiveSegment, Snapshot
from index_store.storage import segment_file
from index_store.storage.backend import Indexers
from index_store.storage.catalog.schema import (
    FRESH,
    HEAD,
    NOTES,
    REMOVALS,
    SEGMENTS,
    SETTINGS,
    Session,
)
from index_store.storage.commit_data import CommitData
from index_store.storage.folder import Folder
from index_store.storage.segment_file import Manifest
from index_store.storage.serialization import pack, to_json, unpack
from index_store.write import merge_policy

# Every so many commits, each segment's records of removals are folded into one.
FOLDING_PERIOD = 512


class Head(NamedTuple):
    """The one record that every commit rewrites. It says what the others must add up to."""

    identity: str
    generation: int
    parts: list[tuple[str, int, int]]  # A segment's name, its rows, and how many are live.
    id_kind: str | None
    next_id: int
    notes: int


def read_head(session: Session, folder: Folder) -> Head:
    """The head of the last commit."""
    with parsing(folder.catalog):
        head = Head(**json.loads(session.read(HEAD)["head"]))
        parts = [(str(name), int(size), int(count)) for name, size, count in head.parts]
        return head._replace(
            parts=parts, generation=int(head.generation), next_id=int(head.next_id)
        )


def write_difference(
    session: Session,
    identity: str,
    before: Snapshot,
    after: Snapshot,
    manifests: Mapping[str, Manifest],
    note_names: Collection[str],
) -> None:
    """Bring the catalog from one snapshot to another, whose new segments are already on disk."""
    generation = after.generation
    old = {part.segment.name: part for part in before.parts}
    dropped = old.keys() - {part.segment.name for part in after.parts}
    for table in SEGMENTS, FRESH, REMOVALS:
        session.delete(table, dropped, as_prefixes=True)
    for part in after.parts:
        name, previous = part.segment.name, old.get(part.segment.name)
        if part.segment.is_indexed and previous is None:
            session.put(SEGMENTS, generation, {name: to_json(manifests[name])})
        _write_rows(session, generation, previous, part)
    if after.settings is not before.settings:
        session.put(SETTINGS, generation, {"settings": to_json(after.settings)})
    # As JSON, any name is ASCII.
    notes = {json.dumps(name): after.notes.get(name) for name in note_names}
    session.delete(NOTES, [name for name, blob in notes.items() if blob is None])
    session.put(NOTES, generation, {name: blob for name, blob in notes.items() if blob})
    parts = [(segment.name, len(segment), count) for segment, _, _, count in after.parts]
    head = Head(identity, generation, parts, after.id_kind, after.next_id, after.notes.count)
    session.put(HEAD, generation, {"head": to_json(head._asdict())})


def _write_rows(
    session: Session, generation: int, previous: LiveSegment | None, part: LiveSegment
) -> None:
    """Record the rows that the tail has gained, and those that any part has lost."""
    segment = part.segment
    record_name = f"{segment.name}/{generation}"
    known = 0 if previous is None else len(previous.segment)
    if not segment.is_indexed and known < len(segment):
        added = segment.entries.part(slice(known, len(segment)))
        session.put(FRESH, generation, {record_name: pack(None, added.to_arrays())})
        previous = None if previous is None else previous.grown(segment)
    if part.count == len(segment):
        return
    if previous is None or generation % FOLDING_PERIOD == 0:
        session.delete(REMOVALS, [segment.name], as_prefixes=True)
        previous = LiveSegment.whole(segment)
    if previous.count != part.count:
        rows = masks.to_rows(previous.mask ^ part.mask)
        session.put(REMOVALS, generation, {record_name: rows.astype("<i4").tobytes()})


def _by_segment(records: Mapping[str, bytes]) -> dict[str, list[bytes]]:
    grouped = defaultdict(list)
    for name, content in records.items():
        grouped[name.partition("/")[0]].append(content)
    return grouped


class Difference:
    """All that the catalog has gained since a snapshot, or since the start, read in one session."""

    def __init__(self, session: Session, folder: Folder, head: Head, known: Snapshot | None):
        self._folder, self._head, self._known = folder, head, known
        since = 0 if known is None else known.generation
        self._settings = session.read(SETTINGS, since)
        self._fresh = _by_segment(session.read(FRESH, since))
        self._removals = _by_segment(session.read(REMOVALS, since))
        with parsing(folder.catalog):
            segments = session.read(SEGMENTS, since).items()
            self.manifests: dict[str, Manifest] = {name: json.loads(x) for name, x in segments}
            self._notes = self._read_notes(session, known)

    def _read_notes(self, session: Session, known: Snapshot | None) -> CommitData:
        records = session.read(NOTES, 0 if known is None else known.generation)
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
            if (len(segment), live, segment.ids.kind) != (size, count, head.id_kind):
                raise damaged(self._folder.catalog, f"its records of segment {name} disagree")
        empty = Snapshot(settings, indexer, (), head.id_kind, head.next_id, self._notes)
        return empty.with_parts(parts, generation=head.generation)

    def _part(self, part: LiveSegment | None, name: str, indexer: Indexer) -> LiveSegment:
        if name in self.manifests:
            path = self._folder.segment_file(name)
            part = LiveSegment.whole(segment_file.load(path, self.manifests[name], indexer))
        elif name in self._fresh:
            origin = str(self._folder.catalog)
            added = [Entries.from_arrays(unpack(x)[1], indexer, origin) for x in self._fresh[name]]
            if sum(len(entries.ids) for entries in added) >= merge_policy.TAIL_ROWS:
                raise ValueError("it has too many fresh rows")
            if part is None:
                part = LiveSegment.whole(Segment(name, added[0].concat(added[1:])))
            else:
                part = merge_policy.extended(part, added)
        elif part is None:
            raise ValueError(f"it has no record of segment {name}")
        if name not in self._removals:
            return part
        rows: Array = np.frombuffer(b"".join(self._removals[name]), "<u4")
        return part.without(rows.astype(np.int64))
