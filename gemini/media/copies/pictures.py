"""Whether two pictures are copies of one another."""

import filecmp
import math
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from gemini.media.copies.alignment import (
    SKETCH_SIDE,
    Alignment,
    Sketch,
    alignments,
    extent,
    intersection,
    refine,
    turn_box,
)
from gemini.media.copies.groups import confirm
from gemini.media.copies.pixels import Tolerance, pixel_difference
from gemini.media.descriptors.borders import WHOLE, Box
from gemini.media.descriptors.pictures import turn_picture
from gemini.media.errors import reading
from gemini.media.kinds.base import Link, id_path
from gemini.media.readers.image import pages, view
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

STILL = Tolerance(least=0.028, over_typical=3, most=0.13, shade=9, detail=0.3)

_COMPARED_SIDE = 1200
"""Pictures are compared with at least this many pixels a side, if they have them."""
_LARGEST_CROP, _LARGEST_MUTUAL_CROP = 0.21, 0.03
"""Of the width, and of the height."""
_LARGEST_STRETCH, _SAME_FRAME = 0.02, 0.015
_PLAINLY_DIFFERENT = 2.5
_CACHED_SKETCHES, _CACHED_PICTURES = 512, 12


class PictureComparer:
    """Compares picture files, given by their ids, and keeps what it read last."""

    def __init__(self) -> None:
        self.sketch = lru_cache(_CACHED_SKETCHES)(_read_sketch)
        self._picture = lru_cache(_CACHED_PICTURES)(_read_picture)
        self.quality = cache(self._measure_quality)
        self._difference = cache(self._measure_difference)

    def confirmed(self, candidates: Iterable[Link]) -> list[Link]:
        """Those of the links that join copies."""
        return confirm(candidates, self.quality, self._difference)

    def _measure_quality(self, file: str) -> float:
        sketch = self.sketch(file)
        return float(np.prod(extent(sketch.views[0].box) * sketch.size))

    def _measure_difference(self, first: str, second: str) -> float:
        paths = id_path(first), id_path(second)
        with reading(paths[1]):
            if filecmp.cmp(*paths, shallow=False):
                return 0.0
        worst = picture_difference(
            self.sketch(first),
            self.sketch(second),
            lambda: (self._picture(first), self._picture(second)),
        )
        # Scans with one cover sheet, and animations with one first frame, merely begin alike.
        later = zip_longest(*(pages(path, _COMPARED_SIDE, first=1) for path in paths))
        while worst <= 1 and (pair := next(later, None)):
            own, other = pair
            if own is None or other is None:
                return math.inf
            worst = max(worst, _page_difference(own, other))
        return worst


def confirmed(candidates: Iterable[Link]) -> list[Link]:
    """Those links between picture files that join copies."""
    return PictureComparer().confirmed(candidates)


def _page_difference(first: "Image", second: "Image") -> float:
    return picture_difference(Sketch(first), Sketch(second), lambda: (first, second))


def _read_sketch(file: str) -> Sketch:
    return Sketch(*view(id_path(file), SKETCH_SIDE * 3 // 4))


def _read_picture(file: str) -> "Image":
    return view(id_path(file), _COMPARED_SIDE)[0]


def picture_difference(
    first: Sketch, second: Sketch, read_both: Callable[[], tuple["Image", "Image"]]
) -> float:
    """At most 1 for copies. The full pictures are read only if the sketches agree."""
    best = math.inf
    for alignment in alignments(first, second):
        box = compared_box(first, second, alignment)
        if box is None:
            continue
        turned = turn_picture(second.picture, alignment.turn)
        if pixel_difference(first.picture, turned, alignment, box, STILL) > _PLAINLY_DIFFERENT:
            continue
        own, other = read_both()
        other = turn_picture(other, alignment.turn)
        # A sketch of a picture with an odd side is out by a part of a pixel.
        if max(*own.size, *other.size) > SKETCH_SIDE:
            alignment, _ = refine(own.convert("L"), other.convert("L"), alignment, box, SKETCH_SIDE)
        best = min(best, pixel_difference(own, other, alignment, box, STILL))
        if best <= 1:
            break
    return best


def compared_box(first: Sketch, second: Sketch, alignment: Alignment) -> Array | None:
    """The part of the first picture that must agree, or None if no copy lies like this."""
    boxes = [view.box for view in first.views]
    other_boxes = [alignment.to_first(turn_box(view.box, alignment.turn)) for view in second.views]
    other_frame, shared = alignment.to_first(WHOLE), alignment.shared()
    other_size = second.size[::-1] if alignment.turn & 4 else second.size
    zoom = alignment.scale * other_size / first.size
    is_stretched = abs(math.log(zoom[0] / zoom[1])) > _LARGEST_STRETCH + 2 / min(other_size)
    if is_stretched and np.abs(other_frame - WHOLE).max() > _SAME_FRAME:
        return None
    if not (_is_kept(WHOLE, boxes, shared) and _is_kept(other_frame, other_boxes, shared)):
        return None
    # If each shows much that the other lacks, as after scrolling, neither can stand for both.
    if max(_kept(b[-1], shared).min() for b in (boxes, other_boxes)) < 1 - _LARGEST_MUTUAL_CROP:
        return None
    # Where both have bars, those may be of different colours. Everything else counts, even a
    # margin of one picture: the other may have a line of text there.
    own, other = np.array(boxes[0]), other_boxes[0]
    return intersection(shared, np.r_[np.minimum(own, other)[:2], np.maximum(own, other)[2:]])


def _kept(box: Box | Array, shared: Array) -> Array:
    return np.asarray(extent(intersection(box, shared)) / extent(box))


def _is_kept(frame: Box | Array, boxes: list[Box] | list[Array], shared: Array) -> bool:
    """Whether all that a picture has outside the shared part is a slight crop, or a border."""
    is_whole = _kept(frame, shared) >= 1 - _LARGEST_CROP
    if is_whole.all():
        return True
    # Wide borders all round must have been added, and not be a background that the subject is
    # smaller on. So the other picture's edges must be theirs.
    return any(
        (_kept(box, shared) >= 1 - _LARGEST_CROP).all()
        and (is_whole.any() or (extent(box) >= (1 - _LARGEST_CROP / 3) * extent(shared)).all())
        for box in boxes
    )
