"""The routes that search. Each reads its arguments, calls the library and encodes the hits."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import msgspec
import numpy as np

from gemini.arguments import one_query
from gemini.media.kinds.base import AnyKind
from gemini.media.results import Match, Query
from gemini.media.searcher import FileSearcher
from gemini.metrics.base import Distance
from gemini.search import query as engine
from gemini.search.ranking import Ranking
from gemini.search.request import Request
from gemini.server import bodies, limits
from gemini.server.bodies import Extent, HitBody
from gemini.server.served import Served
from gemini.server.wire import HitWriter, objects_of
from index_store.native.threads import spans
from index_store.snapshot import Snapshot

_HITS_AT_ONCE = 256
_ARGUMENTS = Extent.__struct_fields__


def request_of(metric: Distance, extent: Extent, threads: int | None = None) -> Request:
    """The request that a client's arguments make, with the server's limit on hits."""
    arguments = {name: getattr(extent, name) for name in _ARGUMENTS}
    return Request.checked(metric, threads=threads, **arguments)._replace(most_hits=limits.HITS)


def query(served: Served, body: bodies.QueryBody) -> bytes:
    """The hits of one query or a batch."""
    objects = objects_of(body.query)
    writer = HitWriter()
    if not _is_described(served, objects):
        threads = 1 if served.is_busy else None
        return writer.answer(*_object_hits(served.snapshot(), objects, body, writer, threads))
    searcher = served.view().searcher
    queries, is_single = _described(searcher.kind, objects)
    return writer.answer(_kind_hits(searcher, queries, body, writer), is_single)


def together(served: Served, batch: list[bodies.QueryBody]) -> list[bytes]:
    """The answer to each of several single vectors, whose other arguments are the same."""
    if len(batch) == 1 or not served.takes_vectors:  # It may have been built anew meanwhile.
        return [query(served, body) for body in batch]
    writer = HitWriter()
    vectors = [body.query for body in batch]
    lists, _ = _object_hits(served.snapshot(), vectors, batch[0], writer, 1)
    return [writer.answer([pieces], True) for pieces in lists]


def like(served: Served, body: bodies.Like) -> bytes:
    """The hits for more like a stored object or file."""
    searcher = served.view().searcher
    writer = HitWriter()
    queries = searcher.queries_like(body.id, body.at)[:1]
    return writer.answer(_kind_hits(searcher, queries, body, writer), True)


def file_hits(served: Served, queries: list[Query], extent: Extent) -> bytes:
    """The hits of a file's queries in one list, each naming its query, as `FileIndex.search`."""
    writer = HitWriter()
    lists = _kind_hits(served.view().searcher, queries, extent, writer, names_queries=True)
    return writer.answer([[piece for pieces in lists for piece in pieces]], True)


def explain(served: Served, body: bodies.Explain) -> bodies.Funnel:
    """What each stage of one query's search did."""
    objects = objects_of(body.query)
    snapshot, searcher, _ = served.view()
    k = body.k if body.radius is None else None  # As in `Index.explain`.
    request = searcher.request(k=k, radius=body.radius, where=body.where, among=body.among)
    if _is_described(served, objects):
        queries, _ = _described(searcher.kind, objects)
        if len(queries) != 1 or body.among is not None:
            raise ValueError("explain takes one query and, for this collection, no `among`")
        found = searcher.explain(queries[0], request)
    else:
        rows = one_query(engine.metric_of(snapshot).read_queries(objects), "explain")
        found = engine.explain(snapshot, rows, request)
    stages = [bodies.StageBody(*stage) for stage in found.stages]
    return bodies.Funnel(found.total, found.refined, stages, found.seconds, found.exact, found.path)


def duplicates(served: Served, body: bodies.Duplicates) -> bodies.GroupsBody:
    """The groups of copies."""
    groups = duplicate_groups(served, body.radius)
    limits.check_copies(sum(map(len, groups)))
    return bodies.GroupsBody([list(map(_as_hit, group)) for group in groups])


def duplicate_groups(served: Served, radius: float | None) -> list[list[Match]]:
    """`FileIndex.duplicates`, unless the radius would join nearly everything to everything."""
    searcher = served.view().searcher
    n_pairs = 0
    for count in searcher.count_pairs(radius):
        n_pairs += count
        limits.check(n_pairs, limits.PAIRS, "pairs of duplicates", "lower the radius")
    return searcher.duplicates(radius)


def _is_described(served: Served, objects: Any) -> bool:
    """Whether the collection's kind must first turn a query into an object."""
    first = objects[0] if isinstance(objects, list) and objects else objects
    return served.converts_numbers or (isinstance(first, str) and not served.holds_lists)


def _described(kind: AnyKind, objects: Any) -> tuple[list[Query], bool]:
    """The queries that text or numbers stand for, and whether they were one and not a batch."""
    if not isinstance(objects, str | list):
        raise TypeError("a query for this collection is a string or a list of numbers")
    is_single = isinstance(objects, str) or (bool(objects) and type(objects[0]) in (int, float))
    batch = [objects] if is_single else objects
    limits.check_queries(len(batch))

    def described(number: int, value: Any) -> Query:
        if isinstance(value, str):
            return kind.typed_query(value)
        label = "query" if is_single else f"query[{number}]"
        try:
            numbers = msgspec.convert(value, list[float])
        except msgspec.ValidationError:
            raise TypeError(f"{label} is neither a string nor a list of numbers") from None
        return kind.numbers_query(np.array(numbers), label)

    return [described(number, value) for number, value in enumerate(batch)], is_single


def _kind_hits(
    searcher: FileSearcher,
    queries: list[Query],
    extent: Extent,
    writer: HitWriter,
    names_queries: bool = False,
) -> list[list[bytes]]:
    """The encoded matches of each described query."""
    limits.check_queries(len(queries))
    request = request_of(searcher.metric, extent)

    def piece(matches: list[Match]) -> bytes:
        hits = [_as_hit(match, names_queries) for match in matches]
        if request.objects:
            for hit, stored in zip(
                hits, searcher.objects_with([hit.id for hit in hits]), strict=True
            ):
                hit.object = stored
        return writer.piece(hits)

    return [list(map(piece, _in_batches(each))) for each in searcher.find(queries, request)]


def _in_batches(matches: Iterable[Match]) -> Iterator[list[Match]]:
    rest = iter(matches)
    while batch := list(islice(rest, _HITS_AT_ONCE)):
        yield batch


def _object_hits(
    snapshot: Snapshot, objects: Any, extent: Extent, writer: HitWriter, threads: int | None
) -> tuple[list[list[bytes]], bool]:
    """The encoded hits of each query that is an object, and whether it was one and not a batch."""
    metric = engine.metric_of(snapshot)
    request = request_of(metric, extent, threads)
    rows, is_single = metric.read_queries(objects)
    limits.check_queries(len(rows))

    def piece(ranking: Ranking) -> bytes:
        hits = engine.hits_at(snapshot, ranking, request.objects)
        return writer.piece([HitBody(*(hit if request.objects else hit[:3])) for hit in hits])

    lists = [
        [piece(ranking.take(span)) for span in spans(len(ranking.positions), _HITS_AT_ONCE)]
        for ranking in engine.locate(snapshot, rows, request)
    ]
    return lists, is_single


def _as_hit(match: Match, names_query: bool = False) -> HitBody:
    return HitBody(
        match.id,
        float(match.distance),
        match.metadata or {},
        offset=msgspec.UNSET if match.offset is None else match.offset,
        query=match.query if names_query else msgspec.UNSET,
    )
