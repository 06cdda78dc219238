"""Videos, described frame by frame, so that a still or a clip finds its video and its time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gemini.index import Index
from gemini.media.copies.alignment import SKETCH_SIDE, Sketch
from gemini.media.copies.frames import find_still
from gemini.media.copies.videos import confirmed
from gemini.media.descriptors.videos import (
    LONGEST_GAP_SECONDS,
    SAMPLE_SECONDS,
    Timeline,
    best_offset,
    read_timeline,
)
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds import pictures
from gemini.media.kinds.base import (
    Described,
    Kind,
    Link,
    file_metadata,
    find_each,
    id_path,
    path_id,
)
from gemini.media.kinds.moments import MomentHit, nearest_files, probe_links, probed_files
from gemini.media.readers.image import PICTURE_SUFFIXES, view
from gemini.media.readers.video import VIDEO_SUFFIXES, frame_at, is_video, still_at
from gemini.media.results import Match, Preview, Query
from gemini.search.request import Request
from index_store.native.threads import parallel_map

_N_PROBES, _N_CLIP_FRAMES, _N_CHECKED_FRAMES = 8, 16, 3
_LEAST_CHECKED, _MOST_MOMENTS = 5, 6
_FARTHEST, _SURE_DISTANCE = 1.3, 0.3
"""Beyond the first, a video is not read again. One that cannot be, matches within the second."""
_SLACK_SECONDS = 1.5 * SAMPLE_SECONDS


def thumbnail(path: Path, second: float) -> Preview:
    """How a page shows a moment of a video."""
    frame = frame_at(path, max(second, 0))
    return pictures.still_preview(frame.picture(pictures.THUMBNAIL_SIDE), frame.size)


def _is_still(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_SUFFIXES


def _stored_timeline(index: Index, file: str) -> Timeline:
    ids = index.ids(where={"path": file})
    return Timeline(np.array([moment["start"] for moment in index.metadata(ids)]), index.get(ids))


class Videos(Kind):
    """The pictures' descriptor, for five frames a second where they differ."""

    name = "video"
    has_thumbnails = True
    suffixes = VIDEO_SUFFIXES
    duplicate_radius = 0.6
    player = "video"
    caps_candidates = True
    threads = None
    batch_files = 8

    @classmethod
    def takes(cls, path: Path) -> bool:
        return is_video(path)

    @classmethod
    def takes_query(cls, path: Path) -> bool:
        return is_video(path) or _is_still(path)

    def describe(self, path: Path) -> Described:
        timeline, (width, height) = read_timeline(path)
        shared = file_metadata(path) | {"path": path_id(path), "width": width, "height": height}
        shared["seconds"] = round(float(timeline.starts[-1]), 1)
        probes = set(timeline.spread(_N_PROBES).tolist())
        moments = enumerate(timeline.starts.tolist())
        metadata = [shared | {"start": start, "probe": at in probes} for at, start in moments]
        return Described(timeline.descriptors, None, metadata)

    def file_queries(self, path: Path) -> list[Query]:
        if _is_still(path):
            return [Query(path_id(path), pictures.query_descriptors(path), path)]
        starts, descriptors = read_timeline(path)[0]
        return [Query(path_id(path), descriptors, path, starts)]

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, request: Request) -> list[Match]:
            search = _StillSearch(query) if query.starts is None else _ClipSearch(query)
            if request.k is None:
                hits = nearest_files(index, search.vectors, request)
                return [hit.as_match(query.label, search.offset(index, hit)) for hit in hits]

            def check(hit: MomentHit) -> Match | None:
                try:
                    return search.confirm(index, hit)
                except UnreadableFileError:
                    is_sure = hit.distance <= _SURE_DISTANCE
                    return hit.as_match(query.label, search.offset(index, hit)) if is_sure else None

            # Confirming a hit changes its distance, so the request's radius applies only after it.
            checked = request._replace(k=max(request.k, _LEAST_CHECKED), radius=_FARTHEST)
            found = parallel_map(check, nearest_files(index, search.vectors, checked))
            near = [match for match in found if match and match.distance <= request.radius]
            return sorted(near, key=lambda match: match.distance)[: request.k]

        return find_each(matches, queries, request)

    def links(self, index: Index, radius: float) -> list[Link]:
        return confirmed(probe_links(index, radius), lambda file: _stored_timeline(index, file))

    def members(self, index: Index, ids: list[Any], distances: list[float]) -> list[Match]:
        return probed_files(index, ids, distances)

    def preview_query(self, query: Query) -> Preview:
        path = query.path or Path(query.label)
        return pictures.thumbnail(path) if _is_still(path) else thumbnail(path, 0)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        # A duplicate has no offset, and the first frames of many videos are black.
        middle = (match.metadata or {}).get("seconds", 0) / 2
        return thumbnail(id_path(match.id), middle if match.offset is None else match.offset)


class _StillSearch:
    """Where in each video a picture is."""

    def __init__(self, query: Query) -> None:
        self.vectors, self._label = query.objects, query.label
        self._still = Sketch(*view(Path(query.path or ""), SKETCH_SIDE))

    def offset(self, index: Index, hit: MomentHit) -> float:
        """As far as the stored frames tell."""
        return float(hit.moment["start"])

    def confirm(self, index: Index, hit: MomentHit) -> Match | None:
        """Look at every frame around the stored ones that are about as near as the nearest."""
        file = hit.moment["path"]
        starts, descriptors = _stored_timeline(index, file)
        distances = np.linalg.norm(descriptors - self.vectors[hit.row], axis=1)
        nearest = np.argsort(distances, kind="stable")[:_MOST_MOMENTS]
        nearest = nearest[distances[nearest] <= 1.3 * distances.min() + 0.05]
        ends = np.append(starts[1:], starts[-1] + LONGEST_GAP_SECONDS)
        spans = [(starts[at] - _SLACK_SECONDS, ends[at]) for at in nearest]
        found = find_still(self._still, id_path(file), spans)
        return found and hit._replace(distance=found.distance).as_match(self._label, found.second)


class _ClipSearch:
    """Where in each video a clip starts."""

    def __init__(self, query: Query) -> None:
        self._query, self._clip = query, Timeline(np.asarray(query.starts), query.objects)
        self.vectors = query.objects[self._clip.spread(_N_CLIP_FRAMES)]

    def offset(self, index: Index, hit: MomentHit) -> float:
        """As far as the stored frames tell."""
        return round(best_offset(self._clip, _stored_timeline(index, hit.moment["path"]))[0], 3)

    def confirm(self, index: Index, hit: MomentHit) -> Match | None:
        """Most of a few frames from all over the clip must be where the offset puts them."""
        file, (starts, descriptors) = hit.moment["path"], self._clip
        offset = self.offset(index, hit)
        is_inside = (starts + offset >= 0) & (starts + offset <= hit.moment["seconds"])
        if not is_inside.any():
            return None
        inside = Timeline(starts[is_inside], descriptors[is_inside])
        seconds = inside.starts[inside.spread(_N_CHECKED_FRAMES)].tolist()
        offsets, distances = [], []
        for second in seconds:
            # Stored times are rounded, and must not fall just before their frames.
            still = Sketch(still_at(Path(self._query.path or ""), second + 0.001, SKETCH_SIDE))
            span = second + offset - _SLACK_SECONDS, second + offset + _SLACK_SECONDS
            if found := find_still(still, id_path(file), [span]):
                offsets.append(found.second - second)
                distances.append(found.distance)
        if 2 * len(offsets) <= len(seconds):
            return None
        hit = hit._replace(distance=float(np.mean(distances)))
        return hit.as_match(self._query.label, round(float(np.median(offsets)), 3))
