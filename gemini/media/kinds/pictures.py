"""Pictures, described by their coarse layout of light and colour."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from gemini.extras import require
from gemini.index import Index
from gemini.media.kinds.base import Described, Kind, file_metadata, id_path, path_id
from gemini.media.readers.image import view
from gemini.media.results import Match, Preview, Query
from index_store.rows import Array

_SIDE = 32
_DECODED_SIDE = 4 * _SIDE
_THUMBNAIL_SIDE = 240
_LIGHT_WAVES, _COLOUR_WAVES, _TEXTURE_WAVES = 10, 4, 6
_COLOUR_WEIGHT, _TEXTURE_WEIGHT, _MEAN_WEIGHTS = 0.7, 1.75, (0.7, 1.0, 1.0)
_FLAT = 1.5
"""Variation of this many grey levels is taken for noise, and is not stretched to full contrast."""

_TO_YCC = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])
# Cropping moves the edges most, so they count least.
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE) ** 0.5] * 2)
_TAPER /= _TAPER.mean()
# Smooth gradients hold most of a picture's energy, but it is detail that tells pictures apart.
_LAYOUT_EMPHASIS = np.hypot(*np.indices((_LIGHT_WAVES, _LIGHT_WAVES))) ** 0.75
_TEXTURE_ROWS = np.arange(1 - _TEXTURE_WAVES, _TEXTURE_WAVES)
_TEXTURE_EMPHASIS = np.hypot(_TEXTURE_ROWS[:, None], np.arange(_TEXTURE_WAVES))


def describe_picture(picture: Any) -> Array:
    """The descriptor of an RGB image of Pillow's, in three parts.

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


def _thumbnail(path: Path) -> Preview:
    picture, (width, height) = view(path, _THUMBNAIL_SIDE)
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    picture.info.clear()
    encoded = io.BytesIO()
    picture.save(encoded, "JPEG", quality=80)
    return Preview(jpeg=encoded.getvalue(), text=f"{width} \xd7 {height} pixels")


class Pictures(Kind):
    """One descriptor a picture, under Euclidean distance."""

    name = "pictures"
    # HEIC needs a plug-in for Pillow; without one, such files are reported rather than ignored.
    suffixes = frozenset(
        {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".apng", ".gif", ".webp", ".avif", ".bmp"}
        | {".tif", ".tiff", ".jp2", ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".tga"}
        | {".ico", ".pcx", ".psd", ".qoi", ".dds", ".mpo", ".heic", ".heif"}
    )
    duplicate_radius = 0.3
    threads = None

    def describe(self, path: Path) -> Described:
        picture, (width, height) = view(path, _DECODED_SIDE)
        metadata = file_metadata(path) | {"width": width, "height": height}
        return Described(describe_picture(picture)[None], [path_id(path)], [metadata])

    def preview_query(self, query: Query) -> Preview:
        return _thumbnail(query.path or Path(query.label))

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return _thumbnail(id_path(match.id))
