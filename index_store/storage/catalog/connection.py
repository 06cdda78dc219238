"""One connection to a catalog: made when needed, shared by threads, and closed before a fork.

SQLite's locks cannot be relied on between transactions. POSIX drops them as soon as the process
closes any other descriptor of the file, as it does when it copies its own folder. Another process
would then take itself for the only one. It would rebuild the shared index of the log on connecting,
and delete the log on closing, with commits still going into it. Two `flock`s prevent that:

- Every connection shares `connections.lock`, and only the last to leave lets SQLite fold the log.
- Every transaction shares `last-commit`, and connecting and closing take it alone.
"""

import errno
import os
import sqlite3
import tempfile
import weakref
from collections.abc import Hashable, Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from index_store.blocks import Finally
from index_store.errors import (
    ClosedIndexError,
    LockedStoreError,
    OversizedWriteError,
    StoreAccessError,
    StoreError,
    accessing,
    damaged,
)
from index_store.fair_lock import FairLock, Turn
from index_store.storage.folder import CONNECTIONS_LOCK, Folder
from index_store.storage.system import IS_WINDOWS, PLAIN, FileLock
from index_store.workspace import SCRATCH_SUFFIX

BUSY_SECONDS = 10.0  # The wait for SQLite's own locks, which only other programs hold for long.
_QUIET_SECONDS = 1.0  # The wait for the transactions of others, before connecting or closing.
# EXTRA is FULL, and also syncs the deletion of a rollback journal, which commits a shard's catalog.
_PRAGMAS = "trusted_schema=OFF", "cell_size_check=ON", "fullfsync=ON", "synchronous=EXTRA"
_ERRNOS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
    sqlite3.SQLITE_READONLY: errno.EACCES,
    sqlite3.SQLITE_PERM: errno.EACCES,
    sqlite3.SQLITE_NOLFS: errno.EFBIG,
}
_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
# Our statements are fixed, so one that SQLite cannot follow has met an altered file. The driver
# gives no code when it cannot decode a text.
_NO_CODE = 0
_DAMAGE = (
    _NO_CODE,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_CONSTRAINT,
    sqlite3.SQLITE_MISMATCH,
)
_PRIMARY_CODE_MASK = 0xFF  # The higher bits of a code give details.
_FAILURES = (sqlite3.Error, UnicodeDecodeError, OverflowError)
_OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)


def _code(error: object) -> int:
    return int(getattr(error, "sqlite_errorcode", _NO_CODE)) & _PRIMARY_CODE_MASK


def stamp(path: Path) -> tuple[int, ...]:
    """A file's device, inode, size and time of change, or zeros."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0, 0
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def address_of(path: Path) -> str:
    """SQLite's URI for a file. It takes no host, so that of a Windows share goes in the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


class Connection:
    """A handle's connection to SQLite. One thread uses it at a time, in a `session`."""

    def __init__(self, folder: Folder, read_only: bool) -> None:
        self.lock = FairLock()
        self.folds_log = True  # Not if the log is evidence of damage, or is not this catalog's.
        self._folder = folder
        self._read_only = read_only
        self._path = folder.catalog
        self._log = Path(f"{folder.catalog}-wal")
        self._cursor: sqlite3.Cursor | None = None
        self._presence = FileLock(folder.path / CONNECTIONS_LOCK)
        self._is_idle = False  # Connected, and in no transaction.
        self._is_retired = False
        self._epoch = 0
        self._file: tuple[int, ...] = ()  # The device and inode that are connected.
        # Set while the catalog is read without SQLite's locks: the state of its files then.
        self._stamps: Hashable = None
        with _fork_lock.turn():
            _connections.add(self)

    def session(self, begin: str | None = None, writes: bool = False) -> "Session":
        """A block with the connection to itself. With `begin`, it is one SQLite transaction."""
        return Session(self, begin, writes)

    def reserved(self) -> "Reservation":
        """A block that keeps other threads off the connection, between sessions too."""
        return Reservation(self)

    def expect_free(self) -> None:
        """Refuse a caller that has interrupted this thread's own use of the connection.

        It could neither wait for that use to end nor share its SQLite transaction.
        """
        if self.lock.turn_of_this_thread() is not None:
            raise LockedStoreError(
                f"{self._path} is in use by the call that this signal handler or finaliser has "
                "interrupted; try again when that call has returned"
            )

    def _take(self, lock: FileLock, seconds: float, shared: bool, creates: bool = False) -> None:
        """Take one of the two locks if possible. Format 1 has neither, and Windows needs none."""
        if IS_WINDOWS:
            return
        try:
            if creates:
                self._folder.open_side_file(lock, os.O_RDONLY)
            else:
                lock.open(os.O_RDONLY | PLAIN)
            lock.acquire(seconds, shared)
        except OSError as error:
            if error.errno in _OUT_OF_DESCRIPTORS and creates:
                raise

    def _open(self, options: str, *pragmas: str) -> None:
        self._close_cursor()
        self._cursor = sqlite3.connect(
            f"{address_of(self._path)}?{options}",
            timeout=BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        ).cursor()
        self._file = stamp(self._path)[:2]
        self._epoch += 1
        for pragma in *pragmas, *_PRAGMAS:
            self._cursor.execute(f"PRAGMA {pragma}").fetchall()

    def _connect(self, writes: bool) -> None:
        self._stamps = None
        alone = FileLock(self._folder.marker)
        with Finally(alone.release):
            self._take(alone, _QUIET_SECONDS, shared=False)
            self._take(self._presence, _QUIET_SECONDS, shared=True)
            try:
                # Not mode=ro, which leaves SQLite's side files behind when it closes.
                self._open("mode=rw", f"query_only={self._read_only:d}")
            except sqlite3.OperationalError as error:
                if writes or _code(error) not in _ERRNOS:
                    raise
                # The side files cannot be made: the folder is read-only, or the disk is full.
                self._close_cursor()
                self._stamps = stamp(self._path), stamp(self._log)
                if not stamp(self._log)[2]:
                    self._open("immutable=1")
                elif os.access(self._path.parent, os.W_OK):
                    raise
                else:
                    self._open("mode=ro&vfs=unix-none", "locking_mode=EXCLUSIVE")

    def _prepare(self, writes: bool) -> None:
        if self._is_retired:
            raise ClosedIndexError
        is_stale = self._stamps is not None and (
            writes or self._stamps != (stamp(self._path), stamp(self._log))
        )
        was_idle = self._is_idle
        self._is_idle = False
        if is_stale or not was_idle:
            self.disconnect()
            self._connect(writes)
        if writes and self._presence.descriptor is None:
            with accessing(self._presence.path):
                self._take(self._presence, _QUIET_SECONDS, shared=True, creates=True)

    def version(self) -> Hashable:
        """Something that changes with every commit of another connection."""
        with self.session() as session:
            return self._epoch, session.execute("PRAGMA data_version")[0]

    def _explained(self, error: BaseException) -> StoreError:
        if _code(error) in _BUSY:
            return LockedStoreError(f"{self._path} is locked by another program")
        if isinstance(error, sqlite3.ProgrammingError):
            return StoreError(f"{self._path} was closed while it was in use")
        if _code(error) == sqlite3.SQLITE_TOOBIG or isinstance(error, OverflowError):
            return OversizedWriteError(
                f"a record is too large for {self._path}, as SQLite holds at most 1 GB in one; "
                "change less metadata at a time"
            )
        if _code(error) in _DAMAGE:
            return damaged(self._path, error)
        if _code(error) not in _ERRNOS:
            return StoreError(f"SQLite failed on {self._path}: {error}")
        number = _ERRNOS[_code(error)]
        if number != errno.ENOSPC and (found := self._probe()):
            return StoreAccessError(found, os.strerror(found), str(self._path))
        return StoreAccessError(number, str(error), str(self._path))

    def _probe(self) -> int | None:
        """Why the system refuses what SQLite needs. Python's driver hides the `errno`."""
        try:
            with ExitStack() as files:
                for _ in range(3):
                    files.enter_context(Path(os.devnull).open("rb"))
            with tempfile.TemporaryFile(suffix=SCRATCH_SUFFIX, dir=self._path.parent) as file:
                file.seek(max(stamp(self._path)[2], stamp(self._log)[2]))
                file.write(bytes(1 << 16))
        except OSError as error:
            return error.errno
        return None

    def disconnect(self) -> None:
        """Close the connection until it is next needed, which rolls back what it had begun."""
        alone = FileLock(self._folder.marker)
        with self.lock.turn(), Finally(alone.release):
            self._is_idle = False
            if self._cursor is not None:
                with suppress(*_FAILURES):
                    self._cursor.connection.rollback()
                # SQLite leaves the log alone if the catalog has moved.
                is_plain = self._stamps is None and stamp(self._path)[:2] == self._file
                if is_plain and self._log.exists():
                    self._take(alone, _QUIET_SECONDS, shared=False)
                    if not (self.folds_log and self._is_last()):
                        self._close_leaving_log()
                self._close_cursor()
            self._presence.release()

    def _is_last(self) -> bool:
        with suppress(OSError):
            return self._presence.descriptor is None or self._presence.acquire()
        return True

    def _close_leaving_log(self) -> None:
        """Close beside a read-only connection. That one cannot fold the log, and keeps this off."""
        self._presence.release()
        with suppress(*_FAILURES):
            other = sqlite3.connect(f"{address_of(self._path)}?mode=ro", timeout=0, uri=True)
            with Finally(other.close):
                other.execute("PRAGMA user_version").fetchall()
                self._close_cursor()

    def _close_cursor(self) -> None:
        if (cursor := self._cursor) is not None:
            for closable in cursor, cursor.connection:
                with suppress(*_FAILURES):
                    closable.close()
            self._cursor = None

    def retire(self) -> None:
        """Close the connection for good: now, or as the call that the caller interrupted ends."""
        self._is_retired = True
        if self.lock.turn_of_this_thread() is None:
            self.disconnect()


class Reservation(Turn):
    """One thread's turn at a connection. It closes one that was retired meanwhile."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection.lock)
        self._connection = connection

    def release(self) -> None:
        super().release()
        if self._connection._is_retired and self._connection._cursor is not None:
            self._connection.retire()


class Session(Reservation):
    """One thread's use of a connection. If its block raises, the connection is closed."""

    def __init__(self, connection: Connection, begin: str | None, writes: bool) -> None:
        super().__init__(connection)
        self.path = connection._path
        self._begin = begin
        self._writes = writes
        self._sharing = FileLock(connection._folder.marker)
        self._is_using = False

    def begin(self) -> None:
        super().begin()
        connection = self._connection
        self._is_using = True
        try:
            connection._prepare(self._writes)
        except _FAILURES as error:
            raise connection._explained(error) from error
        if self._begin is not None or self._writes:
            connection._take(self._sharing, _QUIET_SECONDS, shared=True)
        if self._begin is not None:
            self.execute(self._begin)

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        """The rows that a statement gives."""
        try:
            return self._cursor.execute(statement, values).fetchall()
        except _FAILURES as error:
            raise self._connection._explained(error) from error

    def execute_each(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        """Run a statement with each row of values."""
        for values in rows:
            self.execute(statement, values)

    @property
    def _cursor(self) -> sqlite3.Cursor:
        if (cursor := self._connection._cursor) is None:  # A signal handler has forked.
            raise sqlite3.ProgrammingError
        return cursor

    def succeed(self) -> None:
        if self._begin is not None:
            self._commit()
        self._connection._is_idle = self._connection._cursor is not None

    def _commit(self) -> None:
        try:
            self.execute("COMMIT")
        except StoreError:
            # The failed commit may lie whole in the log. A new connection could replay it, but
            # this one can still write over it.
            with suppress(*_FAILURES):
                self._cursor.connection.rollback()
                self._connection._is_idle = True
            raise

    def release(self) -> None:
        self._sharing.release()
        if self._is_using and not self._connection._is_idle:
            self._connection.disconnect()
        self._is_using = False
        super().release()


# SQLite remembers which file locks its process holds. A child inherits that memory but not the
# locks, so even a new connection there is unsafe unless the parent had none open at the fork.
_connections: weakref.WeakSet[Connection] = weakref.WeakSet()
_fork_lock = FairLock()
_held_for_fork: list[Turn] = []


def _before_fork() -> None:
    _hold(_fork_lock)
    for connection in list(_connections):
        _hold(connection.lock)
        connection.disconnect()


def _hold(lock: FairLock) -> None:
    turn = lock.turn()
    turn.begin()
    _held_for_fork.append(turn)


def _after_fork() -> None:
    turns = _held_for_fork[::-1]
    _held_for_fork.clear()
    for turn in turns:
        turn.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
