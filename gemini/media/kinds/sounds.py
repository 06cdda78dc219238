"""Recordings, described window by window, so that a clip finds its recording and its time."""

from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gemini.base_index import Where
from gemini.index import Index
from gemini.media.copies.sounds import FRAME_RATE, clip_likeness, confirmed, fine_spectrogram
from gemini.media.descriptors.sounds import WINDOW_SECONDS, Windows
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import (
    Described,
    Kind,
    Link,
    file_metadata,
    find_each,
    id_path,
    path_id,
)
from gemini.media.kinds.moments import (
    MomentHit,
    both,
    nearest_files,
    nearest_moments,
    probe_links,
    probed_files,
)
from gemini.media.readers.audio import read_spectrogram
from gemini.media.readers.samples import SOUND_SUFFIXES
from gemini.media.results import Match, Preview, Query
from gemini.search.request import Request
from index_store.rows import Array

# Windows a second. A recording keeps few; a clip tries many, so that one of them lines up. Telling
# apart the repeats of a loop takes a finer alignment than finding the recording does.
_STORED_RATE, _PROBE_RATE, _CLIP_RATE, _TIMING_RATE = 2.5, 20, 40, 500
_STRIDE_SECONDS = 1 / _STORED_RATE
_TIMING_SECONDS = WINDOW_SECONDS + 2 * _STRIDE_SECONDS
_CLIP_PLACES, _PROBE_PLACES = np.linspace(0, 1, 8), np.array([1 / 3, 2 / 3])
_PREVIEW_SECONDS = 3.0

_LEAST_CHECKED = 5
_CHECKED_MARGIN_SECONDS, _SLACK_SECONDS = 1.5, 0.25
_SURE_DISTANCE = 0.4
"""A recording that cannot be read again holds the clip if their windows are this near."""


def _timed(index: Index, query: Query, hits: list[MomentHit], where: Where) -> list[Match]:
    """Find where in each recording the clip starts, from finely spaced windows around its hit."""

    @cache
    def section(stride: int) -> tuple[Array, Array]:
        start = max(stride - 1, 0) * _STRIDE_SECONDS
        windows = Windows(Path(query.path or ""), _TIMING_RATE, start, _TIMING_SECONDS)
        return windows.describe(windows.firsts), windows.starts(windows.firsts)

    matches = []
    for hit in hits:
        vectors, starts = section(int(_clip_start(query, hit) / _STRIDE_SECONDS))
        in_recording = Request(k=1, where=both(where, {"path": hit.moment["path"]}))
        (best,) = nearest_moments(index, vectors, in_recording)
        offset = round(best.moment["start"] - float(starts[best.row]), 3)
        matches.append(hit.as_match(query.label, offset))
    return matches


def spread_windows(windows: Windows) -> Array:
    """The windows that probe a clip: runs at evenly spread places, each a whole stride wide."""
    return windows.runs(_CLIP_PLACES, round(_CLIP_RATE * _STRIDE_SECONDS))


def _clip_start(query: Query, hit: MomentHit) -> float:
    return float(np.asarray(query.starts)[hit.row])


def _loudness_curve(path: Path, start: float) -> Preview:
    power = read_spectrogram(path, _CLIP_RATE, max(start, 0), _PREVIEW_SECONDS)
    loudness = np.sqrt(power.sum(axis=1))
    return Preview(curve=loudness / (loudness.max() or 1))


class Sounds(Kind):
    """A recording's distance from a clip is that of their two closest windows.

    A recording also keeps probes: runs of closely spaced windows, one of which lines up with any
    shifted copy's. Both matches and duplicates are confirmed by reading the recordings again.
    """

    name = "sound"
    suffixes = SOUND_SUFFIXES
    duplicate_radius = 0.7
    player = "audio"
    caps_candidates = True
    threads = None

    def describe(self, path: Path) -> Described:
        windows = Windows(path, _PROBE_RATE)
        run = round(_PROBE_RATE * _STRIDE_SECONDS)
        marked = np.union1d(windows.from_onset(run), windows.runs(_PROBE_PLACES, run))
        firsts = np.union1d(windows.firsts[windows.firsts % run == 0], marked)
        shared = file_metadata(path) | {"path": path_id(path), "seconds": round(windows.seconds, 1)}
        moments = zip(
            windows.starts(firsts).tolist(), np.isin(firsts, marked).tolist(), strict=True
        )
        metadata = [shared | {"start": start, "probe": is_probe} for start, is_probe in moments]
        return Described(windows.describe(firsts), None, metadata)

    def file_queries(self, path: Path) -> list[Query]:
        windows = Windows(path, _CLIP_RATE)
        firsts = self._clip_windows(windows)
        return [Query(path_id(path), windows.describe(firsts), path, windows.starts(firsts))]

    def _clip_windows(self, windows: Windows) -> Array:
        return np.union1d(spread_windows(windows), windows.from_onset(2))

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, request: Request) -> list[Match]:
            return _timed(index, query, self._nearest(index, query, request), request.where)

        return find_each(matches, queries, request)

    def _nearest(self, index: Index, query: Query, request: Request) -> list[MomentHit]:
        """All recordings within the radius or, given k, the nearest that really hold the clip."""
        if request.k is None:
            return nearest_files(index, query.objects, request)

        @cache
        def clip(start: float) -> Array:
            return fine_spectrogram(Path(query.path or ""), start, seconds)

        def holds_clip(hit: MomentHit) -> bool:
            in_clip, in_recording = _clip_start(query, hit), hit.moment["start"]
            lead = min(_CHECKED_MARGIN_SECONDS, in_clip, in_recording)
            heard = clip(in_clip - lead)
            start = max(in_recording - lead - _SLACK_SECONDS, 0)
            length = len(heard) / FRAME_RATE + 2 * _SLACK_SECONDS
            try:
                section = fine_spectrogram(id_path(hit.moment["path"]), start, length)
            except UnreadableFileError:
                return hit.distance <= _SURE_DISTANCE
            return clip_likeness(heard, section) >= 1

        seconds = WINDOW_SECONDS + 2 * _CHECKED_MARGIN_SECONDS
        checked = request._replace(k=max(request.k, _LEAST_CHECKED))
        nearest = nearest_files(index, query.objects, checked)
        return list(islice(filter(holds_clip, nearest), request.k))

    def links(self, index: Index, radius: float) -> list[Link]:
        return confirmed(probe_links(index, radius))

    def members(self, index: Index, ids: list[Any], distances: list[float]) -> list[Match]:
        return probed_files(index, ids, distances)

    def preview_query(self, query: Query) -> Preview:
        return _loudness_curve(query.path or Path(query.label), 0)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return _loudness_curve(id_path(match.id), match.offset or 0)
