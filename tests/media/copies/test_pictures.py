"""Altered copies of a picture are grouped, and pictures that only look alike are not."""

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageEnhance, ImageFont, ImageOps

from gemini.media.copies import alignment
from gemini.media.descriptors.pictures import turn_picture
from tests.media.samples import duplicate_names, picture

COPIES = {
    **{f"turn {turn}": lambda p, turn=turn: turn_picture(p, turn) for turn in range(1, 8)},
    "letterboxed": lambda p: ImageOps.expand(p, (0, 40)),
    "pillarboxed": lambda p: ImageOps.expand(p, (90, 0), "grey"),
    "framed": lambda p: ImageOps.expand(p, 70, "white"),
    "padded below": lambda p: ImageOps.expand(p, (0, 0, 0, 60), "white"),
    "cropped": lambda p: p.crop((16, 12, 304, 228)),
    "cropped at a corner": lambda p: p.crop((16, 12, 320, 240)),
    "stretched": lambda p: p.resize((200, 200)),
    "brightened": lambda p: ImageEnhance.Brightness(p).enhance(1.15),
    "turned and letterboxed": lambda p: ImageOps.expand(turn_picture(p, 5), (40, 0)),
}


@pytest.mark.parametrize("name", COPIES)
def test_altered_copies_are_grouped(tmp_path, name):
    for seed in range(3):
        picture(seed, (320, 240)).save(tmp_path / f"{seed}.bmp")
        COPIES[name](picture(seed, (320, 240))).save(tmp_path / f"{seed}.jpg")
    assert duplicate_names(tmp_path) == [[f"{seed}.bmp", f"{seed}.jpg"] for seed in range(3)]


def invoice(*lines):
    page = Image.new("RGB", (620, 877), "white")
    draw = ImageDraw.Draw(page)
    draw.rectangle((40, 40, 580, 110), "navy")
    for row, line in enumerate([*(f"Item {n * 7919}" for n in range(16)), *lines]):
        draw.text((50, 150 + 30 * row), line, "black", ImageFont.load_default(14))
    return page


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_invoices_that_differ_in_a_digit_or_a_last_line_stay_apart(tmp_path, suffix):
    for number, lines in enumerate([["Total 130"], ["Total 180"], ["Total 130", "Paid"], []]):
        invoice(*lines).save(tmp_path / f"{number}.{suffix}")
    invoice("Total 180").save(tmp_path / "copy.jpg", quality=60)
    assert duplicate_names(tmp_path) == [[f"1.{suffix}", "copy.jpg"]]


def test_products_of_another_colour_shade_or_size_stay_apart(tmp_path):
    products = [("#334", 100), ("#343", 100), ("#555", 100), ("#777", 100), ("#777", 50)]
    for number, (colour, radius) in enumerate(products):
        photo = Image.new("RGB", (300, 300), "white")
        ImageDraw.Draw(photo).regular_polygon((150, 150, radius), 5, fill=colour)
        photo.save(tmp_path / f"{number}.png")
    assert duplicate_names(tmp_path) == []


def test_a_detail_and_a_retouched_picture_are_not_copies(tmp_path):
    original = picture(0, (320, 240))
    original.save(tmp_path / "original.png")
    original.crop((60, 45, 260, 195)).save(tmp_path / "detail.png")
    original.paste("white", (200, 100, 205, 105))
    original.save(tmp_path / "retouched.png")
    assert duplicate_names(tmp_path) == []


@pytest.mark.parametrize("suffix", ["tiff", "apng"])
def test_every_page_counts(tmp_path, suffix):
    for name, seeds in {"a": [1, 2], "b": [1, 3], "c": [1], "d": [1, 2]}.items():
        pages = [picture(seed, (96, 64) if name == "d" else (192, 128)) for seed in [0, *seeds]]
        pages[0].save(tmp_path / f"{name}.{suffix}", save_all=True, append_images=pages[1:])
    assert duplicate_names(tmp_path) == [[f"a.{suffix}", f"d.{suffix}"]]


def test_many_copies_of_two_versions_are_one_group(tmp_path):
    for number in range(12):
        picture(0).save(tmp_path / f"whole {number}.png")
        picture(0).crop((6, 4, 186, 124)).save(tmp_path / f"cropped {number}.png")
    assert [len(group) for group in duplicate_names(tmp_path)] == [24]


@pytest.mark.parametrize("size", [(1, 1), (3, 2), (900, 1), (2, 700), (16, 16)])
def test_pictures_of_few_pixels(tmp_path, size):
    for name, seed in [("a.png", 0), ("a.bmp", 0), ("b.png", 1)]:
        picture(seed).resize(size, Image.Resampling.NEAREST).save(tmp_path / name)
    assert duplicate_names(tmp_path) == [["a.bmp", "a.png"]]


def test_two_parts_of_a_scrolled_page_are_not_copies(tmp_path):
    for top in (0, 20):
        picture(0, (320, 260)).crop((0, top, 320, top + 240)).save(tmp_path / f"{top}.png")
    assert duplicate_names(tmp_path) == []


def test_a_fine_grained_picture_with_odd_sides_is_aligned_exactly(tmp_path):
    grain = np.random.default_rng(0).integers(256, size=(200, 300, 3), dtype=np.uint8)
    size = (643, 435)
    original = Image.blend(picture(0, size), Image.fromarray(grain).resize(size), 0.6)
    original.save(tmp_path / "a.png")
    ImageOps.expand(original, (0, 72)).save(tmp_path / "b.png")
    assert duplicate_names(tmp_path) == [["a.png", "b.png"]]


def test_a_last_step_that_leaves_no_width_is_no_fit(monkeypatch):
    """Small icons, such as a minus sign, give a grid so narrow that its sides can meet."""
    monkeypatch.setattr(alignment, "_MOST_STEPS", 1)
    monkeypatch.setattr(alignment, "_step", lambda *_: (np.array([2.0, 0, -2, 0]), 0.99))
    tiny = Image.new("F", (4, 4))
    guess = alignment.Alignment(0, np.ones(2), np.zeros(2))
    fitted, correlation = alignment.refine(tiny, tiny, guess, (0, 0, 1, 1), 16)
    assert correlation == 0
    assert (fitted.scale > 0).all()
