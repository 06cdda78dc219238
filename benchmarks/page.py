"""How soon the server's page is drawn in Chromium, on a collection of 5,000 photographs.

Each photograph is a window of one of Debian's wallpapers with a piece of another pasted in, saved
as a JPEG of quality 90. One in four has 12 megapixels and the others have 3. Such pictures are
smoother than a camera's, so a page is also timed on which all have 12 megapixels and grain.
They and their collections are made once, and kept in the benchmarks' cache.
"""

import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any
from urllib.parse import urlencode

import numpy as np
from PIL import Image, ImageOps

from benchmarks.support import datasets
from benchmarks.support.harness import duration, options, table, warn_if_busy
from gemini.media import FileIndex

SOURCE_SIZE = (4800, 3600)
LARGE_SIZE = (4000, 3000)
SMALL_SIZE = (2000, 1500)
PASTED_SIZE = (1000, 750)
GRAIN = 9
CARDS = 24
BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
IS_DRAWN = f"""() => document.querySelectorAll("figure.match").length === {CARDS}
    && [...document.images].every(each => each.complete && each.naturalWidth)"""


def corner(rng: np.random.Generator, outer: tuple[int, int], inner: tuple[int, int]) -> list[int]:
    """A random place at which the inner size lies within the outer."""
    return [int(rng.integers(whole - part)) for whole, part in zip(outer, inner, strict=True)]


def write_photographs(folder: Path, count: int, is_heavy: bool) -> None:
    """Write the photographs, in a folder for each wallpaper."""
    sources = datasets.photos()[: max(count // 50, 2)]
    pieces = [ImageOps.fit(Image.open(each).convert("RGB"), PASTED_SIZE) for each in sources]
    rng = np.random.default_rng(0)
    for first, source in enumerate(sources):
        whole = ImageOps.fit(Image.open(source).convert("RGB"), SOURCE_SIZE)
        if is_heavy:
            grain = rng.integers(-GRAIN, GRAIN + 1, (*SOURCE_SIZE[::-1], 1), np.int16)
            whole = Image.fromarray(np.clip(np.asarray(whole) + grain, 0, 255).astype(np.uint8))
        album = folder / str(2015 + first % 8) / source.stem
        album.mkdir(parents=True, exist_ok=True)
        for number in range(first, count, len(sources)):
            size = LARGE_SIZE if rng.random() < 0.25 or is_heavy else SMALL_SIZE
            left, top = corner(rng, SOURCE_SIZE, size)
            photograph = whole.crop((left, top, left + size[0], top + size[1]))
            photograph.paste(pieces[rng.integers(len(pieces))], corner(rng, size, PASTED_SIZE))
            photograph.save(album / f"IMG_{number:04}.jpg", quality=90)


def collection(count: int, is_heavy: bool = False) -> Path:
    """The collection of this many photographs."""
    folder = datasets.cache_folder() / f"page-{count}{'-heavy' if is_heavy else ''}"
    path = folder / "photographs.gemini"
    if not (folder / "complete").exists():
        shutil.rmtree(folder, ignore_errors=True)
        write_photographs(folder / "photographs", count, is_heavy)
        FileIndex.build(path, folder / "photographs").close()
        (folder / "complete").touch()
    return path


@contextmanager
def served(path: Path) -> Iterator[str]:
    """The address of a new server, which has no thumbnail yet."""
    command = [sys.executable, "-m", "gemini", "serve", str(path), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.terminate()


def seconds_to_draw(page: Any, address: str) -> float:
    """From asking for an address until all its cards and their pictures are there."""
    page.goto("about:blank")
    began = time.perf_counter()
    page.goto(address, wait_until="commit")
    page.wait_for_function(IS_DRAWN)
    return time.perf_counter() - began


def measure(browser: Any, path: Path, addresses: list[str]) -> list[str]:
    """The median and the slowest of first and of second visits, each to a server of its own."""
    first = []
    again = []
    for address in addresses:
        with served(path) as url, browser.new_context() as context:
            page = context.new_page()
            page.set_viewport_size({"width": 1440, "height": 1400})
            first.append(seconds_to_draw(page, url + address))
            again.append(seconds_to_draw(page, url + address))
    return [duration(figure(times)) for times in (first, again) for figure in (median, max)]


def main() -> None:
    from playwright.sync_api import sync_playwright

    is_quick = options(__doc__).parse_args().quick
    count = 100 if is_quick else 5000
    visits = 1 if is_quick else 7
    path = collection(count)
    heavy = collection(CARDS, is_heavy=True)
    warn_if_busy()
    rng = np.random.default_rng(1)
    with FileIndex.open(path, read_only=True) as files:
        liked = rng.choice(files.index.ids(), visits, replace=False).tolist()
        files.search(liked[0])  # So that no server has to compile.
    pages = rng.choice(count // CARDS, visits, replace=False) + 1
    flows = {
        "more like a photograph": [f"?{urlencode({'like': id_})}" for id_ in liked],
        "a page of the collection": [f"?page={number}" for number in pages],
    }
    with sync_playwright() as driver:
        program = shutil.which("chromium")
        browser = driver.chromium.launch(executable_path=program, args=BROWSER_FLAGS)
        rows = [[name, *measure(browser, path, addresses)] for name, addresses in flows.items()]
        rows.append(["a page of 12 megapixels with grain", *measure(browser, heavy, [""] * visits)])
        browser.close()
    for name, place in ("the collection", path), ("the page with grain", heavy):
        sizes = [each.stat().st_size for each in place.parent.rglob("*.jpg")]
        print(f"In {name}, a file has {np.mean(sizes) / 1e6:.1f} MB on average.")
    print(table([f"{count:,} photographs", "first time", "slowest", "again", "slowest"], rows))


if __name__ == "__main__":
    main()
