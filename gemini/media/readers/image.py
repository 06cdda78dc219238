"""Pictures as a viewer shows them: upright, in sRGB, eight bits deep and over white."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from gemini.extras import require
from gemini.media.errors import reading
from gemini.media.readers.raw import RAW_SUFFIXES, read_raw

if TYPE_CHECKING:
    from PIL.Image import Image

PICTURE_SUFFIXES = RAW_SUFFIXES | (
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".apng", ".gif", ".webp", ".avif", ".bmp"}
    | {".tif", ".tiff", ".jp2", ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".tga"}
    | {".ico", ".pcx", ".psd", ".qoi", ".dds", ".mpo", ".heic", ".heif", ".hif"}
)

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
        return _shown(_open(file), at_least)


def pages(path: Path, at_least: int | None, first: int) -> Iterator["Image"]:
    """The pages of a scan or the frames of an animation, from the one numbered `first`."""
    if path.suffix.lower() in RAW_SUFFIXES:
        return
    with reading(path), path.open("rb") as file:
        source = _open(file)
        if source.format not in _LAYERED:
            for number in range(first, getattr(source, "n_frames", 1)):
                source.seek(number)
                yield _shown(source, at_least)[0]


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
    try:
        return pillow.open(file, formats=[id_ for id_ in pillow.ID if id_ not in _OUTSIDE_DECODERS])
    except pillow.UnidentifiedImageError:
        raise ValueError("is damaged, or not a picture in a format that Pillow reads") from None
    except pillow.DecompressionBombError:
        raise ValueError(f"is over the limit of {2 * pillow.MAX_IMAGE_PIXELS:,} pixels") from None


def _reduction(picture: "Image", at_least: int | None) -> int:
    return max(min(picture.size) // at_least, 1) if at_least else 1


def _shown(source: Any, at_least: int | None) -> tuple["Image", tuple[int, int]]:
    width, height = source.size
    if at_least:
        source.draft(None, (at_least, at_least))
    source.load()  # TIFF turns itself upright here, and then drops its tag.
    colour, alpha = _split_alpha(source)
    factor = _reduction(colour, at_least)
    if alpha is None:
        picture = _to_srgb(colour.reduce(factor), source.info.get("icc_profile"))
    else:
        picture = _flattened(_to_srgb(colour, source.info.get("icc_profile")), alpha)
        picture = picture.reduce(factor)
    if turn := _UPRIGHT.get(_orientation(source)):
        picture = picture.transpose(_pillow().Transpose[turn])
    if (picture.width > picture.height) != (width > height):
        width, height = height, width
    return picture, (width, height)


def _flattened(colour: Any, alpha: Any) -> Any:
    """Over white, or over grey if it would vanish there, as all white drawings would look alike."""
    picture = _pillow().new("RGB", colour.size, "white")
    picture.paste(colour, mask=alpha)
    if picture.convert("L").getextrema()[0] >= _NEARLY_WHITE and alpha.getbbox():
        picture.paste("grey", (0, 0, *colour.size))
        picture.paste(colour, mask=alpha)
    return picture


def _orientation(source: Any) -> int:
    try:
        return int(source.getexif().get(_ORIENTATION_TAG, 1))
    except Exception:  # Viewers ignore damaged tags.
        return 1


def _split_alpha(source: Any) -> tuple[Any, Any]:
    """The colours in mode L, RGB, CMYK or LAB, and the opacity if there is any."""
    if source.mode == "F" or source.mode.startswith("I"):
        return _deep_grey(source)
    is_grey = source.mode in ("1", "L", "LA", "La")
    if source.has_transparency_data:
        source = source.convert("LA" if is_grey else "RGBA")
        return source.convert("L" if is_grey else "RGB"), source.getchannel("A")
    if source.mode in ("L", "RGB", "CMYK", "LAB"):
        return source, None
    return source.convert("L" if is_grey else "RGB"), None


def _deep_grey(source: Any) -> tuple[Any, Any]:
    """Scale more than eight bits of grey down; Pillow's own conversion clips them to white."""
    stored = np.asarray(source)
    values = np.nan_to_num(stored.astype(np.float32), copy=False, posinf=0, neginf=0)
    tags = getattr(source, "tag_v2", {})
    black, brightest = min(float(values.min()), 0.0), float(values.max())
    if source.mode.startswith("I;16") or (source.mode == "I" and source.format == "PPM"):
        white = 2.0 ** tags.get(_TIFF_BITS_TAG, (16,))[0] - 1
    else:
        # These modes declare no range: take the smallest usual one that the values fit.
        usual = (1, 255, 65535) if source.mode == "F" else (255, 65535)
        white = next((top for top in usual if brightest <= top * 1.1), brightest)
        black = black if black < -0.1 * white else 0.0
    grey = np.clip(np.rint((values - black) * (255 / (white - black))), 0, 255).astype(np.uint8)
    if tags.get(_TIFF_PHOTOMETRIC_TAG) == 0:  # Zero is white.
        grey = 255 - grey
    clear = source.info.get("transparency")
    alpha = None if clear is None else _pillow().fromarray(stored != clear)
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
