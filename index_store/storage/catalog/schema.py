"""The catalog of a folder, which is an SQLite database. See docs/format.md."""

import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from index_store.errors import LockedStoreError, NewerFormatError, accessing, damaged
from index_store.storage.catalog.connection import Connection, Session
from index_store.storage.catalog.records import TABLES, RecordStore, RecordTable, StoredRecord
from index_store.storage.folder import Folder

FORMAT = 3
APPLICATION_ID = int.from_bytes(b"GMNI")
_LAST_ASCII = "\x7f"
_LOG_CHUNK_BYTES = 1 << 22


class SqliteRecords(RecordStore):
    """The records that a session sees."""

    def __init__(self, session: Session) -> None:
        self.origin = str(session.path)
        self._session = session

    def format_version(self) -> int:
        [(version,)] = self._session.execute("PRAGMA user_version")
        if version > FORMAT:
            raise NewerFormatError(
                f"{self.origin} has format version {version}, newer than {FORMAT}, the latest "
                "that this release reads; upgrade gemini-search"
            )
        return int(version)

    def select(self, table: RecordTable, since: int) -> list[tuple[Any, ...]]:
        return self._session.execute(
            f"SELECT name, generation, content, checksum FROM {table.name} "
            "WHERE generation > ? ORDER BY generation",
            (since,),
        )

    def replace(self, table: RecordTable, records: Iterable[StoredRecord]) -> None:
        statement = f"INSERT OR REPLACE INTO {table.name} VALUES (?, ?, ?, ?)"
        self._session.execute_each(statement, records)

    def delete(self, table: RecordTable, names: Iterable[str]) -> None:
        statement = f"DELETE FROM {table.name} WHERE name = ?"
        self._session.execute_each(statement, ((name,) for name in names))

    def delete_prefixed(self, table: RecordTable, prefix: str) -> None:
        statement = f"DELETE FROM {table.name} WHERE name BETWEEN ? AND ?"
        self._session.execute(statement, (prefix, prefix + _LAST_ASCII))

    def upgrade(self) -> None:
        """Bring the catalog to this release's format, as part of the session's transaction."""
        if (version := self.format_version()) < FORMAT:
            for table in TABLES:
                if table.since_format > version:
                    self._create(table)
            self._session.execute(f"PRAGMA user_version={FORMAT}")

    def _create(self, table: RecordTable) -> None:
        name = table.name
        self._session.execute(
            f"CREATE TABLE {name} (name TEXT NOT NULL, generation INTEGER NOT NULL, "
            "content BLOB NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (name))"
        )
        if table.is_long:
            self._session.execute(f"CREATE INDEX ix_{name}_generation ON {name} (generation)")

    def touch(self) -> None:
        """Make the transaction write a page to the log, without changing what the page holds."""
        self._session.execute(f"PRAGMA user_version={self.format_version()}")


class Catalog:
    """The catalog of a folder, through one connection."""

    def __init__(self, folder: Folder, read_only: bool) -> None:
        self.path = folder.catalog
        self.connection = Connection(folder, read_only)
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
            SqliteRecords(session).upgrade()
            session.execute("COMMIT")
            session.execute("PRAGMA journal_mode=WAL")

    def check_format(self) -> None:
        """Refuse a file that is not a catalog of a known format, or that has SQL of its own."""
        with self.reading() as session:
            if session.execute("PRAGMA application_id") != [(APPLICATION_ID,)]:
                raise damaged(self.path, "it is not the catalog of an index")
            version = SqliteRecords(session).format_version()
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

    def log_may_hold(self, text: bytes) -> bool:
        """False only if no record in SQLite's log holds this short text, committed or not."""
        # A page may end within the text, but then one of its halves is in one piece.
        halves = text[: len(text) // 2], text[len(text) // 2 :]
        try:
            with Path(f"{self.path}-wal").open("rb") as log:
                window = b""
                while chunk := log.read(_LOG_CHUNK_BYTES):
                    window = window[-len(text) :] + chunk
                    if any(half in window for half in halves):
                        return True
        except FileNotFoundError:
            return False
        except OSError:
            return True
        return False

    def vacuum(self) -> None:
        """Rewrite the file and empty the log, so that nothing is left of deleted records.

        Unless SQLite was built with `secure_delete`, their bytes stay in pages that are in use.
        """
        with self.connection.session(writes=True) as session:
            session.execute("VACUUM")
            [(is_blocked, _, _)] = session.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        if is_blocked:
            raise LockedStoreError(f"{self.path} is being read by another program")

    def close(self) -> None:
        """Close the connection. The last of any process folds the log into the file."""
        self.connection.retire()
        self._finalizer.detach()
