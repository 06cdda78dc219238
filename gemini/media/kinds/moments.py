"""Files that are stored as many moments, each a row with the file's `path` and its own `start`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gemini.index import Index
from gemini.media.kinds.base import Link, Where, file_metadata
from gemini.media.results import Match
from index_store.rows import Array

_LEAST_ROWS, _MOST_CANDIDATES = 32, 8
_OF_A_MOMENT = ("path", "start", "probe")


class Hit(NamedTuple):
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


def nearest_files(
    index: Index, vectors: Array, k: int | None, radius: float | None, where: Where
) -> list[Hit]:
    """A hit for each of the `k` nearest files within `radius`, nearest first. One may be None."""
    if k is None:
        return _best_hits(index, index.range_search(vectors, radius or 0.0, where))
    # Rounds of search, each leaving out the files that earlier rounds have ranked.
    limit = np.inf if radius is None else radius
    hits: list[Hit] = []
    while len(hits) < k:
        others = {"path": {"$nin": [hit.moment["path"] for hit in hits]}} if hits else None
        distances, ids = index.search(vectors, max(k - len(hits), _LEAST_ROWS), both(where, others))
        if not ids.size:
            break
        # No moment that was left out is nearer than this, so the ranks up to it are sure.
        bound = distances[:, -1].min()
        rows = zip(distances, ids, distances <= min(bound, limit), strict=True)
        hits += _best_hits(index, [(d[sure], i[sure]) for d, i, sure in rows])
        if bound > limit:
            break
    return hits[:k]


def _best_hits(index: Index, results: Iterable[Any]) -> list[Hit]:
    """A hit for each file, nearest first, from a result for each of the query's vectors."""
    parts = list(zip(*results, strict=True))
    rows = np.repeat(np.arange(len(parts[1])), [len(ids) for ids in parts[1]])
    distances, ids = map(np.concatenate, parts)
    order = np.lexsort((ids, distances))
    order = order[np.sort(np.unique(ids[order], return_index=True)[1])]
    hits: dict[str, Hit] = {}
    for place, moment in zip(order, index.metadata(ids[order]), strict=True):
        hits.setdefault(moment["path"], Hit(float(distances[place]), int(rows[place]), moment))
    return list(hits.values())


def both(first: Where, second: Where) -> Where:
    """The filter that both of these must pass."""
    return {"$and": [first, second]} if first and second else first or second


def probe_links(index: Index, radius: float) -> list[Link]:
    """Links from each file to the few that are nearest to its moments marked as `probe`."""
    ids = index.ids(where={"probe": True}).tolist()
    probes: dict[str, list[int]] = {}
    for id_, moment in zip(ids, index.metadata(ids), strict=True):
        probes.setdefault(moment["path"], []).append(id_)
    return [
        (file, hit.moment["path"], hit.distance)
        for file, own in probes.items()
        for hit in nearest_files(index, index.get(own), _MOST_CANDIDATES + 1, radius, None)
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
