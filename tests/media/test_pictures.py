"""Pictures are read as a viewer shows them, and their copies are found."""

import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageCms, ImageEnhance, ImageOps, TiffImagePlugin

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError, read_picture
from gemini.media.descriptors.pictures import describe_picture, turn_descriptors, turn_picture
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
    if suffix == "avif" and ".avif" not in Image.registered_extensions():
        pytest.skip("this Pillow has no AVIF")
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
    # Pillow 11.0 reads a TIFF in YCbCr only through libtiff, which it uses for compressed files.
    needs_libtiff = mode == "YCbCr" and Image.__version__.startswith("11.")
    converted.save(tmp_path / f"p.{suffix}", **{"compression": "tiff_lzw"} if needs_libtiff else {})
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
        ("mirrored.jpg", ImageOps.mirror),
        ("turned.jpg", lambda p: p.rotate(90, expand=True)),
        ("letterboxed.jpg", lambda p: ImageOps.expand(p, (0, 40))),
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


@pytest.mark.parametrize("orientation", [1, 6])
def test_heic_comes_out_upright(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    heif = pillow_heif.from_bytes(
        "RGB", STORED[orientation].shape[1::-1], STORED[orientation].tobytes()
    )
    heif.save(tmp_path / "IMG.HEIC", quality=90, exif=exif.tobytes())
    assert_shows(tmp_path / "IMG.HEIC", RGB, 4)


def write_dng(path, orientation=1):
    """What a sensor with red, green, green and blue cells would record of `RGB`."""
    linear = (STORED[orientation] / 255) ** 2.2 * 65535
    rows, columns = np.indices(linear.shape[:2])
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    for tag, kind, value in [
        (33421, 3, (2, 2)),
        (33422, 1, bytes([0, 1, 1, 2])),
        (50706, 1, bytes([1, 4, 0, 0])),
        (50708, 2, "Made-up camera"),
        (50728, 5, (1.0, 1.0, 1.0)),
        (274, 3, orientation),
    ]:
        tags.tagtype[tag], tags[tag] = kind, value
    cells = linear[rows, columns, rows % 2 + columns % 2].astype("<u2")
    Image.fromarray(cells).save(path, "TIFF", tiffinfo=tags)
    black_is_zero, mosaic = (struct.pack("<HHII", 262, 3, 1, n) for n in (1, 32803))
    path.write_bytes(path.read_bytes().replace(black_is_zero, mosaic))


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_raw_is_developed_upright(gallery, tmp_path, orientation):
    write_dng(tmp_path / "IMG.DNG", orientation)
    assert_shows(tmp_path / "IMG.DNG", RGB, 20)
    (match,) = FileIndex.build(None, tmp_path).search(tmp_path / "IMG.DNG")
    assert (match.metadata["width"], match.metadata["height"]) == (192, 128)
    assert gallery.search(tmp_path / "IMG.DNG", k=1)[0].metadata["name"] == "0.png"


def test_raw_files_that_cannot_be_read_do_not_stop_the_others(tmp_path, monkeypatch):
    write_pictures(tmp_path, 1)
    (tmp_path / "bad.nef").write_bytes(b"not from a camera" * 99)
    with pytest.warns(ReadingWarning, match=r"bad\.nef: is damaged"):
        assert FileIndex.build(None, tmp_path).summary.added == 1
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.warns(ReadingWarning, match=r"bad\.nef: .*pip install"):
        assert FileIndex.build(None, tmp_path).summary.added == 1


def test_turning_a_descriptor_is_describing_the_turned_picture():
    turned = turn_descriptors(describe_picture(picture(0))[None])[0]
    for turn in range(8):
        expected = describe_picture(turn_picture(picture(0), turn))
        np.testing.assert_allclose(turned[turn], expected, atol=0.02)
    assert len(np.unique(turned.round(1), axis=0)) == 8
