"""Copying what is left of a damaged collection to a new one."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from index_store.blocks import Finally
from index_store.collection import LOCK_TIMEOUT, Collection
from index_store.columns.updates import UpdateLayer
from index_store.commit_data import CommitData
from index_store.errors import DamagedStoreError, StoreAccessError, parsing
from index_store.rows import Array
from index_store.salvage.inventory import Inventory, ListedPart
from index_store.salvage.rows import Remains, remains_of
from index_store.segment import Entries, Indexer, Segment
from index_store.serialization import unpack
from index_store.storage import segment_file
from index_store.storage.backend import IndexerFor
from index_store.storage.catalog import commits
from index_store.storage.catalog.records import NOTES, REMOVALS, UPDATES
from index_store.storage.database.place import Database, Place, resolved
from index_store.storage.folder import Folder, WriterLock
from index_store.storage.location import PathLike
from index_store.workspace import Workspace

_MOST_ROWS = 2**31  # Ranks are int32.

# Some of a segment's rows, and the rank of the first of them if that is known.
_Piece = tuple[Remains, int | None]


class SalvageReport(NamedTuple):
    """What `Index.salvage` copied, and what it could not.

    Attributes
    ----------
    count : int
        How many objects the new index holds.
    lost_count : int
        How many objects are known to be lost. A damaged catalog can hide more.
    lost_ids : list
        The ids of those, as far as they can still be read. Where a file was cut short, some of
        them may have been removed anyway.
    problems : list of str
        What is wrong with which file, and what follows from it. Empty if nothing was damaged.
    """

    count: int  # type: ignore[assignment]
    lost_count: int
    lost_ids: list[Any]
    problems: list[str]


def salvage(
    damaged_path: PathLike, new_path: Place, indexer_for: IndexerFor, threads: int | None = None
) -> SalvageReport:
    """Make a new collection of all in another that its checksums prove whole."""
    if isinstance(resolved(damaged_path), Database):
        raise ValueError("only a folder can be salvaged; restore the database from a backup")
    folder = Folder(damaged_path)
    problems = []
    try:
        folder.expect_collection()
    except DamagedStoreError as error:
        if folder.catalog.exists():  # Otherwise reading its records says so.
            problems.append(str(error))
    lock = WriterLock(folder)
    with Finally(lock.release):
        with suppress(StoreAccessError):  # No one can be writing to a read-only folder.
            lock.take(LOCK_TIMEOUT)
        inventory = Inventory(folder, problems)
        source = _Salvage(inventory, indexer_for(inventory.settings), problems)
        copy = Collection.create(
            new_path, inventory.settings, indexer_for, source.fill, threads=threads
        )
        with Finally(copy.close):
            count = len(copy.snapshot())
    return SalvageReport(count, source.lost_count, source.lost_ids, problems)


class _Salvage:
    """Fills a new collection from an inventory, and counts what is lost."""

    def __init__(self, inventory: Inventory, indexer: Indexer, problems: list[str]) -> None:
        self.problems = problems
        self.lost_count = 0
        self.lost_ids: list[Any] = []
        self._inventory = inventory
        self._folder = inventory.folder
        self._head = inventory.head
        self._indexer = indexer
        self._removals = commits.by_segment(inventory.whole_records(REMOVALS))
        self._updates = commits.by_segment(inventory.whole_records(UPDATES))

    def fill(self, copy: Collection) -> None:
        """Copy the parts from oldest to newest, so that a later object displaces an earlier."""
        inventory = self._inventory
        unlisted_rows = 0  # How many the files that the head does not list have added.
        for part in inventory.listed:
            if part not in inventory.missing:
                self._copy_part(copy, part)
                continue
            self.problems.append(f"{self._folder.segment_file(part.name)} is missing")
            if part == inventory.missing[0]:
                unlisted_rows += self._copy_stand_ins(copy)
        size = len(copy.snapshot())
        lost_from_listed = self.lost_count
        for name in inventory.later:
            self._copy_part(copy, ListedPart(name))
        unlisted_rows += max(len(copy.snapshot()) - size, 0)
        missing_rows = sum(part.live or 0 for part in inventory.missing)
        self.lost_count = max(self.lost_count, lost_from_listed + missing_rows - unlisted_rows)
        if self._head is None:
            for name in inventory.tails:
                self._copy_part(copy, ListedPart(name))
        self._copy_notes_and_counters(copy)

    def _copy_notes_and_counters(self, copy: Collection) -> None:
        records = self._inventory.whole_records(NOTES)
        notes = {json.loads(name): content for name, content in records.items()}
        with copy.transaction() as scope:
            scope.transaction.changed_notes.update(notes)
            scope.draft = replace(scope.draft, notes=CommitData.of(notes))
            if self._head is not None:
                next_id = max(scope.draft.next_id, self._head.next_id)
                id_kind = scope.draft.id_kind or self._head.id_kind
                scope.draft = replace(scope.draft, next_id=next_id, id_kind=id_kind)

    def _read_file(self, name: str) -> Remains | None:
        path = self._folder.segment_file(name)
        try:
            with parsing(path):
                content = segment_file.mapped(path)
                manifest = self._inventory.manifests.get(name)
                form = manifest or segment_file.read_footer(path, content)
                remains = remains_of(name, content, form, self._indexer)
        except (DamagedStoreError, StoreAccessError) as error:
            self.problems.append(str(error))
            return None
        if not remains.is_intact:
            self.problems.append(f"{path} is damaged: its checksum does not match")
        return remains

    def _read_tail(self, part: ListedPart) -> list[_Piece]:
        """The whole records of a tail. One that is lost hides the ranks on one side of it."""
        origin = str(self._folder.catalog)
        with parsing(origin):
            found = [
                Entries.from_arrays(unpack(content)[1], self._indexer, origin) if content else None
                for content in self._inventory.tails[part.name]
            ]
        sizes = [len(entries.ids) if entries else None for entries in found]
        # Records that are gone without trace could have been anywhere.
        is_short = None not in sizes and part.size not in (None, sum(filter(None, sizes)))
        if is_short:
            self.problems.append(f"{origin} has lost some records of the newest objects")
        pieces: list[_Piece] = []
        for at, entries in enumerate(found):
            if entries is None:
                continue
            first = None
            if None not in sizes[:at] and not is_short:
                first = sum(filter(None, sizes[:at]))
            elif None not in sizes[at:] and not is_short and part.size is not None:
                first = part.size - sum(filter(None, sizes[at:]))
            pieces.append((Remains.intact(Segment(part.name, entries)), first))
        return pieces

    def _removed_rows(self, part: ListedPart) -> Array:
        return np.unique(commits.removed_rows(self._removals.get(part.name, [])))

    def _update_layers(self, part: ListedPart) -> list[UpdateLayer]:
        with parsing(self._folder.catalog):
            records = self._updates.get(part.name, [])
            layers = commits.update_layers(records, part.size or _MOST_ROWS, part.name)
        expected = 0 if self._head is None else self._head.updates.get(part.name, 0)
        if sum(layer.last - layer.first + 1 for layer in layers) < expected:
            self.problems.append(f"some objects of segment {part.name} may have outdated metadata")
        return layers

    def _copy_part(self, copy: Collection, part: ListedPart) -> None:
        pieces: list[_Piece] = []
        if part.name in self._inventory.tails:
            pieces = self._read_tail(part)
        elif (whole_file := self._read_file(part.name)) is not None:
            pieces = [(whole_file, 0)]
        removed = self._removed_rows(part)
        layers = self._update_layers(part)
        knows_removals = part.live is None or part.size == part.live + len(removed)
        copied = unreadable = 0
        for remains, first in pieces:
            segment = remains.segment
            is_live = np.ones(len(segment), np.bool_)
            if first is not None:
                is_live = ~(np.isin(segment.rows + first, removed) & remains.is_placed)
                segment = _updated(segment, layers, -first)
            elif len(removed) or layers:
                knows_removals = False
            copied += self._copy_rows(copy, segment, np.flatnonzero(is_live & remains.is_whole))
            unreadable += self._note_lost(remains, is_live)
        if part.live is not None and knows_removals:
            self.lost_count += max(part.live - copied, 0)
        else:
            self.lost_count += unreadable
        if not knows_removals:
            self.problems.append(f"objects that were removed from segment {part.name} may be back")

    def _copy_stand_ins(self, copy: Collection) -> int:
        """Copy the rows that the parts before lack, and return how many objects that adds."""
        before = copy.snapshot()
        for name in self._inventory.stand_ins:
            if (remains := self._read_file(name)) is None:
                continue
            segment = remains.segment
            is_wanted = np.ones(len(segment), np.bool_)
            if self._inventory.is_merge_of_the_missing(name, len(segment)):
                segment = self._carry_over(segment, is_wanted)
            self._note_lost(remains, is_wanted)
            ranks = np.flatnonzero(is_wanted & remains.is_whole)
            for found in before.find(segment.ids.take(ranks)):
                is_wanted[ranks[found.wanted]] = False
            self._copy_rows(copy, segment, np.flatnonzero(is_wanted & remains.is_whole))
        return len(copy.snapshot()) - len(before)

    def _carry_over(self, merged: Segment, is_live: Array) -> Segment:
        """Apply the missing segments' updates to their merge, and clear their removed rows."""
        offset = 0
        for part in self._inventory.missing:
            merged = _updated(merged, self._update_layers(part), offset)
            # Removals go by storage row, which is the rank only in a segment that is not indexed.
            manifest = self._inventory.manifests.get(part.name)
            if manifest is not None and manifest["recipe"] is None:
                is_live[offset + self._removed_rows(part)] = False
            offset += part.size or 0
        return merged

    def _note_lost(self, remains: Remains, is_live: Array) -> int:
        """List the legible ids of the live rows that are not whole, and count all those rows."""
        is_lost = is_live & ~remains.is_whole
        for rank in np.flatnonzero(is_lost & remains.has_id):
            with suppress(DamagedStoreError):
                self.lost_ids += remains.segment.ids.at(np.array([rank])).tolist()
        return int(is_lost.sum())

    @staticmethod
    def _copy_rows(copy: Collection, segment: Segment, ranks: Array) -> int:
        # Where removals are lost an id may occur twice, and then the later object counts.
        latest = dict(zip(segment.ids.at(ranks).tolist(), ranks.tolist(), strict=True))
        if latest:
            entries = segment.take(np.sort(list(latest.values())), Workspace(copy.scratch).allocate)
            records = entries.metadata.records(np.arange(len(latest)))
            copy.add([entries.objects], entries.ids.to_array(), records, replace=True)
        return len(latest)


def _updated(segment: Segment, layers: list[UpdateLayer], shift: int) -> Segment:
    """The segment with those updates whose ranks, once shifted, lie in it."""
    for layer in layers:
        ranks = layer.ranks + shift
        own = np.flatnonzero((ranks >= 0) & (ranks < len(segment)))
        segment = segment.updated(ranks[own], layer.metadata.take(own))
    return segment
