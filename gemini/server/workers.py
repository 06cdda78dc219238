"""The threads on which a collection is used, and what becomes of a job that nobody waits for."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Event, Lock
from typing import Any, TypeVar

from gemini.base_index import BaseIndex
from gemini.index import Index
from gemini.media.file_index import FileIndex
from gemini.server.errors import RequestError
from gemini.server.served import Served
from index_store.errors import ReplacedStoreError
from index_store.native.threads import WorkStopped, available_cores, stopped_by
from index_store.storage.database.place import Database, Place, resolved

T = TypeVar("T")
Source = Place | Index | FileIndex

THREAD_PREFIX = "gemini-server-"


class _Commit:
    """The race between a write's commit and its withdrawal, which exactly one of them wins."""

    def __init__(self) -> None:
        self._decided = Lock()

    def begin(self) -> None:
        if not self._decided.acquire(blocking=False):
            raise WorkStopped

    def withdraw(self) -> bool:
        return self._decided.acquire(blocking=False)

    def retract(self) -> None:
        """Undo `begin`, for a commit that failed and will be tried again."""
        self._decided.release()


class Workers:
    """Runs jobs on a collection, off the event loop.

    Each sort of job has its own threads, so that a write which waits for its lock, a long video or
    a search for duplicates holds up no query. A job whose caller is cancelled is dropped if it has
    not begun, and otherwise stops at its next step.
    """

    def __init__(self, source: Source, writable: bool) -> None:
        self._path: Place | None = None
        self._writable = writable
        self._lock = Lock()
        if isinstance(source, str | os.PathLike | Database):
            self._path = resolved(source)
            if not isinstance(self._path, Database):  # It may be a link that is moved.
                self._path = os.path.abspath(self._path)  # noqa: PTH100
            source = FileIndex.open(source, read_only=not writable)
        elif isinstance(source, BaseIndex):
            source = FileIndex(source)
        elif not isinstance(source, FileIndex):
            raise TypeError(f"expected a path, an Index or a FileIndex, not {source!r:.80}")
        self.served = Served(source, writable)
        self._closed: Served | None = None
        cores = available_cores()
        self._sizes = {
            "query": max(2 * cores, 8),
            "batch": max(cores, 2),
            "file": max(cores, 4),
            "thumbnail": max(cores, 2),
            "duplicates": 1,
            "write": 1,
        }
        self._pools: dict[str, ThreadPoolExecutor] = {}
        self._n_queries = 0

    async def query(self, job: Callable[..., T], *arguments: Any) -> T:
        """`job(served, *arguments)`, for a job that is usually short."""
        self._n_queries += 1
        self.served.is_busy = self._n_queries > 1
        try:
            return await self._read("query", job, arguments)
        finally:
            self._n_queries -= 1

    async def query_many(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a large request."""
        return await self._read("batch", job, arguments)

    async def read_files(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a job that decodes files."""
        return await self._read("file", job, arguments)

    async def draw(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a thumbnail."""
        return await self._read("thumbnail", job, arguments)

    async def compare_all(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a job that looks at every pair."""
        return await self._read("duplicates", job, arguments)

    async def write(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a write. If it is cancelled, it has either not happened or is answered."""
        commit = _Commit()

        def transact(served: Served) -> T:
            has_begun = False
            try:
                with served.for_writing().transaction():
                    answer = job(served, *arguments)
                    commit.begin()
                    has_begun = True
            except ReplacedStoreError:
                if has_begun:
                    commit.retract()
                raise
            return answer

        running: Future[T] = self._submit("write", self._run, transact, ())
        try:
            return await asyncio.wrap_future(running)
        except asyncio.CancelledError:
            if commit.withdraw():
                raise
        while not running.done():  # Only the commit is left, and the client must hear of it.
            with suppress(asyncio.CancelledError):
                await asyncio.wrap_future(running)
        return running.result()

    async def _read(self, pool: str, job: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        stop = Event()

        def run() -> T:
            with stopped_by(stop):
                return self._run(job, arguments)

        try:
            return await asyncio.wrap_future(self._submit(pool, run))
        except asyncio.CancelledError:
            stop.set()
            raise

    def _submit(self, name: str, function: Callable[..., T], *arguments: Any) -> Future[T]:
        if (pool := self._pools.get(name)) is None:
            pool = self._pools[name] = ThreadPoolExecutor(self._sizes[name], THREAD_PREFIX + name)
        try:
            return pool.submit(function, *arguments)
        except RuntimeError:  # It is being shut down, or the system has no thread left.
            raise RequestError(503, "the server cannot take work now; try again") from None

    def _run(self, job: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        served = self.served
        if served is self._closed:
            served = self._opened_again(served)
        try:
            return job(served, *arguments)
        except ReplacedStoreError:  # It was built anew. A write that raised changed nothing.
            if self._path is None:
                raise
            return job(self._opened_again(served), *arguments)

    def _opened_again(self, outdated: Served) -> Served:
        with self._lock:
            if self.served is outdated and self._path is not None:
                files = FileIndex.open(self._path, read_only=not self._writable)
                self.served = Served(files, self._writable)
            return self.served

    def close(self) -> None:
        """End the threads, and close the collection if it was opened here. A job opens it again."""
        pools = self._pools
        self._pools = {}
        for name, pool in pools.items():
            pool.shutdown(wait=name == "write", cancel_futures=True)
        if self._path is not None:
            self._closed = self.served
            self._closed.files.close()
