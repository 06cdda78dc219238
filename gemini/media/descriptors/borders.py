"""The plain borders of a picture: the bars of a letterbox, a frame, the margins of a page."""

from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gemini.extras import require
from gemini.media.descriptors.pictures import describe_picture
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

Box = tuple[float, float, float, float]
"""Left, top, right and bottom, as shares of the width and the height."""
WHOLE: Box = (0.0, 0.0, 1.0, 1.0)

_SIDE = 256
_NOISES = (2, 5, 12)
"""How many grey levels a plain line may vary by. Compression leaves ripples beside an edge."""
_EDGE_OVER_NOISE, _EDGE_LINES = 3, 6
"""A border ends in an edge: within this many lines, a step of this many times the noise."""
_BAR_EDGE_SHARE = 0.6
_SMALLEST_CONTENT = 8
_MOST_NESTED = 3


class View(NamedTuple):
    """A part of a picture, and its descriptor."""

    box: Box
    descriptor: Array


def main_view(picture: "Image") -> View:
    """The picture without its bars. This is what a collection stores."""
    return _view(picture, _inside_bars(_grey(picture)))


def views(picture: "Image") -> list[View]:
    """The main view and, where they differ from it, the whole and what is inside all borders.

    A copy may have gained or lost a border, so that only one of these is like the original's.
    """
    grey = _grey(picture)
    boxes = dict.fromkeys([_inside_bars(grey), WHOLE, *_inside_borders(grey)])
    return [_view(picture, box) for box in boxes]


def in_pixels(box: Box | Array, picture: "Image") -> Box:
    """A box in the pixels of a picture, and within it."""
    left, top, right, bottom = (np.clip(box, 0, 1) * (picture.size * 2)).tolist()
    return left, top, right, bottom


def _view(picture: "Image", box: Box) -> View:
    left, top, right, bottom = in_pixels(box, picture)
    # Cut out first, since resizing a box would blend in the border around it.
    inner = ceil(left), ceil(top), max(int(right), ceil(left) + 1), max(int(bottom), ceil(top) + 1)
    return View(box, describe_picture(picture if box == WHOLE else picture.crop(inner)))


def _grey(picture: "Image") -> Array:
    size = min(picture.width, _SIDE), min(picture.height, _SIDE)
    box_filter = require("PIL.Image", "pictures").Resampling.BOX
    return np.asarray(picture.convert("L").resize(size, box_filter), np.int16)


def _border(lines: Array) -> tuple[int, float]:
    """How many of the first lines are a border, and along what share of it the edge runs."""
    if len(lines) <= _SMALLEST_CONTENT or np.ptp(lines[0]) > 2 * _NOISES[-1]:
        return 0, 0.0
    departures = np.abs(lines - int(np.median(lines[0])))
    peaks = departures.max(axis=1)
    for noise in _NOISES:
        n_plain = int(np.argmax(peaks > noise))
        step = peaks[n_plain : n_plain + _EDGE_LINES]
        if n_plain and step.max() >= _EDGE_OVER_NOISE * noise + 2:
            width = n_plain + int(np.argmax(step >= step.max() / 3))
            return width, float((departures[width : width + 2].max(axis=0) > 2 * noise).mean())
    return 0, 0.0


def _inside_bars(grey: Array) -> Box:
    """Bars come in pairs of one colour and width, and the picture runs along their inner edge."""
    shares = []
    for lines in (grey.T, grey):
        (near, near_edge), (far, far_edge) = _border(lines), _border(lines[::-1])
        width = min(near, far)
        is_bar = (
            width > 0
            and (near_edge if near <= far else far_edge) >= _BAR_EDGE_SHARE / 2
            and (abs(near - far) <= 2 or max(near_edge, far_edge) >= _BAR_EDGE_SHARE)
            and abs(lines[0].mean() - lines[-1].mean()) <= _NOISES[1]
            and len(lines) - 2 * width > len(lines) // 5
        )
        shares.append((width + 0.5) / len(lines) if is_bar else 0.0)
    return shares[0], shares[1], 1 - shares[0], 1 - shares[1]


def _inside_borders(grey: Array) -> list[Box]:
    """What is left as each border is taken off, from the outermost in."""
    height, width = grey.shape
    left, top, right, bottom = 0, 0, width, height
    boxes: list[Box] = []
    for _ in range(_MOST_NESTED):
        inner = grey[top:bottom, left:right]
        widths = [_border(lines)[0] for lines in (inner.T, inner, inner.T[::-1], inner[::-1])]
        # One line more, since the line on the edge is a blend of both sides.
        cuts = [n + 1 if n else 0 for n in widths]
        left, top, right, bottom = left + cuts[0], top + cuts[1], right - cuts[2], bottom - cuts[3]
        if not any(cuts) or min(right - left, bottom - top) < _SMALLEST_CONTENT:
            break
        boxes.append((left / width, top / height, right / width, bottom / height))
    return boxes
