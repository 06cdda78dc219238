"""Sound as a spectrogram whose axes are seconds and hertz, whatever the file's sample rate."""

from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view

from gemini.extras import require
from gemini.media.errors import reading
from index_store.native.threads import spans
from index_store.rows import Array

FRAME_SECONDS = 0.2
N_BANDS = 32
# The telephone band, which every sample rate from 8 kHz up and every codec keeps.
LOWEST_HZ, HIGHEST_HZ = 100, 3400
MAX_SAMPLE_RATE = 1_000_000

_BLOCK_SAMPLES, _FRAMES_AT_ONCE = 1 << 18, 32
_CANCELLED = 0.01


@lru_cache(maxsize=8)
def _bands(rate: int, length: int) -> Any:
    """Triangular filters, evenly spaced in mels, with shape (n_bands, n_frequencies)."""
    hertz = scipy.fft.rfftfreq(length, 1 / rate)
    mels = np.log1p(hertz[hertz <= HIGHEST_HZ] / 700)
    lowest, highest = np.log1p([LOWEST_HZ / 700, HIGHEST_HZ / 700])
    edges, step = np.linspace(lowest, highest, N_BANDS + 2, retstep=True)
    return scipy.sparse.csr_array(np.maximum(1 - np.abs(mels - edges[1:-1, None]) / step, 0))


def _mono_blocks(sound: Any, n_samples: int | None) -> Iterator[Array]:
    # Compressed files may misstate their length, so read until nothing comes.
    while n_samples is None or n_samples > 0:
        block = sound.read(min(n_samples or _BLOCK_SAMPLES, _BLOCK_SAMPLES), "float32", True)
        if not len(block):
            return
        if not np.isfinite(block).all():
            raise ValueError("holds samples that are NaN or infinite")
        n_samples = n_samples and n_samples - len(block)
        yield _mixed(block)


def _mixed(block: Array) -> Array:
    """The mean of the channels or, if they cancel as miswired ones do, the loudest."""
    mix = block @ np.full(block.shape[1], 1 / block.shape[1], np.float32)
    if block.shape[1] == 1:
        return mix
    powers = np.einsum("ij,ij->j", block, block, dtype=np.float64)
    kept = np.einsum("i,i", mix, mix, dtype=np.float64) * block.shape[1] ** 2
    return block[:, powers.argmax()] if kept < _CANCELLED * powers.sum() else mix


def _band_powers(blocks: Iterator[Array], rate: int, frame_rate: int) -> Iterator[Array]:
    length = round(FRAME_SECONDS * rate)
    taper = (np.hanning(length) / length).astype(np.float32)

    def powers(frames: Array) -> Array:
        bands = _bands(rate, length)
        spectra = scipy.fft.rfft(frames * taper)[:, : bands.shape[1]]
        return np.asarray(bands @ np.square(np.abs(spectra), dtype=np.float64).T).T

    samples, first_sample, next_frame = np.empty(0, np.float32), 0, 0
    for block in blocks:
        samples = np.concatenate([samples, block])
        frames = np.arange(next_frame, next_frame + len(samples) * frame_rate // rate + 1)
        starts = frames * rate // frame_rate - first_sample
        starts = starts[starts + length <= len(samples)]
        for span in spans(len(starts), _FRAMES_AT_ONCE):
            yield powers(sliding_window_view(samples, length)[starts[span]])
        if len(starts):
            next_frame += len(starts)
            samples, first_sample = samples[starts[-1] :], first_sample + starts[-1]
    if not next_frame:  # Shorter than one frame: centre it in silence.
        spare = length - len(samples)
        yield powers(np.pad(samples, (spare // 2, spare - spare // 2))[None])


def read_spectrogram(
    path: Path, frame_rate: int, start: float = 0, seconds: float | None = None
) -> Array:
    """The power of the mixed channels, a column a band and `frame_rate` rows a second."""
    soundfile = require("soundfile", "sound")
    with reading(path), path.open("rb") as file:
        try:
            with soundfile.SoundFile(file) as sound:
                rate = sound.samplerate
                if not 1000 <= rate <= MAX_SAMPLE_RATE:
                    raise ValueError(
                        f"has {rate:,} samples a second; the limit is 1,000 to {MAX_SAMPLE_RATE:,}"
                    )
                if start and sound.seekable():
                    sound.seek(round(start * rate))
                elif start:  # Telephone codecs can only be read from their beginning.
                    deque(_mono_blocks(sound, round(start * rate)), maxlen=0)
                blocks = _mono_blocks(sound, None if seconds is None else round(seconds * rate))
                return np.concatenate(list(_band_powers(blocks, rate, frame_rate)))
        except soundfile.LibsndfileError as error:
            raise ValueError(f"cannot be read as sound: {error.error_string}") from None
