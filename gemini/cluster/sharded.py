"""`ShardedIndex`, the client's side of an index whose shards Dask's workers search."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar, overload
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from gemini.arguments import (
    NO_QUERY,
    check_count,
    check_key,
    check_limit,
    check_order,
    expect_query_or_like,
)
from gemini.base_index import Where
from gemini.cluster import listing, queries
from gemini.cluster.folder_store import FolderStore
from gemini.cluster.manifest import Manifest
from gemini.cluster.queries import HitReader
from gemini.cluster.shard import OvertakenError, Shard
from gemini.cluster.shard_state import MOST_SHARDS
from gemini.cluster.stores import ShardStore
from gemini.cluster.workers import Tasks, check_client
from gemini.cluster.writer import Writer
from gemini.contents import AskedIds
from gemini.embeddings.base import Embedding
from gemini.fields.field import Fields
from gemini.metrics.base import Distance
from gemini.models import ModelLike
from gemini.options import EUCLIDEAN_UNLESS_IMPLIED, IndexOptions, as_arguments
from gemini.overloads import HitOrHits, Id, OneQuery, QueryBatch, UnshapedArray, Weights
from gemini.search.indexers import AnyIndexer, open_indexer
from gemini.search.query import as_table
from gemini.search.request import Request
from gemini.search.results import Hit, Neighbors
from index_store.columns import filters
from index_store.columns.ids import Ids, read_ids, read_known_ids
from index_store.errors import LockedStoreError, StoreError
from index_store.rows import Array, Rows
from index_store.storage.database.place import Database, Place, files_of, resolved

Result = TypeVar("Result")


class _Answers(NamedTuple):
    """The hits of a batch, query after query, and the slice of them that each query asked for."""

    distances: Array
    found: Array
    pages: list[slice]


class ShardedIndex:
    """A collection spread over shards in a folder or a database. It answers as one `Index` would.

    Make one with `build` or `open`. Any number of threads and clients may use it at once.
    `len(index)`, `id in index` and `with` blocks work as for an `Index`.

    Examples
    --------
    A cluster inside this process stands in for a real one. The methods' examples use this index.

    >>> from distributed import Client
    >>> client = Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
    >>> index = ShardedIndex.build([[0, 0], [3, 4], [6, 8]], "points.shards", 2, client)
    >>> index.search([3, 3], k=2).ids.tolist()
    [1, 0]
    >>> index.close()
    >>> client.close()
    """

    _store: ShardStore
    _client: Any
    _own_code: dict[str, Any]  # What the user gave that cannot be stored, such as a metric's code.
    _identity: str
    _indexer: tuple[dict[str, Any], AnyIndexer]  # With the settings that it was made from.
    _is_closed = False

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("use ShardedIndex.build or ShardedIndex.open")

    @classmethod
    def _attached(cls, store: ShardStore, manifest: Manifest, client: Any, **own_code: Any) -> Self:
        index = cls.__new__(cls)
        index._store, index._identity, index._own_code = store, manifest.identity, own_code
        index._indexer = manifest.settings, open_indexer(manifest.settings, **own_code)
        index._client = check_client(client)
        return index

    @classmethod
    def build(
        cls,
        objects: Any,
        path: Place,
        shards: int | None = None,
        client: Any = None,
        metric: Any = EUCLIDEAN_UNLESS_IMPLIED,
        ids: Any = None,
        metadata: Any = None,
        embedding: Embedding | None = None,
        tree: str | None = None,
        *,
        model: ModelLike | None = None,
        fields: Fields | None = None,
    ) -> Self:
        """Make a sharded index of some objects, on the workers.

        Parameters
        ----------
        objects : Dask array, files of vectors, or what `Index.build` takes
            Files are a path, a list of paths, or a pattern such as "part-*.npy".
        path : str, path or Database
            A folder to create, which the client and every worker see at that path.
        shards : int, optional
            How many shards there are, for good. By default there is one per worker.
        client : distributed.Client, optional
            By default, Dask's current one.
        metric, ids, metadata, embedding, tree, model, fields
            As for `Index.build`. A model runs on the client.

        Returns
        -------
        ShardedIndex

        Raises
        ------
        TypeError, ValueError
            If an option or a row is bad. Nothing is left at `path`.
        StoreError
            If something is already at `path`, or a worker cannot see it.

        Examples
        --------
        >>> np.save("part-0.npy", np.zeros((5, 2)))
        >>> np.save("part-1.npy", np.ones((5, 2)))
        >>> with ShardedIndex.build("part-*.npy", "parts.shards", shards=2) as parts:
        ...     len(parts)
        10
        """
        client = check_client(client)
        count = max(len(client.nthreads()), 1) if shards is None else check_count("shards", shards)
        if count > MOST_SHARDS:
            raise ValueError(f"shards must be at most {MOST_SHARDS:,}, not {count:,}")
        options = IndexOptions.checked(metric, embedding, tree, model=model, fields=fields)
        manifest = Manifest(uuid4().hex, options.settings(), [0] * count, [0] * count)
        store = _store_at(path, manifest.identity)
        index = cls._attached(store, manifest, client, **options.own_code)
        with store.building(manifest, client, index._own_code) as writer:
            writer.add(options.new_metric, objects, ids, metadata)
        return index

    @classmethod
    def open(
        cls,
        path: Place,
        client: Any = None,
        metric: Any = None,
        embedding: Embedding | None = None,
        *,
        model: ModelLike | None = None,
        fields: Fields | None = None,
    ) -> Self:
        """Open a sharded index, finish or undo an interrupted write, and check for every shard.

        Parameters
        ----------
        path : str, path or Database
            The index's folder.
        client : distributed.Client, optional
            By default, Dask's current one.
        metric, embedding, model, fields : optional
            As for `Index.open`.

        Returns
        -------
        ShardedIndex

        Raises
        ------
        StoreError
            If no finished index is at `path`, or a shard is missing or damaged.

        Examples
        --------
        >>> len(ShardedIndex.open("points.shards", client))
        3
        """
        store = _store_at(path)
        manifest = store.read()
        if not manifest.writes:
            raise StoreError(
                f"{store.path} is unfinished: it is still being built, or its builder was "
                "stopped and it must be built again"
            )
        options = IndexOptions.checked(metric, embedding, model=model, fields=fields)
        index = cls._attached(store, manifest, client, **options.own_code)
        if manifest.pending is not None or store.has_leftovers():
            with suppress(LockedStoreError), index._writer(wait=False):  # Or its writer is alive.
                pass
        index._held(read_ids([]))
        return index

    def _manifest(self) -> Manifest:
        if self._is_closed:
            raise ValueError("the index is closed")
        return self._expect_same(self._store.read())

    def _expect_same(self, manifest: Manifest) -> Manifest:
        if manifest.identity != self._identity:
            raise StoreError(f"{self.path} was replaced while it was open; open it again")
        return manifest

    def _metric(self, manifest: Manifest) -> Distance:
        settings, indexer = self._indexer
        if settings != manifest.settings:
            indexer = open_indexer(manifest.settings, **self._own_code)
            self._indexer = manifest.settings, indexer
        return indexer.metric

    @contextmanager
    def _writer(self, wait: bool = True) -> Iterator[Writer]:
        self._manifest()  # No lock is made in a folder that is no longer this index.
        with self._store.writing(self._client, self._own_code, wait) as writer:
            self._expect_same(writer.manifest)
            writer.recover()
            yield writer

    def _read(self, action: Callable[[Manifest, Tasks], Result]) -> Result:
        """The action's result on one commit. It holds writers off only if a removal overtook it."""

        def attempt(manifest: Manifest) -> Result:
            shards = self._store.shards(manifest, self._own_code)
            with Tasks.on(self._client, shards) as tasks:
                return action(manifest, tasks)

        with suppress(OvertakenError):
            return attempt(self._manifest())
        with self._writer() as writer:
            return attempt(writer.manifest)

    def _ask(self, rows: Rows, request: Request, read: HitReader) -> _Answers:
        """The hits of a batch, all from one commit."""
        return self._read(partial(self._answers, rows, _with_checked_filters(request), read))

    def _answers(
        self, rows: Rows, request: Request, read: HitReader, manifest: Manifest, tasks: Tasks
    ) -> _Answers:
        rows = queries.with_shared_statistics(tasks, self._metric(manifest), rows)
        columns = [(np.empty(0, np.int64), np.empty(0), _no_ids(manifest))]
        for places, hits in queries.ask(tasks, request, read, rows):
            if hits is not None:
                columns.append((places[hits.queries], hits.distances, hits.found))
        owners, distances, found = map(np.concatenate, zip(*columns, strict=True))
        order = np.argsort(owners, kind="stable")
        cuts = owners[order].searchsorted(np.arange(len(rows) + 1)).tolist()
        pages = [slice(start + request.offset, stop) for start, stop in pairwise(cuts)]
        return _Answers(distances[order], found[order], pages)

    def _like(self, ids: Ids, request: Request, manifest: Manifest, tasks: Tasks) -> list[Any]:
        """The hits of each of some stored objects as a query, without that object."""
        objects = queries.fetch_objects(tasks, ids)
        if objects is None:
            return []
        rows = self._metric(manifest).queries_like(objects, request.weights)
        hits = []
        for at, id_ in enumerate(ids.to_array().tolist()):
            own = rows.part(slice(at, at + 1))
            without = request._replace(without=id_)
            _, found, (page,) = self._answers(
                own, without, queries.read_whole_hits, manifest, tasks
            )
            hits.append(found[page].tolist())
        return hits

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
        weights: Weights = ...,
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
        weights: Weights = ...,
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
        weights: Weights = ...,
    ) -> list[list[Hit]]: ...
    @overload
    def query(
        self,
        query: object = ...,
        k: int | None = ...,
        radius: float | None = ...,
        where: Where = ...,
        among: Any = ...,
        offset: int = ...,
        group_by: str | None = ...,
        objects: bool = ...,
        *,
        weights: Weights = ...,
        like: object = ...,
    ) -> list[HitOrHits]: ...
    def query(
        self,
        query: Any = NO_QUERY,
        k: int | None = 10,
        radius: float | None = None,
        where: Where = None,
        among: Any = None,
        offset: int = 0,
        group_by: str | None = None,
        objects: bool = False,
        *,
        weights: Weights = None,
        like: Any = None,
    ) -> list[Any]:
        """The nearest objects with their metadata, all from one commit.

        Parameters
        ----------
        query, k, radius, where, among, offset, group_by, objects, weights, like
            As for `Index.query`.

        Returns
        -------
        list of Hit
            A batch gives a list for each query.

        Raises
        ------
        TypeError, ValueError
            If an argument is malformed.
        DamagedStoreError
            If a shard is missing or damaged.

        Examples
        --------
        >>> index.query([3, 3], k=1)
        [Hit(id=1, distance=1.0, metadata={}, object=None)]
        """
        metric = self._metric(self._manifest())
        request = Request.checked(
            metric, k, radius, where, among, offset, group_by, objects, weights=weights
        )
        expect_query_or_like(query, like)
        if like is not None:
            asked = AskedIds(like)
            found = self._read(
                partial(self._like, read_known_ids(asked.flat), _with_checked_filters(request))
            )
            return found[0] if asked.is_single else found
        rows, single = request.read(metric, query)
        answers = self._ask(rows, request, queries.read_whole_hits)
        hits = [answers.found[page].tolist() for page in answers.pages]
        return hits[0] if single else hits

    def search(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        *,
        weights: Weights = None,
    ) -> Neighbors:
        """The distances and ids of the k nearest objects, as arrays.

        Parameters
        ----------
        query, k, where, among, weights
            As for `Index.search`.

        Returns
        -------
        Neighbors
            A batch gives one row for each query.

        Raises
        ------
        TypeError, ValueError
            If an argument is malformed.
        DamagedStoreError
            If a shard is missing or damaged.

        Examples
        --------
        >>> index.search([[0, 0], [6, 7]], k=2).ids.tolist()
        [[0, 1], [2, 1]]
        """
        request = Request(check_count("k", k), where=where, among=among, weights=weights)
        rows, single = request.read(self._metric(self._manifest()), query)
        distances, ids, pages = self._ask(rows, request, queries.read_hit_ids)
        if single:
            return Neighbors(distances, ids)
        if not pages:
            shape = (0, min(k, len(self)))
            return Neighbors(distances.reshape(shape), ids.reshape(shape))
        return Neighbors(
            as_table([distances[page] for page in pages]), as_table([ids[page] for page in pages])
        )

    @overload
    def range_search(
        self,
        query: UnshapedArray,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        *,
        weights: Weights = ...,
    ) -> Any: ...
    @overload
    def range_search(  # type: ignore[overload-overlap]
        self,
        query: OneQuery,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        *,
        weights: Weights = ...,
    ) -> Neighbors: ...
    @overload
    def range_search(
        self,
        query: QueryBatch,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        *,
        weights: Weights = ...,
    ) -> list[Neighbors]: ...
    @overload
    def range_search(
        self,
        query: object,
        radius: float,
        where: Where = ...,
        among: Any = ...,
        *,
        weights: Weights = ...,
    ) -> Any: ...
    def range_search(
        self,
        query: Any,
        radius: float,
        where: Where = None,
        among: Any = None,
        *,
        weights: Weights = None,
    ) -> Neighbors | list[Neighbors]:
        """The distances and ids of all objects within a radius, inclusive, as arrays.

        Parameters
        ----------
        query, radius, where, among, weights
            As for `Index.range_search`.

        Returns
        -------
        Neighbors
            A batch gives a list of them.

        Raises
        ------
        TypeError, ValueError
            If an argument is malformed.
        DamagedStoreError
            If a shard is missing or damaged.

        Examples
        --------
        >>> index.range_search([0, 0], radius=5).ids.tolist()
        [0, 1]
        """
        metric = self._metric(self._manifest())
        request = Request.within(metric, radius, where, among, weights=weights)
        rows, single = request.read(metric, query)
        distances, ids, pages = self._ask(rows, request, queries.read_hit_ids)
        found = [Neighbors(distances[page], ids[page]) for page in pages]
        return found[0] if single else found

    def add(self, objects: Any, ids: Any = None, metadata: Any = None) -> NDArray[Any]:
        """Insert objects, in any form that `build` takes. They go to the emptiest shards.

        Parameters
        ----------
        objects, ids, metadata
            As for `Index.add`.

        Returns
        -------
        ndarray
            The ids.

        Raises
        ------
        TypeError, ValueError
            If a row is bad, or its id is already there. Nothing is added.

        Examples
        --------
        >>> index.add([[1, 1]], metadata=[{"year": 2025}]).tolist()
        [3]
        """
        return self._insert(objects, ids, metadata, replaces=False)

    def upsert(self, objects: Any, ids: Any, metadata: Any = None) -> NDArray[Any]:
        """Insert objects, replacing any with the same ids. No query sees an id absent or twice.

        Parameters
        ----------
        objects, ids, metadata
            As for `Index.upsert`.

        Returns
        -------
        ndarray
            The ids.

        Raises
        ------
        TypeError, ValueError
            If a row is bad. Nothing is changed.

        Examples
        --------
        >>> index.upsert([[2, 2]], ids=[0]).tolist()
        [0]
        """
        if ids is None:
            raise TypeError("upsert needs ids")
        return self._insert(objects, ids, metadata, replaces=True)

    def _insert(self, objects: Any, ids: Any, metadata: Any, replaces: bool) -> NDArray[Any]:
        with self._writer() as writer:
            added = writer.add(self._metric(writer.manifest), objects, ids, metadata, replaces)
        if not len(added):
            return _no_ids(writer.manifest)
        return (read_ids(added) if isinstance(added, range) else added).to_array()

    def update(
        self, ids: Any = None, metadata: Any = None, drop: Any = (), *, where: Where = None
    ) -> int:
        """Change the metadata of objects. A query sees all of the change or none of it.

        Parameters
        ----------
        ids, metadata, drop, where
            As for `Index.update`.

        Returns
        -------
        int
            How many objects were updated.

        Raises
        ------
        KeyError, TypeError, ValueError
            As for `Index.update`. Nothing is changed.

        Examples
        --------
        >>> index.update(metadata={"checked": True}, where={"year": 1900})
        0
        """
        _checked_filters(where)
        with self._writer() as writer:
            return writer.update(ids, metadata, drop, where)

    def remove(self, ids: Any = None, where: Where = None, missing_ok: bool = False) -> int:
        """Delete objects by id, by filter, or those of the ids that match the filter.

        Parameters
        ----------
        ids, where, missing_ok
            As for `Index.remove`.

        Returns
        -------
        int
            How many objects were deleted.

        Raises
        ------
        KeyError
            If an id is unknown and `missing_ok` is false. Nothing is deleted.

        Examples
        --------
        >>> index.remove([0, 99], missing_ok=True)
        1
        """
        _checked_filters(where)
        with self._writer() as writer:
            return writer.remove(ids, where, missing_ok)

    def count(self, where: Where = None) -> int:
        """How many objects there are.

        Parameters
        ----------
        where
            As for `Index.count`.

        Returns
        -------
        int

        Raises
        ------
        TypeError, ValueError
            If an argument is malformed.
        DamagedStoreError
            If a shard is missing or damaged.

        Examples
        --------
        >>> index.count({"year": {"$exists": False}})
        3
        """
        if where is None:
            return len(self)
        _checked_filters(where)
        return sum(self._ask_all("count", partial(queries.count_matching, where)))

    def ids(
        self,
        where: Where = None,
        offset: int = 0,
        limit: int | None = None,
        *,
        order_by: str | None = None,
        descending: bool = False,
    ) -> NDArray[Any]:
        """The ids of the objects, in order of insertion or by a key of their metadata.

        Parameters
        ----------
        where, offset, limit, order_by, descending
            As for `Index.ids`.

        Returns
        -------
        ndarray
            Of int64, or of `str` objects.

        Examples
        --------
        >>> index.ids(limit=1).shape
        (1,)
        """
        offset = check_count("offset", offset, least=0)
        limit = check_limit(limit)
        stop = None if limit is None else offset + limit
        order = check_order(order_by, descending)
        _checked_filters(where)

        def action(manifest: Manifest, tasks: Tasks) -> NDArray[Any]:
            reports = tasks.ask_all("list", partial(listing.leading_ids, where, stop, *order))
            page = listing.merged_ids(reports, *order)[offset:stop]
            return np.array(page, _no_ids(manifest).dtype)

        return self._read(action)

    def facets(
        self, key: str, where: Where = None, limit: int | None = None
    ) -> list[tuple[Any, int]]:
        """The values under a key of the metadata, each with how many objects have it.

        Parameters
        ----------
        key, where, limit
            As for `Index.facets`.

        Returns
        -------
        list of (value, int)
            The commonest first.

        Examples
        --------
        >>> index.facets("colour")
        []
        """
        limit = check_limit(limit)
        _checked_filters(where)
        reports = self._ask_all("facets", partial(listing.all_facets, check_key("key", key), where))
        return listing.merged_facets(reports)[:limit]

    def _ask_all(self, name: str, spec: Callable[[Shard], Result]) -> list[Result]:
        return self._read(lambda _, tasks: tasks.ask_all(name, spec))

    def _held(self, ids: Ids) -> list[Array]:
        return self._ask_all("find", partial(queries.places_held, ids))

    def get(self, ids: Any) -> Any:
        """Copies of objects.

        Parameters
        ----------
        ids
            As for `Index.get`.

        Returns
        -------
        object, or batch of objects

        Raises
        ------
        KeyError
            If an id is unknown.

        Examples
        --------
        >>> index.get(1).tolist()
        [3, 4]
        """
        asked = AskedIds(ids)
        known = read_known_ids(asked.flat)
        rows = self._read(lambda _, tasks: queries.fetch_objects(tasks, known))
        return asked.objects(self._metric(self._manifest()), rows)

    @overload
    def metadata(self, ids: Id) -> dict[str, Any]: ...  # type: ignore[overload-overlap]
    @overload
    def metadata(self, ids: Sequence[Id]) -> list[dict[str, Any]]: ...
    @overload
    def metadata(self, ids: Sequence[list[Any]]) -> list[list[dict[str, Any]]]: ...
    @overload
    def metadata(self, ids: object) -> list[Any]: ...
    def metadata(self, ids: Any) -> Any:
        """Copies of the metadata of objects.

        Parameters
        ----------
        ids
            As for `Index.metadata`.

        Returns
        -------
        dict, list of dict, or list of lists of dict

        Raises
        ------
        KeyError
            If an id is unknown.

        Examples
        --------
        >>> index.metadata([0, 1])
        [{}, {}]
        """
        asked = AskedIds(ids)
        known = read_known_ids(asked.flat)
        parts, order = self._read(lambda _, tasks: queries.fetch_column(tasks, "metadata", known))
        records = [record for part in parts for record in part]
        return asked.records([records[place] for place in order])

    def __len__(self) -> int:
        return sum(self._manifest().counts)

    def __contains__(self, id: object) -> bool:
        try:
            ids = read_ids([id])
        except (TypeError, ValueError):
            return False
        return any(map(len, self._held(ids)))

    @property
    def path(self) -> Path | Database:
        """The folder or the `Database`."""
        return self._store.path

    def verify(self) -> None:
        """Check every stored byte against its checksum.

        Raises
        ------
        DamagedStoreError
            If a file is missing or has changed. The message names the shard.

        Examples
        --------
        >>> index.verify()
        """

        def action(manifest: Manifest, tasks: Tasks) -> None:
            tasks.run("verify", dict.fromkeys(range(len(manifest.counts)), methodcaller("verify")))

        self._read(action)

    def close(self) -> None:
        """Have the workers release the files. The Dask client stays open.

        Examples
        --------
        >>> index.close()
        """
        was_closed, self._is_closed = self._is_closed, True
        if not was_closed and self._client.status == "running":
            with suppress(OSError):  # A worker that cannot be reached has nothing open for long.
                self._client.run(self._store.forget, on_error="ignore")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<gemini.cluster.ShardedIndex at {self.path}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self).open, **as_arguments(self._own_code)), (self.path,)


def _store_at(path: Place, new_identity: str | None = None) -> ShardStore:
    """The store of the index at a place, or of a new one with that identity."""
    place = resolved(path)
    if not isinstance(place, Database):
        return FolderStore(place)
    from gemini.cluster.database import ShardDatabase
    from gemini.cluster.database_store import DatabaseStore

    if new_identity is None:
        return DatabaseStore(ShardDatabase.found(place))
    return DatabaseStore(ShardDatabase(place, new_identity, files_of(place)))


def _checked_filters(where: Any, among: Any = None) -> Array | None:
    """Refuse bad filters before any worker sees them, and give `among` as an array."""
    if where is not None:
        filters.parse(where)
    return None if among is None else read_ids(among, skip_huge=True).to_array()


def _with_checked_filters(request: Request) -> Request:
    return request._replace(among=_checked_filters(request.where, request.among))


def _no_ids(manifest: Manifest) -> Array:
    return np.empty(0, object if manifest.id_kind == "string" else np.int64)
