"""Finding the sources of short clips, and grouping shifted and re-encoded recordings."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from benchmarks.support import datasets, harness
from benchmarks.support.encoding import write_sound
from benchmarks.support.media import grouped_pairs, run_parts
from gemini.media import FileIndex

MUSIC, PROMPTS = "asterisk-moh-opsound-wav", "asterisk-core-sounds-en-wav"
CLIP_SECONDS, TIME_TOLERANCE, PIECE_SECONDS = 3, 0.1, 20
CLIP_FORMATS = (("mp3", 44_100), ("ogg", 22_050), ("opus", 48_000), ("flac", 11_025))
# The suffix, the encoder, the sample rate and the kilobits a second.
COPY_FORMATS = (
    ("mp3", "libmp3lame", 22_050, 32),
    ("m4a", "aac", 16_000, 32),
    ("opus", "libopus", 48_000, 16),
)


def wav_files(package: str) -> list[Path]:
    """The recordings of a Debian package."""
    return [path for path in datasets.debian_files(package) if path.suffix == ".wav"]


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
    recordings = wav_files(MUSIC)
    outcomes = {}
    with FileIndex.build(scratch / "sound.gemini", *recordings) as files:
        for suffix, rate in CLIP_FORMATS:
            clips = list(write_clips(scratch, recordings, suffix, rate, 5 if quick else 100))
            files.search(clips[0][0], k=1)
            rows = []
            for clip, recording, start in clips:
                seconds, found = harness.timed(lambda clip=clip: files.search(clip, k=1))
                is_source = [match.id for match in found] == [str(recording)]
                on_time = is_source and abs(found[0].offset - start) <= TIME_TOLERANCE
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


def match_nothing(scratch: Path, quick: bool) -> None:
    """Print how many clips match a collection that lacks their recording."""
    rows, count = [], 5 if quick else 100
    for name, package in (("music", MUSIC), ("one voice's prompts", PROMPTS)):
        recordings = [path for path in wav_files(package) if path.parent.name != "silence"]
        long = [path for path in recordings[1::2] if soundfile.info(path).duration > CLIP_SECONDS]
        with FileIndex.build(None, *recordings[::2]) as files:
            clips = write_clips(scratch, long, "flac", 11_025, count)
            rows.append([name, sum(bool(files.search(clip, k=1)) for clip, _, _ in clips)])
    print(f"## Clips that match, of {count} from recordings that were left out\n")
    print(harness.table(["Set", "Matched"], rows))


def group_copies(scratch: Path, quick: bool) -> None:
    """Print the share of copies that are grouped. Each starts up to a second later or sooner."""
    rng, count = np.random.default_rng(0), 3 if quick else 30
    music, pieces = wav_files(MUSIC), []
    for number in range(count):
        start = number // len(music) * PIECE_SECONDS
        source = music[number % len(music)]
        if start + PIECE_SECONDS <= (info := soundfile.info(source)).duration:
            piece = soundfile.read(source, PIECE_SECONDS * info.samplerate, start * info.samplerate)
            pieces.append(scratch / f"piece-{number}.wav")
            soundfile.write(pieces[-1], *piece)
    prompts = [path for path in wav_files(PROMPTS) if path.parent.name != "silence"]
    prompts = [prompts[at] for at in rng.choice(len(prompts), 2 * count, replace=False)]
    rows = []
    for name, originals, is_cut in (
        ("music, with its start cut", pieces, True),
        ("music, after a silence", pieces, False),
        ("prompts, after a silence", prompts, False),
    ):
        row, n_false = [name, len(originals)], 0
        for suffix, *encoding in COPY_FORMATS:
            copies = [scratch / f"copy-{number}.{suffix}" for number in range(len(originals))]
            for original, copy in zip(originals, copies, strict=True):
                samples, rate = soundfile.read(original)
                shift = rng.integers(rate)
                shifted = samples[shift:] if is_cut else np.pad(samples, (shift, 0))
                write_sound(copy, shifted * rng.uniform(0.3, 1), rate, *encoding)
            true = {frozenset(pair) for pair in zip(originals, copies, strict=True)}
            found = grouped_pairs(originals + copies)
            row.append(f"{len(found & true) / len(true):.0%}")
            n_false += len(found - true)
        rows.append([*row, n_false])
    formats = [f"{suffix}, {kilobits} kbit/s" for suffix, _, _, kilobits in COPY_FORMATS]
    print("## Shifted and re-encoded copies grouped\n")
    print(harness.table(["Originals", "Count", *formats, "False pairs"], rows))


def keep_apart(scratch: Path, quick: bool) -> None:
    """Print every pair of prompts that is grouped; their names tell what they say."""
    prompts = wav_files(PROMPTS)[:: 20 if quick else 1]
    print(f"## Pairs grouped among {len(prompts)} prompts\n")
    for pair in sorted(map(sorted, grouped_pairs(prompts))):
        print("-", " and ".join(f"{path.parent.name}/{path.stem}" for path in pair))


def main() -> None:
    """Run the parts that are asked for."""
    run_parts(
        __doc__, search=find_clips, absent=match_nothing, copies=group_copies, prompts=keep_apart
    )


if __name__ == "__main__":
    main()
