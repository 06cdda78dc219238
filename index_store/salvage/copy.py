"""Deciding what a damaged collection held, and copying what is left of that."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from index_store.blocks import Finally
from index_store.collection import LOCK_TIMEOUT, Collection
from index_store.commit_data import CommitData
from index_store.errors import DamagedStoreError, StoreAccessError, parsing
from index_store.rows import Array
from index_store.salvage.records import Records, readable_records
from index_store.salvage.rows import Remains, remains_of
from index_store.segment import Entries, Indexer, Segment
from index_store.serialization import unpack
from index_store.storage import commit_marker, segment_file
from index_store.storage.backend import IndexerFor
from index_store.storage.catalog import commits
from index_store.storage.catalog.records import (
    FRESH,
    HEAD,
    NOTES,
    REMOVALS,
    SEGMENTS,
    SETTINGS,
    UPDATES,
)
from index_store.storage.folder import Folder, WriterLock
from index_store.storage.location import PathLike
from index_store.workspace import Workspace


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
    damaged_path: PathLike, new_path: PathLike, indexer_for: IndexerFor, threads: int | None = None
) -> SalvageReport:
    """Make a new collection of all in another that its checksums prove whole."""
    folder = Folder(damaged_path)
    with suppress(DamagedStoreError):
        folder.expect_collection()
    lock = WriterLock(folder)
    with Finally(lock.release):
        with suppress(StoreAccessError):  # No one can be writing to a read-only folder.
            lock.take(LOCK_TIMEOUT)
        source = _Salvage(folder, indexer_for)
        copy = Collection.create(
            new_path, source.settings, indexer_for, source.fill, threads=threads
        )
        with Finally(copy.close):
            count = len(copy.snapshot())
    return SalvageReport(count, source.lost_count, source.lost_ids, source.problems)


def _whole(records: Records) -> dict[str, bytes]:
    return {name: content for name, content in records if content is not None}


class _Salvage:
    def __init__(self, folder: Folder, indexer_for: IndexerFor) -> None:
        self.problems: list[str] = []
        self.lost_count, self.lost_ids = 0, list[Any]()
        self._folder = folder
        self._marker = commit_marker.Marker.from_bytes(commit_marker.read(str(folder.marker)))
        self._records = records = readable_records(folder, self.problems)
        self._removals = commits.by_segment(_whole(records[REMOVALS]))
        self._updates = commits.by_segment(_whole(records[UPDATES]))
        self._footers: dict[str, dict[str, Any]] = {}
        for name in folder.segment_names():
            with suppress(DamagedStoreError):
                path = folder.segment_file(name)
                self._footers[name] = segment_file.read_footer(path, segment_file.mapped(path))
        with parsing(folder.catalog):
            head = _whole(records[HEAD]).get("head")
            self._head = None if head is None else commits.parse_head(head)
            manifests = _whole(records[SEGMENTS]).items()
            self._manifests = {name: json.loads(content) for name, content in manifests}
            self._unlisted = self._unlisted_segments()
            self.settings = self._settings()
        self._indexer: Indexer = indexer_for(self.settings)

    def _unlisted_segments(self) -> list[str]:
        """The files that commits may have named which the catalog has lost, oldest first."""
        head, marker = self._head, self._marker
        if head is not None and (marker is None or marker.generation <= head.generation):
            return []
        self.problems.append(
            f"{self._folder.catalog} has lost "
            + ("its last commit" if head is None else f"the commits after {head.generation}")
            + ", so the segment files were copied as they stand: small writes may be missing, "
            "removed objects may be back, and the order of insertion may differ"
        )
        listed = set() if head is None else {name for name, _, _ in head.parts}
        for name in set(self._folder.segment_names()) - self._footers.keys() - listed:
            if name not in self._manifests:
                self.problems.append(f"{self._folder.segment_file(name)} cannot be read")
        made_after = dict.fromkeys(self._manifests, 0)
        made_after |= {name: x["source"]["generation"] for name, x in self._footers.items()}
        # A file made from the last acknowledged commit can only belong to a later one.
        last = np.inf if marker is None else marker.generation
        first = 0 if head is None else head.generation
        return [
            name
            for name in sorted(made_after, key=made_after.__getitem__)
            if name not in listed and first <= made_after[name] < last
        ]

    def _settings(self) -> dict[str, Any]:
        recorded = _whole(self._records[SETTINGS]).get("settings")
        sources = [footer["source"] for footer in self._footers.values()]
        if sources and (recorded is None or set(self._unlisted) & self._footers.keys()):
            return dict(max(sources, key=lambda source: source["generation"])["settings"])
        if recorded is None:
            raise ValueError("its settings are lost, and no segment file has a copy of them")
        return dict(json.loads(recorded))

    def fill(self, copy: Collection) -> None:
        """Copy the parts from oldest to newest, so that a later object displaces an earlier."""
        fresh: dict[str, list[bytes | None]] = defaultdict(list)
        for name, content in self._records[FRESH]:
            fresh[name.partition("/")[0]].append(content)
        listed: list[tuple[str, int | None, int | None]] = []
        if self._head is not None:
            listed += self._head.parts
        listed += [(name, None, None) for name in self._unlisted]
        if self._head is None:
            listed += [(name, None, None) for name in fresh]
        for name, size, live in listed:
            pieces = self._tail(name, fresh[name], size) if name in fresh else self._file(name)
            self._copy_part(copy, name, list(pieces), size, live)
        notes = {json.loads(k): x for k, x in _whole(self._records[NOTES]).items()}
        with copy.transaction() as scope:
            scope.transaction.changed_notes.update(notes)
            scope.draft = replace(scope.draft, notes=CommitData.of(notes))
            if self._head is not None:
                next_id = max(scope.draft.next_id, self._head.next_id)
                id_kind = scope.draft.id_kind or self._head.id_kind
                scope.draft = replace(scope.draft, next_id=next_id, id_kind=id_kind)

    def _file(self, name: str) -> Iterator[tuple[Remains, int | None]]:
        path = self._folder.segment_file(name)
        try:
            with parsing(path):
                content = segment_file.mapped(path)
                form = self._manifests.get(name) or segment_file.read_footer(path, content)
                remains = remains_of(name, content, form, self._indexer)
        except (DamagedStoreError, StoreAccessError) as error:
            self.problems.append(str(error))
        else:
            if not remains.is_intact:
                self.problems.append(f"{path} is damaged: its checksum does not match")
            yield remains, 0

    def _tail(
        self, name: str, records: list[bytes | None], size: int | None
    ) -> Iterator[tuple[Remains, int | None]]:
        """The whole records, each with its first rank if damaged ones have left that known."""
        origin = str(self._folder.catalog)
        with parsing(origin):
            found = [
                x and Entries.from_arrays(unpack(x)[1], self._indexer, origin) for x in records
            ]
        sizes = [len(entries.ids) if entries else None for entries in found]
        for at, entries in enumerate(found):
            if entries:
                first: int | None = None
                if None not in sizes[:at]:
                    first = sum(filter(None, sizes[:at]))
                elif None not in sizes[at:] and size is not None:
                    first = size - sum(filter(None, sizes[at:]))
                yield Remains.intact(Segment(name, entries)), first

    def _copy_part(
        self,
        copy: Collection,
        name: str,
        pieces: list[tuple[Remains, int | None]],
        size: int | None,
        live: int | None,
    ) -> None:
        removed = np.unique(commits.removed_rows(self._removals.get(name, [])))
        with parsing(self._folder.catalog):
            layers = commits.update_layers(self._updates.get(name, []), size or 2**31, name)
        is_sure = size is None or live is None or size - live == len(removed)
        expected_updates = 0 if self._head is None else self._head.updates.get(name, 0)
        if sum(x.last - x.first + 1 for x in layers) < expected_updates:
            self.problems.append(f"some objects of segment {name} may have outdated metadata")
        if self._unlisted and not pieces:  # A lost commit may have merged it into another.
            return
        copied = unreadable = 0
        for remains, first in pieces:
            segment, is_live = remains.segment, np.ones(len(remains.segment), np.bool_)
            if first is None:
                is_sure &= not len(removed) and not layers
            else:
                is_live = ~(np.isin(segment.rows + first, removed) & remains.is_placed)
                for layer in layers:
                    own = np.flatnonzero(np.isin(layer.ranks - first, np.arange(len(segment))))
                    segment = segment.updated(layer.ranks[own] - first, layer.metadata.take(own))
            copied += self._copy_rows(copy, segment, np.flatnonzero(is_live & remains.is_whole))
            is_lost = is_live & ~remains.is_whole
            unreadable += int(is_lost.sum())
            for rank in np.flatnonzero(is_lost & remains.has_id):
                with suppress(DamagedStoreError):
                    self.lost_ids += segment.ids.at(np.array([rank])).tolist()
        self.lost_count += max(live - copied, 0) if live is not None and is_sure else unreadable
        if not is_sure:
            self.problems.append(f"objects that were removed from segment {name} may be back")

    @staticmethod
    def _copy_rows(copy: Collection, segment: Segment, ranks: Array) -> int:
        # Where removals are lost an id may occur twice, and then the later object counts.
        latest = dict(zip(segment.ids.at(ranks).tolist(), ranks.tolist(), strict=True))
        if latest:
            entries = segment.take(np.sort(list(latest.values())), Workspace(copy.path).allocate)
            records = entries.metadata.records(np.arange(len(latest)))
            copy.add([entries.objects], entries.ids.to_array(), records, replace=True)
        return len(latest)
