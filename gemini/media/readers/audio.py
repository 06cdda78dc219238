"""Sound as a spectrogram whose axes are seconds and hertz, whatever the file's sample rate."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view

from gemini.media.readers.samples import open_sound
from index_store.native.threads import spans
from index_store.rows import Array

_FRAMES_AT_ONCE = 64


class Analysis(NamedTuple):
    """How sound is cut into frames and bands."""

    frame_seconds: float
    n_bands: int
    lowest_hz: float
    highest_hz: float
    is_centred: bool = False
    """Whether a frame's time is that of its middle, rather than of its start."""

    def edges(self) -> Array:
        """In mels, where each band peaks, with one more at each end where the outer ones fade."""
        lowest, highest = np.log1p([self.lowest_hz / 700, self.highest_hz / 700])
        return np.linspace(lowest, highest, self.n_bands + 2)

    def n_bands_below(self, hertz: float) -> int:
        """How many bands end at or below a frequency."""
        return int((self.edges()[2:] <= np.log1p(hertz / 700)).sum())


# The telephone band, which every sample rate from 8 kHz up and every codec keeps.
TELEPHONE = Analysis(frame_seconds=0.2, n_bands=32, lowest_hz=100, highest_hz=3400)


@lru_cache(maxsize=16)
def _bands(analysis: Analysis, rate: int, length: int) -> Any:
    """Triangular filters, evenly spaced in mels, with shape (n_bands, n_frequencies)."""
    hertz = scipy.fft.rfftfreq(length, 1 / rate)
    mels, edges = np.log1p(hertz[hertz <= analysis.highest_hz] / 700), analysis.edges()
    step = edges[1] - edges[0]
    return scipy.sparse.csr_array(np.maximum(1 - np.abs(mels - edges[1:-1, None]) / step, 0))


def _band_powers(
    blocks: Iterable[Array], rate: int, frame_rate: int, analysis: Analysis
) -> Iterator[Array]:
    length = round(analysis.frame_seconds * rate)
    taper = (np.hanning(length) / length).astype(np.float32)
    if analysis.is_centred:
        silence = np.zeros(length // 2, np.float32)
        blocks = chain([silence], blocks, [silence])

    def powers(frames: Array) -> Array:
        bands = _bands(analysis, rate, length)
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
    path: Path,
    frame_rate: int,
    start: float = 0,
    seconds: float | None = None,
    analysis: Analysis = TELEPHONE,
    dtype: type = np.float64,
) -> Array:
    """The power of the mixed channels, a column per band and `frame_rate` rows per second."""
    with open_sound(path, start, seconds) as (rate, blocks):
        parts = _band_powers(blocks, rate, frame_rate, analysis)
        return np.concatenate([np.asarray(part, dtype) for part in parts])
