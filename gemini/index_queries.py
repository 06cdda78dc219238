"""The calls of `Index` that search. Each turns its arguments into a `Request` for the engine."""

import math
from collections.abc import Iterator
from typing import Any, overload

from gemini.arguments import NO_QUERY, check_count, check_threads, expect_query_or_like, one_query
from gemini.base_index import BaseIndex, Where
from gemini.contents import AskedIds
from gemini.overloads import HitOrHits, Id, OneQuery, QueryBatch, UnshapedArray, Weights
from gemini.search.join import Join
from gemini.search.query import (
    explain,
    hits_at,
    locate,
    locate_like,
    metric_of,
    nearest_first,
    neighbor_table,
    neighbors_at,
)
from gemini.search.request import Request
from gemini.search.results import Explanation, Hit, Neighbors, Pairs


class IndexQueries(BaseIndex):
    """The searching half of `Index`."""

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
        threads: int | None = ...,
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
        threads: int | None = ...,
        weights: Weights = ...,
    ) -> list[list[Hit]]: ...
    @overload
    def query(
        self,
        *,
        like: Id,
        k: int | None = ...,
        radius: float | None = ...,
        where: Where = ...,
        among: Any = ...,
        offset: int = ...,
        group_by: str | None = ...,
        objects: bool = ...,
        threads: int | None = ...,
        weights: Weights = ...,
    ) -> list[Hit]: ...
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
        threads: int | None = ...,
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
        threads: int | None = None,
        weights: Weights = None,
        like: Any = None,
    ) -> list[Any]:
        """The nearest objects with their metadata, all from one state of the index.

        Parameters
        ----------
        query : object, or batch of objects
            What to search near. A 2-D array or a list of objects is a batch. With `fields` it is a
            dict by field, and anything else goes to every field.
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
        weights : dict, optional
            For an index with `fields`, the weight of each field in the sum that is the distance.
            It is 1 unless given.
        like : id or sequence of ids, optional
            In place of `query`, a stored object to search near. It is not itself a hit.

        Returns
        -------
        list of Hit
            Ordered by distance, then by order of insertion. A batch gives a list for each query.

        Raises
        ------
        TypeError, ValueError
            If the query is not of the objects' form, or another argument is malformed.
        KeyError
            If the id in `like` is unknown.

        Examples
        --------
        >>> from gemini import Index
        >>> chunks = [{"doc": "a"}, {"doc": "a"}, {"doc": "b"}]
        >>> index = Index.build([[0, 1], [0, 2], [0, 3]], metadata=chunks)
        >>> [(hit.id, hit.metadata) for hit in index.query([0, 0], k=2, group_by="doc")]
        [(0, {'doc': 'a'}), (2, {'doc': 'b'})]
        """
        snapshot = self._collection.snapshot()
        metric = metric_of(snapshot)
        request = Request.checked(
            metric, k, radius, where, among, offset, group_by, objects, threads, weights
        )
        expect_query_or_like(query, like)
        if like is None:
            rows, single = request.read(metric, query)
            found = locate(snapshot, rows, request)
        else:
            asked = AskedIds(like)
            single = asked.is_single
            found = locate_like(snapshot, asked.flat, request)
        hits = [hits_at(snapshot, each, request.objects) for each in found]
        return hits[0] if single else hits

    def search(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
        *,
        weights: Weights = None,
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
        weights : dict, optional
            As for `query`.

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
        >>> from gemini import Index
        >>> Index.build([[0, 0], [3, 4], [6, 8]]).search([[0, 0], [6, 7]], k=2).ids.tolist()
        [[0, 1], [2, 1]]
        """
        k = check_count("k", k)
        threads = check_threads(threads)
        request = Request(k, math.inf, where, among, threads=threads, weights=weights)
        snapshot = self._collection.snapshot()
        rows, single = request.read(metric_of(snapshot), query)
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
        threads: int | None = ...,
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
        threads: int | None = ...,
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
        threads: int | None = ...,
        *,
        weights: Weights = ...,
    ) -> Any: ...
    def range_search(
        self,
        query: Any,
        radius: float,
        where: Where = None,
        among: Any = None,
        threads: int | None = None,
        *,
        weights: Weights = None,
    ) -> Neighbors | list[Neighbors]:
        """The distances and ids of all objects within a radius, as arrays.

        Parameters
        ----------
        query : object, or batch of objects
            What to search near. A 2-D array or a list of objects is a batch.
        radius : float
            The greatest distance, inclusive. It may be 0.
        where, among, threads, weights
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
        >>> from gemini import Index
        >>> Index.build([[0, 0], [3, 4], [6, 8]]).range_search([0, 0], radius=5).ids.tolist()
        [0, 1]
        """
        snapshot = self._collection.snapshot()
        metric = metric_of(snapshot)
        request = Request.within(metric, radius, where, among, threads, weights)
        rows, single = request.read(metric, query)
        found = [neighbors_at(snapshot, each) for each in locate(snapshot, rows, request)]
        return found[0] if single else found

    def nearest(
        self, query: Any, where: Where = None, among: Any = None, *, weights: Weights = None
    ) -> Iterator[tuple[float, Any]]:
        """Every object, nearest first, found only as it is asked for. Later writes do not show.

        Parameters
        ----------
        query : object
            What to search near.
        where, among, weights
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
        >>> from gemini import Index
        >>> next(Index.build([[0, 0], [3, 4]]).nearest([3, 3]))
        (1.0, 1)
        """
        snapshot = self._collection.snapshot()
        request = Request(where=where, among=among, weights=weights)
        rows = one_query(request.read(metric_of(snapshot), query), "nearest")
        # A copy, as the caller may change the query.
        return nearest_first(snapshot, rows.copy(), request)

    def explain(
        self,
        query: Any,
        k: int = 10,
        where: Where = None,
        among: Any = None,
        *,
        radius: float | None = None,
        weights: Weights = None,
    ) -> Explanation:
        """Answer one query, and say what each stage of the search did.

        Parameters
        ----------
        query : object
            What to search near.
        k, where, among, weights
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
        >>> from gemini import Index
        >>> Index.build([[0, 0], [3, 4]]).explain([3, 3], k=1).neighbors.ids.tolist()
        [1]
        """
        k = check_count("k", k)
        snapshot = self._collection.snapshot()
        metric = metric_of(snapshot)
        most = k if radius is None else None
        request = Request.checked(metric, most, radius, where, among, weights=weights)
        return explain(snapshot, one_query(request.read(metric, query), "explain"), request)

    def pairs(
        self,
        radius: float,
        other: "IndexQueries | None" = None,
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
        >>> from gemini import Index
        >>> left, right, _ = Index.build([[0, 0], [9, 9], [0, 1]]).pairs(radius=1)
        >>> left.tolist(), right.tolist()
        ([0], [2])
        """
        return self._join(radius, other, where, among, threads).whole()

    def iter_pairs(
        self,
        radius: float,
        other: "IndexQueries | None" = None,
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
        >>> from gemini import Index
        >>> sum(len(piece.left) for piece in Index.build([[0], [1], [2]]).iter_pairs(radius=1))
        2
        """
        return self._join(radius, other, where, among, threads).stream()

    def _join(self, radius: float, other: Any, where: Where, among: Any, threads: Any) -> Join:
        if other is not None and not isinstance(other, IndexQueries):
            raise TypeError(f"other must be an Index, not {type(other).__name__}")
        left = self._collection.snapshot()
        right = None if other is None else other._collection.snapshot()
        metric = metric_of(left)
        if right is not None and not metric.agrees_with(metric_of(right)):
            raise ValueError(f"the indexes' metrics differ: {metric!r} and {metric_of(right)!r}")
        return Join(left, right, Request.within(metric, radius, where, among, threads))
