"""The samples of a sound file, from its first to its last, mixed to one channel."""

import io
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from itertools import chain, groupby, pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gemini.extras import require
from gemini.media.errors import reading, warn
from gemini.media.readers.ffmpeg import decoded, open_container
from index_store.rows import Array

SOUND_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff", ".aifc"}
    | {".au", ".snd", ".caf", ".w64", ".rf64", ".m4a", ".m4b", ".m4r", ".aac", ".wma"}
    | {".mp2", ".ac3", ".amr", ".ape", ".wv", ".mka", ".weba", ".spx"}
)
MAX_SAMPLE_RATE = 1_000_000
LEAST_SECONDS = 3 * 3600
"""How long a file may play, however small it is."""

_LEAST_BYTES_A_SECOND = 200  # A third of what the leanest codecs for speech need.
_BLOCK_SAMPLES = 1 << 18
_CANCELLED = 0.01
_SOUGHT_SECONDS, _LEAD_SECONDS = 10, 1
"""Later starts are sought, to a little before: a decoder's first frames after a jump are wrong."""


class Sound(NamedTuple):
    """A sample rate, and blocks of float32 samples."""

    rate: int
    blocks: Iterator[Array]


@contextmanager
def open_sound(path: Path, start: float = 0, seconds: float | None = None) -> Iterator[Sound]:
    """A section of a file's sound. Errors met while it is read name the file."""
    with reading(path), path.open("rb") as file, ExitStack() as stack:
        rate, blocks = _decode(path, file, start, stack)
        if not 1000 <= rate <= MAX_SAMPLE_RATE:
            raise ValueError(
                f"has {rate:,} samples a second; the limit is 1,000 to {MAX_SAMPLE_RATE:,}"
            )
        count = None if seconds is None else round(seconds * rate)
        yield Sound(rate, map(_mixed, _within_limit(path, rate, _section(blocks, 0, count))))


def _within_limit(path: Path, rate: int, blocks: Iterable[Array]) -> Iterator[Array]:
    """A small file can hold weeks of silence, whose description would fill the memory."""
    seconds = max(LEAST_SECONDS, path.stat().st_size // _LEAST_BYTES_A_SECOND)
    n_samples = 0
    for block in blocks:
        if (n_samples := n_samples + len(block)) > seconds * rate:
            hours = f"{seconds / 3600:,.3g} hours"
            raise ValueError(f"unpacks to more than the limit of {hours} for its size")
        yield block


def _decode(path: Path, file: BinaryIO, start: float, stack: ExitStack) -> Sound:
    """Through libsndfile where that reads all of the file, and otherwise through FFmpeg.

    libsndfile stops where an MP3's first frame suggests, and after a chained Ogg's first stream.
    """
    soundfile, streams = require("soundfile", "sound"), _ogg_streams(file)
    sound = None
    # Merely opening a joined MP3 makes libsndfile's decoder print a complaint.
    if path.suffix.lower() != ".mp3" or not find_spec("av"):
        with suppress(soundfile.LibsndfileError):
            sound = stack.enter_context(soundfile.SoundFile(file))
    if sound is not None and sound.format != "MP3" and len(streams) <= 1:
        return _from_libsndfile(sound, start)
    try:
        require("av", "sound")
    except ModuleNotFoundError as error:
        if sound is None:
            raise ValueError(f"cannot be read as sound by libsndfile, and {error}") from None
        warn(path, f"only its first part may have been read; for all of it, {error}")
        return _from_libsndfile(sound, start)
    frames = _chained_frames(file, streams) if len(streams) > 1 else _frames(file, start)
    stack.callback(frames.close)
    return _from_ffmpeg(frames, start)


def _from_libsndfile(sound: Any, start: float) -> Sound:
    def blocks() -> Iterator[Array]:
        # Compressed files may misstate their length, so read until nothing comes.
        while len(block := sound.read(_BLOCK_SAMPLES, "float32", True)):
            yield block

    skipped = round(start * sound.samplerate)
    if skipped and sound.seekable():  # Telephone codecs can only be read from their beginning.
        sound.seek(min(skipped, sound.frames))
        skipped = 0
    return Sound(sound.samplerate, _section(blocks(), skipped, None))


def _ogg_streams(file: BinaryIO) -> list[tuple[int, int]]:
    """Where each of the streams that follow one another in an Ogg file starts and ends."""
    is_ogg = file.read(4) == b"OggS"
    file.seek(0)
    if not is_ogg:
        return []
    data = file.read()
    file.seek(0)
    starts, at, was_first = [0], 0, True
    # A page has 27 bytes of header, the last of which counts the lengths that come next.
    while 0 <= at < len(data) - 27:
        is_first = bool(data[at + 5] & 2)
        if is_first and not was_first:
            starts.append(at)
        body = at + 27 + data[at + 26]
        at, was_first = data.find(b"OggS", body + sum(data[at + 27 : body])), is_first
    return list(pairwise([*starts, len(data)]))


def _frames(file: BinaryIO, start: float) -> Generator[tuple[float, Any], None, None]:
    """FFmpeg's frames, each with the second from which the first of them was decoded."""
    file.seek(0)
    with open_container(file, "sound") as container:
        stream = container.streams.best("audio")
        if stream is None:
            raise ValueError("holds no sound")
        is_sought = start > _SOUGHT_SECONDS and stream.start_time is not None
        if is_sought:
            place = stream.start_time + int((start - _LEAD_SECONDS) / stream.time_base)
            container.seek(place, stream=stream)
        first = None if is_sought else 0.0
        for frame in decoded(container, stream):
            if first is None:
                first = float((frame.pts - stream.start_time) * stream.time_base)
            yield first, frame


def _chained_frames(
    file: BinaryIO, streams: list[tuple[int, int]]
) -> Generator[tuple[float, Any], None, None]:
    for first, end in streams:
        file.seek(first)
        yield from _frames(io.BytesIO(file.read(end - first)), 0)


def _from_ffmpeg(frames: Iterator[tuple[float, Any]], start: float) -> Sound:
    """At the rate and with the channels of the first frame: a joined file may change both."""
    av = require("av", "sound")
    second, first = next(frames, (start, None))
    if first is None:
        if start:
            return Sound(8000, iter(()))
        raise ValueError("cannot be read as sound: nothing in it decodes")

    def converted() -> Iterator[Any]:
        whole = chain([first], (frame for _, frame in frames))
        for _, run in groupby(whole, lambda f: (f.rate, f.layout.name, f.format.name)):
            converter = av.AudioResampler("flt", first.layout, first.rate, _BLOCK_SAMPLES // 8)
            for frame in chain(run, [None]):
                if frame is not None:
                    frame.pts = None
                yield from converter.resample(frame)

    blocks = (frame.to_ndarray().reshape(frame.samples, -1) for frame in converted())
    return Sound(first.rate, _section(blocks, round(max(start - second, 0) * first.rate), None))


def _section(blocks: Iterable[Array], skipped: int, count: int | None) -> Iterator[Array]:
    for block in blocks:
        kept, skipped = block[skipped:][:count], max(skipped - len(block), 0)
        if len(kept):
            yield kept
        if count is not None and (count := count - len(kept)) <= 0:
            return


def _mixed(block: Array) -> Array:
    """The mean of the channels or, if they cancel as miswired ones do, the loudest."""
    if not np.isfinite(block).all():
        raise ValueError("holds samples that are NaN or infinite")
    mix = block @ np.full(block.shape[1], 1 / block.shape[1], np.float32)
    if block.shape[1] == 1:
        return mix
    powers = np.einsum("ij,ij->j", block, block, dtype=np.float64)
    kept = np.einsum("i,i", mix, mix, dtype=np.float64) * block.shape[1] ** 2
    return block[:, powers.argmax()] if kept < _CANCELLED * powers.sum() else mix
