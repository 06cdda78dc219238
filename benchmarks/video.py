"""Finding videos and seconds from stills and clips, grouping copies, and the speed of indexing."""

import gzip
import time
from collections.abc import Iterator
from itertools import chain, cycle, islice
from pathlib import Path

import av
import numpy as np

from benchmarks.support import datasets, harness
from benchmarks.support.encoding import write_video
from benchmarks.support.media import grouped_pairs, run_parts
from gemini.media import FileIndex

NAMES = ("Megamind.avi", "tree.avi", "vtest.avi", "box.mp4", "cup.mp4", "movie-hello.mp4")
STILL_WIDTH, STILL_QUALITY, CLIP_SECONDS, COPIED_SECONDS = 480, 50, 2, 10
FAST = {"preset": "veryfast"}


def videos(quick: bool) -> list[Path]:
    """Debian's sample videos: a cartoon, fixed cameras, hand-held ones, and a screen recording."""
    installed = {p.name: p for p in datasets.debian_files("opencv-doc", "forensics-samples-files")}
    for name in NAMES:
        if name not in installed:
            installed[name] = datasets.cache_folder() / name
            installed[name].write_bytes(gzip.decompress(installed[f"{name}.gz"].read_bytes()))
    return [installed[name] for name in NAMES[: 2 if quick else None]]


def timed_frames(path: Path) -> Iterator[tuple[float, av.VideoFrame]]:
    """Every frame and its second, without the library's own reader."""
    with av.open(str(path)) as container:
        for frame in container.decode(video=0):
            yield frame.time - (container.start_time or 0) / 1e6, frame


def facts(path: Path) -> tuple[float, int, np.ndarray]:
    """The seconds, the frames a second, and the width and height."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        size = np.array([stream.width, stream.height])
        return container.duration / 1e6, round(stream.average_rate), size


def section(path: Path, start: float, seconds: float, rate: int) -> Iterator[av.VideoFrame]:
    """The frames that are showing at evenly spaced times."""
    times, showing = list(start + np.arange(int(seconds * rate))[::-1] / rate), None
    for second, frame in timed_frames(path):
        while times and times[-1] < second - 1e-3:
            times.pop()
            yield showing or frame
        if not times:
            return
        showing = frame


def even(size: np.ndarray) -> tuple[int, int]:
    """A size that encoders accept."""
    return int(size[0]) // 2 * 2, int(size[1]) // 2 * 2


def write_stills(folder: Path, path: Path, count: int) -> Iterator[tuple[Path, float]]:
    """Frames from random times, shrunk and recompressed."""
    times = sorted(np.random.default_rng(0).uniform(0.2, facts(path)[0] - 0.5, count))
    for second, frame in timed_frames(path):
        if times and second >= times[0]:
            picture = frame.to_image()
            picture.thumbnail((STILL_WIDTH, STILL_WIDTH))
            picture.save(folder / "still.jpg", quality=STILL_QUALITY)
            yield folder / "still.jpg", second
            times.pop(0)


def write_clips(folder: Path, path: Path, count: int) -> Iterator[tuple[Path, float]]:
    """Clips from random times, at half the size and 15 frames a second."""
    seconds, _, size = facts(path)
    for start in np.random.default_rng(1).uniform(0, seconds - CLIP_SECONDS - 0.5, count):
        frames = section(path, start, CLIP_SECONDS, 15)
        yield write_video(folder / "clip.mp4", frames, 15, even(size / 2), crf="28", **FAST), start


def find_moments(scratch: Path, quick: bool) -> None:
    """Print how often a query finds its video and its second, and matches when that is absent."""
    sources, rows = videos(quick), []
    with FileIndex.build(None, *sources) as files:
        for name, write, count in (("still", write_stills, 20), ("clip", write_clips, 4)):
            outcomes = []
            for source in sources:
                for query, second in write(scratch, source, 2 if quick else count):
                    seconds, found = harness.timed(lambda query=query: files.search(query))
                    is_source = bool(found) and found[0].id == str(source)
                    on_time = is_source and abs(found[0].offset - second) <= 1
                    is_false = any(match.id != str(source) for match in found)
                    outcomes.append((is_source, on_time, is_false, seconds))
            *shares, seconds = np.mean(outcomes, axis=0)
            shown = (f"{share:.1%}" for share in shares)
            rows.append([name, len(outcomes), *shown, harness.duration(seconds)])
    print(f"## Queries among {len(sources)} videos\n")
    header = ["Query", "Count", "Right file", "And within a second", "Another file too", "Time"]
    print(harness.table(header, rows))


def group_copies(scratch: Path, quick: bool) -> None:
    """Print how many copies are grouped with their originals."""
    originals = []
    for source in videos(quick):
        seconds, rate, size = facts(source)
        frames = section(source, 0, min(seconds, COPIED_SECONDS), rate)
        path = scratch / f"{source.stem}.mp4"
        originals.append(write_video(path, frames, rate, even(size), crf="20", **FAST))
    rows = []
    # The seconds cut from each end, the scale, the share of the frame rate, and the encoder.
    for name, (cut, scale, pace, codec, options) in {
        "re-encoded, H.264 at CRF 32": (0, 1, 1, "libx264", {"crf": "32"} | FAST),
        "re-encoded, MPEG-4 at 0.8 of the frame rate": (0, 1, 0.8, "mpeg4", {"qmax": "6"}),
        "resized to half": (0, 0.5, 1, "libx264", FAST),
        "trimmed by 1.3 s at each end": (1.3, 1, 1, "libx264", FAST),
        "trimmed, resized and re-encoded": (1.3, 0.5, 0.8, "libx264", {"crf": "28"} | FAST),
    }.items():
        copies = []
        for original in originals:
            seconds, rate, size = facts(original)
            rate, path = round(rate * pace), original.with_suffix(".mkv")
            frames = section(original, cut, seconds - 2 * cut, rate)
            copies.append(write_video(path, frames, rate, even(size * scale), codec, **options))
        true = {frozenset(pair) for pair in zip(originals, copies, strict=True)}
        found = grouped_pairs(originals + copies)
        rows.append([name, f"{len(found & true)} of {len(true)}", len(found - true)])
    print("## Copies grouped\n")
    print(harness.table(["Copy", "Grouped", "False pairs"], rows))


def time_indexing(scratch: Path, quick: bool) -> None:
    """Print how much faster than real time one 720p video is indexed."""
    seconds = 2 if quick else 30
    path = datasets.cache_folder() / f"720p-{seconds}s.mp4"
    if not path.exists():
        parts = (islice(timed_frames(source), 150) for source in cycle(videos(quick)))
        frames = (frame for _, frame in islice(chain.from_iterable(parts), 30 * seconds))
        made = write_video(scratch / path.name, frames, 30, (1280, 720), b="4M", preset="faster")
        path.write_bytes(made.read_bytes())
    FileIndex.build(None, path).close()
    cpu_before = time.process_time()
    elapsed, _ = harness.timed(lambda: FileIndex.build(scratch / "index", path).close())
    speeds = [f"{seconds / took:.0f}x" for took in (elapsed, time.process_time() - cpu_before)]
    megabits = path.stat().st_size * 8 / seconds / 1e6
    print(f"## Indexing {seconds} s of H.264 at 720p, 30 frames and {megabits:.1f} Mbit a second\n")
    print(harness.table(["Over real time", "Per busy core"], [speeds]))


def main() -> None:
    """Run the parts that are asked for."""
    run_parts(__doc__, search=find_moments, copies=group_copies, speed=time_indexing)


if __name__ == "__main__":
    main()
