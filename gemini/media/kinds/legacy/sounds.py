"""The first version of recordings."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from gemini.index import Index
from gemini.media.descriptors.sounds import Windows
from gemini.media.kinds.base import Described, Kind, Link, file_metadata, path_id
from gemini.media.kinds.moments import MomentHit, nearest_files, whole_files
from gemini.media.kinds.sounds import Sounds, spread_windows
from gemini.media.results import Match, Query
from gemini.search.request import Request
from index_store.rows import Array

_STORED_RATE = 2.5
"""Windows a second."""


class SoundsV1(Sounds):
    """Evenly spaced windows, without probes. Neither matches nor duplicates are confirmed."""

    duplicate_radius = 0.3

    def describe(self, path: Path) -> Described:
        windows = Windows(path, _STORED_RATE)
        shared = file_metadata(path) | {"path": path_id(path)}
        metadata = [shared | {"start": start} for start in windows.starts(windows.firsts).tolist()]
        return Described(windows.describe(windows.firsts), None, metadata)

    def _clip_windows(self, windows: Windows) -> Array:
        return spread_windows(windows)

    def _nearest(self, index: Index, query: Query, request: Request) -> list[MomentHit]:
        return nearest_files(index, query.objects, request)

    def links(self, index: Index, radius: float) -> list[Link]:
        """Two recordings are duplicates if half of each one's windows are near the other's."""
        ids = index.ids().tolist()
        paths = {id_: row["path"] for id_, row in zip(ids, index.metadata(ids), strict=True)}
        n_windows = Counter(paths.values())
        nearest: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for left, right, distance in Kind.links(self, index, radius):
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
        return whole_files(ids, distances)
