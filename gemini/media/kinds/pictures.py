"""Pictures, described by their coarse layout of light and colour."""

import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gemini.index import Index
from gemini.media.copies.groups import components
from gemini.media.copies.pictures import PictureComparer
from gemini.media.descriptors.borders import views
from gemini.media.descriptors.pictures import (
    TURNS,
    distance_after_cropping,
    turn_descriptors,
)
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import (
    Described,
    Kind,
    Link,
    file_metadata,
    find_each,
    id_path,
    locate_in,
    matches_at,
    path_id,
)
from gemini.media.readers.image import PICTURE_SUFFIXES, view
from gemini.media.results import Match, Preview, Query
from gemini.search.ranking import Ranking, nearest_to_any
from gemini.search.request import Request
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

THUMBNAIL_SIDE = 240

_ENLARGED_SIDE = 2048
_DECODED_SIDE = 192
_MOST_CANDIDATES = 8
"""For each picture. Without a limit, a thousand pages of one form would be half a million pairs."""
_RADIUS_AFTER_CROPPING = 0.75
_FILES_AT_ONCE = 128


def _as_jpeg(picture: "Image", side: int, quality: int) -> bytes:
    picture.thumbnail((side, side))
    picture.info.clear()
    encoded = io.BytesIO()
    picture.save(encoded, "JPEG", quality=quality)
    return encoded.getvalue()


def still_preview(picture: "Image", size: tuple[int, int]) -> Preview:
    """A picture as a small JPEG, captioned with its full size."""
    jpeg = _as_jpeg(picture, THUMBNAIL_SIDE, quality=80)
    return Preview(jpeg=jpeg, text=f"{size[0]} \xd7 {size[1]} pixels")


def thumbnail(path: Path) -> Preview:
    """How a page shows a picture file."""
    return still_preview(*view(path, THUMBNAIL_SIDE))


def enlarged(path: Path) -> bytes:
    """A picture of any format as a JPEG that fills a screen."""
    picture, _ = view(path, _ENLARGED_SIDE // 2)
    return _as_jpeg(picture, _ENLARGED_SIDE, quality=90)


def copies_of_picture(query: Query, matches: list[Match], radius: float) -> set[Any]:
    """The ids of the matches within a radius whose pixels show them to be copies of the query."""
    if query.path is None:
        return set()
    own = path_id(query.path)
    near = [match for match in matches if match.distance <= radius]
    comparer = PictureComparer()
    links = parallel_map(lambda match: comparer.confirmed([(own, match.id, match.distance)]), near)
    return {match.id for match, link in zip(near, links, strict=True) if link or match.id == own}


def query_descriptors(path: Path) -> Array:
    """Each view of a picture file under each turn. The first row is the picture as it is."""
    descriptors = np.array([own.descriptor for own in views(view(path, _DECODED_SIDE)[0])])
    return turn_descriptors(descriptors).reshape(-1, descriptors.shape[1])


class Pictures(Kind):
    """One descriptor for what is inside each picture's bars.

    A picture's distance from a query is the least over the query's views and turns.
    """

    name = "pictures"
    suffixes = PICTURE_SUFFIXES
    duplicate_radius = 1.3
    has_thumbnails = True
    caps_candidates = True
    threads = None

    def describe(self, path: Path) -> Described:
        picture, (width, height) = view(path, _DECODED_SIDE)
        main, *others = views(picture)
        metadata = file_metadata(path) | {"width": width, "height": height}
        metadata |= {"bordered": True} if others else {}
        return Described(main.descriptor[None], [path_id(path)], [metadata])

    def file_queries(self, path: Path) -> list[Query]:
        return [Query(path_id(path), query_descriptors(path), path)]

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, request: Request) -> list[Match]:
            snapshot, (ranking,) = locate_in(index, query.objects, request._replace(combined=True))
            return list(matches_at(snapshot, query.label, ranking))

        return find_each(matches, queries, request)

    def links(self, index: Index, radius: float) -> list[Link]:
        index = index.snapshot()
        comparer = PictureComparer()
        finder = _CandidateFinder(index, comparer, radius)
        candidates = finder.candidates(index.ids().tolist(), _MOST_CANDIDATES)
        links = comparer.confirmed(candidates)
        # A large group fills its members' lists by itself, so its first picture looks farther.
        large = [group for group in components(links) if len(group) > _MOST_CANDIDATES // 2]
        for group in large:
            first = max(group, key=comparer.quality)
            candidates += finder.candidates([first], len(group) + _MOST_CANDIDATES)
        return comparer.confirmed(candidates) if large else links

    def copies_among(self, query: Query, matches: list[Match]) -> set[Any]:
        return copies_of_picture(query, matches, self.duplicate_radius)

    def preview_query(self, query: Query) -> Preview:
        return thumbnail(query.path or Path(query.label))

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return thumbnail(id_path(match.id))


class _CandidateFinder:
    """Finds each picture's nearest others, over all the views and turns of both."""

    def __init__(self, index: Index, comparer: PictureComparer, radius: float) -> None:
        def other_views(file: str) -> list[Array]:
            with suppress(UnreadableFileError):  # Reported if it comes to be compared.
                return [own.descriptor for own in comparer.sketch(file).views]
            return []

        self._index = index
        self._radius = radius
        self._files = index.ids()
        self._numbers = {file: number for number, file in enumerate(self._files.tolist())}
        bordered = index.ids(where={"bordered": True}).tolist()
        self._other_views = dict(zip(bordered, parallel_map(other_views, bordered), strict=True))
        owners = [self._numbers[file] for file, rows in self._other_views.items() for _ in rows]
        self._owners = np.array(owners, np.int64)
        rows = [row for own in self._other_views.values() for row in own]
        self._other_index = Index.build(np.array(rows)) if rows else None

    def candidates(self, files: list[str], k: int) -> list[Link]:
        """Links from each of these files to at most `k` others."""
        links: list[Link] = []
        for span in spans(len(files), _FILES_AT_ONCE):
            stored = zip(files[span], self._index.get(files[span]), strict=True)
            own = [[row, *self._other_views.get(file, ())] for file, row in stored]
            rows = turn_descriptors(np.concatenate(own))
            rows = rows.reshape(-1, rows.shape[2])
            distances, ids = self._search(self._index, rows, k + 1)
            results = [(distances, np.vectorize(self._numbers.get, [np.int64])(ids))]
            if self._other_index is not None:
                distances, places = self._search(self._other_index, rows, k + 1)
                results.append((distances, self._owners[places]))
            ends = np.cumsum([0, *map(len, own)]) * len(TURNS)
            for file, (first, end) in zip(files[span], pairwise(ends), strict=True):
                found = [Ranking(d[first:end].ravel(), n[first:end].ravel()) for d, n in results]
                nearest = nearest_to_any(found, k + 1)
                near = zip(self._files[nearest.positions], nearest.distances.tolist(), strict=True)
                links += [(file, id_, d) for id_, d in near if id_ != file and d < np.inf][:k]
        return links

    def _search(self, index: Index, rows: Array, k: int) -> tuple[Array, Array]:
        """Each row's nearest, with an infinite distance for those that are not worth reading."""
        distances, ids = index.search(rows, k)
        is_near = distances <= self._radius
        if is_near.any():
            wanted, places = np.unique(ids[is_near], return_inverse=True)
            pairs = rows[np.nonzero(is_near)[0]], index.get(wanted)[places]
            is_near[is_near.copy()] = distance_after_cropping(*pairs) <= _RADIUS_AFTER_CROPPING
        return np.where(is_near, distances, np.inf), ids
