"""Finding a still among the frames of a video, which a collection holds only some of."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gemini.media.copies.alignment import SKETCH_SIDE, Sketch, alignments, resample
from gemini.media.copies.pixels import Tolerance, pixel_difference
from gemini.media.descriptors.borders import WHOLE, Box, main_view
from gemini.media.descriptors.pictures import turn_descriptors, turn_picture
from gemini.media.descriptors.videos import FRAME_SIDE
from gemini.media.readers.video import Frame, open_video
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

# No limit on single places: a still may carry a subtitle or a channel's logo.
_SAME_SCENE = Tolerance(least=math.inf, over_typical=0, most=math.inf, shade=math.inf, detail=0.5)
_GRID = (96, 96)
_JOINED_SECONDS = 2.0
"""Decoding on through a gap this short is quicker than seeking."""


class FoundFrame(NamedTuple):
    """A frame that shows a still, and the distance between their descriptors."""

    second: float
    distance: float


def outline(picture: "Image", box: Box | Array = WHOLE) -> Array:
    """A part of a picture as grey levels about their mean, fine enough to show small movements."""
    grey = np.asarray(resample(picture.convert("L"), box, _GRID), np.float32)
    return np.asarray(grey - grey.mean())


def find_still(
    still: Sketch, path: Path, spans: Iterable[tuple[float, float]]
) -> FoundFrame | None:
    """The frame within these spans of seconds that is most like a still, if it shows that scene."""
    turned = turn_descriptors(np.array([view.descriptor for view in still.views]))
    outlines = [outline(still.picture, view.box) for view in still.views]
    best: tuple[float, float, Frame] | None = None
    with open_video(path) as video:
        for frame in (frame for span in _joined(spans) for frame in video.frames(*span)):
            picture = frame.picture(FRAME_SIDE)
            box, descriptor = main_view(picture)
            distances = np.linalg.norm(turned - descriptor, axis=2)
            view, turn = divmod(int(distances.argmin()), distances.shape[1])
            own = outlines[view].T if turn & 4 else outlines[view]
            own = own[:: -1 if turn & 2 else 1, :: -1 if turn & 1 else 1]
            error = float(np.square(own - outline(picture, box)).mean())
            if best is None or error < best[0]:
                best = error, float(distances.min()), frame
        if best is None:
            return None
        shown = Sketch(best[2].picture(SKETCH_SIDE))
    for alignment in alignments(shown, still):
        other = turn_picture(still.picture, alignment.turn)
        if pixel_difference(shown.picture, other, alignment, shown.views[0].box, _SAME_SCENE) <= 1:
            return FoundFrame(round(best[2].second, 3), best[1])
    return None


def _joined(spans: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    joined: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + _JOINED_SECONDS:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((max(start, 0), end))
    return joined
