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
from gemini.search.results import Hit
from gemini.server import bodies, files, limits
from gemini.server.bodies import Extent, HitBody
from gemini.server.ids import read_ids
from gemini.server.served import Served, ServedView
from gemini.server.wire import HitWriter, objects_of
from index_store.native.threads import spans
from index_store.snapshot import Snapshot

_HITS_AT_ONCE = 256
_ARGUMENTS = Extent.__struct_fields__


def request_of(
    served: Served, snapshot: Snapshot, metric: Distance, extent: Extent, threads: int | None = None
) -> Request:
    """The request that a client's arguments make, with the server's limit on hits."""
    if extent.weights is not None and not served.fields:
        raise ValueError("weights need a collection with named fields")
    arguments = {name: getattr(extent, name) for name in _ARGUMENTS}
    arguments["among"] = read_ids(snapshot, extent.among)
    return Request.checked(metric, threads=threads, **arguments)._replace(most_hits=limits.HITS)


def query(served: Served, body: bodies.QueryBody) -> bytes:
    """The hits of one query or a batch."""
    if (body.query is msgspec.UNSET) == (body.like is None):
        raise ValueError("give either `query` or `like`")
    writer = HitWriter(body.ids_as_strings)
    if body.like is not None:
        return writer.answer(_hits_like(served, body, writer), not isinstance(body.like, list))
    objects = _read_query(served, body.query)
    if not _is_described(served, objects):
        threads = 1 if served.is_busy else None
        return writer.answer(*_object_hits(served, objects, body, writer, threads))
    view = served.view()
    queries, is_single = _described(view.searcher.kind, objects)
    return writer.answer(_kind_hits(served, view, queries, body, writer), is_single)


def together(served: Served, batch: list[bodies.QueryBody]) -> list[bytes]:
    """The answer to each of several single vectors, whose other arguments are the same."""
    if len(batch) == 1 or not served.takes_vectors:  # It may have been built anew meanwhile.
        return [query(served, body) for body in batch]
    writer = HitWriter(batch[0].ids_as_strings)
    vectors = [body.query for body in batch]
    lists, _ = _object_hits(served, vectors, batch[0], writer, 1)
    return [writer.answer([pieces], True) for pieces in lists]


def like(served: Served, body: bodies.Like) -> bytes:
    """The hits for more like a stored object or file, which is among them."""
    view = served.view()
    writer = HitWriter(body.ids_as_strings)
    queries = queries_like(served, view, body.id, body.at)[:1]
    return writer.answer(_kind_hits(served, view, queries, body, writer), True)


def queries_like(served: Served, view: ServedView, id_: bodies.Id, at: int) -> list[Query]:
    """The queries for more like a hit. A file is read only if it is still the one indexed."""
    if files.has_changed(served, view, str(id_)):
        raise KeyError(files.change_of(str(id_)))
    return view.searcher.queries_like(id_, at)


def others(view: ServedView, query: Query, request: Request, own: Match) -> list[Match]:
    """The matches of a query that was made from the match `own`, without that one."""
    one_more = request._replace(k=request.stop and request.stop + 1, offset=0)
    (matches,) = view.searcher.find([query], one_more)
    is_by_offset = view.searcher.kind.hits_are_windows
    kept = [
        match
        for match in matches
        if str(match.id) != str(own.id) or (is_by_offset and match.offset != own.offset)
    ]
    return kept[request.offset : request.stop]


def file_hits(served: Served, queries: list[Query], asked: bodies.HitsAsked) -> bytes:
    """The hits of a file's queries in one list, each naming its query, as `FileIndex.search`."""
    writer = HitWriter(asked.ids_as_strings)
    lists = _kind_hits(served, served.view(), queries, asked, writer, names_queries=True)
    return writer.answer([[piece for pieces in lists for piece in pieces]], True)


def explain(served: Served, body: bodies.Explain) -> bodies.Funnel:
    """What each stage of one query's search did."""
    objects = _read_query(served, body.query)
    snapshot, searcher, _ = served.view()
    k = body.k if body.radius is None else None  # As in `Index.explain`.
    extent = Extent(k, body.radius, body.where, body.among, weights=body.weights)
    request = request_of(served, snapshot, searcher.metric, extent)
    if _is_described(served, objects):
        queries, _ = _described(searcher.kind, objects)
        if len(queries) != 1 or body.among is not None:
            raise ValueError("explain takes one query and, for this collection, no `among`")
        found = searcher.explain(queries[0], request)
    else:
        rows = one_query(request.read(engine.metric_of(snapshot), objects), "explain")
        found = engine.explain(snapshot, rows, request)
    stages = [bodies.StageBody(*stage) for stage in found.stages]
    return bodies.Funnel(found.total, found.refined, stages, found.seconds, found.exact, found.path)


def duplicates(served: Served, body: bodies.Duplicates) -> bytes:
    """The groups of copies."""
    groups = duplicate_groups(served, body.radius)
    limits.check_copies(sum(map(len, groups)))
    writer = HitWriter(body.ids_as_strings)
    listed = [b"[%b]" % writer.piece(list(map(_as_hit, group))) for group in groups]
    return b'{"groups":[%b]}' % b",".join(listed)


def duplicate_groups(served: Served, radius: float | None) -> list[list[Match]]:
    """`FileIndex.duplicates`, unless the radius would join nearly everything to everything."""
    searcher = served.view().searcher
    n_pairs = 0
    for count in searcher.count_pairs(radius):
        n_pairs += count
        limits.check(n_pairs, limits.PAIRS, "pairs of duplicates", "lower the radius")
    return searcher.duplicates(radius)


def _read_query(served: Served, value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        limits.check_queries(len(value))
    limits.check_text(value)
    return objects_of(value, bool(served.fields))


def _is_described(served: Served, objects: Any) -> bool:
    """Whether the collection's kind must first turn a query into an object."""
    if served.fields and not served.holds_files:
        return False
    first = objects[0] if isinstance(objects, list) and objects else objects
    return served.converts_numbers or (
        isinstance(first, str) and (served.holds_files or not served.holds_lists)
    )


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
    served: Served,
    view: ServedView,
    queries: list[Query],
    extent: Extent,
    writer: HitWriter,
    names_queries: bool = False,
) -> list[list[bytes]]:
    """The encoded matches of each described query."""
    limits.check_queries(len(queries))
    searcher = view.searcher
    request = request_of(served, view.snapshot, searcher.metric, extent)
    found = searcher.find(queries, request)
    return [_match_pieces(searcher, each, request, writer, names_queries) for each in found]


def _match_pieces(
    searcher: FileSearcher,
    matches: Iterable[Match],
    request: Request,
    writer: HitWriter,
    names_queries: bool = False,
) -> list[bytes]:
    pieces = []
    for batch in _in_batches(matches):
        hits = [_as_hit(match, names_queries) for match in batch]
        if request.objects:
            for hit, stored in zip(hits, searcher.objects_with([h.id for h in hits]), strict=True):
                hit.object = stored
        pieces.append(writer.piece(hits))
    return pieces


def _hits_like(served: Served, body: bodies.QueryBody, writer: HitWriter) -> list[list[bytes]]:
    """The encoded hits of each stored object or file in `like`, without itself."""
    view = served.view()
    snapshot, searcher, _ = view
    ids = read_ids(snapshot, body.like if isinstance(body.like, list) else [body.like])
    limits.check_queries(len(ids))
    request = request_of(served, snapshot, searcher.metric, body)
    request.check_size(len(ids) * min(request.stop or 0, len(snapshot)))
    if searcher.kind.hits_are_windows:
        raise ValueError(
            "a stretch of a series needs its offset; send `id` and `at` to /query/like"
        )
    lists = []
    n_hits = 0
    for id_ in ids:
        if served.holds_files:
            asked = queries_like(served, view, id_, 0)[0]
            matches = others(view, asked, request, Match("", id_, 0.0))
            n_hits += len(matches)
            lists.append(_match_pieces(searcher, matches, request, writer))
        else:
            (ranking,) = engine.locate_like(snapshot, [id_], request)
            n_hits += len(ranking.positions)
            lists.append(_ranking_pieces(snapshot, ranking, request, writer))
        request.check_size(n_hits)
    return lists


def _in_batches(matches: Iterable[Match]) -> Iterator[list[Match]]:
    rest = iter(matches)
    while batch := list(islice(rest, _HITS_AT_ONCE)):
        yield batch


def _object_hits(
    served: Served, objects: Any, extent: Extent, writer: HitWriter, threads: int | None
) -> tuple[list[list[bytes]], bool]:
    """The encoded hits of each query that is an object, and whether it was one and not a batch."""
    snapshot = served.snapshot()
    metric = engine.metric_of(snapshot)
    request = request_of(served, snapshot, metric, extent, threads)
    limits.check_queries(served.count_texts(objects))
    rows, is_single = request.read(metric, objects)
    limits.check_queries(len(rows))
    rankings = engine.locate(snapshot, rows, request)
    return [_ranking_pieces(snapshot, each, request, writer) for each in rankings], is_single


def _ranking_pieces(
    snapshot: Snapshot, ranking: Ranking, request: Request, writer: HitWriter
) -> list[bytes]:
    def as_body(hit: Hit) -> HitBody:
        body = HitBody(*(hit if request.objects else hit[:3]))
        if ranking.by_field is not None:
            body.distances = dict(hit.distances)
        return body

    batches = map(ranking.take, spans(len(ranking.positions), _HITS_AT_ONCE))
    hits = (engine.hits_at(snapshot, batch, request.objects) for batch in batches)
    return [writer.piece(list(map(as_body, each))) for each in hits]


def _as_hit(match: Match, names_query: bool = False) -> HitBody:
    return HitBody(
        match.id,
        float(match.distance),
        match.metadata or {},
        offset=msgspec.UNSET if match.offset is None else match.offset,
        query=match.query if names_query else msgspec.UNSET,
        distances=dict(match.distances) or msgspec.UNSET,
    )
