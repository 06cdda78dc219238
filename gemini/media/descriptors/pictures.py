"""A picture's coarse layout of light and colour, and how that changes when it is turned."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import scipy.fft

from gemini.extras import require
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

TURNS = (
    None,
    "FLIP_LEFT_RIGHT",
    "FLIP_TOP_BOTTOM",
    "ROTATE_180",
    "TRANSPOSE",
    "ROTATE_270",
    "ROTATE_90",
    "TRANSVERSE",
)
"""Pillow's names. In a turn's number, 4 swaps the axes, and then 1 flips x and 2 flips y."""

_SIDE = 32
_LIGHT_WAVES, _COLOUR_WAVES, _TEXTURE_WAVES = 10, 4, 6
_COLOUR_WEIGHT, _TEXTURE_WEIGHT, _MEAN_WEIGHTS = 0.7, 1.75, (0.7, 1.0, 1.0)
_FLAT = 1.5
"""Variation of this many grey levels is taken for noise, and is not stretched to full contrast."""

_CROP_DAMPING = 0.01

_TO_YCC = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])
# Cropping moves the edges most, so they count least.
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE) ** 0.5] * 2)
_TAPER /= _TAPER.mean()
# Smooth gradients hold most of a picture's energy, but it is detail that tells pictures apart.
_LAYOUT_EMPHASIS = np.hypot(*np.indices((_LIGHT_WAVES, _LIGHT_WAVES))) ** 0.75
_TEXTURE_ROWS = np.arange(1 - _TEXTURE_WAVES, _TEXTURE_WAVES)
_TEXTURE_EMPHASIS = np.hypot(_TEXTURE_ROWS[:, None], np.arange(_TEXTURE_WAVES))


def describe_picture(picture: "Image") -> Array:
    """The descriptor of an RGB image, in three parts.

    The layout is the low frequencies of light and colour. The texture is the strength of light's
    waves without their phase, so it survives the shift that an uneven crop makes. Both are divided
    by their contrast, so brightening changes little. The mean colour tells plain pictures apart.
    """
    filters = require("PIL.Image", "pictures").Resampling
    pixels = np.asarray(picture.resize((_SIDE, _SIDE), filters.BILINEAR), np.float64)
    planes = np.moveaxis(pixels @ _TO_YCC.T, 2, 0)
    means = (planes * _TAPER).mean(axis=(1, 2))
    planes = (planes - means[:, None, None]) * _TAPER

    cosines = scipy.fft.dctn(planes, axes=(1, 2), norm="ortho")[:, :_LIGHT_WAVES, :_LIGHT_WAVES]
    cosines *= _LAYOUT_EMPHASIS / _SIDE
    colour = _COLOUR_WEIGHT * cosines[1:, :_COLOUR_WAVES, :_COLOUR_WAVES]
    layout = _full_contrast(np.concatenate([cosines[0], colour], axis=None))
    waves = scipy.fft.rfft2(planes[0], norm="forward")[_TEXTURE_ROWS, :_TEXTURE_WAVES]
    texture = _TEXTURE_WEIGHT * _full_contrast(np.abs(waves) * _TEXTURE_EMPHASIS)
    parts = [layout, texture, means / 255 * _MEAN_WEIGHTS]
    return np.concatenate(parts, axis=None, dtype=np.float32)


def _full_contrast(values: Array) -> Array:
    return values / math.hypot(np.linalg.norm(values), _FLAT)


def distance_after_cropping(first: Array, second: Array) -> Array:
    """Between the layouts of light in rows of descriptors, less what a slight crop explains.

    This is Simard's tangent distance: to first order, cutting each of the four sides moves a layout
    along one direction, and the difference is projected off those directions.
    """
    n = _LIGHT_WAVES
    emphasis = _LAYOUT_EMPHASIS.clip(min=1)
    own, other = (rows[:, : n * n].reshape(-1, n, n) / emphasis for rows in (first, second))
    mean = (own + other) / 2
    cuts = _cuts()
    moves = [mean, *(cut @ mean for cut in cuts), *(mean @ cut.T for cut in cuts)]
    tangents = (np.stack(moves, axis=1) * _LAYOUT_EMPHASIS).reshape(len(mean), len(moves), n * n)
    gaps = (first - second)[:, : n * n, None].astype(np.float64)
    normal = tangents @ tangents.mT + _CROP_DAMPING * np.eye(len(moves))
    left = gaps - tangents.mT @ np.linalg.solve(normal, tangents @ gaps)
    return np.asarray(np.linalg.norm(left[..., 0], axis=1))


@cache
def _cuts() -> list[Array]:
    """How the cosines along one axis change as a tenth is cut from its start, or from its end."""
    places = (np.arange(_SIDE) + 0.5) / _SIDE
    waves = np.pi * np.arange(_LIGHT_WAVES)[:, None]
    norms = np.linalg.norm(np.cos(waves * places), axis=1, keepdims=True)
    cosines, slopes = np.cos(waves * places) / norms, -waves * np.sin(waves * places) / norms
    # The taper stays where it is, so its own slope is taken out.
    slopes -= cosines * (np.pi / 2 / np.tan(np.pi * places))
    return [cosines @ (0.1 * shift * slopes).T for shift in (1 - places, places)]


def turn_picture(picture: "Image", turn: int) -> "Image":
    """A picture mirrored or turned by one of `TURNS`."""
    name = TURNS[turn]
    return picture.transpose(require("PIL.Image", "pictures").Transpose[name]) if name else picture


def turn_descriptors(descriptors: Array) -> Array:
    """What the pictures' descriptors are under each of `TURNS`: shape (n, 8, width)."""
    places, signs = _turns()
    turned: Array = descriptors[:, places] * signs
    return turned


@cache
def _turns() -> tuple[Array, Array]:
    """For each turn, where each number of a descriptor comes from and whether its sign changes."""
    places, signs = [], []
    for turn in range(len(TURNS)):
        swaps, x_sign, y_sign = turn & 4, -1 if turn & 1 else 1, -1 if turn & 2 else 1
        own_places: list[int] = []
        own_signs: list[int] = []
        for n in (_LIGHT_WAVES, _COLOUR_WAVES, _COLOUR_WAVES):
            first = len(own_places)
            for y, x in np.ndindex(n, n):  # A flip negates the odd cosines.
                own_places.append(first + (x * n + y if swaps else y * n + x))
                own_signs.append(x_sign**x * y_sign**y)
        first = len(own_places)
        for row in _TEXTURE_ROWS:
            for column in range(_TEXTURE_WAVES):
                y, x = (column * x_sign, row * y_sign) if swaps else (row * y_sign, column * x_sign)
                y, x = (-y, -x) if x < 0 else (y, x)  # Opposite waves are equally strong.
                own_places.append(first + (y - _TEXTURE_ROWS[0]) * _TEXTURE_WAVES + x)
        own_places += range(len(own_places), len(own_places) + len(_MEAN_WEIGHTS))
        places.append(own_places)
        signs.append(own_signs + [1] * (len(own_places) - len(own_signs)))
    return np.array(places), np.array(signs, np.float32)
