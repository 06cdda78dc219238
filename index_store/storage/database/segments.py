"""The stored segments of one index, from their upload to their deletion.

A segment is stored in one of two ways, and each has its proof that it has become garbage.

- Under the writer's lock, by the transaction that names it. Its pieces commit or vanish with that
  transaction. Its object is garbage if a later holder of the lock finds it unnamed, since the
  earlier transaction has ended by then.
- Ahead of its commit, with a row in `uploads`. The commit deletes that row and is refused if it
  cannot. So the segment is garbage once any other transaction has deleted the row and committed.

Objects lie under the `home` of the database that wrote them, and no other database deletes them.
So a copy of a database cannot destroy the files of its original.
"""

import logging
import time
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, delete, insert, select

from index_store.errors import StoreError
from index_store.storage.database.cache import NAME, PIECE_BYTES, Content, checked
from index_store.storage.database.object_stores import object_store_at
from index_store.storage.database.server import Server
from index_store.storage.database.tables import pieces, uploads

log = logging.getLogger("gemini")

UPLOAD_SECONDS = 24 * 3600  # An upload that no commit has named by then is given up.

_PIECE = select(pieces.c.content).where(
    pieces.c.identity == bindparam("index"),
    pieces.c.segment == bindparam("name"),
    pieces.c.number == bindparam("at"),
)


class DeadObject(NamedTuple):
    """An object that may be deleted once the transaction that found it has committed."""

    files: str
    key: str


def delete_objects(garbage: Collection[DeadObject]) -> None:
    """Delete garbage. A failure loses nothing, so it is only logged."""
    for files in {dead.files for dead in garbage}:
        try:
            store = object_store_at(files)
            for dead in garbage:
                if dead.files == files:
                    store.delete(dead.key)
        except (StoreError, ModuleNotFoundError) as error:
            log.warning("Files that are no longer needed could not be deleted: %s", error)


class StoredSegments:
    """The segments of one index: pieces in the database, or objects at `files`."""

    def __init__(self, server: Server, identity: str, files: str | None) -> None:
        self._server = server
        self._identity = identity
        self._files = files

    def home(self, connection: Connection | None = None) -> str | None:
        """Under what name this database keeps the objects that it writes, if it writes any."""
        if self._files is None:
            return None
        if connection is None:
            return self._server.ask(self._server.home)
        return self._server.home(connection)

    def put(self, connection: Connection, content: Content) -> None:
        """Store a segment in the transaction that holds the lock and is about to name it."""
        if self._files is not None:
            self._put_object(self._files, self.home(connection), content)
            return
        for number, piece in enumerate(content.pieces()):
            row = {"identity": self._identity, "segment": content.name, "number": number}
            connection.execute(insert(pieces), row | {"content": piece})

    def _put_object(self, files: str, home: str | None, content: Content) -> None:
        object_store_at(files).put(f"{self._identity}/{home}/{content.name}", content.pieces())

    def put_ahead(self, content: Content) -> None:
        """Store a segment without the lock, for a later commit that calls `redeem`."""
        home = self.home()

        def register(connection: Connection) -> None:
            row = {"segment": content.name, "identity": self._identity, "files": self._files}
            expires = int(time.time()) + UPLOAD_SECONDS
            connection.execute(insert(uploads).values(**row, home=home, expires=expires))
            if self._files is None:
                self.put(connection, content)

        self._server.change(register)
        if self._files is not None:
            self._put_object(self._files, home, content)

    def redeem(self, connection: Connection, names: Collection[str]) -> None:
        """Take segments that were stored ahead into the commit, or raise if any was given up."""
        if not names:
            return
        taken = connection.execute(delete(uploads).where(uploads.c.segment.in_(names))).rowcount
        if taken != len(names):
            raise StoreError("a new segment was given up before its commit, so nothing was changed")

    def give_up(self, names: Collection[str] | None) -> None:
        """Delete these uploads, or all of this index, unless a commit has taken them."""
        chosen = uploads.c.identity == self._identity
        if names is not None:
            chosen &= uploads.c.segment.in_(names)
        try:
            delete_objects(self._server.change(partial(self._condemn, chosen)))
        except StoreError as error:
            log.warning("Unused segments stay stored until they expire: %s", error)

    def _condemn(self, chosen: ColumnElement[bool], connection: Connection) -> list[DeadObject]:
        garbage = []
        for row in connection.execute(delete(uploads).where(chosen).returning(uploads)).all():
            if row.files is None:
                StoredSegments(self._server, row.identity, None).drop(connection, [row.segment])
            elif row.home == self._server.home(connection):
                garbage.append(DeadObject(row.files, f"{row.identity}/{row.home}/{row.segment}"))
        return garbage

    def drop(self, connection: Connection, names: Collection[str]) -> None:
        """Delete the pieces of segments, in the transaction that stops naming them."""
        if names and self._files is None:
            own = pieces.c.identity == self._identity
            connection.execute(delete(pieces).where(own, pieces.c.segment.in_(names)))

    def sweep(self, connection: Connection, named: Collection[str]) -> list[DeadObject]:
        """Give up expired uploads, and find unnamed objects. The caller holds the lock."""
        garbage = self._condemn(uploads.c.expires < int(time.time()), connection)
        if self._files is None:
            return garbage
        prefix = f"{self._identity}/{self.home(connection)}"
        # Listed first, since an upload's row is committed before its object is written.
        listed = set(filter(NAME.fullmatch, object_store_at(self._files).names(prefix)))
        awaited = select(uploads.c.segment).where(uploads.c.identity == self._identity)
        strays = listed.difference(named, connection.scalars(awaited))
        return garbage + [DeadObject(self._files, f"{prefix}/{name}") for name in strays]

    def fetch(
        self, name: str, size: int, checksum: int, home: str | None, connection: Connection | None
    ) -> Iterator[bytes]:
        """A segment's bytes, checked. Pieces are read on the connection if one is given."""
        chunks: Iterable[bytes]
        if self._files is None:
            chunks = self._pieces(name, size, connection)
        else:
            chunks = object_store_at(self._files).get(f"{self._identity}/{home}/{name}")
        return checked(f"segment {name} in {self._files or self._server}", chunks, size, checksum)

    def _pieces(self, name: str, size: int, connection: Connection | None) -> Iterator[bytes]:
        for number in range(-(-size // PIECE_BYTES)):
            which = {"index": self._identity, "name": name, "at": number}
            if connection is None:
                row = self._server.first_row(_PIECE, which)
            else:
                row = connection.execute(_PIECE, which).first()
            if row is None or not isinstance(row[0], bytes):
                return
            yield row[0]
