"""Pictures and video under a model such as CLIP, which puts words and pictures in one space."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gemini.extras import require
from gemini.index import Index
from gemini.media.copies import pictures as picture_copies
from gemini.media.copies import videos as video_copies
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds import pictures, videos
from gemini.media.kinds.base import Described, Link, file_metadata, find_each, id_path, path_id
from gemini.media.kinds.by_model.base import ModelKind, spread
from gemini.media.kinds.moments import nearest_files, probe_links, whole_files
from gemini.media.readers.image import view
from gemini.media.readers.video import stills
from gemini.media.results import Match, Preview, Query
from gemini.models.model import PICTURES_A_CALL
from gemini.search.request import Request
from index_store.native.threads import spans
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

_SIDE = 384
"""The shorter side of what a model is given. The usual ones shrink it further, to 224 or 336."""
_FRAME_SECONDS = 2.0
_PROBED_FRAMES, _MOST_CANDIDATES, _QUERIES_AT_ONCE = 8, 8, 1024


def _shrunk(picture: "Image") -> "Image":
    if (scale := _SIDE / min(picture.size)) >= 1:
        return picture
    return picture.resize((round(picture.width * scale), round(picture.height * scale)))


class _Visual(ModelKind):
    """The model proposes duplicates, but like subjects are not copies, so the pixels decide."""

    reads_pictures = True
    has_thumbnails = True
    duplicate_radius = 0.25
    caps_candidates = True

    def probes(self) -> Sequence[Any]:
        rows, columns = np.indices((224, 224))
        ramps = np.dstack([rows, columns, 223 - rows])
        checks = np.dstack([(rows // 28 + columns // 28) % 2 * level for level in (255, 160, 40)])
        return [
            require("PIL.Image", "pictures").fromarray(a.astype(np.uint8)) for a in (ramps, checks)
        ]

    def _still_query(self, path: Path) -> Query:
        return Query(path_id(path), self.encode([_shrunk(view(path, _SIDE)[0])]), path)


class PicturesByModel(_Visual):
    """One vector a picture."""

    name = "pictures"
    suffixes = pictures.Pictures.suffixes
    unit = "pictures"
    threads = None
    batch_files = 128

    def describe(self, path: Path) -> Described:
        picture, (width, height) = view(path, _SIDE)
        metadata = file_metadata(path) | {"width": width, "height": height}
        return Described([_shrunk(picture)], [path_id(path)], [metadata])

    def file_queries(self, path: Path) -> list[Query]:
        return [self._still_query(path)]

    def links(self, index: Index, radius: float) -> list[Link]:
        files, candidates = index.ids().tolist(), []
        for span in spans(len(files), _QUERIES_AT_ONCE):
            found = index.query(index.get(files[span]), _MOST_CANDIDATES + 1, radius)
            for file, hits in zip(files[span], found, strict=True):
                candidates += [(file, hit.id, hit.distance) for hit in hits if hit.id != file]
        return picture_copies.confirmed(candidates)

    def copies_among(self, query: Query, matches: list[Match]) -> set[Any]:
        return pictures.copies_of_picture(query, matches, self.duplicate_radius)

    def preview_query(self, query: Query) -> Preview:
        return pictures.thumbnail(query.path) if query.path else Preview()

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return pictures.thumbnail(id_path(match.id))


class VideosByModel(_Visual):
    """A frame every two seconds. A match is a video and the second of its nearest frame."""

    name = "video"
    suffixes = videos.Videos.suffixes
    unit = None  # A long video's frames would not fit in memory.
    player = "video"
    batch_files = 1

    @classmethod
    def takes(cls, path: Path) -> bool:
        return videos.Videos.takes(path)

    @classmethod
    def takes_query(cls, path: Path) -> bool:
        return videos.Videos.takes_query(path)

    def _frames(self, path: Path) -> tuple[list[float], Array]:
        frames = stills(path, _FRAME_SECONDS, _SIDE)
        seconds, vectors = [], []
        while batch := [(at, _shrunk(frame)) for at, frame in islice(frames, PICTURES_A_CALL)]:
            seconds += [round(float(at), 3) for at, _ in batch]
            vectors.append(self.encode([frame for _, frame in batch]))
        if not vectors:
            raise UnreadableFileError(f"{path}: nothing in it decodes")
        return seconds, np.concatenate(vectors)

    def describe(self, path: Path) -> Described:
        seconds, vectors = self._frames(path)
        shared = file_metadata(path) | {"path": path_id(path)}
        rows = [shared | {"start": second} for second in seconds]
        for row in spread(rows, _PROBED_FRAMES):
            row["probe"] = True
        return Described(vectors, None, rows)

    def file_queries(self, path: Path) -> list[Query]:
        if pictures.Pictures.takes(path):
            return [self._still_query(path)]
        return [Query(path_id(path), np.array(spread(list(self._frames(path)[1]))), path)]

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, request: Request) -> list[Match]:
            hits = nearest_files(index, query.objects, request)
            return [hit.as_match(query.label, float(hit.moment["start"])) for hit in hits]

        return find_each(matches, queries, request)

    def links(self, index: Index, radius: float) -> list[Link]:
        return video_copies.confirmed(probe_links(index, radius))

    def members(self, index: Index, ids: list[Any], distances: list[float]) -> list[Match]:
        return whole_files(ids, distances)

    def preview_query(self, query: Query) -> Preview:
        if query.path is None:
            return Preview()
        is_still = pictures.Pictures.takes(query.path)
        return pictures.thumbnail(query.path) if is_still else videos.thumbnail(query.path, 0)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return videos.thumbnail(id_path(match.id), match.offset or 0)
