"""The collection behind a server."""

from threading import Lock
from typing import Any, NamedTuple, cast

from gemini.base_index import collection_of
from gemini.fields.schema import Schema
from gemini.index import Index
from gemini.media.file_index import FileIndex, searcher_of
from gemini.media.file_table import FileTable
from gemini.media.searcher import FileSearcher
from gemini.metrics.families.dense import VectorMetric
from gemini.server.errors import RequestError
from index_store.cache import cached_property
from index_store.snapshot import Snapshot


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
        schema = metric if isinstance(metric, Schema) else None
        self.fields = cast(tuple[str, ...], schema.names) if schema and schema.is_named else ()
        """The names of the fields, if they have any."""
        stored = schema.fields if schema else ()
        self.vector_fields = {each.name for each in stored if isinstance(each.metric, VectorMetric)}
        self._reads_texts = any(each.has_keywords or each.model for each in stored)
        self.is_busy = False
        """Whether other queries are running, so that there is no core to spare."""
        self._writable, self._lock = writable, Lock()
        self._view: ServedView | None = None

    @cached_property
    def holds_lists(self) -> bool:
        """Whether the objects are strings or sets themselves, so that text is no description."""
        return self._kind.holds_lists(self.index)

    def count_texts(self, queries: Any) -> int:
        """The most texts that a model or BM25 would have to read for one field of some queries."""
        if not self._reads_texts:
            return 0
        columns = queries.values() if isinstance(queries, dict) else [queries]
        lists = (each for each in columns if isinstance(each, list) and each)
        return max((len(each) for each in lists if isinstance(each[0], str)), default=0)

    def view(self) -> ServedView:
        """The latest state. A search through it agrees with the metadata that it then reads."""
        with self._lock:
            snapshot, view = self.snapshot(), self._view
            if view is None or view.snapshot is not snapshot:
                frozen = self.index.snapshot()
                table = FileTable(frozen)
                kind = searcher_of(self.files).kind
                searcher = FileSearcher(frozen, table, kind)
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
