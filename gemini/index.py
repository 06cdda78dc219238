"""`Index`, the public face of a collection. Arguments are checked here and trusted below."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any, Self, cast

from numpy.typing import NDArray

from gemini.arguments import (
    adapted_chunks,
    check_count,
    check_radius,
    check_threads,
    is_lone_id,
    one_query,
    progress_bar,
)
from gemini.base_index import BaseIndex, PathLike, Where
from gemini.embeddings.base import Embedding
from gemini.metrics.registry import metric_to_json, resolve_metric
from gemini.search.executor import QueryExecutor
from gemini.search.join import Join
from gemini.search.planner import SegmentIndexer, settings_for
from gemini.search.results import Explanation, Neighbors, Pairs
from index_store.collection import Collection
from index_store.write.interrupts import interruptible


class Index(BaseIndex):
    """A collection of objects, searched exactly. It lives in memory or, given a path, in a folder.

    `Index(...)` starts empty, `Index.build` starts with objects, and `Index.open` opens a folder.
    Any number of threads may use one index at once.

    >>> index = Index.build([[0, 0], [3, 4], [6, 8]], ids=["a", "b", "c"])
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
    ) -> None:
        settings = settings_for(resolve_metric(metric), embedding, tree, exact)
        self._collection = Collection.create(path, settings, self._adopt(metric, embedding))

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
        progress: bool = False,
    ) -> Self:
        """Index a batch of objects, a memory map or an iterator of chunks. They are copied.

        Nothing at `path` is overwritten. An embedding that is not contractive for the metric is
        refused unless `exact` is false.
        """
        adapted, chunks = adapted_chunks(resolve_metric(metric), objects)
        settings = settings_for(adapted, embedding, tree, exact)
        index = cls.__new__(cls)
        with progress_bar(progress) as advance:

            def fill(collection: Collection) -> None:
                collection.add(chunks, ids, metadata, progress=advance)

            indexer_for = index._adopt(metric, embedding)
            index._collection = Collection.create(path, settings, indexer_for, fill)
        return index

    @classmethod
    def open(
        cls,
        path: PathLike,
        read_only: bool = False,
        metric: Any = None,
        embedding: Embedding | None = None,
    ) -> Self:
        """Open a stored index. A metric or embedding written in Python must be given again."""
        index = cls.__new__(cls)
        index._collection = Collection.open(path, index._adopt(metric, embedding), read_only)
        return index

    def _executor(self, where: Where = None, among: Any = None) -> QueryExecutor:
        return QueryExecutor.of(self._collection.snapshot(), where, among)

    def search(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Neighbors:
        """The k nearest objects that match the filters. A batch gives one row for each query."""
        k, threads, executor = (
            check_count("k", k),
            check_threads(threads),
            self._executor(where, among),
        )
        rows, single = executor.metric.read_queries(query)
        return (
            executor.search_one(rows, k, threads) if single else executor.search(rows, k, threads)
        )

    def range_search(
        self,
        query: Any,
        radius: float,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Any:
        """`Neighbors` within the radius, inclusive. A batch gives a list of them."""
        threads, executor = check_threads(threads), self._executor(where, among)
        radius = check_radius(radius, executor.metric)
        rows, single = executor.metric.read_queries(query)
        return (executor.range_search_one if single else executor.range_search)(
            rows, radius, threads
        )

    def nearest(
        self, query: Any, where: Where = None, among: Any = None
    ) -> Iterator[tuple[float, Any]]:
        """`(distance, id)` of every object, nearest first and lazily. Later writes do not show."""
        executor = self._executor(where, among)
        rows = one_query(executor.metric.read_queries(query), "nearest")
        return executor.ranking(rows.copy())  # A copy, as the caller may change the query.

    def explain(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        *,
        radius: float | None = None,
    ) -> Explanation:
        """Answer one kNN query, or with `radius` one range query, and say what each stage did."""
        k, executor = check_count("k", k), self._executor(where, among)
        radius = None if radius is None else check_radius(radius, executor.metric)
        return executor.explain(
            one_query(executor.metric.read_queries(query), "explain"), k, radius
        )

    def pairs(
        self,
        radius: float,
        other: "Index | None" = None,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Pairs:
        """Each pair within the radius once, the earlier insertion on the left, nearest first.

        With `other`, the left ids are this index's and the right ones the other's. The filters
        apply to this index's objects.
        """
        return self._join(radius, other, self._executor(where, among), threads).whole()

    def iter_pairs(
        self,
        radius: float,
        other: "Index | None" = None,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
    ) -> Iterator[Pairs]:
        """The result of `pairs` in pieces and in no particular order, for when it is huge."""
        return self._join(radius, other, self._executor(where, among), threads).stream()

    @staticmethod
    def _join(radius: float, other: Any, left: QueryExecutor, threads: int | None) -> Join:
        if other is not None and not isinstance(other, Index):
            raise TypeError(f"other must be an Index, not {type(other).__name__}")
        right = None if other is None else other._executor()
        if right is not None and not left.metric.agrees_with(right.metric):
            raise ValueError(f"the indexes' metrics differ: {left.metric!r} and {right.metric!r}")
        return Join(left, right, check_radius(radius, left.metric), check_threads(threads))

    def add(
        self, objects: Any, ids: Any = None, metadata: Any = None, *, progress: bool = False
    ) -> NDArray[Any]:
        """Insert objects and return their ids. An id that is already there is an error."""
        return self._insert(objects, ids, metadata, False, progress)

    def upsert(
        self, objects: Any, ids: Any, metadata: Any = None, *, progress: bool = False
    ) -> NDArray[Any]:
        """Insert objects, replacing any with the same ids. Each counts as a new insertion."""
        if ids is None:
            raise TypeError("upsert needs ids")
        return self._insert(objects, ids, metadata, True, progress)

    @interruptible
    def _insert(
        self, objects: Any, ids: Any, metadata: Any, replace: bool, progress: bool
    ) -> NDArray[Any]:
        with progress_bar(progress) as advance, self._collection.transaction():
            snapshot = self._collection.snapshot()
            metric = cast(SegmentIndexer, snapshot.indexer).metric
            adapted, chunks = adapted_chunks(metric, objects)
            if adapted is not metric:
                described = {"metric": metric_to_json(adapted)}
                self._collection.set_settings(snapshot.settings | described)
            return self._collection.add(chunks, ids, metadata, replace, advance)

    def get(self, ids: Any) -> Any:
        """The objects with these ids as a batch; for a lone id, that object."""
        snapshot = self._collection.snapshot()
        metric = cast(SegmentIndexer, snapshot.indexer).metric
        if is_lone_id(ids):
            return metric.export(snapshot.objects([ids]))[0]
        ids = ids if hasattr(ids, "__len__") else list(ids)
        return metric.export(snapshot.objects(ids) if len(ids) else metric.read([]).rows)

    def info(self) -> dict[str, Any]:
        """A summary as plain values: the count, the options, and the sizes in bytes."""
        snapshot = self._collection.snapshot()
        indexer = cast(SegmentIndexer, snapshot.indexer)
        metric, embedding, tree = indexer.plan
        segments = [part.segment for part in snapshot.parts]
        return {
            "count": len(snapshot),
            "metric": repr(metric),
            "width": getattr(metric, "width", None),
            "embedding": None if embedding is None else repr(embedding),
            "tree": tree,
            "exact": indexer.exact,
            "segments": len(segments),
            "bytes": sum(a.nbytes for segment in segments for a in segment.to_arrays().values()),
            "object_bytes": sum(segment.objects.nbytes for segment in segments),
        }

    def __repr__(self) -> str:
        return f"<gemini.Index {'in memory' if self.path is None else f'at {self.path}'}>"

    def __getstate__(self) -> dict[str, Any]:
        if self.path is None:
            return {"own_code": self._own_code, "contents": self._collection.export_state()}
        read_only = self._collection.read_only
        return {"own_code": self._own_code, "path": os.fspath(self.path), "read_only": read_only}

    def __setstate__(self, state: dict[str, Any]) -> None:
        indexer_for = self._adopt(**state["own_code"])
        if "path" in state:
            self._collection = Collection.open(state["path"], indexer_for, state["read_only"])
        else:
            self._collection = Collection.from_state(state["contents"], indexer_for)
