"""Laying one picture over another that was turned, rescaled, cropped or given a border."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gemini.extras import require
from gemini.media.descriptors.borders import Box, View, in_pixels, views
from gemini.media.descriptors.pictures import TURNS, turn_descriptors, turn_picture
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

SKETCH_SIDE = 384

_MOST_TRIES = 3
_WORTH_A_TRY = 0.2
"""How much farther than the nearest pair of views another may be."""
_LEVELS = ((16, 0.6), (48, 0.8), (160, 0.85))
"""The side of each grid on which the fit is refined, and the correlation that it must reach."""
_MOST_STEPS, _SETTLED_PIXELS = 6, 0.05
_SMALLEST_GRID = 4


class Sketch:
    """A small copy of a picture, and its views."""

    def __init__(self, picture: "Image", size: tuple[int, int] | None = None) -> None:
        self.size = size or picture.size
        """Of the whole picture."""
        shrink = min(SKETCH_SIDE / max(picture.size), 1)
        width, height = (max(round(side * shrink), min(side, 32)) for side in picture.size)
        self.picture = resample(picture, (0, 0, 1, 1), (width, height))
        self.views: list[View] = views(self.picture)


class Alignment(NamedTuple):
    """Once the second picture is turned, the first one's point p is at `p * scale + shift` in it.

    Points are (x, y), as shares of a picture's width and height.
    """

    turn: int
    scale: Array
    shift: Array

    def to_second(self, box: Box | Array) -> Array:
        """Where a box of the first picture is in the second."""
        return np.asarray(np.reshape(box, (2, 2)) * self.scale + self.shift).ravel()

    def to_first(self, box: Box | Array) -> Array:
        """Where a box of the second picture is in the first."""
        return np.asarray((np.reshape(box, (2, 2)) - self.shift) / self.scale).ravel()

    def shared(self, within: Box | Array = (0, 0, 1, 1)) -> Array:
        """The part of a box of the first picture that the second shows too."""
        return intersection(within, self.to_first((0, 0, 1, 1)))


def intersection(first: Box | Array, second: Box | Array) -> Array:
    """The box that two boxes share. If there is none, its `extent` is not positive."""
    return np.concatenate([np.maximum(first, second)[:2], np.minimum(first, second)[2:]])


def extent(box: Box | Array) -> Array:
    """The width and height of a box."""
    return np.asarray(np.subtract(box[2:], box[:2]))


def resample(picture: "Image", box: Box | Array, size: tuple[int, int]) -> "Image":
    """A part of a picture on a grid of this size, without aliasing."""
    bilinear = require("PIL.Image", "pictures").Resampling.BILINEAR
    return picture.resize(size, bilinear, in_pixels(box, picture))


def turn_box(box: Box, turn: int) -> Box:
    """Where a box goes when its picture is turned."""
    left, top, right, bottom = (box[1], box[0], box[3], box[2]) if turn & 4 else box
    left, right = (1 - right, 1 - left) if turn & 1 else (left, right)
    top, bottom = (1 - bottom, 1 - top) if turn & 2 else (top, bottom)
    return left, top, right, bottom


def alignments(first: Sketch, second: Sketch) -> Iterator[Alignment]:
    """The ways in which two pictures may lie over each other, the likeliest first."""
    turned = turn_descriptors(np.array([view.descriptor for view in second.views]))
    own = np.array([view.descriptor for view in first.views])
    distances = np.linalg.norm(own[:, None, None] - turned, axis=3)
    # Among turns that fit alike, as those of a symmetric picture do, prefer none.
    distances += np.linspace(0, 0.01, len(TURNS))
    grey, other_grey = first.picture.convert("F"), second.picture.convert("F")
    tried: list[Alignment] = []
    for place in np.argsort(distances, axis=None, kind="stable"):
        if len(tried) == _MOST_TRIES or distances.flat[place] > distances.min() + _WORTH_A_TRY:
            return
        at, other_at, turn = map(int, np.unravel_index(place, distances.shape))
        box, other_box = first.views[at].box, turn_box(second.views[other_at].box, turn)
        scale = extent(other_box) / extent(box)
        guess = Alignment(turn, scale, other_box[:2] - scale * box[:2])
        if not any(_is_close(guess, earlier) for earlier in tried):
            tried.append(guess)
            if fitted := _fit(grey, turn_picture(other_grey, turn), guess, box):
                yield fitted


def _is_close(one: Alignment, other: Alignment) -> bool:
    gaps = one.to_second((0, 0, 1, 1)) - other.to_second((0, 0, 1, 1))
    return one.turn == other.turn and bool(np.abs(gaps).max() < 0.02)


def _fit(first: "Image", second: "Image", guess: Alignment, within: Box) -> Alignment | None:
    for side, least_correlation in _LEVELS:
        guess, correlation = refine(first, second, guess, within, side)
        if correlation < least_correlation:
            return None
    return guess


def refine(
    first: "Image", second: "Image", alignment: Alignment, within: Box | Array, side: int
) -> tuple[Alignment, float]:
    """Lucas and Kanade's steps for scale and shift, on grey pictures with the second turned.

    Also gives the correlation of the two before the last step.
    """
    correlation = 0.0
    for _ in range(_MOST_STEPS):
        box = alignment.shared(within)
        other_box = alignment.to_second(box)
        if (extent(box) < extent(within) / 2).any():
            return alignment, 0.0
        pixels = np.minimum(extent(box) * first.size, extent(other_box) * second.size)
        grid = np.minimum(pixels, side).astype(int)
        if grid.min() < _SMALLEST_GRID:
            return alignment, 1.0
        size = int(grid[0]), int(grid[1])
        own = np.asarray(resample(first, box, size), np.float32)
        other = np.asarray(resample(second, other_box, size), np.float32)
        moves, correlation = _step(own - own.mean(), other - other.mean())
        moved = alignment.to_second(box + moves * np.tile(extent(box) / grid, 2))
        scale = extent(moved) / extent(box)
        if (scale <= 0).any():  # On a tiny grid, one step can move opposite sides past each other.
            return alignment, 0.0
        alignment = Alignment(alignment.turn, scale, moved[:2] - scale * box[:2])
        if np.abs(moves).max() < _SETTLED_PIXELS:
            break
    return alignment, correlation


def _step(own: Array, other: Array) -> tuple[Array, float]:
    """How many pixels to move each side of the second picture's box, and the correlation."""
    # One grey level is added to each spread, so that two plain pictures count as alike.
    spread, other_spread = np.sqrt(own.var() + 1), np.sqrt(other.var() + 1)
    correlation = float(((own * other).mean() + 1) / (spread * other_spread))
    other = other * (spread / other_spread)
    down, across = np.gradient((own + other) / 2)
    height, width = own.shape
    x = (np.arange(width, dtype=np.float32) + 0.5) / width
    y = (np.arange(height, dtype=np.float32)[:, None] + 0.5) / height
    terms = [across * (1 - x), down * (1 - y), across * x, down * y, other, np.ones_like(own)]
    design = np.array([term[1:-1, 1:-1].ravel() for term in terms])
    normal = np.einsum("ik,jk->ij", design, design).astype(np.float64)
    # Along an axis with no detail nothing fixes the box, and the damping leaves it where it is.
    normal += np.eye(len(terms)) * 0.02 * design.shape[1]
    right_side = np.einsum("ik,k->i", design, (own - other)[1:-1, 1:-1].ravel())
    return np.clip(np.linalg.solve(normal, right_side)[:4], -2, 2), correlation
