"""Windows of sound: 2.4 s of the telephone band, as 12 moments of 32 bands."""

from pathlib import Path

import numpy as np

from gemini.media.errors import UnreadableFileError
from gemini.media.readers.audio import TELEPHONE, read_spectrogram
from index_store.rows import Array

# A window is this many frames, end to end.
_SLICES, _SLICES_A_SECOND = 12, round(1 / TELEPHONE.frame_seconds)
WINDOW_SECONDS = _SLICES * TELEPHONE.frame_seconds

_COMPRESSION = 0.25
_STEADY_SHARE = 0.75
"""How much of each band's mean is taken out. What is left tells steady sounds apart."""
_SILENCE = 1e-9
"""Windows with less than this share of the loudest one's power are not described."""
_AUDIBLE = 1e-3


class Windows:
    """The windows of a file, or of a section of it. A window is known by its first frame."""

    def __init__(self, path: Path, rate: float, start: float = 0, seconds: float | None = None):
        self._frame_rate = frame_rate = int(rate) if rate > _SLICES_A_SECOND else _SLICES_A_SECOND
        self._slices, self._start = np.arange(_SLICES) * (frame_rate // _SLICES_A_SECOND), start
        power = read_spectrogram(path, frame_rate, start, seconds)
        self.seconds = (len(power) - 1) / frame_rate + TELEPHONE.frame_seconds
        self._power = np.pad(power, ((0, self._slices[-1]), (0, 0)))
        self._loudness = self._power.sum(axis=1)
        firsts = np.arange(0, max(len(power) - self._slices[-1], 1), round(frame_rate / rate))
        self.firsts = self._not_silent(firsts)
        """The windows that lie within the sound and are not silent, `rate` of them a second."""
        if not len(self.firsts):
            raise UnreadableFileError(f"{path}: holds only silence")

    def _not_silent(self, firsts: Array) -> Array:
        loudness = self._loudness[firsts[:, None] + self._slices].sum(axis=1)
        kept: Array = firsts[loudness > _SILENCE * loudness.max()]
        return kept

    def from_onset(self, count: int) -> Array:
        """Consecutive windows from where the sound becomes audible, even past its end."""
        onset = int(np.argmax(self._loudness >= _AUDIBLE * self._loudness.max()))
        end = min(onset + count, len(self._power) - self._slices[-1])
        return self._not_silent(np.arange(onset, end))

    def runs(self, shares: Array, count: int) -> Array:
        """Runs of consecutive windows, that begin these shares of the way through the sound."""
        starts = (shares * max(len(self.firsts) - count, 0)).astype(int)
        places: Array = np.unique(starts[:, None] + np.arange(min(count, len(self.firsts))))
        return self.firsts[places]

    def starts(self, firsts: Array) -> Array:
        """The second at which each of these windows starts."""
        return self._start + firsts / self._frame_rate

    def describe(self, firsts: Array) -> Array:
        """Unit vectors. A power law, unlike a logarithm, lets loudness cancel with no floor."""
        windows = self._power[firsts[:, None] + self._slices] ** _COMPRESSION
        windows -= _STEADY_SHARE * windows.mean(axis=1, keepdims=True)
        rows: Array = windows.reshape(len(windows), -1)
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows.astype(np.float32)
