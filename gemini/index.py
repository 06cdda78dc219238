"""`Index`, the public face of a collection. Arguments are checked here and trusted below."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

from numpy.typing import DTypeLike, NDArray

from gemini.arguments import (
    adapted_chunks,
    check_lock_timeout,
    check_threads,
    progress_bar,
)
from gemini.base_index import Where
from gemini.contents import items_of, objects_of, summary_of
from gemini.defaults import left_out
from gemini.embeddings.base import Embedding
from gemini.fields.field import Fields
from gemini.index_queries import IndexQueries
from gemini.metrics.registry import metric_to_json
from gemini.models import ModelLike
from gemini.options import EUCLIDEAN_UNLESS_IMPLIED, IndexOptions
from gemini.search.indexers import AnyIndexer, open_indexer
from gemini.search.query import (
    metric_of,
)
from index_store.collection import LOCK_TIMEOUT, Collection
from index_store.errors import StoreNotFoundError, UnfinishedStoreError
from index_store.rows import Rows
from index_store.salvage import SalvageReport, salvage
from index_store.snapshot import Snapshot
from index_store.storage.database.place import Database, Place
from index_store.storage.location import PathLike

_EXACT_UNLESS_STORED = left_out(True)


class Index(IndexQueries):
    """A collection of objects, searched exactly. It lives in memory or, given a path, in a folder.

    `Index(...)` starts empty, `Index.build` starts with objects, and `Index.open` opens a folder.
    Any number of threads may use one index at once.

    Parameters
    ----------
    metric : str, metric object or function, default "euclidean"
        The distance, such as "cosine", "bm25", "levenshtein" or `gemini.Metric(function)`. With a
        `model` the default is "cosine".
    embedding : Embedding, optional
        One of `gemini.embeddings`, of which the index fits copies. By default it picks one.
    tree : {"packed", "rstar"}, optional
        The kind of R-tree. By default it is "packed", unless the metric or embedding is in Python.
    path : str, path or Database, optional
        A folder to create, where every write is durable when it returns.
    exact : bool, default True
        False admits an embedding that is not contractive. Answers may then miss neighbours.
    dtype : str or dtype, optional
        The type to keep dense vectors in. Added values are rounded to a float type, and must fit
        an integer type exactly. By default nothing is rounded, and the type widens as needed.
    model : str, path or function, optional
        What turns texts into vectors, so that `add` and `query` take text: "wordllama", the name or
        folder of a sentence-transformers model, or a function from a list of texts to vectors.
    fields : dict, optional
        For objects with several descriptors, the metric or the `gemini.Field` of each, by name. It
        takes the place of `metric`, `embedding`, `tree`, `dtype` and `model`.
    lock_timeout : float, default 10
        How many seconds a write waits for another writer. It is not stored with the index.

    Raises
    ------
    TypeError, ValueError
        If an option is unknown, or the embedding is not contractive for the metric.
    StoreError
        If something is already at `path`, or the folder cannot be written.

    Examples
    --------
    >>> index = Index("euclidean", dtype="float32")
    >>> index.add([[0, 0], [3, 4], [6, 8]], ids=["a", "b", "c"]).tolist()
    ['a', 'b', 'c']
    >>> distances, ids = index.search([3, 3], k=2)
    >>> ids.tolist(), float(distances[0])
    (['b', 'a'], 1.0)
    """

    _own_code: dict[str, Any]  # What the user gave that cannot be stored, such as a metric's code.

    def __init__(
        self,
        metric: Any = EUCLIDEAN_UNLESS_IMPLIED,
        embedding: Embedding | None = None,
        tree: str | None = None,
        path: Place | None = None,
        exact: bool = True,
        *,
        dtype: DTypeLike | None = None,
        model: ModelLike | None = None,
        fields: Fields | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> None:
        options = IndexOptions.checked(metric, embedding, tree, exact, dtype, model, fields)
        seconds = check_lock_timeout(lock_timeout)
        indexer_for = self._adopt(options.own_code)
        self._collection = Collection.create(path, options.settings(), indexer_for, None, seconds)

    def _adopt(self, own_code: dict[str, Any]) -> partial[AnyIndexer]:
        self._own_code = own_code
        return partial(open_indexer, **own_code)

    @classmethod
    def build(
        cls,
        objects: Any,
        metric: Any = EUCLIDEAN_UNLESS_IMPLIED,
        embedding: Embedding | None = None,
        tree: str | None = None,
        ids: Any = None,
        metadata: Any = None,
        path: Place | None = None,
        exact: bool = True,
        *,
        dtype: DTypeLike | None = None,
        model: ModelLike | None = None,
        fields: Fields | None = None,
        progress: bool = False,
        threads: int | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """Make an index of some objects.

        Parameters
        ----------
        objects : batch of objects, memory map, or iterator of batches
            They are copied.
        metric, embedding, tree, path, exact, dtype, model, fields, lock_timeout
            As for `Index`.
        ids, metadata, threads
            As for `add`.
        progress : bool, default False
            Whether to show a bar on standard error.

        Returns
        -------
        Index

        Raises
        ------
        TypeError, ValueError
            If an option or a row is bad. Nothing is left at `path`.
        StoreError
            If something is already at `path`, or the folder cannot be written.

        Examples
        --------
        >>> len(Index.build(["kitten", "sitting"], metric="levenshtein"))
        2
        """
        options = IndexOptions.checked(metric, embedding, tree, exact, dtype, model, fields)
        seconds = check_lock_timeout(lock_timeout)
        threads = check_threads(threads)
        settings, chunks = options.with_objects(objects)
        index = cls.__new__(cls)
        with progress_bar(progress) as advance:

            def fill(collection: Collection) -> None:
                collection.add(chunks, ids, metadata, progress=advance)

            indexer_for = index._adopt(options.own_code)
            index._collection = Collection.create(
                path, settings, indexer_for, fill, seconds, threads
            )
        return index

    @classmethod
    def open(
        cls,
        path: Place,
        read_only: bool = False,
        metric: Any = None,
        embedding: Embedding | None = None,
        *,
        model: ModelLike | None = None,
        fields: Fields | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """Open a stored index. Its files are mapped, and no objects are read.

        Parameters
        ----------
        path : str, path or Database
            The index's folder.
        read_only : bool, default False
            Whether to refuse writes. The index still sees those of other processes.
        metric, embedding, model, fields : optional
            Needed only for what was written in Python, since code is never stored, or for a model
            that has moved. `fields` may name just the fields that need it.
        lock_timeout : float, default 10
            As for `Index`.

        Returns
        -------
        Index

        Raises
        ------
        StoreError
            If no index is at `path`, or it is damaged or of a newer format.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Index.build([[0, 0]], ids=["a"], path=folder).close()
        ...     with Index.open(folder, read_only=True) as index:
        ...         "a" in index
        True
        """
        options = IndexOptions.checked(metric, embedding, model=model, fields=fields)
        seconds = check_lock_timeout(lock_timeout)
        index = cls.__new__(cls)
        indexer_for = index._adopt(options.own_code)
        index._collection = Collection.open(path, indexer_for, read_only, seconds)
        return index

    @classmethod
    def open_or_create(
        cls,
        path: Place,
        metric: Any = None,
        embedding: Embedding | None = None,
        tree: str | None = None,
        exact: bool = _EXACT_UNLESS_STORED,
        *,
        dtype: DTypeLike | None = None,
        model: ModelLike | None = None,
        fields: Fields | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """Open a stored index, or make an empty one. Any number of processes may do so at once.

        Parameters
        ----------
        path : str, path or Database
            The index's folder.
        metric, embedding, tree, exact, dtype, model, fields, lock_timeout
            As for `Index`. An option that is left out takes its stored value, or else its default.

        Returns
        -------
        Index

        Raises
        ------
        ValueError
            If the index that is there was made with other options.
        StoreError
            If something else is at `path`, or the index is damaged or of a newer format.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in "first", "second":
        ...         with Index.open_or_create(folder, metric="cosine") as index:
        ...             _ = index.add([[1, 0]], ids=[name])
        ...             len(index)
        1
        2
        """
        options = IndexOptions.checked(metric, embedding, tree, exact, dtype, model, fields)
        seconds = check_lock_timeout(lock_timeout)
        index = cls.__new__(cls)
        indexer_for = index._adopt(options.own_code)  # It refuses another metric or embedding.
        try:
            # The defaults play no part yet, since the given options may suit only the stored ones.
            index._collection = Collection.open(path, indexer_for, False, seconds)
        except (StoreNotFoundError, UnfinishedStoreError):
            settings = options.settings()
            index._collection = Collection.open_or_create(path, settings, indexer_for, seconds)
        try:
            options.expect_same(index.info())
        except ValueError:
            index.close()
            raise
        return index

    @classmethod
    def salvage(
        cls,
        damaged_path: PathLike,
        new_path: Place,
        metric: Any = None,
        embedding: Embedding | None = None,
        *,
        fields: Fields | None = None,
        threads: int | None = None,
    ) -> SalvageReport:
        """Copy all that is whole in a damaged index to a new one. The damaged one is only read.

        Parameters
        ----------
        damaged_path : str or path
            The folder of the index, which need not open.
        new_path : str, path or Database
            Where nothing is yet, or an empty folder.
        metric, embedding, fields : optional
            As for `open`.
        threads : int, optional
            As for `add`.

        Returns
        -------
        SalvageReport
            The `count` of objects copied; the `lost_count` of those that were not, and the
            `lost_ids` of those that can still be named; and `problems`, a sentence for each fault.

        Raises
        ------
        StoreError
            If there is no index, not even its options can be read, or something is at `new_path`.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Index.build([[0, 0], [3, 4]], path=f"{folder}/old").close()
        ...     Index.salvage(f"{folder}/old", f"{folder}/new")
        SalvageReport(count=2, lost_count=0, lost_ids=[], problems=[])
        """
        own_code = IndexOptions.checked(metric, embedding, fields=fields).own_code
        indexer_for = partial(open_indexer, **own_code)
        return salvage(damaged_path, new_path, indexer_for, check_threads(threads))

    def add(
        self,
        objects: Any,
        ids: Any = None,
        metadata: Any = None,
        *,
        progress: bool = False,
        threads: int | None = None,
    ) -> NDArray[Any]:
        """Insert objects.

        Parameters
        ----------
        objects : object, batch of objects, memory map, or iterator of batches
            They are copied. With `fields` they are a dict of batches by field, a list of dicts or a
            data frame, and anything else goes to every field.
        ids : sequence of int, str or UUID, optional
            One per object; a UUID is kept as its string. An index has integers or strings, not
            both. By default they count up from above the greatest that it has ever had.
        metadata : sequence of dict, or a table, optional
            One dict per object, of JSON values. Dates, times, paths and UUIDs are kept as strings.
        progress : bool, default False
            Whether to show a bar on standard error.
        threads : int, optional
            The most threads to use, BLAS's included. By default there is one per core.

        Returns
        -------
        ndarray
            The ids.

        Raises
        ------
        TypeError, ValueError
            If a row is bad, or its id is already there. It is named, and nothing is added.
        StoreError
            If the index is read-only or locked, or the disk refuses.

        Examples
        --------
        >>> Index().add([[0, 0], [3, 4]], metadata=[{"year": 2024}, {"year": 2025}]).tolist()
        [0, 1]
        """
        return self._insert(objects, ids, metadata, False, progress, threads)

    def upsert(
        self,
        objects: Any,
        ids: Any,
        metadata: Any = None,
        *,
        progress: bool = False,
        threads: int | None = None,
    ) -> NDArray[Any]:
        """Insert objects, replacing any with the same ids, and their metadata too.

        Each counts as a new insertion. To change only metadata, use `update`.

        Parameters
        ----------
        objects, ids, metadata, progress, threads
            As for `add`, but `ids` are required.

        Returns
        -------
        ndarray
            The ids.

        Raises
        ------
        TypeError, ValueError, StoreError
            As for `add`.

        Examples
        --------
        >>> index = Index.build([[0, 0]], ids=["a"])
        >>> _ = index.upsert([[1, 1], [2, 2]], ids=["a", "b"])
        >>> index.get("a").tolist(), len(index)
        ([1, 1], 2)
        """
        if ids is None:
            raise TypeError("upsert needs ids")
        return self._insert(objects, ids, metadata, True, progress, threads)

    def _insert(
        self, objects: Any, ids: Any, metadata: Any, replace: bool, progress: bool, threads: Any
    ) -> NDArray[Any]:
        def read(snapshot: Snapshot) -> tuple[dict[str, Any], Iterator[Rows]]:
            settings, metric = snapshot.settings, metric_of(snapshot)
            adapted, chunks = adapted_chunks(metric, objects, settings.get("dtype"))
            if adapted is not metric:
                settings = settings | {"metric": metric_to_json(adapted)}
            return settings, chunks

        threads = check_threads(threads)
        if not isinstance(objects, Iterator):  # A model is slow, and other writers need not wait.
            objects = metric_of(self._collection.snapshot()).prepare(objects)
        with progress_bar(progress) as advance:
            return self._collection.add(read, ids, metadata, replace, advance, threads)

    def get(self, ids: Any) -> Any:
        """Copies of objects, as they are stored.

        Parameters
        ----------
        ids : id, sequence of ids, or the 2-D ids of a batch search
            The objects wanted, in any order.

        Returns
        -------
        object, or batch of objects
            For 2-D ids, a batch for each row; vectors then come as one 3-D array. Texts come as
            they were given, and with `fields` each object is a dict by field.

        Raises
        ------
        KeyError
            If an id is unknown.

        Examples
        --------
        >>> Index.build([[0, 0], [3, 4]], ids=["a", "b"]).get(["b"]).tolist()
        [[3, 4]]
        """
        return objects_of(self._collection.snapshot(), ids)

    def items(self, where: Where = None) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
        """Stream the contents in order of insertion, as they are now. Later writes do not show.

        Parameters
        ----------
        where : dict, optional
            A filter on metadata.

        Returns
        -------
        iterator of (id, object, dict)
            Copies, of which only a few are made at a time.

        Examples
        --------
        >>> list(Index.build(["cat"], "levenshtein", metadata=[{"legs": 4}]).items())
        [(0, 'cat', {'legs': 4})]
        """
        return items_of(self._collection.snapshot(), where)

    def info(self) -> dict[str, Any]:
        """A summary as plain values.

        Returns
        -------
        dict
            The `count` of objects and their `width`; the options `metric`, `embedding`, `tree`,
            `exact` and, if they were given, `dtype` and `model`; `fields`, if any, with those
            options for each; the number of `segments`; and the sizes of everything and of the
            objects alone, `bytes` and `object_bytes`.

        Examples
        --------
        >>> info = Index.build([[0, 0], [3, 4]], "cosine").info()
        >>> info["count"], info["width"], info["metric"]
        (2, 2, 'cosine')
        """
        return summary_of(self._collection.snapshot())

    def __repr__(self) -> str:
        return f"<gemini.Index {'in memory' if self.path is None else f'at {self.path}'}>"

    def __getstate__(self) -> dict[str, Any]:
        collection = self._collection
        state = {"own_code": self._own_code, "lock_timeout": collection.lock_timeout}
        if self.path is None:
            return state | {"contents": collection.export_state()}
        path = self.path if isinstance(self.path, Database) else os.fspath(self.path)
        return state | {"path": path, "read_only": collection.read_only}

    def __setstate__(self, state: dict[str, Any]) -> None:
        indexer_for = self._adopt(state["own_code"])
        seconds = state.get("lock_timeout", LOCK_TIMEOUT)
        if "path" in state:
            path, read_only = state["path"], state["read_only"]
            self._collection = Collection.open(path, indexer_for, read_only, seconds)
        else:
            self._collection = Collection.from_state(state["contents"], indexer_for, seconds)
