"""Pictures are read as a viewer shows them, and their copies are found."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageEnhance

from gemini.media import FileIndex, UnreadableFileError, read_picture
from tests.media.samples import picture, write_pictures

RGB = np.asarray(picture(0))
GREY = np.asarray(picture(0).convert("L"))


def assert_shows(path, expected, tolerance=1.0):
    shown = np.asarray(read_picture(path), float)
    expected = expected if expected.ndim == 3 else np.dstack([expected] * 3)
    assert shown.shape == expected.shape
    assert np.abs(shown - expected).mean() <= tolerance


# How the pixels are stored under each EXIF orientation, from the standard's row and column rules.
STORED = {
    1: RGB,
    2: RGB[:, ::-1],
    3: RGB[::-1, ::-1],
    4: RGB[::-1],
    5: RGB.transpose(1, 0, 2),
    6: RGB[:, ::-1].transpose(1, 0, 2),
    7: RGB[::-1, ::-1].transpose(1, 0, 2),
    8: RGB[::-1].transpose(1, 0, 2),
}


@pytest.mark.parametrize("suffix", ["jpg", "png", "tiff", "webp", "avif"])
@pytest.mark.parametrize("orientation", STORED)
def test_every_orientation_comes_out_upright(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(STORED[orientation]).save(tmp_path / f"p.{suffix}", exif=exif)
    assert_shows(tmp_path / f"p.{suffix}", RGB, 4)


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        *[(mode, "tiff") for mode in ("1", "L", "LA", "P", "PA", "RGBA", "CMYK", "YCbCr", "LAB")],
        *[("P", "gif"), ("CMYK", "jpg"), ("LA", "png"), ("I", "tiff"), ("F", "tiff")],
    ],
)
def test_every_mode(tmp_path, mode, suffix):
    source = picture(0).quantize() if mode[0] == "P" else picture(0)
    converted = source.convert(mode)
    converted.save(tmp_path / f"p.{suffix}")
    expected = GREY if mode in ("L", "LA", "I", "F") else RGB
    assert_shows(
        tmp_path / f"p.{suffix}", np.array(converted) * 255 if mode == "1" else expected, 7
    )


@pytest.mark.parametrize(
    ("values", "suffix"),
    [
        *[(GREY.astype("<u2") * 257, suffix) for suffix in ("png", "tiff", "pgm")],
        ((GREY.astype("u2") * 257).astype(">u2"), "tiff"),
        (GREY.astype("i4") * 257, "tiff"),
        (GREY.astype("f4") / 255, "tiff"),
    ],
    ids=lambda value: str(getattr(value, "dtype", value)),
)
def test_deep_greys_are_scaled_and_not_clipped(tmp_path, values, suffix):
    Image.fromarray(values).save(tmp_path / f"p.{suffix}")
    assert_shows(tmp_path / f"p.{suffix}", GREY)


def test_transparency_shows_white_whatever_lies_under_it(tmp_path):
    alpha = np.broadcast_to(np.linspace(0, 255, 192).astype(np.uint8), GREY.shape)
    Image.fromarray(np.dstack([RGB, alpha])).save(tmp_path / "alpha.png")
    opacity = alpha[..., None] / 255
    assert_shows(tmp_path / "alpha.png", RGB * opacity + 255 * (1 - opacity))

    keyed = np.where(np.arange(192) < 90, 7, GREY).astype(np.uint8)
    for name, image, key in [
        ("grey.png", Image.fromarray(keyed), 7),
        ("palette.gif", Image.fromarray(keyed).convert("P"), 7),
        ("deep.png", Image.fromarray(keyed.astype("u2") * 257), 7 * 257),
    ]:
        image.save(tmp_path / name, transparency=key)
        assert_shows(tmp_path / name, np.where(keyed == 7, 255, keyed))


def test_white_drawings_on_nothing_are_not_all_duplicates(tmp_path):
    for seed in range(3):
        drawing = Image.new("RGBA", (192, 128), "white")
        drawing.putalpha(picture(seed).convert("L"))
        drawing.save(tmp_path / f"{seed}.png")
    assert FileIndex.build(None, tmp_path).duplicates() == []


def test_a_colour_profile_is_applied_and_a_damaged_one_ignored(tmp_path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"....").replace(b"bXYZ", b"rXYZ").replace(b"....", b"bXYZ")
    picture(0).save(tmp_path / "swapped.png", icc_profile=swapped)
    assert_shows(tmp_path / "swapped.png", RGB[..., ::-1])
    picture(0).save(tmp_path / "damaged.png", icc_profile=b"nonsense")
    assert_shows(tmp_path / "damaged.png", RGB)


def test_bad_pictures_are_refused_by_name(tmp_path):
    picture(0).save(tmp_path / "whole.png")
    whole = (tmp_path / "whole.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 60_000, 60_000) + whole[24:29]
    for content, cause in [
        (whole[: len(whole) // 2], "truncated"),
        (b"not a picture", "not a picture"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "not a picture"),
        (whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:], "limit.*pixels"),
    ]:
        (tmp_path / "bad.png").write_bytes(content)
        with pytest.raises(UnreadableFileError, match=rf"bad\.png: .*{cause}"):
            read_picture(tmp_path / "bad.png")


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    return FileIndex.build(None, write_pictures(tmp_path_factory.mktemp("gallery"), 60))


@pytest.mark.parametrize(
    ("name", "alter"),
    [
        ("small.jpg", lambda p: p.resize((48, 32))),
        ("large.webp", lambda p: p.resize((900, 600))),
        ("stretched.bmp", lambda p: p.resize((100, 100))),
        ("palette.gif", lambda p: p),
        ("grey.png", lambda p: p.convert("L")),
        ("cropped.jpg", lambda p: p.crop((9, 6, 192, 128))),
        ("bright.jpg", lambda p: ImageEnhance.Brightness(p).enhance(1.25)),
    ],
)
def test_altered_copies_are_found(gallery, tmp_path, name, alter):
    for seed in range(8):
        alter(picture(seed)).save(tmp_path / name)
        assert Path(gallery.search(tmp_path / name, k=1)[0].id).name == f"{seed}.png"


def test_plain_pictures_are_told_apart_by_colour(tmp_path):
    for colour in ("red", "blue", "white", "black"):
        Image.new("RGB", (1, 1), colour).save(tmp_path / f"{colour}.png")
    files = FileIndex.build(None, tmp_path)
    assert files.duplicates() == []
    Image.new("RGB", (50, 20), (10, 10, 240)).save(tmp_path / "query.jpg")
    assert files.search(tmp_path / "query.jpg")[0].metadata["name"] == "blue.png"


def test_the_recorded_size_is_upright_and_unreduced(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    picture(0, (1200, 800)).save(tmp_path / "p.jpg", exif=exif)
    (match,) = FileIndex.build(None, tmp_path).search(tmp_path / "p.jpg")
    assert (match.distance, match.metadata["width"], match.metadata["height"]) == (0, 800, 1200)
