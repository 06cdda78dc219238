"""Pictures as a viewer shows them: upright, in sRGB, eight bits deep and over white."""

import io
import math
import os
import struct
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from gemini.extras import require
from gemini.media.errors import reading
from gemini.media.readers.limits import MIB, allowance, in_mib
from gemini.media.readers.raw import RAW_SUFFIXES, read_raw

if TYPE_CHECKING:
    from PIL.Image import Image

PICTURE_SUFFIXES = RAW_SUFFIXES | (
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".apng", ".gif", ".webp", ".avif", ".bmp"}
    | {".tif", ".tiff", ".jp2", ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".tga"}
    | {".ico", ".pcx", ".psd", ".qoi", ".dds", ".mpo", ".heic", ".heif", ".hif"}
)

MAX_PIXELS = 256_000_000

_LEAST_DECODED_BYTES = 800 * MIB  # Enough for 200 megapixels in colour.
# These decoders hold the pixels in buffers of their own, besides Pillow's.
_DECODED_COPIES = {"WEBP": 4, "JPEG2000": 4, "AVIF": 3, "HEIF": 3, "GIF": 8}
_COPY_BYTES = 12  # For each pixel of the reduced picture, which is converted and turned.
_LARGE_PIXELS = 64_000_000
_BAND_PIXELS = 16_000_000
# Pillow hands these to another program or to the system, which a folder's files must not reach.
_OUTSIDE_DECODERS = {"EPS", "WMF"}
# The later frames of these are layers, previews or depth maps of the first.
_LAYERED = {"MPO", "PSD"}
_HEIF_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"}
_ORIENTATION_TAG, _TIFF_BITS_TAG, _TIFF_PHOTOMETRIC_TAG = 0x0112, 258, 262
_NEARLY_WHITE = 250
_UPRIGHT = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


def _pillow(module: str = "Image") -> Any:
    return require(f"PIL.{module}", "pictures")


def read_picture(path: str | os.PathLike[str], at_least: int | None = None) -> "Image":
    """Read a picture as a viewer shows it: upright, in sRGB, eight bits deep and over white.

    Parameters
    ----------
    path : str or path
        A picture in a format that Pillow reads, a HEIC file, or a camera's RAW file.
    at_least : int, optional
        Lets the picture come back reduced, which is quicker, but to no fewer pixels a side.

    Returns
    -------
    PIL.Image.Image
        In mode RGB. An animation gives its first frame.

    Raises
    ------
    UnreadableFileError
        If the file is missing, damaged, too large or not a picture.

    Examples
    --------
    >>> import tempfile
    >>> from PIL import Image
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Image.new("LA", (4, 3)).save(f"{folder}/clear.png")
    ...     read_picture(f"{folder}/clear.png").getpixel((0, 0))
    (255, 255, 255)
    """
    return view(Path(path), at_least)[0]


def view(path: Path, at_least: int | None) -> tuple["Image", tuple[int, int]]:
    """`read_picture`'s result, and the upright size of the whole picture."""
    with reading(path), path.open("rb") as file:
        if path.suffix.lower() in RAW_SUFFIXES:
            with _needing_library():
                picture, size = read_raw(file, at_least)
            return picture.reduce(_reduction(picture, at_least)), size
        source = _open(file)
        is_large = source.width * source.height > _LARGE_PIXELS
        with _large_picture_lock(os.getpid()) if is_large else nullcontext(), closing(source):
            return _shown(path, source, at_least)


@lru_cache(maxsize=1)
def _large_picture_lock(_process: int) -> threading.Lock:
    """Threads take turns with large pictures. A fork gets a lock of its own, which is free."""
    return threading.Lock()


def pages(path: Path, at_least: int | None, first: int) -> Iterator["Image"]:
    """The pages of a scan or the frames of an animation, from the one numbered `first`."""
    if path.suffix.lower() in RAW_SUFFIXES:
        return
    with reading(path), path.open("rb") as file:
        source = _open(file)
        if source.format not in _LAYERED:
            for number in range(first, getattr(source, "n_frames", 1)):
                source.seek(number)
                yield _shown(path, source, at_least)[0]


@contextmanager
def _needing_library() -> Iterator[None]:
    """A library that only some pictures need must not keep the others from being read."""
    _pillow()
    try:
        yield
    except ModuleNotFoundError as error:
        raise ValueError(str(error)) from None


def _open(file: BinaryIO) -> Any:
    pillow = _pillow()
    pillow.init()
    header = file.read(12)
    file.seek(0)
    if header[4:8] == b"ftyp" and header[8:] in _HEIF_BRANDS and "HEIF" not in pillow.ID:
        with _needing_library():
            require("pillow_heif", "pictures").register_heif_opener()
    with _within_pillow_s_limit():
        return _identified(file)


@contextmanager
def _within_pillow_s_limit() -> Iterator[None]:
    """A few formats, such as TIFF and GIF, make Pillow's check on pixels themselves."""
    pillow = _pillow()
    try:
        yield
    except pillow.DecompressionBombError:
        raise ValueError(f"is over the limit of {2 * pillow.MAX_IMAGE_PIXELS:,} pixels") from None


def _identified(file: BinaryIO) -> Any:
    """Pillow's `open`, less its check on pixels, which cannot be set for one call.

    That check takes no account of how little of a JPEG is decoded; `_check_size` does.
    """
    pillow = _pillow()
    prefix = file.read(16)
    for format_name in pillow.ID:
        factory, accepts = pillow.OPEN[format_name]
        with suppress(SyntaxError, IndexError, TypeError, struct.error):  # It is another format.
            # In place of True, a format may answer with the reason why it cannot be read.
            verdict = accepts(prefix) if accepts else True
            if format_name not in _OUTSIDE_DECODERS and verdict and not isinstance(verdict, str):
                file.seek(0)
                return factory(file, "")
    raise ValueError("is damaged, or not a picture in a format that Pillow reads")


def _check_size(path: Path, source: Any, n_pixels: int, at_least: int | None) -> None:
    """Refuse a picture before it is decoded. `n_pixels` are those before any `draft`."""
    if n_pixels > MAX_PIXELS:
        raise ValueError(f"is over the limit of {MAX_PIXELS:,} pixels")
    pixel_bytes = 1 if source.mode in ("1", "L", "P") else 4
    n_bytes = source.width * source.height * pixel_bytes * _DECODED_COPIES.get(source.format, 1)
    if at_least:  # A long, thin picture is hardly reduced, and then copied whole.
        n_bytes += source.width * source.height // _reduction(source, at_least) ** 2 * _COPY_BYTES
    if n_bytes > (limit := allowance(path, _LEAST_DECODED_BYTES)):
        raise ValueError(f"unpacks to more than the limit of {in_mib(limit)} for its size")


def _reduction(picture: "Image", at_least: int | None) -> int:
    return max(min(picture.size) // at_least, 1) if at_least else 1


def _shown(path: Path, source: Any, at_least: int | None) -> tuple["Image", tuple[int, int]]:
    width, height = source.size
    if at_least:
        source.draft(None, (at_least, at_least))
    _check_size(path, source, width * height, at_least)
    with _within_pillow_s_limit():
        source.load()  # TIFF turns itself upright here, and then drops its tag.
    picture = _reduced(source, _reduction(source, at_least))
    if turn := _UPRIGHT.get(_orientation(source)):
        picture = picture.transpose(_pillow().Transpose[turn])
    if (picture.width > picture.height) != (width > height):
        width, height = height, width
    return picture, (width, height)


def _reduced(source: Any, factor: int) -> Any:
    """Over white, or over grey if it would vanish there, as all white drawings would look alike."""
    picture, is_vanishing = _over("white", source, factor)
    return _over("grey", source, factor)[0] if is_vanishing else picture


def _over(background: str, source: Any, factor: int) -> tuple[Any, bool]:
    """The reduced picture in sRGB, and whether all that it draws on a clear ground is nearly white.

    It is converted a band at a time, since each step makes a copy.
    """
    pillow = _pillow()
    picture = pillow.new("RGB", [math.ceil(side / factor) for side in source.size])
    levels = _grey_levels(source, factor) if _is_deep_grey(source) else None
    is_drawn = False
    darkest = 255
    for top, band in _bands(source, factor):
        colour, alpha = _deep_grey(band, levels) if levels else _split_alpha(band)
        if alpha is None:
            shown = _to_srgb(colour.reduce(factor), source.info.get("icc_profile"))
        else:
            flat = pillow.new("RGB", colour.size, background)
            flat.paste(_to_srgb(colour, source.info.get("icc_profile")), mask=alpha)
            is_drawn = is_drawn or alpha.getbbox() is not None
            darkest = min(darkest, flat.convert("L").getextrema()[0])
            shown = flat.reduce(factor)
        picture.paste(shown, (0, top // factor))
    return picture, is_drawn and darkest >= _NEARLY_WHITE


def _bands(source: Any, factor: int) -> Iterator[tuple[int, Any]]:
    """Runs of rows, each with its first row. Their height is a multiple of `factor`."""
    height = factor * max(_BAND_PIXELS // (factor * source.width), 1)
    if height >= source.height:
        yield 0, source
        return
    for top in range(0, source.height, height):
        yield top, source.crop((0, top, source.width, min(top + height, source.height)))


def _orientation(source: Any) -> int:
    try:
        return int(source.getexif().get(_ORIENTATION_TAG, 1))
    except Exception:  # Viewers ignore damaged tags.
        return 1


def _split_alpha(source: Any) -> tuple[Any, Any]:
    """The colours in mode L, RGB, CMYK or LAB, and the opacity if there is any."""
    is_grey = source.mode in ("1", "L", "LA", "La")
    if source.has_transparency_data:
        source = source.convert("LA" if is_grey else "RGBA")
        return source.convert("L" if is_grey else "RGB"), source.getchannel("A")
    if source.mode in ("L", "RGB", "CMYK", "LAB"):
        return source, None
    return source.convert("L" if is_grey else "RGB"), None


class _GreyLevels(NamedTuple):
    """The stored values that are shown as black and as white."""

    black: float
    white: float
    is_inverted: bool


def _is_deep_grey(source: Any) -> bool:
    return bool(source.mode == "F" or source.mode.startswith("I"))


def _finite_values(band: Any) -> Any:
    return np.nan_to_num(np.asarray(band).astype(np.float32), copy=False, posinf=0, neginf=0)


def _grey_levels(source: Any, factor: int) -> _GreyLevels:
    bands = (_finite_values(band) for _, band in _bands(source, factor))
    extremes = [float(value) for values in bands for value in (values.min(), values.max())]
    black = min(*extremes, 0.0)
    brightest = max(extremes)
    tags = getattr(source, "tag_v2", {})
    if source.mode.startswith("I;16") or (source.mode == "I" and source.format == "PPM"):
        white = 2.0 ** tags.get(_TIFF_BITS_TAG, (16,))[0] - 1
    else:
        # These modes declare no range: take the smallest usual one that the values fit.
        usual = (1, 255, 65535) if source.mode == "F" else (255, 65535)
        white = next((top for top in usual if brightest <= top * 1.1), brightest)
        black = black if black < -0.1 * white else 0.0
    return _GreyLevels(black, white, is_inverted=tags.get(_TIFF_PHOTOMETRIC_TAG) == 0)


def _deep_grey(band: Any, levels: _GreyLevels) -> tuple[Any, Any]:
    """Scale more than eight bits of grey down; Pillow's own conversion clips them to white."""
    scaled = (_finite_values(band) - levels.black) * (255 / (levels.white - levels.black))
    grey = np.clip(np.rint(scaled), 0, 255).astype(np.uint8)
    if levels.is_inverted:
        grey = 255 - grey
    clear = band.info.get("transparency")
    alpha = None if clear is None else _pillow().fromarray(np.asarray(band) != clear)
    return _pillow().fromarray(grey), alpha


def _to_srgb(picture: Any, profile: bytes | None) -> Any:
    if picture.mode != "LAB" and profile and (transform := _transform(profile, picture.mode)):
        return transform.apply(picture)
    return picture.convert("RGB")


@lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> Any:
    """From an embedded profile to sRGB, or None if it is damaged: viewers then ignore it."""
    cms = _pillow("ImageCms")
    with suppress(cms.PyCMSError):
        # Without its one-pixel cache, a transform may be shared between threads.
        return cms.buildTransform(
            io.BytesIO(profile), cms.createProfile("sRGB"), mode, "RGB", flags=cms.Flags.NOCACHE
        )
    return None
