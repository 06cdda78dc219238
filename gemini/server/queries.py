"""The routes that search. Each reads its arguments, calls the library and encodes the hits."""

from collections.abc import Iterator
from typing import Any

import msgspec

from gemini.index import Index
from gemini.media.kinds.base import Kind
from gemini.media.kinds.vectors import Vectors
from gemini.media.results import Match, Query
from gemini.media.searcher import Searcher, stored_id
from gemini.search.query import hits_at, locate, metric_of
from gemini.search.ranking import Ranking
from gemini.search.request import Request
from gemini.search.results import Explanation
from gemini.series.collection import SeriesCollection
from gemini.server import bodies, limits
from gemini.server.bodies import Extent, Hit
from gemini.server.served import Served
from gemini.server.wire import HitWriter, objects_of
from index_store.native.threads import spans
from index_store.snapshot import Snapshot

_HITS_AT_ONCE = 256
_PAIRS_AT_ONCE = 1 << 23  # Of a query and an object, any of which a radius may turn into a hit.


def query(served: Served, body: bodies.Query) -> bytes:
    """The hits of one query or a batch."""
    objects, writer = objects_of(body.query), HitWriter()
    if not _is_described(served, objects):
        threads = 1 if served.is_busy else None
        return writer.answer(*_object_hits(served.snapshot(), objects, body, writer, threads))
    view = served.view()
    texts, is_single = _texts_of(objects)
    limits.check_queries(len(texts))
    queries = list(map(view.searcher.kind.typed_query, texts))
    return writer.answer(_kind_hits(served, queries, body, writer), is_single)


def together(served: Served, batch: list[bodies.Query]) -> list[bytes]:
    """The answer to each of several single vectors, whose other arguments are the same."""
    if len(batch) == 1 or not served.takes_vectors:  # It may have been built anew meanwhile.
        return [query(served, body) for body in batch]
    writer, vectors = HitWriter(), [body.query for body in batch]
    lists, _ = _object_hits(served.snapshot(), vectors, batch[0], writer, 1)
    return [writer.answer([pieces], True) for pieces in lists]


def like(served: Served, body: bodies.Like) -> bytes:
    """The hits for more like a stored object or file."""
    writer, queries = HitWriter(), stored_queries(served.view().searcher, body.id, body.at)
    return writer.answer(_kind_hits(served, queries[:1], body, writer), True)


def file_hits(served: Served, queries: list[Query], extent: Extent) -> bytes:
    """The hits of a file's queries in one list, each naming its query, as `FileIndex.search`."""
    writer, found = HitWriter(), matches_of(served.view().searcher, queries, extent)
    hits = ([_as_hit(match, query=match.query) for match in matches] for matches in found)
    return writer.answer([[writer.piece(each) for each in hits if each]], True)


def explain(served: Served, body: bodies.Explain) -> bodies.Funnel:
    """What each stage of one query's search did."""
    objects, index = objects_of(body.query), served.index
    if isinstance(index, Index) and not _is_described(served, objects):
        return _funnel(index.explain(objects, body.k, body.where, body.among, radius=body.radius))
    searcher, (texts, _) = served.view().searcher, _texts_of(objects)
    if len(texts) != 1 or body.among is not None:
        raise ValueError("explain takes one query and, for this collection, no `among`")
    described = searcher.kind.typed_query(texts[0])
    return _funnel(searcher.explain(described, body.k, body.radius, body.where))


def duplicates(served: Served, body: bodies.Duplicates) -> bodies.Groups:
    """The groups of copies."""
    groups = duplicate_groups(served, body.radius)
    limits.check_hits(sum(map(len, groups)))
    return bodies.Groups([list(map(_as_hit, group)) for group in groups])


def duplicate_groups(served: Served, radius: float | None) -> list[list[Match]]:
    """`FileIndex.duplicates`, unless the radius would join nearly everything to everything."""
    searcher = served.view().searcher
    kind, index = searcher.kind, searcher.index
    joins_all = not served.holds_files or (radius and kind.name == "documents")
    if joins_all and isinstance(index, Index):
        count = 0
        for piece in index.iter_pairs(kind.duplicate_radius if radius is None else radius):
            count += len(piece.left)
            limits.check(count, limits.PAIRS, "pairs of duplicates", "lower the radius")
    return searcher.duplicates(radius)


def stored_queries(searcher: Searcher, id_: bodies.Id, at: int) -> list[Query]:
    """The queries for more like a hit. In a long series that is the window which starts `at`."""
    index = searcher.index
    if not isinstance(index, SeriesCollection):
        return searcher.stored_queries(id_)
    if (held := stored_id(index, id_)) is None:
        raise KeyError(f"{str(id_)!r} is no id of the collection")
    points, window = index.get(held), index.window_metric.window
    if at + window > len(points):
        raise ValueError(f"at must be at most {len(points) - window:,} for this series, not {at:,}")
    return [Query(f"{held} at point {at:,}", points[at : at + window])]


def matches_of(searcher: Searcher, queries: list[Query], extent: Extent) -> Iterator[list[Match]]:
    """Each query's matches, as the collection's kind finds them."""
    k, radius, offset = extent.k, extent.radius, extent.offset
    if extent.among is not None or extent.group_by is not None or extent.objects:
        raise ValueError("among, group_by and objects do not apply to this kind of query")
    if k is None and radius is None:
        raise ValueError("k=null needs a radius")
    limits.check_queries(len(queries))
    if k is not None:
        most = offset + k if isinstance(searcher.index, SeriesCollection) else len(searcher.index)
        limits.check_hits(len(queries) * min(offset + k, most))
        for _, matches in searcher.answer(queries, offset + k, None, extent.where):
            yield [each for each in matches[offset:] if radius is None or each.distance <= radius]
        return
    count = 0
    for each in queries:
        ((_, matches),) = searcher.answer([each], radius=radius, where=extent.where)
        limits.check_hits(count := count + len(matches))
        yield matches[offset:]


def _is_described(served: Served, objects: Any) -> bool:
    """Whether the collection's kind must first turn a query into an object."""
    first = objects[0] if isinstance(objects, list) and objects else objects
    return served.rescales or (isinstance(first, str) and not served.holds_lists)


def _texts_of(objects: Any) -> tuple[list[str], bool]:
    """Queries as they would be typed, and whether they were one and not a batch."""
    if not isinstance(objects, str | list):
        raise TypeError("a query for this collection is a string or a list of numbers")
    is_single = isinstance(objects, str) or (bool(objects) and type(objects[0]) in (int, float))
    batch = [objects] if is_single else objects
    spelt = (
        each if isinstance(each, str) else msgspec.json.encode(each).decode() for each in batch
    )
    return list(spelt), is_single


def _kind_hits(
    served: Served, queries: list[Query], extent: Extent, writer: HitWriter
) -> list[list[bytes]]:
    snapshot, searcher, _ = served.view()
    kind = searcher.kind
    # Where a query is one object and a hit is one row, all the arguments of `Index.query` apply.
    is_plain = type(kind).find in (Kind.find, Vectors.find)
    if queries and is_plain and not any(isinstance(each.objects, str) for each in queries):
        batch = kind.join([each.objects for each in queries])
        return _object_hits(snapshot, batch, extent, writer, None)[0]
    found = matches_of(searcher, queries, extent)
    return [[writer.piece(list(map(_as_hit, matches)))] for matches in found]


def _object_hits(
    snapshot: Snapshot, objects: Any, extent: Extent, writer: HitWriter, threads: int | None
) -> tuple[list[list[bytes]], bool]:
    """The steps of `Index.query` with the limits between them, and whether it was one query."""
    metric = metric_of(snapshot)
    request = Request.checked(
        metric,
        extent.k,
        extent.radius,
        extent.where,
        extent.among,
        extent.offset,
        extent.group_by,
        extent.objects,
        threads,
    )
    rows, is_single = metric.read_queries(objects)
    limits.check_queries(len(rows))
    if request.stop is not None:
        limits.check_hits(len(rows) * min(request.stop, len(snapshot)))
        found = list(locate(snapshot, rows, request))
    else:
        found, count = [], 0
        for span in spans(len(rows), _PAIRS_AT_ONCE // (len(snapshot) + 1) + 1):
            some = locate(snapshot, rows.part(span), request)
            limits.check_hits(count := count + sum(len(each.positions) for each in some))
            found += some

    def piece(each: Ranking, span: slice) -> bytes:
        hits = hits_at(snapshot, each.take(span), request.objects)
        return writer.piece([Hit(*(hit if request.objects else hit[:3])) for hit in hits])

    lists = [
        [piece(each, span) for span in spans(len(each.positions), _HITS_AT_ONCE)] for each in found
    ]
    return lists, is_single


def _as_hit(match: Match, **more: Any) -> Hit:
    offset = msgspec.UNSET if match.offset is None else match.offset
    return Hit(match.id, float(match.distance), match.metadata or {}, offset=offset, **more)


def _funnel(found: Explanation) -> bodies.Funnel:
    stages = [bodies.Stage(*stage) for stage in found.stages]
    return bodies.Funnel(found.total, found.refined, stages, found.seconds, found.exact, found.path)
