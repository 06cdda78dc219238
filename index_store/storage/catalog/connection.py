"""One connection to a catalog: made when needed, shared by threads, and closed before a fork."""

import errno
import os
import sqlite3
import threading
import weakref
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import sqlalchemy
from sqlalchemy.exc import DBAPIError

from index_store.errors import LockedStoreError, StoreAccessError, StoreError, damaged
from index_store.storage.catalog.wal_watch import Watch
from index_store.storage.folder import Folder

_ERRNOS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
    sqlite3.SQLITE_READONLY: errno.EACCES,
    sqlite3.SQLITE_PERM: errno.EACCES,
}
_BUSY = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
_FAILURES = (sqlite3.Error, DBAPIError, UnicodeDecodeError)
_WAL = [("wal",)]

_watches: dict[tuple[int, ...], Watch] = {}
_watches_lock = threading.RLock()

# One engine serves all catalogs, so each statement is compiled once. It is handed its connections.
_handover = threading.local()
_engine = sqlalchemy.create_engine(
    "sqlite://",
    creator=lambda: vars(_handover).pop("raw"),
    poolclass=sqlalchemy.NullPool,
    isolation_level="AUTOCOMMIT",  # The catalog sends BEGIN and COMMIT itself.
)


def _code(error: object) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def _explained(path: Path, error: BaseException) -> StoreError:
    cause = error.orig if isinstance(error, DBAPIError) else error
    if _code(cause) in _BUSY:
        return LockedStoreError(f"{path} is locked by another program")
    if _code(cause) in _ERRNOS:
        return StoreAccessError(_ERRNOS[_code(cause)], str(cause), str(path))
    return damaged(path, cause)


def _stamp(path: Path) -> tuple[int, ...]:
    """A file's device, inode, size and time of change, or zeros."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0, 0, 0
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class Connection:
    """A reading link never writes. Hold `lock` to keep other threads off it between calls."""

    def __init__(self, path: Path, writes: bool) -> None:
        self.lock = threading.RLock()
        self._path, self._log, self._writes = path, Path(f"{path}-wal"), writes
        self._connection: sqlalchemy.Connection | None = None
        self._is_retired = False
        self._epoch = 0
        self._file: tuple[int, ...] = ()  # The device and inode that are connected.
        self._watch: Watch | None = None
        # Set while the catalog is read without SQLite's locks: the state of its files then.
        self._stamps: Hashable = None
        with _registry_lock:
            _connections.add(self)

    def _open(self, options: str, *pragmas: str) -> sqlite3.Connection:
        raw = sqlite3.connect(
            f"{self._path.as_uri()}?{options}",
            timeout=Folder.lock_timeout,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        try:
            for pragma in *pragmas, "trusted_schema=OFF", "cell_size_check=ON", "synchronous=FULL":
                raw.execute(f"PRAGMA {pragma}").fetchall()
        except BaseException:
            raw.close()
            raise
        return raw

    def _open_for_reading(self) -> sqlite3.Connection:
        try:
            # Not mode=ro, which leaves SQLite's side files behind when it closes.
            return self._open("mode=rw", "query_only=ON")
        except sqlite3.OperationalError as error:
            if _code(error) not in _ERRNOS:
                raise
            # The side files cannot be made: the folder is read-only, or the disk is full.
            self._stamps = _stamp(self._path), _stamp(self._log)
            if not _stamp(self._log)[2]:
                return self._open("immutable=1")
            if os.access(self._path.parent, os.W_OK):
                raise
            return self._open("mode=ro&vfs=unix-none", "locking_mode=EXCLUSIVE")

    def _connected(self) -> sqlalchemy.Connection:
        if self._connection is None:
            if self._is_retired:
                raise ValueError("the index is closed")
            with _watches_lock:
                self._stamps = None
                raw = self._open("mode=rw") if self._writes else self._open_for_reading()
                self._cursor, self._file = raw.cursor(), _stamp(self._path)[:2]
                self._epoch += 1
                _handover.raw = raw
                self._connection = _engine.connect()
                if self._stamps is None and raw.execute("PRAGMA journal_mode").fetchall() == _WAL:
                    watch = _watches.get(self._file) or Watch(self._path)
                    self._watch = _watches[self._file] = watch
                    watch.connections += 1
        return self._connection

    @contextmanager
    def using(self) -> Iterator[sqlalchemy.Connection]:
        """The connection. Any failure closes it, which rolls back whatever it had begun."""
        with self.lock:
            try:
                yield self._connected()
            except _FAILURES as error:
                self.disconnect()
                raise _explained(self._path, error) from error
            except BaseException:
                self.disconnect()
                raise

    def version(self) -> Hashable:
        """Something that changes with every commit. Every query asks."""
        watch = self._watch
        if watch is not None and watch.header is not None:
            try:
                return watch, watch.header[:]
            except ValueError:  # Another thread has just disconnected.
                pass
        if self._stamps is not None and self._stamps != (_stamp(self._path), _stamp(self._log)):
            self.disconnect()
        with self.using():
            return self._epoch, self._cursor.execute("PRAGMA data_version").fetchall()[0]

    def follow_path(self) -> None:
        """Disconnect if the path no longer leads to the file that was opened."""
        with self.lock:
            if self._file != _stamp(self._path)[:2]:
                self.disconnect()

    def disconnect(self) -> None:
        """Close the connection until it is next needed."""
        with self.lock:
            connection, self._connection = self._connection, None
            if connection is None:
                return
            with _watches_lock, self._leaving_watch():
                with suppress(*_FAILURES):
                    self._cursor.close()
                with suppress(*_FAILURES):
                    connection.close()

    def _leaving_watch(self) -> AbstractContextManager[None]:
        watch, self._watch = self._watch, None
        if watch is not None:
            watch.connections -= 1
            if not watch.connections:
                return _watches.pop(self._file).closing()
        return nullcontext()

    def retire(self) -> None:
        """Close the connection for good."""
        self._is_retired = True
        self.disconnect()


# SQLite remembers which file locks its process holds. A child inherits that memory but not the
# locks, so even a new connection there is unsafe unless the parent had none open at the fork.
_connections: weakref.WeakSet[Connection] = weakref.WeakSet()
_registry_lock = threading.RLock()
_held_for_fork: list[Connection] = []


def _before_fork() -> None:
    _registry_lock.acquire()
    for handle in list(_connections):
        handle.lock.acquire()
        _held_for_fork.append(handle)
        handle.disconnect()
    _watches_lock.acquire()


def _after_fork() -> None:
    _watches_lock.release()
    while _held_for_fork:
        _held_for_fork.pop().lock.release()
    _registry_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
