"""What a damaged folder still holds, and which of its segment files belong in a copy.

The head lists the files of the last commit that the catalog has. But the catalog may have lost
later commits, so any other file may hold acknowledged rows. Its footer names the commit that it
was made from, which decides what it is.

    Made from                        It is                               It is copied
    the head or later                a lost write or merge               last
    before the head                  a merge that ran beside commits     in place of missing files
    the last acknowledged or later   part of no acknowledged commit      if nothing else can be
"""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple

from index_store.errors import DamagedStoreError, StoreAccessError, parsing
from index_store.salvage.records import readable_records
from index_store.storage import commit_marker, segment_file
from index_store.storage.catalog import commits
from index_store.storage.catalog.records import FRESH, HEAD, NOTES, SEGMENTS, SETTINGS, RecordTable
from index_store.storage.folder import Folder


class ListedPart(NamedTuple):
    """A segment to copy, with its rows and its live rows if the head gives them."""

    name: str
    size: int | None = None
    live: int | None = None


class Inventory:
    """The readable records and files of a folder. What is wrong with them goes to `problems`."""

    def __init__(self, folder: Folder, problems: list[str]) -> None:
        self.folder = folder
        self._problems = problems
        self._marker = commit_marker.Marker.from_bytes(commit_marker.read(str(folder.marker)))
        self._records = readable_records(folder, problems)
        self._files = folder.segment_names()
        self._footers: dict[str, dict[str, Any]] = {}
        for name in self._files:
            with suppress(DamagedStoreError, StoreAccessError):
                path = folder.segment_file(name)
                self._footers[name] = segment_file.read_footer(path, segment_file.mapped(path))
        self.tails: dict[str, list[bytes | None]] = {}
        for name, content in self._records[FRESH]:
            self.tails.setdefault(name.partition("/")[0], []).append(content)
        with parsing(folder.catalog):
            head = self.whole_records(HEAD).get("head")
            self.head = None if head is None else commits.parse_head(head)
            manifests = self.whole_records(SEGMENTS).items()
            self.manifests = {name: json.loads(content) for name, content in manifests}
            self.listed = [ListedPart(*part) for part in self.head.parts] if self.head else []
            present = {*self._files, *self.tails}
            self.missing = [part for part in self.listed if part.name not in present]
            self._report_deleted_records()
            self.later, self.stand_ins = self._sort_unlisted_files()
            self.settings = self._settings()

    def whole_records(self, table: RecordTable) -> dict[str, bytes]:
        """The records of a table that pass their checksums."""
        return {name: content for name, content in self._records[table] if content is not None}

    def _report_deleted_records(self) -> None:
        """Name the records that are absent, which no checksum reveals."""
        if self.head is None:
            return
        catalog = self.folder.catalog
        if not self._records[SETTINGS]:
            self._problems.append(f"{catalog} has lost its record of the settings")
        recorded = {name for name, _ in self._records[SEGMENTS]}
        for part in self.listed:
            if part.name not in recorded and part.name not in self.tails:
                self._problems.append(f"{catalog} has lost its record of segment {part.name}")
        if (count := self.head.notes - len(self._records[NOTES])) > 0:
            self._problems.append(f"{catalog} has lost {count} of its notes")

    def _last_acknowledged(self) -> float:
        """The generation of the last acknowledged commit, or infinity if the marker cannot tell."""
        if self._marker is None:
            return math.inf
        if self.head is None or self._marker.generation > self.head.generation:
            return self._marker.generation
        return self.head.generation if self._marker.token == self.head.token else math.inf

    def _made_from(self, name: str) -> int:
        """The generation that a file was made from. Files of format 1 do not say."""
        footer = self._footers.get(name)
        return 0 if footer is None else int(footer["source"]["generation"])

    def _age(self, name: str) -> tuple[int, bool, int]:
        """A key that puts older rows first. A merge has older rows than a write beside it."""
        form = self._footers.get(name) or self.manifests[name]
        modified = 0
        with suppress(OSError):
            modified = self.folder.segment_file(name).stat().st_mtime_ns
        return self._made_from(name), form["recipe"] is None, modified

    def _sort_unlisted_files(self) -> tuple[list[str], list[str]]:
        """The files of lost commits, and those that stand in for missing ones, oldest first."""
        unlisted = {*self._files, *self.manifests} - {part.name for part in self.listed}
        readable = sorted(unlisted & {*self._footers, *self.manifests}, key=self._age)
        first = 0 if self.head is None else self.head.generation
        last = self._last_acknowledged()
        later = [name for name in readable if first <= self._made_from(name) < last]
        stand_ins = []
        if self.missing:
            stand_ins = [name for name in readable if self._made_from(name) < first]
            if not later and not stand_ins:
                stand_ins = readable
        if self.head is None or later or first < last < math.inf:
            self._report_lost_commits()
        for name in stand_ins:
            self._problems.append(
                f"{self.folder.segment_file(name)} is not in the catalog, but was copied in place "
                "of missing files, so objects that were removed or never committed may be back, "
                "and metadata may be outdated"
            )
        # In a folder that is otherwise whole, the others are just what a killed writer leaves.
        if self._problems or self.missing:
            for name in sorted(unlisted.difference(later, stand_ins)):
                reason = "no commit needs it" if name in readable else "it cannot be read"
                self._problems.append(f"{self.folder.segment_file(name)} was left out: {reason}")
        return later, stand_ins

    def _report_lost_commits(self) -> None:
        if self.head is None:
            loss = "has lost its last commit"
        elif self._last_acknowledged() < math.inf:
            loss = f"has lost the commits after {self.head.generation}"
        else:
            loss = f"may have lost the commits after {self.head.generation}"
        self._problems.append(
            f"{self.folder.catalog} {loss}, so the segment files were copied as they stand: small "
            "writes may be missing, removed objects may be back, and the order of insertion may "
            "differ"
        )

    def _settings(self) -> dict[str, Any]:
        recorded = self.whole_records(SETTINGS).get("settings")
        sources = [footer["source"] for footer in self._footers.values()]
        if sources and (recorded is None or self._footers.keys() & self.later):
            return dict(max(sources, key=lambda source: source["generation"])["settings"])
        if recorded is None:
            raise ValueError("its settings are lost, and no segment file has a copy of them")
        return dict(json.loads(recorded))

    def is_merge_of_the_missing(self, name: str, size: int) -> bool:
        """Whether a stand-in of `size` rows is the missing segments end to end, rank for rank."""
        if self.head is None or self.stand_ins != [name] or name not in self._footers:
            return False
        start = self.listed.index(self.missing[0])
        return (
            self._footers[name]["recipe"] is not None
            and self._made_from(name) < self.head.generation
            and self.listed[start : start + len(self.missing)] == self.missing
            and sum(part.size or 0 for part in self.missing) == size
        )
