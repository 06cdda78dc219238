"""The catalog's records as rows of a shared table, read and written in few round trips."""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import Connection, bindparam, delete, select

from index_store.errors import NewerFormatError
from index_store.storage.catalog.records import HEAD, RecordStore, RecordTable, StoredRecord
from index_store.storage.catalog.schema import FORMAT
from index_store.storage.database.server import Server
from index_store.storage.database.tables import records

_OF_INDEX = records.c.identity == bindparam("index")
_OF_KIND = records.c.kind == bindparam("of_kind")
_SINCE = (
    select(*records.c["kind", "name", "generation", "content", "checksum"])
    .where(_OF_INDEX, records.c.generation > bindparam("since"))
    .order_by(records.c.generation)
)
_DELETE = delete(records).where(_OF_INDEX, _OF_KIND, records.c.name == bindparam("text"))
# A prefix is a segment's name, which has no wildcards.
_DELETE_PREFIXED = delete(records).where(
    _OF_INDEX, _OF_KIND, records.c.name.startswith(bindparam("text"))
)


def expect_known_format(origin: object, version: int) -> None:
    """Refuse an index that a later release has written."""
    if version > FORMAT:
        raise NewerFormatError(
            f"{origin} has format version {version}, newer than {FORMAT}, the latest that this "
            "release reads; upgrade gemini-search"
        )


class RecordChanges(RecordStore):
    """Changes to records, gathered so that another connection or process can send them.

    Deletions are sent first, since no commit deletes a record that it has written.
    """

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self._deleted: list[tuple[str, str]] = []
        self._deleted_prefixes: list[tuple[str, str]] = []
        self._written: list[tuple[str, StoredRecord]] = []

    def format_version(self) -> int:
        return FORMAT

    def select(self, table: RecordTable, since: int) -> list[tuple[Any, ...]]:
        return [row for kind, row in self._written if kind == table.name and row[1] > since]

    def replace(self, table: RecordTable, records: Iterable[StoredRecord]) -> None:
        self._written += [(table.name, record) for record in records]

    def delete(self, table: RecordTable, names: Iterable[str]) -> None:
        self._deleted += [(table.name, name) for name in names]

    def delete_prefixed(self, table: RecordTable, prefix: str) -> None:
        self._deleted_prefixes.append((table.name, prefix))

    def send(self, server: Server, connection: Connection, identity: str) -> None:
        """Make the changes to the index with that identity."""
        deletions = (_DELETE, self._deleted), (_DELETE_PREFIXED, self._deleted_prefixes)
        for statement, targets in deletions:
            if targets:
                values = [{"index": identity, "of_kind": k, "text": text} for k, text in targets]
                connection.execute(statement, values)
        columns = "name", "generation", "content", "checksum"
        rows = [
            {"identity": identity, "kind": kind, **dict(zip(columns, record, strict=True))}
            for kind, record in self._written
        ]
        insert = server.insert(records)
        newer = {name: insert.excluded[name] for name in columns[1:]}
        key = list(records.primary_key)
        connection.execute(insert.on_conflict_do_update(index_elements=key, set_=newer), rows)


class SqlRecords(RecordChanges):
    """The records of one index, on a connection whose statements all see the same commit."""

    def __init__(self, origin: str, connection: Connection, identity: str, since: int) -> None:
        super().__init__(origin)
        self._connection = connection
        self._identity = identity
        self._fetch(since)

    def _fetch(self, since: int) -> None:
        self._since = since
        self._rows = self._connection.execute(
            _SINCE, {"index": self._identity, "since": since}
        ).all()

    def select(self, table: RecordTable, since: int) -> list[tuple[Any, ...]]:
        if since < self._since and table is not HEAD:
            self._fetch(since)
        rows = (row for row in self._rows if row.kind == table.name and row.generation > since)
        found = [tuple(row[1:]) for row in rows]
        if not found and since < self._since:  # The head is older than the known commit.
            self._fetch(since)
            return self.select(table, since)
        return found
