"""How much two aligned pictures differ, at the place where they differ most.

An average would hide the one changed figure of an invoice. Compression, unlike an edit, leaves
errors everywhere, so a place counts as changed when its error stands out from the others'.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.ndimage

from gemini.extras import require
from gemini.media.copies.alignment import Alignment, extent, resample
from gemini.media.descriptors.borders import Box
from index_store.rows import Array

if TYPE_CHECKING:
    from PIL.Image import Image

_TILE = 4
_FLAT_CONTRAST = 160
"""Added to the contrast of each place, so that errors in plain areas are not infinitely large."""
_BUSY_CONTRASTS, _ENOUGH_PLACES, _TYPICAL = (8, 32, 80), 48, 0.75
_FAINT_DETAIL = 0.3
_GAINS, _LARGEST_OFFSET, _NEARLY_CLIPPED = (0.7, 1.43), 40, 225
_BACKGROUND_SHARE, _GRAPHIC_SHARE = 0.15, 0.3
_FULL_RESOLUTION_SIDE = 48


class Tolerance(NamedTuple):
    """The error that a place may have, as a share of its contrast."""

    least: float
    """Allowed even where the rest is identical."""
    over_typical: float
    """Allowed on top of that, as a multiple of the error that most places stay under."""
    most: float
    shade: float
    """By how many grey levels a large area may differ."""
    detail: float
    """The share of the whole picture's detail that may differ."""


def pixel_difference(
    first: "Image",
    second: "Image",
    alignment: Alignment,
    within: Box | Array,
    tolerance: Tolerance,
) -> float:
    """At most 1 if two RGB pictures show the same inside a box. The second is already turned."""
    box = alignment.shared(within)
    other_box = alignment.to_second(box)
    fewer, more = np.sort([extent(box) * first.size, extent(other_box) * second.size], axis=0)
    # Halving averages away most of the ripples of compression. Print needs all that a reduced copy
    # has left of it.
    halved = (more if _is_graphic(first) else fewer) / 2
    grid = np.minimum(np.maximum(halved, _FULL_RESOLUTION_SIDE), fewer).clip(min=1)
    size = round(grid[0]), round(grid[1])
    own, other = resample(first, box, size), resample(second, other_box, size)
    if tone := _tone_curve(own, other):
        # Highlights clip pixel by pixel, so the curve is applied before pixels are averaged.
        is_first_darker, curve = tone
        if is_first_darker:
            own = resample(first.point(curve), box, size)
        else:
            other = resample(second.point(curve), other_box, size)
    if min(size) > _FULL_RESOLUTION_SIDE // 2:  # The outermost pixels blend with what is beyond.
        own, other = (p.crop((2, 2, size[0] - 2, size[1] - 2)) for p in (own, other))
    light, other_light = (np.asarray(p.convert("L"), np.float32) for p in (own, other))
    error = _without_blur(light - other_light, (light + other_light) / 2)
    parts = (
        _worst_place(error, light, other_light, tolerance),
        _colour_difference(own, other, tolerance),
        *_coarse_differences(own, other, tolerance),
    )
    return max(parts)


def _is_graphic(picture: "Image") -> bool:
    """Whether much of it is of one shade, as in a page or a screenshot."""
    sample = picture.resize((48, 48), require("PIL.Image", "pictures").Resampling.NEAREST)
    counts = np.convolve(sample.convert("L").histogram(), np.ones(7))
    return bool(counts.max() >= _GRAPHIC_SHARE * 48**2)


def _small(picture: "Image", side: int) -> "Image":
    return picture.reduce(max(max(picture.size) // side, 1))


def _tone_curve(first: "Image", second: "Image") -> tuple[bool, list[int]] | None:
    """Whether the first is the darker, and the table that gives the darker the other's tones."""
    own, other = (np.asarray(_small(p, 128), np.float32).reshape(-1, 3) for p in (first, second))
    # A subject that changes on a background that does not is another subject.
    unchanged = np.bincount(own[np.abs(own - other).max(axis=1) <= 1, 1].astype(int), minlength=1)
    if np.convolve(unchanged, np.ones(3)).max() > _BACKGROUND_SHARE * len(own):
        return None
    is_first_darker = bool(own.mean() < other.mean())
    dark, bright = (own, other) if is_first_darker else (other, own)
    unclipped = bright < _NEARLY_CLIPPED
    dark, bright = dark[unclipped], bright[unclipped]
    if len(dark) < 16 or dark.std() < 2:
        return None
    gain = np.clip(bright.std() / dark.std(), *_GAINS)
    offset = np.clip(bright.mean() - gain * dark.mean(), -_LARGEST_OFFSET, _LARGEST_OFFSET)
    if np.abs(dark * (gain - 1) + offset).mean() < 1:
        return None
    curve = np.clip(np.rint(np.arange(256) * gain + offset), 0, 255)
    return is_first_darker, curve.astype(int).tolist() * 3


def _without_blur(error: Array, mean: Array) -> Array:
    """An error less what comes of one picture being softer, as every resized copy is."""
    for axis in (0, 1):
        curvature = scipy.ndimage.correlate1d(mean, [1, -2, 1], axis, mode="nearest")
        softer = np.einsum("ij,ij", error, curvature) / (np.einsum("ij,ij", *[curvature] * 2) + 1)
        error = error - np.float32(np.clip(softer, -0.3, 0.3)) * curvature
    return error


def _tile_maxima(values: Array) -> Array:
    for _ in range(2):
        padded = np.pad(values, ((0, -len(values) % _TILE), (0, 0)), "edge")
        values = padded.reshape(-1, _TILE, padded.shape[1]).max(axis=1).T
    return values


def _contrast(values: Array) -> Array:
    """The range of values in and around each tile."""
    highest, lowest = (scipy.ndimage.maximum_filter(_tile_maxima(v), 3) for v in (values, -values))
    return np.asarray(highest + lowest)


def _worst_place(error: Array, own: Array, other: Array, tolerance: Tolerance) -> float:
    contrasts = _contrast(own), _contrast(other)
    shares = _tile_maxima(np.abs(error)) / (np.maximum(*contrasts) + _FLAT_CONTRAST)
    # Codecs err more beside stronger edges, so a place is judged among those as busy as itself.
    # If those are few they may be just the changed ones, and quieter places are the measure.
    shared, typical = np.minimum(*contrasts), np.full_like(shares, np.quantile(shares, _TYPICAL))
    for least in _BUSY_CONTRASTS:
        is_busy = shared >= least
        if is_busy.sum() >= _ENOUGH_PLACES:
            typical[is_busy] = np.quantile(shares[is_busy], _TYPICAL)
    allowed = np.minimum(tolerance.least + tolerance.over_typical * typical, tolerance.most)
    return float((shares / allowed).max())


def _colour_difference(first: "Image", second: "Image", tolerance: Tolerance) -> float:
    """Files keep colour at a lower resolution than light, and with larger errors."""
    own, other = (np.asarray(p.reduce(3).convert("YCbCr"), np.float32) for p in (first, second))
    contrast = np.max([_contrast(p[..., at]) for p in (own, other) for at in (1, 2)], axis=0)
    errors = (own - other)[..., 1:]
    shares = _tile_maxima(np.abs(errors).max(axis=2)) / (contrast + _FLAT_CONTRAST)
    allowed = tolerance.least + tolerance.over_typical * np.median(shares)
    return float(shares.max() / (2 * min(allowed, tolerance.most)))


def _coarse_differences(first: "Image", second: "Image", tolerance: Tolerance) -> list[float]:
    """Over areas so large that the errors of compression cancel."""
    block = max(max(first.size) // 24, _TILE)
    own, other = (np.asarray(p.reduce(block).convert("YCbCr"), np.float32) for p in (first, second))
    shade = np.abs(scipy.ndimage.uniform_filter(own - other, (2, 2, 1))).max()
    own, other = (np.asarray(p.convert("F").reduce(block // 2)) for p in (first, second))
    # Any two skies differ by little at each place; what little detail they have must agree.
    own, other = (p - scipy.ndimage.uniform_filter(p, 11, mode="nearest") for p in (own, other))
    detail = (own - other).std() / (max(own.std(), other.std()) + _FAINT_DETAIL)
    return [float(shade / tolerance.shade), float(detail / tolerance.detail)]
