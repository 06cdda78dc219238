"""Cameras' RAW files, through LibRaw."""

import io
from typing import TYPE_CHECKING, Any, BinaryIO

from gemini.extras import require

if TYPE_CHECKING:
    from PIL.Image import Image

RAW_SUFFIXES = frozenset(
    {".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf"}
    | {".rw2", ".rwl", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".kdc", ".dcr", ".mrw", ".mos"}
)

_UPRIGHT = {3: "ROTATE_180", 5: "ROTATE_90", 6: "ROTATE_270"}


def read_raw(file: BinaryIO, at_least: int | None) -> tuple["Image", tuple[int, int]]:
    """The upright RGB picture, and its full size.

    The camera's own preview is taken if it is large enough: it is what viewers show, it matches
    the JPEG saved beside it, and it is far quicker than developing the sensor's values.
    """
    rawpy, pillow = require("rawpy", "pictures"), require("PIL.Image", "pictures")
    try:
        with rawpy.imread(file) as raw:
            sizes = raw.sizes
            shorter = min(sizes.width, sizes.height)
            picture = _preview(raw, min(at_least or shorter, shorter * 9 // 10))
            if picture is None:
                is_half = at_least is not None and shorter >= 2 * at_least
                pixels = raw.postprocess(use_camera_wb=True, half_size=is_half, user_flip=0)
                picture = pillow.fromarray(pixels.squeeze()).convert("RGB")
    except rawpy.LibRawError:
        raise ValueError("is damaged, or from a camera that LibRaw does not know") from None
    if turn := _UPRIGHT.get(sizes.flip):
        picture = picture.transpose(pillow.Transpose[turn])
    return picture, (sizes.height, sizes.width) if sizes.flip & 4 else (sizes.width, sizes.height)


def _preview(raw: Any, at_least: int) -> "Image | None":
    rawpy, pillow = require("rawpy", "pictures"), require("PIL.Image", "pictures")
    try:
        preview = raw.extract_thumb()
        if preview.format == rawpy.ThumbFormat.JPEG:
            picture: Image = pillow.open(io.BytesIO(preview.data), formats=["JPEG"])
            picture.draft(None, (at_least, at_least))
        else:
            picture = pillow.fromarray(preview.data)
        return picture.convert("RGB") if min(picture.size) >= at_least else None
    except (rawpy.LibRawError, OSError, TypeError):  # The sensor's values may still be whole.
        return None
