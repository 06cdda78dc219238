"""The routes that read objects without a search."""

from typing import Any

from gemini.server import bodies, limits
from gemini.server.ids import read_ids
from gemini.server.served import Served, ServedView
from gemini.server.wire import HitWriter
from index_store.native.threads import spans

_ITEMS_AT_ONCE = 256


def get(served: Served, body: bodies.Get) -> bytes:
    """The objects with these ids, in their order."""
    view = served.view()
    ids = read_ids(view.snapshot, body.ids if isinstance(body.ids, list) else [body.ids])
    limits.check(len(ids), limits.HITS, "items in an answer", "ask for fewer ids")
    return b'{"items":[%b]}' % _items(view, ids, body)


def listing(served: Served, body: bodies.Listing) -> bytes:
    """A page of the objects that pass a filter, and how many do."""
    view = served.view()
    index = view.searcher.index
    ids = index.ids(
        body.where, body.offset, body.limit, order_by=body.order_by, descending=body.descending
    ).tolist()
    return b'{"items":[%b],"count":%d}' % (_items(view, ids, body), index.count(body.where))


def count(served: Served, body: bodies.Counting) -> bodies.Count:
    """`Index.count`."""
    return bodies.Count(served.index.count(body.where))


def facets(served: Served, body: bodies.Faceting) -> bytes:
    """`Index.facets`."""
    most = limits.HITS + 1 if body.limit is None else body.limit
    found = served.index.facets(body.key, body.where, most)
    limits.check(len(found), limits.HITS, "values in an answer", "give a limit")
    writer = HitWriter()
    pieces = [
        writer.piece([bodies.Facet(*each) for each in found[span]])
        for span in spans(len(found), _ITEMS_AT_ONCE)
    ]
    return b'{"facets":[%b]}' % b",".join(pieces)


def _items(view: ServedView, ids: list[Any], asked: bodies.Get | bodies.Listing) -> bytes:
    writer = HitWriter(asked.ids_as_strings)
    index = view.searcher.index
    pieces = []
    for span in spans(len(ids), _ITEMS_AT_ONCE):
        items = list(map(bodies.Item, ids[span], index.metadata(ids[span])))
        if asked.objects:
            for item, stored in zip(items, view.searcher.objects_with(ids[span]), strict=True):
                item.object = stored
        pieces.append(writer.piece(items))
    return b",".join(pieces)
