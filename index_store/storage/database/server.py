"""Connections and transactions, and all that differs between PostgreSQL and SQLite.

No lock or setting outlives a transaction, so a pooler may give each to another session.
"""

import errno
import hashlib
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Dialect, Engine, Select, Table, inspect
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from index_store.blocks import GuardedBlock
from index_store.errors import LockedStoreError, StoreAccessError, StoreError, damaged
from index_store.storage.database import engines, tables

Result = TypeVar("Result")

# PostgreSQL's codes for a failure to serialise, a deadlock, and a lock that was not granted.
_CONFLICTS = "40001", "40P01", "55P03"
_SQLITE_CONFLICTS = "SQLITE_BUSY", "SQLITE_LOCKED"
_SQLITE_DAMAGE = "SQLITE_CORRUPT", "SQLITE_NOTADB"
_CREATION_LOCK = int.from_bytes(b"GMNI")
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
_POSTGRESQL_HOME = (
    "SELECT system_identifier, oid FROM pg_control_system(), pg_database "
    "WHERE datname = current_database()"
)
_HOME_DIGITS = 12


class LostConnectionError(StoreAccessError):
    """A connection to the database broke while it was in use."""


class Server:
    """One database, as this process reaches it."""

    def __init__(self, source: URL | Engine) -> None:
        self.url = engines.url_of(source)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self._is_own = not isinstance(source, Engine)
        self._engine = source if isinstance(source, Engine) else engines.new_engine(source)
        self._process = os.getpid()
        self._home: str | None = None

    def __str__(self) -> str:
        return engines.without_password(self.url).render_as_string()

    @contextmanager
    def translating(self) -> Iterator[None]:
        """Turn the database's errors into a `StoreError` that shows no password."""
        try:
            yield
        except SQLAlchemyError as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            reason = " ".join(str(cause).split())
            secrets = [secret for secret in engines.secrets_of(self.url) if secret in reason]
            for secret in secrets:
                reason = reason.replace(secret, "***")
            raise self._translated(error, cause, reason) from (None if secrets else cause)

    def _translated(self, error: SQLAlchemyError, cause: object, reason: str) -> StoreError:
        code = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
        name = getattr(cause, "sqlite_errorname", "")
        if code in _CONFLICTS or name.startswith(_SQLITE_CONFLICTS):
            return LockedStoreError(f"{self} is locked by another transaction: {reason}")
        if name.startswith(_SQLITE_DAMAGE):
            return damaged(self, reason)
        if getattr(error, "connection_invalidated", False):
            return LostConnectionError(
                errno.ECONNRESET, f"the connection to {self} broke: {reason}"
            )
        return StoreAccessError(errno.EIO, f"{self} cannot be used: {reason}")

    def connect(self, isolation: str = "AUTOCOMMIT") -> Connection:
        """A connection from the pool, which is never one that was made before a fork."""
        if self._process != os.getpid():
            _inherited.append(self._engine.pool)
            self._engine.dispose(close=False)
            self._process = os.getpid()
        connection = self._engine.connect()
        if self.is_sqlite or (self._is_own and isolation == "AUTOCOMMIT"):
            return connection
        return connection.execution_options(isolation_level=isolation)

    def ask(self, action: Callable[[Connection], Result], is_consistent: bool = False) -> Result:
        """The result of reading. If `is_consistent`, all its statements see the same commit."""

        def attempt() -> Result:
            with self.translating():
                if is_consistent:
                    with SqlTransaction(self, writes=False) as transaction:
                        return action(transaction.connection)
                with self.connect() as connection:
                    return action(connection)

        return reconnecting(attempt)

    def first_row(self, query: Select[Any], values: dict[str, Any]) -> Sequence[Any] | None:
        """The first row of a query that is made often, or whose answer is large."""
        if self._is_own and self._engine.driver == "psycopg" and self._process == os.getpid():
            # The driver alone takes half the time, and can ask for bytes that are not in hex.
            text = _compiled(query, self._engine.dialect)
            with self.translating():
                try:
                    pooled = self._engine.raw_connection()
                except self._engine.dialect.loaded_dbapi.Error as error:
                    raise DBAPIError(None, None, error) from None
            try:
                driver: Any = pooled.driver_connection
                row: Sequence[Any] | None = driver.execute(text, values, binary=True).fetchone()
                return row
            except self._engine.dialect.loaded_dbapi.Error:
                pooled.invalidate()  # The usual way tries again, and explains a second failure.
            except BaseException:
                pooled.invalidate()  # It may be in the middle of an answer.
                raise
            finally:
                pooled.close()
        return self.ask(lambda connection: connection.execute(query, values).first())

    def change(self, action: Callable[[Connection], Result]) -> Result:
        """The result of writing, in a transaction of its own."""
        with self.translating(), reconnecting(self._begun) as transaction:
            result = action(transaction.connection)
            transaction.commit()
            return result

    def _begun(self) -> "SqlTransaction":
        transaction = SqlTransaction(self)
        transaction.begin()
        return transaction

    def insert(self, table: Table) -> postgresql.Insert | sqlite.Insert:
        """An INSERT that can be told what to do on a conflict."""
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def has_tables(self) -> bool:
        """Whether any index was ever made here. Asking makes no SQLite file."""
        is_plain_file = self.is_sqlite and "uri" not in self.url.query
        if is_plain_file and not Path(str(self.url.database)).exists():
            return False

        def look(connection: Connection) -> bool:
            schema = connection.schema_for_object(tables.indexes)
            return inspect(connection).has_table(tables.indexes.name, schema)

        return self.ask(look)

    def create_tables(self) -> None:
        """Make the tables unless they are there. Of rivals, one does."""

        def create(connection: Connection) -> None:
            if not self.is_sqlite:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_CREATION_LOCK})")
            tables.schema.create_all(connection)

        if not self.has_tables():
            self.change(create)

    def home(self, connection: Connection) -> str:
        """A name that tells this database from a copy that was restored elsewhere."""
        if self._home is None:
            if self.is_sqlite:
                facts = os.path.realpath(str(self.url.database))
            else:
                facts = repr(tuple(connection.exec_driver_sql(_POSTGRESQL_HOME).one()))
            self._home = hashlib.sha256(os.fsencode(facts)).hexdigest()[:_HOME_DIGITS]
        return self._home


@cache
def _compiled(query: Select[Any], dialect: Dialect) -> str:
    return str(query.compile(dialect=dialect))


def reconnecting(attempt: Callable[[], Result]) -> Result:
    """Try once more if a connection broke. SQLAlchemy has then given up all those of its pool."""
    with suppress(LostConnectionError):
        return attempt()
    return attempt()


def is_in_transaction(connection: Connection) -> bool:
    """Whether the connection's statements so far can still be rolled back."""
    if connection.dialect.name == "sqlite":
        driver: Any = connection.connection.driver_connection
        return bool(driver.in_transaction)
    return not getattr(connection.connection.dbapi_connection, "autocommit", False)


@contextmanager
def impatient(connection: Connection) -> Iterator[None]:
    """Make an SQLite connection fail at once on a lock, and then put its own timeout back."""
    milliseconds = int(connection.exec_driver_sql("PRAGMA busy_timeout").scalar_one())
    try:
        connection.exec_driver_sql("PRAGMA busy_timeout=0")
        yield
    finally:
        connection.exec_driver_sql(f"PRAGMA busy_timeout={milliseconds}")


class SqlTransaction(GuardedBlock):
    """A transaction on a connection of its own. It rolls back unless `commit` is called."""

    connection: Connection

    def __init__(self, server: Server, writes: bool = True, waits: bool = True) -> None:
        self._server = server
        self._writes = writes
        self._waits = waits  # For SQLite's lock. Otherwise the first write takes that.
        self._process = os.getpid()

    def begin(self) -> None:
        if "connection" in vars(self):
            return
        server = self._server
        try:
            with server.translating():
                # A writer must see, once it has its lock, what the last holder committed.
                level = "READ COMMITTED" if self._writes else "REPEATABLE READ"
                self.connection = connection = server.connect(level)
                _open_connections.add(connection)
                connection.begin()
                if not server.is_sqlite:
                    if self._writes:
                        connection.exec_driver_sql(_DURABLE)
                elif not is_in_transaction(connection):  # The driver does not begin by itself.
                    takes_lock = self._writes and self._waits
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if takes_lock else "BEGIN")
        except BaseException:
            self.release()
            raise

    def commit(self) -> None:
        """Commit. An error does not prove that the commit failed."""
        if self._server.is_sqlite and getattr(self._driver(), "autocommit", None) is True:
            self.connection.exec_driver_sql("COMMIT")  # Such a driver ignores `commit`.
        self.connection.commit()

    def _driver(self) -> Any:
        return self.connection.connection.driver_connection

    def release(self) -> None:
        connection = vars(self).get("connection")
        if connection is None or self._process != os.getpid():
            return
        try:
            if not connection.closed and not connection.invalidated:
                connection.rollback()
                if self._server.is_sqlite and is_in_transaction(connection):
                    connection.invalidate()
                elif not self._server.is_sqlite:
                    self._driver().rollback()  # SQLAlchemy sends none after a failed commit.
        except Exception:  # Whatever state it is in, closing it frees its locks.
            connection.invalidate()
        connection.close()
        vars(self).pop("connection", None)


_by_source: weakref.WeakValueDictionary[URL | Engine, Server] = weakref.WeakValueDictionary()
_own_servers: list[Server] = []  # Kept, so that their pools serve the next handle too.
_open_connections: weakref.WeakSet[Connection] = weakref.WeakSet()
# What a fork has inherited. Were it collected, it would end its parent's transactions.
_inherited: list[object] = []


def server_for(source: URL | Engine) -> Server:
    """The one `Server` of this process for a URL or an engine."""
    server = _by_source.get(source)
    if server is None:
        server = _by_source[source] = Server(source)
        if isinstance(source, URL):
            _own_servers.append(server)
    return server


def _before_fork() -> None:
    # SQLite's record of its locks is copied by a fork, but the locks are not.
    for server in list(_by_source.values()):
        if server.is_sqlite and server._process == os.getpid():
            server._engine.dispose()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_child=lambda: _inherited.extend(_open_connections)
    )
