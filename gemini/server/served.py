"""The collection behind a server, and the threads on which it is used."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any, NamedTuple, TypeVar, cast

from gemini.base_index import BaseIndex, collection_of
from gemini.index import Index
from gemini.media.file_index import FileIndex, searcher_of
from gemini.media.file_table import FileTable
from gemini.media.searcher import FileSearcher
from gemini.metrics.families.dense import VectorMetric
from gemini.server.errors import RequestError
from index_store.cache import cached_property
from index_store.errors import ReplacedStoreError
from index_store.native.threads import available_cores
from index_store.snapshot import Snapshot
from index_store.storage.location import PathLike

T = TypeVar("T")
Source = PathLike | Index | FileIndex


class ServedView(NamedTuple):
    """One state of a collection, which no write reaches."""

    snapshot: Snapshot
    searcher: FileSearcher
    table: FileTable


class Served:
    """An open collection, and what is fixed about it."""

    def __init__(self, files: FileIndex, writable: bool) -> None:
        self.files = files
        self.index = files.index
        self._kind = FileTable(self.index).kind()
        self.holds_files = self._kind.hits_are_files
        self.converts_numbers = self._kind.converts_numbers
        metric = None if self.converts_numbers else self._kind.metric_of(self.index)
        self.takes_vectors = isinstance(metric, VectorMetric)
        """Whether a list of numbers is a dense vector, to search with as it is."""
        self.is_busy = False
        """Whether other queries are running, so that there is no core to spare."""
        self._writable, self._lock = writable, Lock()
        self._view: ServedView | None = None

    @cached_property
    def holds_lists(self) -> bool:
        """Whether the objects are strings or sets themselves, so that text is no description."""
        return self._kind.holds_lists(self.index)

    def view(self) -> ServedView:
        """The latest state. A search through it agrees with the metadata that it then reads."""
        with self._lock:
            snapshot, view = self.snapshot(), self._view
            if view is None or view.snapshot is not snapshot:
                frozen = self.index.snapshot()
                table = FileTable(frozen)
                searcher = FileSearcher(frozen, table, searcher_of(self.files).kind)
                view = self._view = ServedView(snapshot, searcher, table)
            return view

    def snapshot(self) -> Snapshot:
        """The latest commit of any process."""
        snapshot = collection_of(self.index).snapshot()
        if (view := self._view) is not None and view.snapshot is not snapshot:
            self._view = None  # It would keep the files of merged segments on the disk.
        return snapshot

    def for_writing(self, adds: bool = False) -> Index:
        """The index, if clients may change it."""
        if not self._writable:
            raise RequestError(403, "the server is read-only; start it with --writable")
        # Ids and metadata there name the files to show, so a client could have any file read.
        if self.holds_files or self._kind.hits_are_windows or (adds and self.converts_numbers):
            advice = "use gemini-search add and remove"
            raise RequestError(403, f"this collection is made from files; {advice}")
        return cast(Index, self.index)


class Workers:
    """Runs jobs on a collection, off the event loop.

    Queries, writes and the reading of files each have their own threads, so that a write which
    waits for its lock, or a long video, holds up no query.
    """

    def __init__(self, source: Source, writable: bool) -> None:
        self._path, self._writable, self._lock = None, writable, Lock()
        if isinstance(source, str | os.PathLike):
            self._path = os.path.abspath(source)  # noqa: PTH100 (it may be a link that is moved)
            source = FileIndex.open(source, read_only=not writable)
        elif isinstance(source, BaseIndex):
            source = FileIndex(source)
        elif not isinstance(source, FileIndex):
            raise TypeError(f"expected a path, an Index or a FileIndex, not {source!r:.80}")
        self.served = Served(source, writable)
        threads = max(2 * available_cores(), 8)
        self._queries = ThreadPoolExecutor(threads, "gemini-query")
        self._files = ThreadPoolExecutor(threads // 2, "gemini-file")
        self._writes = ThreadPoolExecutor(1, "gemini-write")
        self._n_queries = 0

    async def query(self, job: Callable[..., T], *arguments: Any) -> T:
        """`job(served, *arguments)`, for a job that is usually short."""
        self._n_queries += 1
        self.served.is_busy = self._n_queries > 1
        try:
            return await self._submit(self._queries, job, arguments)
        finally:
            self._n_queries -= 1

    async def read_files(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a job that decodes files."""
        return await self._submit(self._files, job, arguments)

    async def write(self, job: Callable[..., T], *arguments: Any) -> T:
        """The same, for a write."""
        return await self._submit(self._writes, job, arguments)

    def _submit(
        self, pool: ThreadPoolExecutor, job: Callable[..., T], arguments: tuple[Any, ...]
    ) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(pool, self._run, job, arguments)

    def _run(self, job: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        served = self.served
        try:
            return job(served, *arguments)
        except ReplacedStoreError:  # It was built anew. A write that raised changed nothing.
            if self._path is None:
                raise
            with self._lock:
                if self.served is served:
                    files = FileIndex.open(self._path, read_only=not self._writable)
                    self.served = Served(files, self._writable)
            return job(self.served, *arguments)

    def close(self) -> None:
        """Finish the writes that have begun, and close the collection if it was opened here."""
        for pool in self._queries, self._files, self._writes:
            pool.shutdown(wait=pool is self._writes, cancel_futures=True)
        if self._path is not None:
            self.served.files.close()
