"""Files that are stored as many moments, each a row with the file's `path` and its own `start`."""

from pathlib import Path
from typing import Any, NamedTuple, cast

from gemini.base_index import Where, collection_of
from gemini.index import Index
from gemini.media.kinds.base import Link, file_metadata, locate_in
from gemini.media.results import Match
from gemini.search.query import hits_at, metric_of
from gemini.search.request import Request
from index_store.rows import Array

_MOST_CANDIDATES = 8
_OF_A_MOMENT = ("path", "start", "probe")


class MomentHit(NamedTuple):
    """The closest pair of a query's vector and a file's moment."""

    distance: float
    row: int
    """Which of the query's vectors."""
    moment: dict[str, Any]
    """The moment's metadata."""

    def as_match(self, label: str, offset: float | None) -> Match:
        """The match of the whole file."""
        return Match(label, self.moment["path"], self.distance, offset, _of_file(self.moment))


def _of_file(moment: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in moment.items() if key not in _OF_A_MOMENT}


def nearest_moments(index: Index, vectors: Array, request: Request) -> list[MomentHit]:
    """The moments that are nearest to any of a query's vectors, nearest first."""
    snapshot, (ranking,) = locate_in(index, vectors, request._replace(combined=True))
    rows = cast(Array, ranking.sources).tolist()
    hits = hits_at(snapshot, ranking, False)
    return [MomentHit(hit.distance, row, hit.metadata) for hit, row in zip(hits, rows, strict=True)]


def nearest_files(index: Index, vectors: Array, request: Request) -> list[MomentHit]:
    """The nearest moment of each of the nearest files."""
    return nearest_moments(index, vectors, request._replace(group_by="path"))


def both(first: Where, second: Where) -> Where:
    """The filter that both of these must pass."""
    return {"$and": [first, second]} if first and second else first or second


def probe_links(index: Index, radius: float) -> list[Link]:
    """Links from each file to the few that are nearest to its moments marked as `probe`."""
    request = Request.checked(
        metric_of(collection_of(index).snapshot()), _MOST_CANDIDATES + 1, radius
    )
    ids = index.ids(where={"probe": True}).tolist()
    probes: dict[str, list[int]] = {}
    for id_, moment in zip(ids, index.metadata(ids), strict=True):
        probes.setdefault(moment["path"], []).append(id_)
    return [
        (file, hit.moment["path"], hit.distance)
        for file, own in probes.items()
        for hit in nearest_files(index, index.get(own), request)
        if hit.moment["path"] != file
    ]


def whole_files(ids: list[str], distances: list[float]) -> list[Match]:
    """A group of duplicate files."""
    found = zip(ids, distances, strict=True)
    return [Match(ids[0], id_, gap, None, file_metadata(Path(id_))) for id_, gap in found]


def probed_files(index: Index, ids: list[str], distances: list[float]) -> list[Match]:
    """`whole_files`, with all that their probes record, such as which of them is the longest."""
    moments = index.metadata(index.ids(where={"probe": True, "path": {"$in": ids}}))
    known = {moment["path"]: _of_file(moment) for moment in moments}
    return [match._replace(metadata=known[match.id]) for match in whole_files(ids, distances)]
