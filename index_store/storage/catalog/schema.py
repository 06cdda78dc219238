"""The SQLite catalog: six tables of named, checksummed records. See docs/format.md."""

import weakref
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sql

from index_store.errors import NewerFormatError, accessing, damaged
from index_store.storage.catalog.connection import Connection

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"GMNI")

_schema = sql.MetaData()


class Table:
    """Each record has the generation of the commit that wrote it, so readers fetch only news."""

    def __init__(self, name: str, is_long: bool = True) -> None:
        self.name = name
        table = sql.Table(
            name,
            _schema,
            sql.Column("name", sql.Text, primary_key=True),
            sql.Column("generation", sql.Integer, nullable=False, index=is_long),
            sql.Column("content", sql.BLOB, nullable=False),
            sql.Column("checksum", sql.Integer, nullable=False),
        )
        newer = table.c.generation > sql.bindparam("since")
        # As the driver gives them, so that a damaged value fails its checksum and nothing else.
        raw = [sql.type_coerce(column, sql.types.NullType()) for column in table.c]
        self.select = sql.select(*raw).where(newer).order_by(table.c.generation)
        self.put = table.insert().prefix_with("OR REPLACE")
        first, last = sql.bindparam("first", type_=sql.Text), sql.bindparam("last", type_=sql.Text)
        self.delete = table.delete().where(table.c.name.between(first, last))

    def checksum(self, name: object, generation: object, content: bytes) -> int:
        """The CRC-32 of a record."""
        return zlib.crc32(content, zlib.crc32(f"{self.name} {name} {generation}\n".encode()))


HEAD, SETTINGS = Table("head", is_long=False), Table("settings", is_long=False)
SEGMENTS, FRESH = Table("segments", is_long=False), Table("fresh")
REMOVALS, NOTES = Table("removals"), Table("notes")


class Session:
    """One SQLite transaction."""

    def __init__(self, connection: sql.Connection, path: Path) -> None:
        self._connection, self._path = connection, path

    def read(self, table: Table, since: int = 0) -> dict[str, bytes]:
        """The records written after generation `since`, oldest first."""
        records = {}
        rows: Sequence[Any] = self._connection.execute(table.select, {"since": since}).all()
        for name, generation, content, checksum in rows:
            is_typed = isinstance(name, str) and isinstance(content, bytes)
            if not is_typed or checksum != table.checksum(name, generation, content):
                raise damaged(self._path, f"a record of {table.name!r} fails its checksum")
            records[name] = content
        return records

    def put(self, table: Table, generation: int, records: Mapping[str, bytes]) -> None:
        """Write records, in place of any with their names."""
        rows = [
            {
                "name": name,
                "generation": generation,
                "content": content,
                "checksum": table.checksum(name, generation, content),
            }
            for name, content in records.items()
        ]
        if rows:
            self._connection.execute(table.put, rows)

    def delete(self, table: Table, names: Iterable[str], as_prefixes: bool = False) -> None:
        """Delete the records with these names, or whose names start so. All names are ASCII."""
        ranges = [{"first": name, "last": name + "\x7f" * as_prefixes} for name in names]
        if ranges:
            self._connection.execute(table.delete, ranges)


class Catalog:
    """Reading and writing have a connection each, so that no query waits for a commit."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.reader, self._writer = Connection(path, writes=False), Connection(path, writes=True)
        for handle in self.reader, self._writer:
            weakref.finalize(self, handle.disconnect)

    def create(self) -> None:
        """Make the file, with empty tables."""
        with accessing(self.path):
            self.path.touch(exist_ok=False)
        with self._writer.using() as connection:
            # The folder is marked unfinished meanwhile, so this needs no journal.
            for pragma in "journal_mode=MEMORY", "auto_vacuum=INCREMENTAL":
                connection.exec_driver_sql(f"PRAGMA {pragma}").close()
            with self.writing():
                connection.exec_driver_sql(f"PRAGMA application_id={APPLICATION_ID}")
                connection.exec_driver_sql(f"PRAGMA user_version={FORMAT}")
                _schema.create_all(connection, checkfirst=False)
            connection.exec_driver_sql("PRAGMA journal_mode=WAL").close()
        self._writer.disconnect()  # The next connection finds a log, and watches it.

    def check_format(self) -> None:
        """Refuse a file that is not a catalog of this format, or that has SQL of its own."""
        with self.reader.using() as connection:
            ask = connection.exec_driver_sql
            if ask("PRAGMA application_id").scalar() != APPLICATION_ID:
                raise damaged(self.path, "it is not the catalog of an index")
            version = ask("PRAGMA user_version").scalar_one()
            if version > FORMAT:
                raise NewerFormatError(
                    f"{self.path} has format version {version}, newer than {FORMAT}, the latest "
                    "that this release reads; upgrade gemini-search"
                )
            kinds = set(ask("SELECT type FROM sqlite_master").scalars())
            if version < 1 or kinds != {"table", "index"}:
                raise damaged(self.path, "its format version or its schema has been changed")

    def check_pages(self) -> None:
        """Let SQLite check its own structures, as they are on disk and not in its cache."""
        self.reader.disconnect()
        with self.reader.using() as connection:
            verdict = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar()
        if verdict != "ok":
            raise damaged(self.path, verdict)

    @contextmanager
    def _session(self, handle: Connection, begin: str) -> Iterator[Session]:
        with handle.using() as connection:
            connection.exec_driver_sql(begin)
            yield Session(connection, self.path)
            connection.exec_driver_sql("COMMIT")

    def reading(self) -> AbstractContextManager[Session]:
        """A consistent view of the last commit."""
        return self._session(self.reader, "BEGIN")

    def writing(self) -> AbstractContextManager[Session]:
        """A commit. The caller holds the folder's lock."""
        return self._session(self._writer, "BEGIN IMMEDIATE")

    def follow_path(self) -> None:
        """Notice if the file has been deleted or replaced."""
        self.reader.follow_path()
        self._writer.follow_path()

    def shrink(self) -> None:
        """Give free pages back, and empty the log."""
        with self._writer.using() as connection:
            # Each step of this pragma frees one page, and only a script is stepped to its end.
            connection.connection.executescript("PRAGMA incremental_vacuum")
            connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").close()

    def close(self) -> None:
        """Close both connections. The last of any process folds the log into the file."""
        self.reader.retire()
        self._writer.retire()
