"""Finding altered copies of pictures, beside pHash, and the sources of short sound clips."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import imagehash
import numpy as np
import scipy.signal
import soundfile
from PIL import Image, ImageEnhance

from benchmarks.support import datasets, harness
from gemini.media import FileIndex
from index_store.native.threads import available_cores, parallel_map

WORKING_SIDE, CROP_SIDE = 1280, 400
CLIP_SECONDS, TIME_TOLERANCE = 3, 0.1
CLIP_FORMATS = (("mp3", 44_100), ("ogg", 22_050), ("opus", 48_000), ("flac", 11_025))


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
    alter, suffix, quality = ALTERATIONS[alteration]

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


def compare_pictures(scratch: Path, quick: bool) -> None:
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


def write_clips(
    folder: Path, recordings: list[Path], suffix: str, rate: int, count: int
) -> Iterator[tuple[Path, Path, float]]:
    """Cut clips at random, resample, make stereo, change the gain and encode them."""
    rng = np.random.default_rng(rate)
    for number in range(count):
        recording = recordings[number % len(recordings)]
        source = soundfile.info(recording)
        length = CLIP_SECONDS * source.samplerate
        start = int(rng.integers(source.frames - length))
        samples, _ = soundfile.read(recording, length, start)
        samples = scipy.signal.resample_poly(samples, rate, source.samplerate)
        stereo = np.outer(samples, (1, 0.7)) * rng.uniform(0.2, 0.9)
        clip = folder / f"{number}.{suffix}"
        encoding = {"format": "OGG", "subtype": "OPUS"} if suffix == "opus" else {}
        soundfile.write(clip, stereo, rate, **encoding)
        yield clip, recording, start / source.samplerate


def find_clips(scratch: Path, quick: bool) -> None:
    """Print how often a clip's first match is its recording, at the time it was cut from."""
    installed = datasets.debian_files("asterisk-moh-opsound-wav")
    recordings = [path for path in installed if path.suffix == ".wav"]
    outcomes = {}
    with FileIndex.build(scratch / "sound.gemini", *recordings) as files:
        for suffix, rate in CLIP_FORMATS:
            clips = list(write_clips(scratch, recordings, suffix, rate, 5 if quick else 100))
            files.search(clips[0][0], k=1)
            rows = []
            for clip, recording, start in clips:
                seconds, (match,) = harness.timed(lambda clip=clip: files.search(clip, k=1))
                is_source = match.id == str(recording)
                on_time = is_source and abs(match.offset - start) <= TIME_TOLERANCE
                rows.append((is_source, on_time, seconds))
            outcomes[f"{suffix}, {rate:,} Hz"] = np.mean(rows, axis=0)
    outcomes["all"] = np.mean(list(outcomes.values()), axis=0)
    minutes = sum(soundfile.info(path).duration for path in recordings) / 60
    print(f"## Sound: {len(clips)} clips of {CLIP_SECONDS} s a format, in {minutes:.0f} minutes\n")
    header = ["Clip", "Right file", f"And time, to {TIME_TOLERANCE} s", "Time a clip"]
    lines = (
        [name, f"{right:.1%}", f"{on_time:.1%}", harness.duration(seconds)]
        for name, (right, on_time, seconds) in outcomes.items()
    )
    print(harness.table(header, lines))


def main() -> None:
    """Run both benchmarks."""
    arguments = harness.options(__doc__).parse_args()
    harness.warn_if_busy()
    with tempfile.TemporaryDirectory() as scratch:
        compare_pictures(Path(scratch).resolve(), arguments.quick)
        find_clips(Path(scratch).resolve(), arguments.quick)


if __name__ == "__main__":
    main()
