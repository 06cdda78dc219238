"""`Index`, the public face of a collection. Arguments are checked here and trusted below."""

import math
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, Self, overload

from numpy.typing import DTypeLike, NDArray

from gemini.arguments import (
    adapted_chunks,
    check_count,
    check_lock_timeout,
    check_threads,
    one_query,
    progress_bar,
    with_dtype,
)
from gemini.base_index import BaseIndex, PathLike, Where
from gemini.contents import items_of, objects_of, summary_of
from gemini.defaults import LeftOut, left_out
from gemini.embeddings.base import Embedding
from gemini.inputs.stored_type import dtype_name
from gemini.metrics.registry import metric_to_json, resolve_metric
from gemini.overloads import HitOrHits, OneQuery, QueryBatch, UnshapedArray
from gemini.search.join import Join
from gemini.search.planner import SegmentIndexer, settings_for
from gemini.search.query import (
    explain,
    hits_at,
    locate,
    metric_of,
    nearest_first,
    neighbor_table,
    neighbors_at,
)
from gemini.search.request import Request
from gemini.search.results import Explanation, Hit, Neighbors, Pairs
from index_store.collection import LOCK_TIMEOUT, Collection
from index_store.errors import StoreNotFoundError, UnfinishedStoreError
from index_store.rows import Rows
from index_store.salvage import SalvageReport, salvage
from index_store.snapshot import Snapshot

_EXACT_UNLESS_STORED = left_out(True)


class Index(BaseIndex):
    """A collection of objects, searched exactly. It lives in memory or, given a path, in a folder.

    `Index(...)` starts empty, `Index.build` starts with objects, and `Index.open` opens a folder.
    Any number of threads may use one index at once.

    Parameters
    ----------
    metric : str, metric object or function, default "euclidean"
        The distance, such as "cosine", "levenshtein" or `gemini.Metric(function)`.
    embedding : Embedding, optional
        One of `gemini.embeddings`, of which the index fits copies. By default it picks one.
    tree : {"packed", "rstar"}, optional
        The kind of R-tree. By default it is "packed", unless the metric or embedding is in Python.
    path : str or path, optional
        A folder to create, where every write is durable when it returns.
    exact : bool, default True
        False admits an embedding that is not contractive. Answers may then miss neighbours.
    dtype : str or dtype, optional
        The type to keep dense vectors in. Added values are rounded to a float type, and must fit
        an integer type exactly. By default nothing is rounded, and the type widens as needed.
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

    _own_code: dict[str, Any]  # The user's metric and embedding, which cannot be stored.

    def __init__(
        self,
        metric: Any = "euclidean",
        embedding: Embedding | None = None,
        tree: str | None = None,
        path: PathLike | None = None,
        exact: bool = True,
        *,
        dtype: DTypeLike | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> None:
        resolved = resolve_metric(metric)
        settings = with_dtype(settings_for(resolved, embedding, tree, exact), resolved, dtype)
        indexer_for, seconds = self._adopt(metric, embedding), check_lock_timeout(lock_timeout)
        self._collection = Collection.create(path, settings, indexer_for, lock_timeout=seconds)

    def _adopt(self, metric: Any, embedding: Any) -> partial[SegmentIndexer]:
        self._own_code = {"metric": metric, "embedding": embedding}
        return partial(SegmentIndexer, **self._own_code)

    @classmethod
    def build(
        cls,
        objects: Any,
        metric: Any = "euclidean",
        embedding: Embedding | None = None,
        tree: str | None = None,
        ids: Any = None,
        metadata: Any = None,
        path: PathLike | None = None,
        exact: bool = True,
        *,
        dtype: DTypeLike | None = None,
        progress: bool = False,
        threads: int | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """Make an index of some objects.

        Parameters
        ----------
        objects : batch of objects, memory map, or iterator of batches
            They are copied.
        metric, embedding, tree, path, exact, dtype, lock_timeout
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
        adapted, chunks = adapted_chunks(resolve_metric(metric), objects, dtype)
        settings = with_dtype(settings_for(adapted, embedding, tree, exact), adapted, dtype)
        seconds, threads = check_lock_timeout(lock_timeout), check_threads(threads)
        index = cls.__new__(cls)
        with progress_bar(progress) as advance:

            def fill(collection: Collection) -> None:
                collection.add(chunks, ids, metadata, progress=advance)

            indexer_for = index._adopt(metric, embedding)
            index._collection = Collection.create(
                path, settings, indexer_for, fill, seconds, threads
            )
        return index

    @classmethod
    def open(
        cls,
        path: PathLike,
        read_only: bool = False,
        metric: Any = None,
        embedding: Embedding | None = None,
        *,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """Open a stored index. Its files are mapped, and no objects are read.

        Parameters
        ----------
        path : str or path
            The index's folder.
        read_only : bool, default False
            Whether to refuse writes. The index still sees those of other processes.
        metric, embedding : optional
            Needed only if they were written in Python, since code is never stored.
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
        index, seconds = cls.__new__(cls), check_lock_timeout(lock_timeout)
        indexer_for = index._adopt(metric, embedding)
        index._collection = Collection.open(path, indexer_for, read_only, seconds)
        return index

    @classmethod
    def open_or_create(
        cls,
        path: PathLike,
        metric: Any = None,
        embedding: Embedding | None = None,
        tree: str | None = None,
        exact: bool = _EXACT_UNLESS_STORED,
        *,
        dtype: DTypeLike | None = None,
        lock_timeout: float = LOCK_TIMEOUT,
    ) -> Self:
        """Open a stored index, or make an empty one. Any number of processes may do so at once.

        Parameters
        ----------
        path : str or path
            The index's folder.
        metric, embedding, tree, exact, dtype, lock_timeout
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
        index = cls.__new__(cls)
        seconds = check_lock_timeout(lock_timeout)
        indexer_for = index._adopt(metric, embedding)  # It refuses another metric or embedding.
        wanted = {
            "tree": tree,
            "exact": True if exact and not isinstance(exact, LeftOut) else None,
            "dtype": None if dtype is None else dtype_name(dtype),
        }
        try:
            # The defaults play no part yet, since the given options may suit only the stored ones.
            index._collection = Collection.open(path, indexer_for, False, seconds)
        except (StoreNotFoundError, UnfinishedStoreError):
            resolved = resolve_metric("euclidean" if metric is None else metric)
            settings = settings_for(resolved, embedding, tree, bool(exact))
            settings = with_dtype(settings, resolved, dtype)
            index._collection = Collection.open_or_create(path, settings, indexer_for, seconds)
        stored = index.info()
        for name, value in wanted.items():
            if value not in (None, stored.get(name)):
                index.close()
                raise ValueError(
                    f"this index was built with {name}={stored.get(name)!r}, not {value!r}"
                )
        return index

    @classmethod
    def salvage(
        cls,
        damaged_path: PathLike,
        new_path: PathLike,
        metric: Any = None,
        embedding: Embedding | None = None,
        *,
        threads: int | None = None,
    ) -> SalvageReport:
        """Copy all that is whole in a damaged index to a new one. The damaged one is only read.

        Parameters
        ----------
        damaged_path : str or path
            The folder of the index, which need not open.
        new_path : str or path
            Where nothing is yet, or an empty folder.
        metric, embedding : optional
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
        indexer_for = partial(SegmentIndexer, metric=metric, embedding=embedding)
        return salvage(damaged_path, new_path, indexer_for, check_threads(threads))

    @overload
    def query(
        self,
        query: UnshapedArray,
        k: int | None = ...,
        radius: float | None = ...,
        where: Where = ...,
        among: Any = ...,
        offset: int = ...,
        group_by: str | None = ...,
        objects: bool = ...,
        *,
        threads: int | None = ...,
    ) -> list[HitOrHits]: ...
    @overload
    def query(  # type: ignore[overload-overlap]
        self,
        query: OneQuery,
        k: int | None = ...,
        radius: float | None = ...,
        where: Where = ...,
        among: Any = ...,
        offset: int = ...,
        group_by: str | None = ...,
        objects: bool = ...,
        *,
        threads: int | None = ...,
    ) -> list[Hit]: ...
    @overload
    def query(
        self,
        query: QueryBatch,
        k: int | None = ...,
        radius: float | None = ...,
        where: Where = ...,
        among: Any = ...,
        offset: int = ...,
        group_by: str | None = ...,
        objects: bool = ...,
        *,
        threads: int | None = ...,
    ) -> list[list[Hit]]: ...
    @overload
    def query(
        self,
        query: object,
        k: int | None = ...,
        radius: float | None = ...,
        where: Where = ...,
        among: Any = ...,
        offset: int = ...,
        group_by: str | None = ...,
        objects: bool = ...,
        *,
        threads: int | None = ...,
    ) -> list[HitOrHits]: ...
    def query(
        self,
        query: Any,
        k: int | None = 10,
        radius: float | None = None,
        where: Where = None,
        among: Any = None,
        offset: int = 0,
        group_by: str | None = None,
        objects: bool = False,
        *,
        threads: int | None = None,
    ) -> list[Any]:
        """The nearest objects with their metadata, all from one state of the index.

        Parameters
        ----------
        query : object, or batch of objects
            What to search near. A 2-D array or a list of objects is a batch.
        k : int or None, default 10
            The most hits to return. `None` sets no limit, and needs a radius.
        radius : float, optional
            The greatest distance of a hit, inclusive.
        where : dict, optional
            A filter on metadata, applied before the nearest are chosen.
        among : sequence of ids, optional
            The only objects to consider. Unknown ids are ignored.
        offset : int, default 0
            How many hits to skip, for a later page.
        group_by : str, optional
            A metadata key or dotted path. Only the nearest object for each of its values is a hit,
            and objects without it are left out.
        objects : bool, default False
            Whether each hit brings a copy of its object.
        threads : int, optional
            The most threads to use. By default there is one per core.

        Returns
        -------
        list of Hit
            Ordered by distance, then by order of insertion. A batch gives a list for each query.

        Raises
        ------
        TypeError, ValueError
            If the query is not of the objects' form, or another argument is malformed.

        Examples
        --------
        >>> chunks = [{"doc": "a"}, {"doc": "a"}, {"doc": "b"}]
        >>> index = Index.build([[0, 1], [0, 2], [0, 3]], metadata=chunks)
        >>> [(hit.id, hit.metadata) for hit in index.query([0, 0], k=2, group_by="doc")]
        [(0, {'doc': 'a'}), (2, {'doc': 'b'})]
        """
        snapshot = self._collection.snapshot()
        metric = metric_of(snapshot)
        request = Request.checked(
            metric, k, radius, where, among, offset, group_by, objects, threads
        )
        rows, single = metric.read_queries(query)
        found = locate(snapshot, rows, request)
        hits = [hits_at(snapshot, each, request.objects) for each in found]
        return hits[0] if single else hits

    def search(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Neighbors:
        """The distances and ids of the k nearest objects, as arrays.

        Parameters
        ----------
        query : object, or batch of objects
            What to search near. A 2-D array or a list of objects is a batch.
        k : int, default 10
            How many to find. With fewer matches the result is shorter.
        where : dict, optional
            A filter on metadata, applied before the nearest are chosen.
        among : sequence of ids, optional
            The only objects to consider. Unknown ids are ignored.
        threads : int, optional
            The most threads to use. By default there is one per core.

        Returns
        -------
        Neighbors
            Ordered by distance, then by order of insertion. A batch gives one row for each query.

        Raises
        ------
        TypeError, ValueError
            If the query is not of the objects' form, or another argument is malformed.

        Examples
        --------
        >>> Index.build([[0, 0], [3, 4], [6, 8]]).search([[0, 0], [6, 7]], k=2).ids.tolist()
        [[0, 1], [2, 1]]
        """
        request = Request(
            check_count("k", k), math.inf, where, among, threads=check_threads(threads)
        )
        snapshot = self._collection.snapshot()
        rows, single = metric_of(snapshot).read_queries(query)
        found = locate(snapshot, rows, request)
        return neighbors_at(snapshot, found[0]) if single else neighbor_table(snapshot, found)

    @overload
    def range_search(
        self,
        query: UnshapedArray,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        threads: int | None = ...,
    ) -> Any: ...
    @overload
    def range_search(  # type: ignore[overload-overlap]
        self,
        query: OneQuery,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        threads: int | None = ...,
    ) -> Neighbors: ...
    @overload
    def range_search(
        self,
        query: QueryBatch,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        threads: int | None = ...,
    ) -> list[Neighbors]: ...
    @overload
    def range_search(
        self,
        query: object,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        threads: int | None = ...,
    ) -> Any: ...
    def range_search(
        self,
        query: Any,
        radius: float,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Neighbors | list[Neighbors]:
        """The distances and ids of all objects within a radius, as arrays.

        Parameters
        ----------
        query : object, or batch of objects
            What to search near. A 2-D array or a list of objects is a batch.
        radius : float
            The greatest distance, inclusive. It may be 0.
        where, among, threads
            As for `search`.

        Returns
        -------
        Neighbors
            Ordered by distance, then by order of insertion. A batch gives a list of them.

        Raises
        ------
        TypeError, ValueError
            If the query is not of the objects' form, or another argument is malformed.

        Examples
        --------
        >>> Index.build([[0, 0], [3, 4], [6, 8]]).range_search([0, 0], radius=5).ids.tolist()
        [0, 1]
        """
        snapshot = self._collection.snapshot()
        metric = metric_of(snapshot)
        request = Request.within(metric, radius, where, among, threads)
        rows, single = metric.read_queries(query)
        found = [neighbors_at(snapshot, each) for each in locate(snapshot, rows, request)]
        return found[0] if single else found

    def nearest(
        self, query: Any, where: Where = None, among: Any = None
    ) -> Iterator[tuple[float, Any]]:
        """Every object, nearest first, found only as it is asked for. Later writes do not show.

        Parameters
        ----------
        query : object
            What to search near.
        where, among
            As for `search`.

        Returns
        -------
        iterator of (float, id)
            The distance and the id of each object.

        Raises
        ------
        TypeError, ValueError
            If the query is not of the objects' form, or another argument is malformed.

        Examples
        --------
        >>> next(Index.build([[0, 0], [3, 4]]).nearest([3, 3]))
        (1.0, 1)
        """
        snapshot = self._collection.snapshot()
        rows = one_query(metric_of(snapshot).read_queries(query), "nearest")
        # A copy, as the caller may change the query.
        return nearest_first(snapshot, rows.copy(), Request(where=where, among=among))

    def explain(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        *,
        radius: float | None = None,
    ) -> Explanation:
        """Answer one query, and say what each stage of the search did.

        Parameters
        ----------
        query : object
            What to search near.
        k, where, among
            As for `search`.
        radius : float, optional
            Makes it a range query, which ignores `k`.

        Returns
        -------
        Explanation
            It prints as a table.

        Raises
        ------
        TypeError, ValueError
            If the query is not of the objects' form, or another argument is malformed.

        Examples
        --------
        >>> Index.build([[0, 0], [3, 4]]).explain([3, 3], k=1).neighbors.ids.tolist()
        [1]
        """
        k = check_count("k", k)
        snapshot = self._collection.snapshot()
        metric = metric_of(snapshot)
        request = Request.checked(metric, k if radius is None else None, radius, where, among)
        return explain(snapshot, one_query(metric.read_queries(query), "explain"), request)

    def pairs(
        self,
        radius: float,
        other: "Index | None" = None,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Pairs:
        """The pairs of objects that are within a radius of each other.

        Parameters
        ----------
        radius : float
            The greatest distance, inclusive.
        other : Index, optional
            An index of the same metric, whose objects are then the right side of each pair.
        where, among, threads
            As for `search`. The filters apply to this index's objects.

        Returns
        -------
        Pairs
            Nearest first. Within one index each pair comes once, the earlier insertion on the left.

        Raises
        ------
        TypeError, ValueError
            If the indexes' metrics differ, or an argument is malformed.

        Examples
        --------
        >>> left, right, _ = Index.build([[0, 0], [9, 9], [0, 1]]).pairs(radius=1)
        >>> left.tolist(), right.tolist()
        ([0], [2])
        """
        return self._join(radius, other, where, among, threads).whole()

    def iter_pairs(
        self,
        radius: float,
        other: "Index | None" = None,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Iterator[Pairs]:
        """The result of `pairs` in pieces, for when it is too large to hold.

        Parameters
        ----------
        radius, other, where, among, threads
            As for `pairs`.

        Returns
        -------
        iterator of Pairs
            In no particular order.

        Examples
        --------
        >>> sum(len(piece.left) for piece in Index.build([[0], [1], [2]]).iter_pairs(radius=1))
        2
        """
        return self._join(radius, other, where, among, threads).stream()

    def _join(self, radius: float, other: Any, where: Where, among: Any, threads: Any) -> Join:
        if other is not None and not isinstance(other, Index):
            raise TypeError(f"other must be an Index, not {type(other).__name__}")
        left = self._collection.snapshot()
        right = None if other is None else other._collection.snapshot()
        metric = metric_of(left)
        if right is not None and not metric.agrees_with(metric_of(right)):
            raise ValueError(f"the indexes' metrics differ: {metric!r} and {metric_of(right)!r}")
        return Join(left, right, Request.within(metric, radius, where, among, threads))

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
            They are copied.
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
            For 2-D ids, a batch for each row; vectors then come as one 3-D array.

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
            `exact` and, if it was given, `dtype`; the number of `segments`; and the sizes of
            everything and of the objects alone, `bytes` and `object_bytes`.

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
        return state | {"path": os.fspath(self.path), "read_only": collection.read_only}

    def __setstate__(self, state: dict[str, Any]) -> None:
        indexer_for = self._adopt(**state["own_code"])
        seconds = state.get("lock_timeout", LOCK_TIMEOUT)
        if "path" in state:
            path, read_only = state["path"], state["read_only"]
            self._collection = Collection.open(path, indexer_for, read_only, seconds)
        else:
            self._collection = Collection.from_state(state["contents"], indexer_for, seconds)
