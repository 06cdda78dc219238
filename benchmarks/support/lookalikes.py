"""Pictures that look alike and are not copies. Each function yields `count` different ones."""

import gzip
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.support import datasets

WORDS = "open save close report draft final meeting budget notes plan review summary".split()  # noqa: SIM905


def _sentence(rng: np.random.Generator) -> str:
    return " ".join(rng.choice(WORDS, rng.integers(3, 7)))


def scans(count: int) -> Iterator[Image.Image]:
    """Invoices on one letterhead, with a scanner's noise. Each four differ in one digit only."""
    font = ImageFont.load_default(16)
    for number in range(count):
        rng, noise = np.random.default_rng(number // 4), np.random.default_rng(number)
        page = Image.new("L", (827, 1169), 246)
        draw = ImageDraw.Draw(page)
        draw.rectangle((50, 50, 777, 140), 70)
        draw.text((60, 180), f"Invoice 2041{'3869'[number % 4]}", 20, font)
        for y in range(300, 300 + 36 * rng.integers(3, 12), 36):
            draw.text((60, y), _sentence(rng), 20, font)
            draw.text((680, y), f"{rng.random() * 999:.2f}", 20, font)
        draw.text((60, 1080), "Payable within thirty days", 20, font)
        grain = noise.normal(0, 2, page.size[::-1])
        yield Image.fromarray(np.clip(page + grain, 0, 255).astype(np.uint8)).convert("RGB")


def screenshots(count: int) -> Iterator[Image.Image]:
    """One program's window, light or dark. Each four differ in one small grey word only."""
    font = ImageFont.load_default(13)
    for number in range(count):
        rng = np.random.default_rng(number // 4)
        paper, panel, ink = [("white", "#eceff3", "#222"), ("#1e1e1e", "#2b2d31", "#ddd")][
            number // 4 % 2
        ]
        window = Image.new("RGB", (1280, 720), paper)
        draw = ImageDraw.Draw(window)
        draw.rectangle((0, 0, 220, 720), panel)
        draw.rectangle((0, 0, 1280, 40), "#2f6fd1")
        for row, word in enumerate(WORDS):
            draw.text((20, 70 + 28 * row), word, ink, font)
        for y in range(80, 80 + 24 * rng.integers(4, 22), 24):
            draw.text((260, y), _sentence(rng), ink, font)
        draw.text((900, 80), WORDS[number % 4], "#888", font)
        yield window


def products(count: int) -> Iterator[Image.Image]:
    """Fashion-MNIST's clothes on white. Each four are one garment in two colours and two greys."""
    (file,) = (p for p in datasets.debian_files("dataset-fashion-mnist") if "t10k-im" in p.name)
    garments = np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=16)
    for number in range(count):
        garment = Image.fromarray(garments.reshape(-1, 28, 28)[number // 4])
        dye = ["#20304f", "#203f30", "#303030", "#505050"][number % 4]
        photo = Image.new("RGB", (600, 600), "white")
        photo.paste(dye, (90, 90), garment.resize((420, 420), Image.Resampling.BICUBIC))
        yield photo
