"""The records of a catalog that can still be read."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from index_store.errors import DamagedStoreError, accessing
from index_store.storage.catalog.records import TABLES, RecordTable
from index_store.storage.catalog.schema import Catalog, SqliteRecords
from index_store.storage.folder import CATALOG_FILES, Folder

Records = list[tuple[str, bytes | None]]  # Oldest first, with `None` for a damaged one.


def readable_records(folder: Folder, problems: list[str]) -> dict[RecordTable, Records]:
    """Every table's records. SQLite works on a copy, since it would repair or fold the log."""
    with accessing(folder.path), tempfile.TemporaryDirectory() as scratch:
        for name in CATALOG_FILES:
            if not name.endswith("-shm") and (folder.path / name).is_file():
                with suppress(FileNotFoundError):
                    shutil.copyfile(folder.path / name, Path(scratch, name))
        if not (copy := Folder(scratch)).catalog.exists():
            problems.append(f"{folder.catalog} is missing")
            return {table: [] for table in TABLES}
        with closing(Catalog(copy, read_only=True)) as catalog:
            records = dict(_scanned(catalog))
            if None not in records.values():
                try:
                    catalog.check_format()
                    catalog.check_pages()
                except DamagedStoreError as error:
                    problems.append(str(error).replace(str(copy.catalog), str(folder.catalog)))
    for table, found in records.items():
        if found is None:
            problems.append(f"{folder.catalog}: its table {table.name!r} cannot be read")
        elif count := sum(content is None for _, content in found):
            problems.append(f"{folder.catalog}: {count} of its {table.name!r} records are damaged")
    return {table: found or [] for table, found in records.items()}


def _scanned(catalog: Catalog) -> Iterator[tuple[RecordTable, Records | None]]:
    for table in TABLES:
        found: Records | None = None
        with suppress(DamagedStoreError), catalog.reading() as session:
            # A view could run any SQL in place of a table.
            tables = session.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            records = SqliteRecords(session)
            version = records.format_version()
            if (table.name,) in tables:
                found = records.scan(table)
            elif 0 < version < table.since_format:
                found = []
        yield table, found
