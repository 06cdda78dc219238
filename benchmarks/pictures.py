"""Finding and grouping altered copies of pictures, beside pHash and PDQ."""

import time
from collections.abc import Callable
from pathlib import Path

import imagehash
import numpy as np
import pdqhash
from PIL import Image, ImageEnhance, ImageOps

from benchmarks.support import datasets, harness, lookalikes
from benchmarks.support.media import grouped_pairs, run_parts
from gemini.media import FileIndex, read_picture
from index_store.native.threads import available_cores, parallel_map

WORKING_SIDE, GROUPED_SIDE, CROP_SIDE = 1280, 800, 400


def _scaled(picture: Image.Image, factor: float) -> Image.Image:
    return picture.resize([round(side * factor) for side in picture.size])


def _trimmed(picture: Image.Image, *shares: float) -> Image.Image:
    left, top, right, bottom = np.array(shares) * (picture.size * 2)
    return picture.crop((left, top, picture.width - right, picture.height - bottom))


def _brighter(picture: Image.Image, factor: float) -> Image.Image:
    return ImageEnhance.Brightness(picture).enhance(factor)


# Each gives the altered picture, the suffix to save it under, and its quality.
ALTERATIONS: dict[str, tuple[Callable[[Image.Image], Image.Image], str, int]] = {
    "rescaled to 30%": (lambda p: _scaled(p, 0.3), "jpg", 85),
    "recompressed, JPEG quality 20": (lambda p: p, "jpg", 20),
    "converted to WebP": (lambda p: p, "webp", 50),
    "cropped 3% all round": (lambda p: _trimmed(p, 0.03, 0.03, 0.03, 0.03), "jpg", 85),
    "cropped 5% left and top": (lambda p: _trimmed(p, 0.05, 0.05, 0, 0), "jpg", 85),
    "brightened 20%": (lambda p: _brighter(p, 1.2), "jpg", 85),
    "halved, cropped 2%, brightened 10%, quality 50": (
        lambda p: _brighter(_trimmed(_scaled(p, 0.5), 0.02, 0.02, 0.02, 0.02), 1.1),
        "jpg",
        50,
    ),
}

# Copies that must be grouped with their originals.
COPIES = {
    "mirrored": (ImageOps.mirror, "jpg", 85),
    "quarter-turned": (lambda p: p.rotate(90, expand=True), "jpg", 85),
    "letterboxed": (lambda p: ImageOps.expand(p, (0, p.height // 6), "black"), "jpg", 85),
    "framed in white": (lambda p: ImageOps.expand(p, p.width // 10, "white"), "jpg", 85),
    "cropped 5% all round": (lambda p: _trimmed(p, 0.05, 0.05, 0.05, 0.05), "jpg", 85),
} | {name: ALTERATIONS[name] for name in list(ALTERATIONS) if "3%" not in name}
# The distances that each hash's authors or users commonly take for a match.
PHASH_BITS, PDQ_BITS = 10, 31


def write_pictures(
    folder: Path, photos: list[Path], crops_each: int
) -> tuple[list[Path], list[Path]]:
    """Save each photo and random crops of it. Returns the photos' paths and the crops'."""

    def write(number: int) -> list[Path]:
        rng = np.random.default_rng(number)
        with Image.open(photos[number]) as source:
            source.thumbnail((WORKING_SIDE, WORKING_SIDE))
            photo = source.convert("RGB")
        paths = [folder / f"{number:02}-{crop:03}.jpg" for crop in range(crops_each + 1)]
        photo.save(paths[0], quality=90)
        for path in paths[1:]:
            size = rng.uniform(0.2, 0.8, 2) * photo.size
            corner = rng.uniform(0, photo.size - size)
            crop = photo.crop((*corner, *(corner + size)))
            crop.thumbnail((CROP_SIDE, CROP_SIDE))
            crop.save(path, quality=90)
        return paths

    written = parallel_map(write, range(len(photos)))
    return [paths[0] for paths in written], [crop for paths in written for crop in paths[1:]]


def write_altered(folder: Path, originals: list[Path], alteration: str) -> list[Path]:
    """Save an altered copy of each original."""
    alter, suffix, quality = (ALTERATIONS | COPIES)[alteration]

    def write(original: Path) -> Path:
        copy = folder / f"{original.stem}.{suffix}"
        with Image.open(original) as picture:
            alter(picture).save(copy, quality=quality)
        return copy

    return parallel_map(write, originals)


def phashes(paths: list[Path]) -> np.ndarray:
    """The bits of `imagehash.phash`, a row a file."""

    def bits(path: Path) -> np.ndarray:
        with Image.open(path) as picture:
            return imagehash.phash(picture).hash.ravel()

    return np.array(parallel_map(bits, paths))


def phash_hits(stored: np.ndarray, queries: np.ndarray, truth: list[int]) -> np.ndarray:
    """Whether no stored hash is nearer than the true one. A tie counts in pHash's favour."""
    distances = (queries[:, None] != stored).sum(axis=2)
    return distances[np.arange(len(truth)), truth] == distances.min(axis=1)


def find_originals(scratch: Path, quick: bool) -> None:
    """Print the top-1 rates, and the time to describe the files."""
    (folder := scratch / "pictures").mkdir()
    sources = datasets.photos()[-4 if quick else 0 :]
    photos, crops = write_pictures(folder, sources, 10 if quick else 100)
    originals = photos + crops[:: 10 if quick else 17]
    stored = photos + crops
    hashes, truth = phashes(stored), [stored.index(path) for path in originals]
    rows = []
    with FileIndex.build(scratch / "pictures.gemini", folder) as files:
        for alteration in ALTERATIONS:
            copies = write_altered(scratch, originals, alteration)
            found = [match.id for match in files.search(*copies, k=1)]
            ours = np.array(found) == [str(path) for path in originals]
            theirs = phash_hits(hashes, phashes(copies), truth)
            parts = (slice(len(photos)), slice(len(photos), None))
            rows.append([hits[part].mean() for part in parts for hits in (ours, theirs)])
    print(f"## Pictures: top-1 rate among {len(photos)} photos and {len(crops):,} crops of them\n")
    groups = (f"{len(photos)} photos", f"{len(originals) - len(photos)} crops")
    header = ["Copy", *(f"{group}: {who}" for group in groups for who in ("ours", "pHash"))]
    rates = zip([*ALTERATIONS, "all"], [*rows, np.mean(rows, axis=0)], strict=True)
    print(harness.table(header, ([name, *(f"{x:.1%}" for x in row)] for name, row in rates)))

    timings = []
    for name, work in {
        "ours, with the index written": lambda: FileIndex.build(scratch / "full", *sources).close(),
        "pHash, a thread a core": lambda: phashes(sources),
    }.items():
        cpu_before = time.process_time()
        seconds, _ = harness.timed(work)
        busy = (time.process_time() - cpu_before) / seconds
        timings.append([name, harness.duration(seconds / len(sources)), f"{busy:.1f}"])
    header = ["Full-size photos", "Time each", f"Cores busy, of {available_cores()}"]
    print(harness.table(header, timings))


def pdq_hashes(paths: list[Path]) -> np.ndarray:
    """The bits of PDQ under its eight turns, with shape (n_files, 8, 256)."""

    def bits(path: Path) -> np.ndarray:
        with Image.open(path) as picture:
            picture.thumbnail((512, 512))
            return np.array(pdqhash.compute_dihedral(np.asarray(picture.convert("RGB")))[0], bool)

    return np.array(parallel_map(bits, paths))


def pairs_by_method(paths: list[Path]) -> list[set[frozenset[Path]]]:
    """The pairs that we group, and those that pHash and PDQ match."""
    plain, turned = phashes(paths), pdq_hashes(paths)
    matches = (
        (plain[:, None] != plain).sum(axis=2) <= PHASH_BITS,
        (turned[:, None] != turned[None, :, :1]).sum(axis=3).min(axis=2) <= PDQ_BITS,
    )
    theirs = [
        {frozenset((paths[i], paths[j])) for i, j in np.argwhere(m) if i != j} for m in matches
    ]
    return [grouped_pairs(paths), *theirs]


def group_copies(scratch: Path, quick: bool) -> None:
    """Print the share of copies that are grouped with their originals, a kind of copy at a time."""
    (folder := scratch / "originals").mkdir()

    def write(photo: Path) -> Path:
        picture = read_picture(photo, GROUPED_SIDE // 2)
        picture.thumbnail((GROUPED_SIDE, GROUPED_SIDE))
        picture.save(folder / photo.name, quality=92)
        return folder / photo.name

    originals = parallel_map(write, datasets.photos()[-4 if quick else 0 :])
    rows, n_false = [], np.zeros(3, int)
    for alteration in COPIES:
        copies = write_altered(scratch, originals, alteration)
        true = {frozenset(pair) for pair in zip(originals, copies, strict=True)}
        found = pairs_by_method(originals + copies)
        rows.append([alteration, *(f"{len(pairs & true) / len(true):.0%}" for pairs in found)])
        n_false += [len(pairs - true) for pairs in found]
    print(f"## Copies grouped, of {len(originals)} photos\n")
    print(harness.table(["Copy", "Ours", "pHash", "PDQ"], [*rows, ["false pairs", *n_false]]))


def keep_apart(scratch: Path, quick: bool) -> None:
    """Print how many pairs of different pictures that look alike are taken for copies."""
    rows, count = [], 4 if quick else 24
    for make in (lookalikes.scans, lookalikes.screenshots, lookalikes.products):
        suffix = "png" if make is lookalikes.screenshots else "jpg"
        paths = [scratch / f"{make.__name__}-{number}.{suffix}" for number in range(count)]
        for path, picture in zip(paths, make(count), strict=True):
            picture.save(path, quality=80)
        rows.append([make.__name__, *map(len, pairs_by_method(paths))])
    print(f"## False pairs, of {count * (count - 1) // 2} among {count} pictures\n")
    print(harness.table(["Set", "Ours", "pHash", "PDQ"], rows))


def main() -> None:
    """Run the parts that are asked for."""
    run_parts(__doc__, search=find_originals, copies=group_copies, lookalikes=keep_apart)


if __name__ == "__main__":
    main()
