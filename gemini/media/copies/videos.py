"""Whether two videos are copies of one another, in their pictures and in their sound."""

import filecmp
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gemini.media.copies.alignment import Alignment, Sketch, alignments
from gemini.media.copies.frames import outline
from gemini.media.copies.groups import confirm
from gemini.media.copies.pictures import compared_box
from gemini.media.copies.pixels import Tolerance, pixel_difference
from gemini.media.copies.sounds import FRAME_RATE, best_lag, fine_spectrogram, overlap_difference
from gemini.media.descriptors.borders import WHOLE, Box
from gemini.media.descriptors.videos import FRAME_SIDE, Timeline, best_offset, read_timeline
from gemini.media.errors import reading
from gemini.media.kinds.base import Link, id_path
from gemini.media.readers.video import Frame, frame_at, open_video
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

# Looser than for stills: video codecs smear what moves, and players guess colours differently.
_MOVING = Tolerance(least=0.07, over_typical=3.5, most=0.28, shade=16, detail=0.4)
_COMPARED_SIDE, _COMPARED_SECONDS = 720, 0.25
_SLACK_SECONDS = 0.3
"""How far from where it is expected a frame's twin may be."""
_LEAST_SHARE, _OVERHANG_SECONDS = 0.5, 0.6
_FARTHEST = 0.8
"""The mean distance of descriptors beyond which two videos are not worth decoding."""
_PLAINLY_DIFFERENT = 2.5


class _Facts(NamedTuple):
    """In the order in which they make one copy better than another."""

    has_sound: bool
    half_seconds: int
    n_pixels: int
    rate: float


def confirmed(
    candidates: Iterable[Link], timeline: Callable[[str], Timeline] | None = None
) -> list[Link]:
    """Those links between video files that join copies. `timeline` saves reading them twice."""
    timeline_of = lru_cache(64)(timeline or (lambda file: read_timeline(id_path(file))[0]))
    sound_of = lru_cache(4)(lambda file: fine_spectrogram(id_path(file)))

    @cache
    def facts(file: str) -> _Facts:
        path = id_path(file)
        with open_video(path) as video:
            has_sound, rate = video.has_sound and bool(sound_of(file).any()), video.rate
        n_pixels = math.prod(frame_at(path, 0).size)
        return _Facts(has_sound, round(2 * timeline_of(file).starts[-1]), n_pixels, rate)

    def difference(better: str, worse: str) -> float:
        paths = id_path(better), id_path(worse)
        with reading(paths[1]):
            if filecmp.cmp(*paths, shallow=False):
                return 0.0
        whole, part = timeline_of(better), timeline_of(worse)
        length, part_length = whole.starts[-1], part.starts[-1]
        if part_length + _OVERHANG_SECONDS < _LEAST_SHARE * length:
            return math.inf
        heard, hint = 0.0, None
        if facts(better).has_sound and facts(worse).has_sound:
            lag = best_lag(sound_of(better), sound_of(worse))
            heard = overlap_difference(sound_of(better), sound_of(worse), lag)
            hint = lag / FRAME_RATE
        offset, distance = best_offset(part, whole, hint)
        overhang = max(-offset, offset + part_length - length)
        is_apart = hint is not None and abs(hint - offset) > 1
        if heard > 1 or is_apart or distance > _FARTHEST or overhang > _OVERHANG_SECONDS:
            return math.inf
        # Each frame of the one with fewer has a twin in the other, but not the other way round.
        if facts(better).rate < 0.99 * facts(worse).rate:
            span = offset, offset + part_length
            return max(heard, _frames_difference(*paths, -offset, span))
        return max(heard, _frames_difference(*paths[::-1], offset, (0, math.inf)))

    return confirm(candidates, facts, difference)


def _frames_difference(
    first: Path, second: Path, offset: float, span: tuple[float, float]
) -> float:
    """At most 1 if each sample of the first video in a span is in the second, `offset` later.

    A codec can spoil one frame, so a slight difference counts only if the next sample has one too.
    """
    overlay = _Overlay()
    worst, previous, n_agreed = 0.0, 0.0, 0
    with open_video(first) as own, open_video(second) as other:
        samples = _sampled(own.frames(*span))
        for frame, near in _with_neighbours(samples, other.frames(span[0] + offset - 1), offset):
            difference = overlay.difference(frame, near)
            worst = max(worst, min(difference, previous))
            if worst > 1 or (n_agreed and difference > _PLAINLY_DIFFERENT):
                return math.inf
            previous, n_agreed = difference, n_agreed + (difference <= 1)
    return worst if n_agreed else math.inf


def _sampled(frames: Iterator[Frame]) -> Iterator[Frame]:
    """A frame that is held for long, as a slide may be, is sampled again and again."""
    due, held, is_slow = -math.inf, None, False
    for frame in frames:
        if held:
            is_slow = frame.second - held.second > _SLACK_SECONDS
            while is_slow and due < frame.second:
                yield held._replace(second=due)
                due += _COMPARED_SECONDS
        if frame.second >= due or is_slow:
            due = frame.second + _COMPARED_SECONDS
            yield frame
        held = frame
    if held and is_slow:
        yield held


def _with_neighbours(
    samples: Iterator[Frame], others: Iterator[Frame], offset: float
) -> Iterator[tuple[Frame, list[Frame]]]:
    """Each sample, with the other video's frames that are showing at about its time."""
    near: deque[Frame] = deque()
    for sample in samples:
        time = sample.second + offset
        while (not near or near[-1].second < time + _SLACK_SECONDS) and (new := next(others, None)):
            near.append(new)
            while len(near) > 1 and near[1].second <= time - _SLACK_SECONDS:
                near.popleft()
        yield sample, list(near)


class _Overlay:
    """How one video's frames lie over another's, found again whenever it does not fit."""

    def __init__(self) -> None:
        self._alignment = Alignment(0, np.ones(2), np.zeros(2))
        self._box: Box | Array = WHOLE

    def difference(self, frame: Frame, near: list[Frame]) -> float:
        """Between a frame and the one among `near` that is most like it."""
        if not near:
            return math.inf
        own = frame.picture(_COMPARED_SIDE)
        other = self._twin(frame, near)
        difference = pixel_difference(own, other, self._alignment, self._box, _MOVING)
        if difference <= 1:
            return difference
        sketches = Sketch(own), Sketch(other)
        for alignment in alignments(*sketches):
            box = None if alignment.turn else compared_box(*sketches, alignment)
            if box is not None:
                difference = min(difference, pixel_difference(own, other, alignment, box, _MOVING))
                if difference <= 1:
                    self._alignment, self._box = alignment, box
                    break
        return difference

    def _twin(self, frame: Frame, near: list[Frame]) -> "Image":
        box = self._alignment.shared(self._box)
        own, other_box = outline(frame.picture(FRAME_SIDE), box), self._alignment.to_second(box)
        twin = min(
            near, key=lambda n: np.square(own - outline(n.picture(FRAME_SIDE), other_box)).sum()
        )
        return twin.picture(_COMPARED_SIDE)
