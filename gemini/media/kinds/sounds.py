"""Recordings, described window by window, so that a clip finds its recording and its time."""

from collections import Counter, defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gemini.index import Index
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import Described, Kind, Link, Where, file_metadata, id_path, path_id
from gemini.media.readers.audio import FRAME_SECONDS, read_spectrogram
from gemini.media.results import Match, Preview, Query
from index_store.rows import Array

# A window is this many frames, end to end.
_SLICES, _SLICES_A_SECOND = 12, round(1 / FRAME_SECONDS)
# Windows a second. A recording keeps few; a clip tries many, so that one of them lines up. Telling
# apart the repeats of a loop takes a finer alignment than finding the recording does.
_STORED_RATE, _CLIP_RATE, _TIMING_RATE = 2.5, 40, 500
_STRIDE_SECONDS = 1 / _STORED_RATE
_TIMING_SECONDS = _SLICES * FRAME_SECONDS + 2 * _STRIDE_SECONDS
_MOST_PROBED_STRIDES = 8
_COMPRESSION = 0.25
_STEADY_SHARE = 0.75
"""How much of each band's mean is taken out. What is left tells steady sounds apart."""
_SILENCE = 1e-9
"""Windows with less than this share of the loudest one's power are not described."""
_PREVIEW_SECONDS = 3.0


class _Windows:
    """The windows of a file, or of a section of it, that are not silent."""

    def __init__(self, path: Path, rate: float, start: float = 0, seconds: float | None = None):
        frame_rate = int(rate) if rate > _SLICES_A_SECOND else _SLICES_A_SECOND
        slices = np.arange(_SLICES) * (frame_rate // _SLICES_A_SECOND)
        power = read_spectrogram(path, frame_rate, start, seconds)
        self._power = np.pad(power, ((0, max(slices[-1] + 1 - len(power), 0)), (0, 0)))
        firsts = np.arange(0, len(self._power) - slices[-1], round(frame_rate / rate))
        loudness = self._power.sum(axis=1)[firsts[:, None] + slices].sum(axis=1)
        if not loudness.any():
            raise UnreadableFileError(f"{path}: holds only silence")
        firsts = firsts[loudness > _SILENCE * loudness.max()]
        self._frames = firsts[:, None] + slices
        self.starts: Array = start + firsts / frame_rate

    def describe(self, chosen: Array | slice = slice(None)) -> Array:
        """Unit vectors. A power law, unlike a logarithm, lets loudness cancel with no floor."""
        windows = self._power[self._frames[chosen]] ** _COMPRESSION
        windows -= _STEADY_SHARE * windows.mean(axis=1, keepdims=True)
        rows: Array = windows.reshape(len(windows), -1)
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows.astype(np.float32)


class _Hit(NamedTuple):
    """The closest pair of a clip's window and a recording's."""

    distance: float
    clip_start: float
    window: dict[str, Any]


def _best_hits(index: Index, query: Query, results: Any) -> list[_Hit]:
    """A hit for each recording, nearest first, from a result for each of the clip's windows."""
    clip_starts = np.repeat(np.asarray(query.starts), [len(ids) for _, ids in results])
    distances, ids = (np.concatenate(part) for part in zip(*results, strict=True))
    order = np.lexsort((ids, distances))
    order = order[np.sort(np.unique(ids[order], return_index=True)[1])]
    hits: dict[str, _Hit] = {}
    for place, window in zip(order, index.metadata(ids[order]), strict=True):
        hits.setdefault(window["path"], _Hit(float(distances[place]), clip_starts[place], window))
    return list(hits.values())


def _nearest_hits(index: Index, query: Query, k: int, where: Where) -> list[_Hit]:
    """Rounds of search, each leaving out the recordings that earlier rounds have ranked."""
    hits: list[_Hit] = []
    while len(hits) < k:
        others = {"path": {"$nin": [hit.window["path"] for hit in hits]}} if hits else None
        distances, ids = index.search(query.objects, k - len(hits), _both(where, others))
        if not ids.size:
            break
        # No window that was left out is nearer than this, so the ranks up to it are sure.
        sure = distances <= distances[:, -1].min()
        results = [(d[kept], i[kept]) for d, i, kept in zip(distances, ids, sure, strict=True)]
        hits += _best_hits(index, query, results)
    return hits[:k]


def _both(first: Where, second: Where) -> Where:
    return {"$and": [first, second]} if first and second else first or second


def _timed(index: Index, query: Query, hits: list[_Hit], where: Where) -> list[Match]:
    """Find where in each recording the clip starts, from finely spaced windows around its hit."""

    @cache
    def section(stride: int) -> tuple[Array, Array]:
        start = max(stride - 1, 0) * _STRIDE_SECONDS
        windows = _Windows(Path(query.path or ""), _TIMING_RATE, start, _TIMING_SECONDS)
        return windows.describe(), windows.starts

    matches = []
    for distance, clip_start, window in hits:
        vectors, starts = section(int(clip_start / _STRIDE_SECONDS))
        distances, ids = index.search(vectors, 1, _both(where, {"path": window["path"]}))
        best = np.lexsort((ids[:, 0], distances[:, 0]))[0]
        offset = round(index.metadata(ids[best, 0])["start"] - float(starts[best]), 3)
        matches.append(Match(query.label, window["path"], distance, offset, _of_recording(window)))
    return matches


def _loudness_curve(path: Path, start: float) -> Preview:
    power = read_spectrogram(path, _CLIP_RATE, max(start, 0), _PREVIEW_SECONDS)
    loudness = np.sqrt(power.sum(axis=1))
    return Preview(curve=loudness / (loudness.max() or 1))


def _of_recording(window_metadata: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in window_metadata.items() if key not in ("path", "start")}


class Sounds(Kind):
    """A recording's distance from a clip is that of their two closest windows."""

    name = "sound"
    suffixes = frozenset(
        {".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff", ".aifc"}
        | {".au", ".snd", ".caf", ".w64", ".rf64", ".m4a", ".aac", ".wma"}
    )
    duplicate_radius = 0.3
    threads = None

    def describe(self, path: Path) -> Described:
        windows = _Windows(path, _STORED_RATE)
        shared = file_metadata(path) | {"path": path_id(path)}
        metadata = [shared | {"start": start} for start in windows.starts.tolist()]
        return Described(windows.describe(), None, metadata)

    def file_queries(self, path: Path) -> list[Query]:
        windows = _Windows(path, _CLIP_RATE)
        n_windows, run = len(windows.starts), round(_CLIP_RATE * _STRIDE_SECONDS)
        # A long clip is probed at evenly spread places, each a whole stride wide.
        firsts = np.linspace(0, max(n_windows - run, 0), _MOST_PROBED_STRIDES).astype(int)
        chosen = np.unique(firsts[:, None] + np.arange(min(run, n_windows)))
        return [Query(path_id(path), windows.describe(chosen), path, windows.starts[chosen])]

    def find(
        self, index: Index, queries: list[Query], k: int, radius: float | None, where: Where
    ) -> list[list[Match]]:
        def hits(query: Query) -> list[_Hit]:
            if radius is None:
                return _nearest_hits(index, query, k, where)
            return _best_hits(index, query, index.range_search(query.objects, radius, where))

        return [_timed(index, query, hits(query), where) for query in queries]

    def links(self, index: Index, radius: float) -> list[Link]:
        """Two recordings are duplicates if half of each one's windows are near the other's."""
        ids = index.ids().tolist()
        paths = {id_: row["path"] for id_, row in zip(ids, index.metadata(ids), strict=True)}
        n_windows = Counter(paths.values())
        nearest: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for left, right, distance in super().links(index, radius):
            if paths[left] != paths[right]:
                for own, other in ((left, right), (right, left)):
                    seen = nearest[paths[own], paths[other]]
                    seen[own] = min(distance, seen.get(own, distance))

        def median(own: str, other: str) -> float:
            distances = sorted(nearest[own, other].values())
            middle = (n_windows[own] - 1) // 2
            return distances[middle] if middle < len(distances) else np.inf

        links = [(a, b, max(median(a, b), median(b, a))) for a, b in nearest if a < b]
        return [link for link in links if link[2] <= radius]

    def members(self, index: Index, ids: list[Any], distances: list[float]) -> list[Match]:
        found = zip(ids, distances, strict=True)
        return [Match(ids[0], id_, gap, None, file_metadata(Path(id_))) for id_, gap in found]

    def preview_query(self, query: Query) -> Preview:
        return _loudness_curve(query.path or Path(query.label), 0)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return _loudness_curve(id_path(match.id), match.offset or 0)
