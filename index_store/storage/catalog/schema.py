"""The SQLite catalog: tables of named, checksummed records. See docs/format.md."""

import weakref
import zlib
from collections.abc import Iterable, Mapping

from index_store.errors import NewerFormatError, accessing, damaged
from index_store.storage.catalog.connection import Connection, Session
from index_store.storage.folder import Folder

FORMAT = 2
APPLICATION_ID = int.from_bytes(b"GMNI")


class RecordTable:
    """Each record has the generation of the commit that wrote it, so readers fetch only news."""

    def __init__(self, name: str, is_long: bool = True, since_format: int = 1) -> None:
        self.name, self.since_format, self._is_long = name, since_format, is_long

    def create(self, session: Session) -> None:
        """Make the empty table."""
        session.execute(
            f"CREATE TABLE {self.name} (name TEXT NOT NULL, generation INTEGER NOT NULL, "
            "content BLOB NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (name))"
        )
        if self._is_long:
            session.execute(f"CREATE INDEX ix_{self.name}_generation ON {self.name} (generation)")

    def _checksum(self, name: object, generation: object, content: bytes) -> int:
        return zlib.crc32(content, zlib.crc32(f"{self.name} {name} {generation}\n".encode()))

    def scan(self, session: Session, since: int = 0) -> list[tuple[str, bytes | None]]:
        """The records written after generation `since`, oldest first; `None` for a damaged one."""
        rows = session.execute(
            f"SELECT name, generation, content, checksum FROM {self.name} "
            "WHERE generation > ? ORDER BY generation",
            (since,),
        )
        return [
            (str(name), content if is_whole else None)
            for name, generation, content, checksum in rows
            for is_typed in [isinstance(name, str) and isinstance(content, bytes)]
            for is_whole in [is_typed and checksum == self._checksum(name, generation, content)]
        ]

    def read(self, session: Session, since: int = 0) -> dict[str, bytes]:
        """Like `scan`, but damage is an error."""
        records = {}
        for name, content in self.scan(session, since):
            if content is None:
                raise damaged(session.path, f"a record of {self.name!r} fails its checksum")
            records[name] = content
        return records

    def put(self, session: Session, generation: int, records: Mapping[str, bytes]) -> None:
        """Write records, in place of any with their names."""
        rows = (
            (name, generation, content, self._checksum(name, generation, content))
            for name, content in records.items()
        )
        session.execute_each(f"INSERT OR REPLACE INTO {self.name} VALUES (?, ?, ?, ?)", rows)

    def delete(self, session: Session, names: Iterable[str], as_prefixes: bool = False) -> None:
        """Delete the records with these names, or whose names start so. All names are ASCII."""
        ranges = ((name, name + "\x7f" * as_prefixes) for name in names)
        session.execute_each(f"DELETE FROM {self.name} WHERE name BETWEEN ? AND ?", ranges)


HEAD, SETTINGS = RecordTable("head", is_long=False), RecordTable("settings", is_long=False)
SEGMENTS, FRESH = RecordTable("segments", is_long=False), RecordTable("fresh")
REMOVALS, NOTES = RecordTable("removals"), RecordTable("notes")
UPDATES = RecordTable("updates", since_format=2)
TABLES = HEAD, SETTINGS, SEGMENTS, FRESH, REMOVALS, NOTES, UPDATES


def format_of(session: Session) -> int:
    """The version of the catalog's format, which must not be a later one."""
    [(version,)] = session.execute("PRAGMA user_version")
    if version > FORMAT:
        raise NewerFormatError(
            f"{session.path} has format version {version}, newer than {FORMAT}, the latest that "
            "this release reads; upgrade gemini-search"
        )
    return int(version)


def upgrade(session: Session) -> None:
    """Bring the catalog to this release's format, as part of the session's transaction."""
    if (version := format_of(session)) < FORMAT:
        for table in TABLES:
            if table.since_format > version:
                table.create(session)
        session.execute(f"PRAGMA user_version={FORMAT}")


class Catalog:
    """The catalog of a folder, through one connection."""

    def __init__(self, folder: Folder, read_only: bool) -> None:
        self.path, self.connection = folder.catalog, Connection(folder, read_only)
        self._finalizer = weakref.finalize(self, self.connection.disconnect)

    def create(self) -> None:
        """Make the file, with empty tables."""
        with accessing(self.path):
            self.path.touch(exist_ok=False)
        with self.connection.session(writes=True) as session:
            # The folder is marked unfinished meanwhile, so this needs no journal.
            session.execute("PRAGMA journal_mode=MEMORY")
            session.execute("PRAGMA auto_vacuum=INCREMENTAL")
            session.execute("BEGIN")
            session.execute(f"PRAGMA application_id={APPLICATION_ID}")
            upgrade(session)
            session.execute("COMMIT")
            session.execute("PRAGMA journal_mode=WAL")

    def check_format(self) -> None:
        """Refuse a file that is not a catalog of a known format, or that has SQL of its own."""
        with self.reading() as session:
            if session.execute("PRAGMA application_id") != [(APPLICATION_ID,)]:
                raise damaged(self.path, "it is not the catalog of an index")
            version = format_of(session)
            kinds = {kind for (kind,) in session.execute("SELECT type FROM sqlite_master")}
            if version < 1 or kinds != {"table", "index"}:
                raise damaged(self.path, "its format version or its schema has been changed")

    def check_pages(self) -> None:
        """Let SQLite check its own structures, as they are on disk and not in its cache."""
        with self.reading() as session:
            session.execute("PRAGMA shrink_memory")
            [(verdict,)] = session.execute("PRAGMA integrity_check(1)")
        if verdict != "ok":
            raise damaged(self.path, verdict)

    def reading(self) -> Session:
        """A consistent view of the last commit."""
        return self.connection.session("BEGIN")

    def writing(self) -> Session:
        """A commit. The caller holds the folder's lock."""
        return self.connection.session("BEGIN IMMEDIATE", writes=True)

    def shrink(self) -> None:
        """Give free pages back, and empty the log."""
        with self.connection.session(writes=True) as session:
            # Each step of this pragma frees one page, and only a script is stepped to its end.
            session.execute_script("PRAGMA incremental_vacuum")
            session.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        """Close the connection. The last of any process folds the log into the file."""
        self.connection.retire()
        self._finalizer.detach()
