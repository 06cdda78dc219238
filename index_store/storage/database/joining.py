"""A transaction of an index that is part of the caller's own SQL transaction.

The block's writes are sent on the caller's connection when the block ends. The handle learns
nothing from them: like any other, it reads them once the caller has committed. So no rollback, to
whatever savepoint, can leave it believing in a write that was undone.
"""

from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection, event

from index_store.errors import ReplacedStoreError, StoreError
from index_store.snapshot import Snapshot
from index_store.storage.database.cache import Content
from index_store.storage.database.reading import Commit
from index_store.storage.database.server import is_in_transaction
from index_store.storage.database.staging import DatabaseStaging
from index_store.storage.database.stored_index import PreparedCommit

if TYPE_CHECKING:
    from index_store.storage.database.backend import DatabaseBackend


def _connection_of(session: Any) -> Connection:
    """The connection of a `Session`, once it has sent the savepoints that it puts off."""
    if isinstance(session, Connection):
        return session
    if hasattr(session, "run_sync"):
        raise TypeError(
            "an asynchronous session cannot be joined directly; open the block in a function that "
            "is given to `await session.run_sync`"
        )
    connect = getattr(session, "connection", None)
    connection = connect() if callable(connect) and hasattr(session, "flush") else None
    if not isinstance(connection, Connection):
        kind = type(session).__name__
        raise TypeError(f"expected an SQLAlchemy Session or Connection, not {kind}")
    return connection


class JoinedStaging(DatabaseStaging):
    """Staging whose lock and commit belong to the caller's transaction."""

    def __init__(self, backend: "DatabaseBackend", session: object) -> None:
        super().__init__(backend)
        self._session = session
        self._connection = _connection_of(session)
        if self._connection.dialect.name != backend.index.server.url.get_backend_name():
            raise self._elsewhere()
        self._mark: Callable[[], Callable[[], None]] | None = None
        self._undoings: list[Callable[[], None]] = []  # One for each savepoint inside the block.
        self._has_ended = False
        self._listeners: list[tuple[str, Callable[..., None]]] = []

    def _elsewhere(self) -> StoreError:
        return ReplacedStoreError(
            f"the session cannot see {self._index.origin}: it is of another database, or the index "
            "was replaced or deleted while it was open"
        )

    @property
    def connection(self) -> Connection:
        return self._connection

    def _try_lock(self) -> str | None:
        try:
            with self._index.server.translating():
                token = self._index.try_lock(self._connection)
        except ReplacedStoreError:
            raise self._elsewhere() from None
        if token is not None and not is_in_transaction(self._connection):
            raise ValueError("the session is in autocommit mode, so it has no transaction to join")
        return token

    def follow_savepoints(self, mark: Callable[[], Callable[[], None]]) -> None:
        self._mark = mark
        self._listeners = [
            ("savepoint", self._on_savepoint),
            ("release_savepoint", self._on_release),
            ("rollback_savepoint", self._on_rollback_to),
            ("rollback", self._on_rollback),
            ("commit", self._on_commit),
            ("prepare_twophase", self._on_commit),
            ("rollback_twophase", self._on_rollback),
        ]
        for name, listener in self._listeners:
            event.listen(self._connection, name, listener)

    def _on_savepoint(self, *_: object) -> None:
        if self._mark is not None:
            self._undoings.append(self._mark())

    def _on_release(self, *_: object) -> None:
        if self._undoings:
            self._undoings.pop()

    def _on_rollback_to(self, *_: object) -> None:
        if self._undoings:
            self._undoings.pop()()
        else:  # It is older than the block, whose lock goes with it.
            self._has_ended = True

    def _on_rollback(self, *_: object) -> None:
        self._has_ended = True

    def _on_commit(self, *_: object) -> None:
        if not self._has_ended:
            self._has_ended = True
            self._connection.invalidate()  # SQLAlchemy sends no rollback after a failed commit.
            raise StoreError(
                "the session was committed inside `index.transaction`, before the index's writes "
                "were sent, so both were rolled back; commit after the block"
            )

    def expect_joined(self, session: object | None) -> None:
        if self._has_ended:
            raise StoreError(
                "the session's transaction ended inside `index.transaction`, so the block's writes "
                "were rolled back"
            )
        _connection_of(self._session)
        if session is not None and _connection_of(session) is not self._connection:
            raise ValueError("this block is inside one that has joined another session")

    def retain(self, drafts: Iterable[Snapshot]) -> None:
        if not self._undoings:  # A savepoint may bring an earlier draft back.
            super().retain(drafts)

    def _learn(self, commit: Commit) -> None:
        """It may hold the caller's uncommitted writes, so the handle must not keep it."""

    def _send(self, commit: PreparedCommit, contents: Collection[Content]) -> None:
        self.expect_joined(None)
        if self._undoings:
            raise StoreError(
                "a savepoint that began inside `index.transaction` is still open at its end, so "
                "the block's writes were rolled back"
            )
        self._stop_listening()
        # The savepoint takes back half a commit, in case the caller goes on after the error.
        with self._index.server.translating(), self._connection.begin_nested():
            self._index.send(self._connection, commit, contents)

    def erase_garbage(self) -> None:
        """Nothing is garbage until the caller commits. A later write finds it."""

    def _stop_listening(self) -> None:
        self._mark = None
        while self._listeners:
            event.remove(self._connection, *self._listeners.pop())

    def close(self) -> None:
        self._stop_listening()
        self._undoings = []
        super().close()
