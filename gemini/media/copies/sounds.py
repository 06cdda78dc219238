"""Whether two recordings are copies of one another, and whether a clip is in a recording."""

import math
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.ndimage

from gemini.media.copies.groups import confirm
from gemini.media.kinds.base import Link, id_path
from gemini.media.readers.audio import TELEPHONE, Analysis, read_spectrogram
from index_store.rows import Array

FRAME_RATE = 100

_FINE = Analysis(frame_seconds=0.06, n_bands=80, lowest_hz=40, highest_hz=16_000, is_centred=True)
_N_LOW_BANDS = _FINE.n_bands_below(TELEPHONE.highest_hz)
_COMPRESSION = 0.35
_AUDIBLE = 1e-3
"""Of the mean power."""
_MOMENT_FRAMES, _EDGE_FRAMES = 12, 6
_QUIET = 0.05
"""Added to each moment's energy, as a share of the mean, since codecs neglect quiet moments."""
_MOST_ERROR = 0.35
"""At any moment. Codecs reach 0.3, and one voice's "m" and "n" differ by 0.47."""
_MOST_FLUTTER_ERROR, _STEADY = 0.7, 0.03
_CUT_SHARE, _LONGEST_CUT_SECONDS = 0.125, 5.0
_SAME_DETAIL_IN_A_SECOND, _SAME_DETAIL_LIMITS, _SAME_STEADY_SOUND = 0.75, (0.35, 0.9), 0.99
_LEAST_KEPT = 0.15
_FRAMES_AT_ONCE = 1800 * FRAME_RATE


def fine_spectrogram(path: Path, start: float = 0, seconds: float | None = None) -> Array:
    """Power in 80 bands up to 16 kHz, a row every 10 ms, scaled to a peak of 1."""
    power = read_spectrogram(path, FRAME_RATE, start, seconds, _FINE, np.float32)
    power /= power.max() or 1
    return power


def confirmed(candidates: Iterable[Link]) -> list[Link]:
    """Those links between sound files that join copies."""
    read = lru_cache(8)(lambda file: fine_spectrogram(id_path(file)))

    def quality(file: str) -> tuple[int, int]:
        first, end = _audible(read(file))
        return round((end - first) / FRAME_RATE * 4), id_path(file).stat().st_size

    return confirm(candidates, quality, lambda a, b: recording_difference(read(a), read(b)))


def recording_difference(first: Array, second: Array) -> float:
    """At most 1 if two fine spectrograms are one recording, bar silence and slightly cut ends."""
    lag = best_lag(first, second)
    spans = np.array([_audible(first), np.add(_audible(second), lag)])
    shared = spans[:, 1].min() - spans[:, 0].max()
    for side, inner in enumerate((spans[:, 0].argmax(), spans[:, 1].argmin())):
        power, span = (first, second)[inner], _audible((first, second)[inner])
        is_cut = span[0] == 0 if side == 0 else span[1] == len(power)
        if np.ptp(spans[:, side]) > _longest_overhang(shared, is_cut):
            # What overhangs may be only a faint tail or hiss, so it is compared with silence.
            return overlap_difference(first, second, lag, with_ends=True)
    return overlap_difference(first, second, lag)


def _longest_overhang(n_frames: float, is_cut: bool) -> float:
    """How much more a copy may have at one end.

    A file that stops in full sound was cut. One that falls silent ended, and what the other adds
    to that, such as one more word, makes a short recording a different one.
    """
    allowed = _CUT_SHARE * n_frames - (0 if is_cut else FRAME_RATE)
    return min(max(allowed, 2), _LONGEST_CUT_SECONDS * FRAME_RATE)


def _audible(power: Array) -> tuple[int, int]:
    loudness = power.sum(axis=1)
    frames = np.flatnonzero(loudness >= _AUDIBLE * np.average(loudness, weights=loudness + 1e-30))
    return int(frames[0]), int(frames[-1]) + 1


def _cross_correlation(first: Array, second: Array) -> Array:
    """Summed over the columns, for each lag of the second from `1 - len(second)` up."""
    n_lags = len(first) + len(second) - 1
    n = scipy.fft.next_fast_len(n_lags, real=True)
    spectrum = sum(
        scipy.fft.rfft(own.astype(float), n) * scipy.fft.rfft(other[::-1].astype(float), n)
        for own, other in zip(first.T, second.T, strict=True)
    )
    return np.asarray(scipy.fft.irfft(spectrum, n)[:n_lags])


def best_lag(first: Array, second: Array) -> float:
    """The row of the first spectrogram at which the second starts, to a fraction of a row."""
    own, other = (np.sqrt(p.reshape(len(p), -1, 2).sum(axis=2)) for p in (first, second))
    scores = np.pad(_cross_correlation(own, other), 1)
    peak = int(scores[1:-1].argmax()) + 1
    before, top, after = scores[peak - 1 : peak + 2]
    fraction = (after - before) / (2 * (2 * top - before - after) or 1)
    return float(peak - len(second) + fraction)


def overlap_difference(first: Array, second: Array, lag: float, with_ends: bool = False) -> float:
    """At most 1 if two spectrograms agree at every moment that both have.

    `with_ends` also compares what only one has with silence.
    """
    whole = math.floor(lag)
    start, end = min(whole, 0), max(len(first), whole + len(second) + 1)
    own = np.pad(first, ((-start, end - len(first)), (0, 0)))
    other = np.pad(second, ((whole - start, end - whole - len(second)), (0, 0)))
    other = other + np.float32(lag - whole) * (np.roll(other, 1, axis=0) - other)
    if not with_ends:
        first_row, end_row = abs(whole), min(len(first), whole + len(second)) - start
        edge = min(_EDGE_FRAMES, (end_row - first_row) // 8)  # Frames there reach past the end.
        own, other = (p[first_row + edge : max(end_row - edge, 0)] for p in (own, other))
    n_pieces = 1 + len(own) // _FRAMES_AT_ONCE
    return max(map(_aligned_difference, *(np.array_split(p, n_pieces) for p in (own, other))))


def _aligned_difference(own: Array, other: Array) -> float:
    n_bands = _shared_bands(own, other)
    if not n_bands:
        return math.inf
    own, other = (p[:, :n_bands] ** _COMPRESSION for p in (own, other))
    # The gain is that of the loud parts, which noise and codecs leave alone.
    weights = own * other
    if not weights.any():
        return math.inf
    other *= (own * weights).sum(dtype=float) / (other * weights).sum(dtype=float)
    errors, energies = (
        scipy.ndimage.uniform_filter1d(values.sum(axis=1, dtype=float), _MOMENT_FRAMES).clip(min=0)
        for values in ((own - other) ** 2, (own**2 + other**2) / 2)
    )
    usual = np.average(energies, weights=np.sqrt(energies))
    shares = np.sqrt(errors / (energies + _QUIET * usual))
    worst = shares.max() / _MOST_ERROR
    return float(max(worst, _flutter_difference(own, other) / _MOST_FLUTTER_ERROR))


def _flutter_difference(first: Array, second: Array) -> float:
    """Any two showers of rain differ by little at each moment; how they flutter must agree too."""
    own, other = (p - scipy.ndimage.uniform_filter1d(p, 25, axis=0) for p in (first, second))
    error, flutter, whole = (np.square(p).sum(dtype=float) for p in (own - other, own, first))
    return math.sqrt(error / (flutter + _STEADY**2 * whole))


def _shared_bands(first: Array, second: Array) -> int:
    """How many bands lie below where one copy was made duller, or 0 if the sound is above that."""
    own, other = first.sum(axis=0, dtype=float), second.sum(axis=0, dtype=float)
    if not (own.any() and other.any()):
        return 0
    loudest = int(np.argmax(own * other))
    ratios = (own + 1e-12) / (other + 1e-12)
    is_unlike = np.abs(np.log(ratios / ratios[loudest])) > math.log(2)
    is_unlike[:_N_LOW_BANDS] = False
    n_bands = int(is_unlike.argmax()) if is_unlike.any() else len(own)
    kept = min(p[:n_bands].sum() / p.sum() for p in (own, other))
    return n_bands if kept >= _LEAST_KEPT else 0


def clip_likeness(clip: Array, section: Array) -> float:
    """At least 1 if a clip is somewhere in a section of a recording, noise and filters aside."""
    n_bands = _N_LOW_BANDS if _is_low(clip) or _is_low(section) else _FINE.n_bands
    own, other = (p[:, :n_bands] ** 0.25 for p in (clip, section))
    steady = _best_correlation(own**2, other**2) / _SAME_STEADY_SOUND
    # The shorter two sounds are, the more they can agree by chance.
    seconds = min(end - first for first, end in map(_audible, (clip, section))) / FRAME_RATE
    needed = float(np.clip(_SAME_DETAIL_IN_A_SECOND / math.sqrt(seconds), *_SAME_DETAIL_LIMITS))
    detail = _best_correlation(_detail(own), _detail(other)) / needed
    return max(steady, detail)


def _is_low(power: Array) -> bool:
    return bool(power[:, :_N_LOW_BANDS].sum() >= 0.02 * power.sum())


def _detail(values: Array) -> Array:
    """Without the rhythm and the timbre, which unrelated sounds share, and evenly loud."""
    values = values - scipy.ndimage.uniform_filter1d(values, 7, axis=1)
    values = values - scipy.ndimage.uniform_filter1d(values, 25, axis=0)
    energies = scipy.ndimage.uniform_filter1d((values**2).sum(axis=1), 25).clip(min=0)
    return np.asarray(values / np.sqrt(energies + _QUIET * energies.mean() + 1e-30)[:, None])


def _best_correlation(clip: Array, section: Array) -> float:
    """Over the lags at which the shorter lies all but wholly within the longer."""
    longer, shorter = (clip, section) if len(clip) > len(section) else (section, clip)
    longer = np.pad(longer, ((_EDGE_FRAMES, _EDGE_FRAMES), (0, 0)))
    products = _cross_correlation(longer, shorter)[len(shorter) - 1 : len(longer)]
    energies = np.convolve((longer**2).sum(axis=1), np.ones(len(shorter)), "valid")
    norms = np.sqrt((energies + 1e-6 * energies.max()) * (shorter**2).sum())
    return float((products / (norms + 1e-30)).max())
