"""One index in a database: finding it, locking it, committing to it and dropping it."""

import random
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

from sqlalchemy import Connection, bindparam, delete, select, update

from index_store.blocks import Finally
from index_store.errors import (
    LockedStoreError,
    ReplacedStoreError,
    StoreError,
    StoreExistsError,
    StoreNotFoundError,
    damaged,
    replaced,
)
from index_store.storage.catalog.commits import Head, read_head
from index_store.storage.catalog.schema import FORMAT
from index_store.storage.database import tables
from index_store.storage.database.cache import NAME, Content, SegmentCache
from index_store.storage.database.place import Database
from index_store.storage.database.records import RecordChanges, SqlRecords, expect_known_format
from index_store.storage.database.segments import DeadObject, StoredSegments, delete_objects
from index_store.storage.database.server import SqlTransaction, impatient, reconnecting
from index_store.storage.database.tables import WHOLE, indexes

SETTLING_SECONDS = 10.0  # How long a writer tries to learn what became of its commit.
_SETTLING_PAUSE_SECONDS = 0.2
_DROP_SECONDS = 10.0
_MOST_PAUSE_SECONDS = 0.004

_THIS = indexes.c.identity == bindparam("index")
_STATE = select(indexes.c.token, indexes.c.format).where(_THIS)
# Skipping is no error, so it spoils no transaction of the caller's, and it needs no setting.
_LOCK = _STATE.with_for_update(skip_locked=True)
_TOUCH = update(indexes).where(_THIS).values(token=indexes.c.token)
_ADVANCE = (
    update(indexes)
    .where(_THIS, indexes.c.token == bindparam("old"))
    .values(token=bindparam("new"), format=FORMAT)
)


class PreparedCommit(NamedTuple):
    """All that a commit sends to the database, apart from segments. It can be pickled."""

    old_token: str | None  # `None` makes the index.
    head: Head
    changes: RecordChanges
    uploaded: Collection[str] = ()  # The new segments that were stored ahead.
    dropped: Collection[str] = ()


class StoredIndex:
    """An index or a shard, by its identity. Another of the same name is never taken for it."""

    def __init__(
        self,
        database: Database,
        identity: str,
        files: str | None,
        shard: int = WHOLE,
        is_sharded: bool = False,
    ) -> None:
        if not NAME.fullmatch(identity):
            raise damaged(database, f"{identity!r} is not the identity of an index")
        self.database = database
        self.identity = identity
        self.files = files
        self.shard = shard
        self.is_sharded = is_sharded
        self.origin = str(database)
        self.server = database._server()
        self.segments = StoredSegments(self.server, identity, files)
        self.cache = SegmentCache(database._cache, identity)

    @classmethod
    def find(cls, database: Database) -> Self:
        """The index that has the name now."""
        server = database._server()
        named = select(indexes).where(indexes.c.name == database.name, indexes.c.shard == WHOLE)
        row = server.ask(lambda c: c.execute(named).first()) if server.has_tables() else None
        if row is None:
            raise StoreNotFoundError(f"there is no index at {database}")
        expect_known_format(database, row.format)
        if database._files not in (None, row.files):
            raise ValueError(
                f"{database} keeps its segments in {row.files or 'the database'}, not in "
                f"{database._files}; `save` makes a copy that keeps them elsewhere"
            )
        return cls(database, row.identity, row.files, WHOLE, row.is_sharded)

    def token(self, connection: Connection | None = None) -> str:
        """The token of the last commit, as that connection sees it if one is given."""
        this = {"index": self.identity}
        if connection is None:
            return self._token_in(self.server.first_row(_STATE, this))
        return self._token_in(connection.execute(_STATE, this).first())

    def _token_in(self, row: Sequence[Any] | None) -> str:
        if row is None:
            raise replaced(self.origin)
        token, version = row
        expect_known_format(self.origin, version)
        return str(token)

    def records(self, connection: Connection, since: int) -> SqlRecords:
        """The records, of which those after generation `since` are fetched at once."""
        return SqlRecords(self.origin, connection, self.identity, since)

    def try_lock(self, connection: Connection) -> str | None:
        """Take the writer's lock until the transaction ends, and give the last commit's token.

        Returns `None` if another has the lock.
        """
        this = {"index": self.identity}
        if self.server.is_sqlite:
            try:
                with self.server.translating(), impatient(connection):
                    connection.execute(_TOUCH, this)
            except LockedStoreError:
                return None
            return self.token(connection)
        row = connection.execute(_LOCK, this).first()
        if row is None:
            self.token(connection)  # It raises if the row is gone, rather than locked.
            return None
        return self._token_in(row)

    def try_lock_in(self, transaction: SqlTransaction) -> str | None:
        """Begin a transaction and `try_lock`. Without the lock, it holds no connection."""

        def attempt() -> str | None:
            token = None
            try:
                transaction.begin()
                with self.server.translating():
                    token = self.try_lock(transaction.connection)
            finally:
                if token is None:
                    transaction.release()
            return token

        return reconnecting(attempt)

    def await_lock(
        self,
        attempt: Callable[[], str | None],
        seconds: float,
        on_wait: Callable[[], None] | None = None,
    ) -> str:
        """Repeat an attempt at the lock for at most that long."""
        deadline = time.monotonic() + seconds
        while (token := attempt()) is None:
            if time.monotonic() >= deadline:
                raise LockedStoreError(
                    f"{self.origin} is locked: another writer, or an SQL transaction that has "
                    f"written to it, has not finished within {seconds:g} seconds"
                )
            time.sleep(_pauses.uniform(0, _MOST_PAUSE_SECONDS))
            if on_wait is not None:
                on_wait()
        return token

    def send(
        self, connection: Connection, commit: PreparedCommit, contents: Iterable[Content] = ()
    ) -> None:
        """Make a commit part of a transaction, with the segments that were not stored ahead."""
        if commit.old_token is None:
            insert = self.server.insert(indexes).values(self._row(commit.head.token))
            inserted = insert.on_conflict_do_nothing().returning(indexes.c.identity)
            if connection.scalar(inserted) is None:
                raise self.taken()
        else:
            tokens = {"index": self.identity, "old": commit.old_token, "new": commit.head.token}
            if connection.execute(_ADVANCE, tokens).rowcount != 1:
                raise replaced(self.origin)
        self.segments.redeem(connection, commit.uploaded)
        for content in contents:
            self.segments.put(connection, content)
        self.segments.drop(connection, commit.dropped)
        commit.changes.send(self.server, connection, self.identity)

    def _row(self, token: str) -> dict[str, object]:
        return {
            "name": self.database.name,
            "shard": self.shard,
            "identity": self.identity,
            "is_sharded": self.is_sharded,
            "files": self.files,
            "format": FORMAT,
            "token": token,
        }

    def taken(self) -> StoreExistsError:
        """The error for a name that is in use."""
        return StoreExistsError(f"{self.origin} already exists; an index is never written over")

    def expect_free(self) -> None:
        """Make the tables if need be, and raise if an index has the name."""
        self.server.create_tables()
        named = select(indexes.c.identity).where(indexes.c.name == self.database.name)
        if self.server.ask(lambda connection: connection.scalar(named)) is not None:
            raise self.taken()

    def conclude(self, transaction: SqlTransaction, head: Head) -> None:
        """Commit a transaction that has sent this head. Raise unless that took effect."""
        try:
            with self.server.translating():
                transaction.commit()
        except StoreError as error:
            transaction.release()
            is_made = self._outcome(head)
            if is_made is None:
                error.add_note(
                    "The write could not be undone for certain, and may yet take effect."
                )
            if not is_made:
                raise
        transaction.release()

    def _outcome(self, head: Head) -> bool | None:
        """Whether a commit that reported an error was made; `None` if that cannot be told."""
        deadline = time.monotonic() + SETTLING_SECONDS
        while True:
            with suppress(StoreError):
                return self._ask_outcome(head)
            if time.monotonic() >= deadline:
                return None
            time.sleep(_SETTLING_PAUSE_SECONDS)

    def _ask_outcome(self, head: Head) -> bool | None:
        with self.server.translating(), SqlTransaction(self.server) as transaction:
            connection = transaction.connection
            if not self.server.is_sqlite:
                connection.exec_driver_sql("SET LOCAL lock_timeout = '1s'")
            # The commit may still be on its way. This waits for its transaction, whether that
            # has inserted the row or updated it, and is then rolled back.
            insert = self.server.insert(indexes).values(self._row(token=""))
            same = {"token": indexes.c.token}
            key = list(indexes.primary_key)
            touch = insert.on_conflict_do_update(index_elements=key, set_=same)
            row = connection.execute(touch.returning(indexes.c.identity, indexes.c.token)).one()
            if row.identity != self.identity or not row.token:
                return False
            last = read_head(self.records(connection, head.generation - 2))
        if last.generation < head.generation:
            return False
        token = last.token_of(head.generation)
        return None if token is None else token == head.token

    def sweep(self) -> None:
        """Delete what is proved to be garbage, unless another writer is at work."""
        transaction = SqlTransaction(self.server, waits=False)
        with Finally(transaction.release), self.server.translating():
            if self.try_lock_in(transaction) is None:
                return
            named = read_head(self.records(transaction.connection, 0)).segment_names
            garbage = self.segments.sweep(transaction.connection, named)
            transaction.commit()
        delete_objects(garbage)


_pauses = random.SystemRandom()  # Waiting must not use up a program's seeded numbers.


def commit_together(
    transaction: SqlTransaction,
    commits: Sequence[tuple[StoredIndex, PreparedCommit]],
    contents: Collection[Content] = (),
) -> None:
    """Make commits in one transaction, and then delete garbage. `contents` are the first's."""
    first, first_commit = commits[0]
    garbage: list[DeadObject] = []
    with first.server.translating():
        for index, commit in commits:
            own = contents if index is first else ()
            index.send(transaction.connection, commit, own)
            if commit.dropped:
                garbage += index.segments.sweep(transaction.connection, commit.head.segment_names)
    first.conclude(transaction, first_commit.head)
    delete_objects(garbage)


def drop(database: Database) -> None:
    """Delete an index and its shards."""
    whole = StoredIndex.find(database)
    transaction = SqlTransaction(whole.server, waits=False)
    garbage: list[DeadObject] = []
    with Finally(transaction.release), whole.server.translating():
        try:
            whole.await_lock(partial(whole.try_lock_in, transaction), _DROP_SECONDS)
        except ReplacedStoreError:
            raise StoreNotFoundError(f"there is no index at {database}") from None
        connection = transaction.connection
        gone = delete(indexes).where(indexes.c.name == database.name).returning(indexes.c.identity)
        identities = connection.scalars(gone).all()
        parts = [StoredIndex(database, identity, whole.files) for identity in identities]
        for part in parts:
            for table in tables.uploads, tables.records, tables.pieces, tables.claims:
                connection.execute(delete(table).where(table.c.identity == part.identity))
            garbage += part.segments.sweep(connection, ())
        transaction.commit()
    delete_objects(garbage)
    for part in parts:
        part.cache.clear()
