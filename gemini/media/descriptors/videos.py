"""A video as a timeline: the descriptors of its frames, kept wherever the picture changes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gemini.media.descriptors.borders import main_view
from gemini.media.readers.video import open_video
from index_store.rows import Array

SAMPLE_SECONDS, LONGEST_GAP_SECONDS = 0.2, 1.0
FRAME_SIDE = 144

_CHANGE = 0.05
_PLAIN = 1.5
"""A descriptor shorter than this is of a frame with next to nothing in it, as all videos have."""
_COMPARED_FRAMES, _OFFSETS_A_FRAME = 64, 4
_AS_GOOD = 0.02
_OUTSIDE_PENALTY = 0.3
"""Without it an offset would gain by leaving out the frames that fit worst."""


class Timeline(NamedTuple):
    """Descriptors of frames, in order, and the second at which each appears."""

    starts: Array
    descriptors: Array

    def spread(self, count: int) -> Array:
        """The places of up to `count` frames from all over it, and not plain ones if there are."""
        places = np.flatnonzero(np.linalg.norm(self.descriptors, axis=1) >= _PLAIN)
        places = places if len(places) else np.arange(len(self.starts))
        return np.unique(places[((np.arange(count) + 0.5) * len(places) / count).astype(int)])


def read_timeline(path: Path) -> tuple[Timeline, tuple[int, int]]:
    """A video's timeline, which has its first frame and its last, and its width and height."""
    kept: list[tuple[float, Array]] = []
    with open_video(path) as video:
        for frame in video.samples(SAMPLE_SECONDS):
            latest = round(frame.second, 3), main_view(frame.picture(FRAME_SIDE)).descriptor
            if (
                not kept
                or latest[0] - kept[-1][0] >= LONGEST_GAP_SECONDS - SAMPLE_SECONDS / 2
                or np.linalg.norm(latest[1] - kept[-1][1]) > _CHANGE
            ):
                kept.append(latest)
    kept += [latest] * (kept[-1] is not latest)
    return Timeline(*map(np.array, zip(*kept, strict=True))), frame.size


def best_offset(clip: Timeline, whole: Timeline, hint: float | None = None) -> tuple[float, float]:
    """The second of `whole` at which `clip` starts, and the mean distance of their frames there.

    Half of the shorter must overlap the other. `hint` is taken if no other offset is clearly
    better, since a picture that stands still fits anywhere.
    """
    from scipy.spatial.distance import cdist  # Slow to import.

    chosen = clip.spread(_COMPARED_FRAMES)
    starts, distances = clip.starts[chosen], cdist(clip.descriptors[chosen], whole.descriptors)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :_OFFSETS_A_FRAME]
    offsets = np.r_[hint or 0.0, np.unique(whole.starts[nearest] - starts[:, None])]
    times = offsets[:, None] + starts
    # A frame that was not kept is like the one before it; near the next one's time, like either.
    sides = [np.searchsorted(whole.starts, times + SAMPLE_SECONDS * n, "right") for n in (0, 0.5)]
    gaps = np.minimum(*(distances[np.arange(len(starts)), (at - 1).clip(min=0)] for at in sides))
    is_inside = (times >= -SAMPLE_SECONDS) & (times <= whole.starts[-1] + SAMPLE_SECONDS)
    length, other_length = clip.starts[-1], whole.starts[-1]
    overlaps = np.minimum(offsets + length, other_length) - offsets.clip(min=0)
    is_possible = is_inside.any(axis=1) & (overlaps >= min(length, other_length) / 2)
    means = (gaps * is_inside).sum(axis=1) / is_inside.sum(axis=1).clip(min=1)
    means = np.where(is_possible, means + _OUTSIDE_PENALTY * (~is_inside).mean(axis=1), np.inf)
    best = 0 if hint is not None and means[0] <= means.min() + _AS_GOOD else int(means.argmin())
    return float(offsets[best]), float(means[best])
