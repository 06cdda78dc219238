"""The catalog as tables of named, checksummed records, whichever database holds them.

A backend implements `RecordStore`. `commits` turns snapshots into its records, and back.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from index_store.errors import damaged

# A record's name, the generation of the commit that wrote it, its content and its checksum.
StoredRecord = tuple[str, int, bytes, int]


class RecordTable(NamedTuple):
    """One kind of record. A table that `is_long` is worth an index on the generation."""

    name: str
    is_long: bool = True
    since_format: int = 1

    def checksum(self, name: object, generation: object, content: bytes) -> int:
        """The CRC-32 of a record, which also covers its table, name and generation."""
        return zlib.crc32(content, zlib.crc32(f"{self.name} {name} {generation}\n".encode()))


HEAD = RecordTable("head", is_long=False)
SETTINGS = RecordTable("settings", is_long=False)
SEGMENTS = RecordTable("segments", is_long=False)
FRESH = RecordTable("fresh")
REMOVALS = RecordTable("removals")
NOTES = RecordTable("notes")
UPDATES = RecordTable("updates", since_format=2)
TABLES = HEAD, SETTINGS, SEGMENTS, FRESH, REMOVALS, NOTES, UPDATES


class RecordStore(ABC):
    """A catalog's records, as one database transaction sees and changes them. Names are ASCII."""

    origin: str  # What an error calls the catalog.

    @abstractmethod
    def format_version(self) -> int:
        """The version of the catalog's format. A later one than this release's is an error."""

    @abstractmethod
    def select(self, table: RecordTable, since: int) -> Iterable[tuple[Any, ...]]:
        """The stored records that were written after generation `since`, oldest first."""

    @abstractmethod
    def replace(self, table: RecordTable, records: Iterable[StoredRecord]) -> None:
        """Store records, in place of any with their names."""

    @abstractmethod
    def delete(self, table: RecordTable, names: Iterable[str]) -> None:
        """Delete the records with these names."""

    @abstractmethod
    def delete_prefixed(self, table: RecordTable, prefix: str) -> None:
        """Delete the records whose names start with `prefix`."""

    def scan(self, table: RecordTable, since: int = 0) -> list[tuple[str, bytes | None]]:
        """The names and contents of what `select` gives, with `None` for a damaged content."""
        found: list[tuple[str, bytes | None]] = []
        for name, generation, content, checksum in self.select(table, since):
            is_typed = isinstance(name, str) and isinstance(content, bytes)
            is_whole = is_typed and checksum == table.checksum(name, generation, content)
            found.append((str(name), content if is_whole else None))
        return found

    def read(self, table: RecordTable, since: int = 0) -> dict[str, bytes]:
        """Like `scan`, but damage is an error."""
        contents = {}
        for name, content in self.scan(table, since):
            if content is None:
                raise damaged(self.origin, f"a record of {table.name!r} fails its checksum")
            contents[name] = content
        return contents

    def put(self, table: RecordTable, generation: int, contents: Mapping[str, bytes]) -> None:
        """Write contents by name, as records of the commit of that generation."""
        records = (
            (name, generation, content, table.checksum(name, generation, content))
            for name, content in contents.items()
        )
        self.replace(table, records)
