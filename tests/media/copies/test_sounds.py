"""Shifted and re-encoded recordings are grouped, and ones that differ anywhere are not."""

import numpy as np
import pytest
import scipy.signal
import soundfile

from gemini.media.copies.sounds import confirmed
from tests.media.samples import duplicate_names, tune

RATE = 16_000
MUSIC = tune(0, RATE)


def noise(seed, seconds=4):
    return np.random.default_rng(seed).normal(0, 0.1, seconds * RATE)


def beeps(*pitches, seconds=0.1):
    times = np.arange(round(seconds * RATE)) / RATE
    return np.concatenate([0.5 * np.sin(2 * np.pi * hertz * times) for hertz in pitches])


COPIES = {
    **{f"{n} samples later": (MUSIC, np.pad(MUSIC, (n, 0))) for n in (77, 1600, 3333, 80_000)},
    "start cut": (MUSIC, MUSIC[15_555:]),
    "end cut and quieter": (MUSIC, MUSIC[:-9_999] / 10),
    "short": (beeps(600, 1200), np.pad(beeps(600, 1200), (9_001, 500))),
    "steady": (beeps(440, seconds=4), np.pad(beeps(440, seconds=4), (2_345, 0))),
    "noise": (noise(0), np.pad(noise(0), (1_234, 0))),
}
DIFFERENT = {
    "rising and falling": (beeps(600, 1200), beeps(1200, 600)),
    "a semitone apart": (beeps(440, seconds=1), beeps(466, seconds=1)),
    "above the telephone band": (beeps(5000, seconds=1), beeps(6000, seconds=1)),
    "one tone, held longer": (beeps(440, seconds=1), beeps(440, seconds=2)),
    "two noises": (noise(0), noise(1)),
    "another ending": (MUSIC, np.r_[MUSIC[:-RATE], tune(1, RATE, 0, 1)]),
    "one other note": (MUSIC, np.r_[MUSIC[:80_000], beeps(700, 700), MUSIC[83_200:]]),
    "one more word": (np.pad(MUSIC[:73_600], 1600), np.pad(MUSIC[:77_280], 1600)),
    "a gap": (MUSIC, np.r_[MUSIC[:80_000], np.zeros(8000), MUSIC[88_000:]]),
    "most of it": (MUSIC, MUSIC[: 8 * RATE]),
}


@pytest.mark.parametrize("name", COPIES)
def test_copies_are_grouped(tmp_path, name):
    for file, sound in zip(("a.wav", "b.mp3"), COPIES[name], strict=True):
        soundfile.write(tmp_path / file, sound, RATE)
    assert duplicate_names(tmp_path) == [["a.wav", "b.mp3"]]


@pytest.mark.parametrize("name", DIFFERENT)
def test_different_sounds_are_not(tmp_path, name):
    paths = [tmp_path / "a.wav", tmp_path / "b.wav"]
    for path, sound in zip(paths, DIFFERENT[name], strict=True):
        soundfile.write(path, sound, RATE)
    assert confirmed([(*map(str, paths), 0.0)]) == []


def test_a_copy_at_a_lower_sample_rate_is_grouped(tmp_path):
    bright = tune(0, 48_000, 0, 5) + np.random.default_rng(0).normal(0, 0.02, 240_000)
    soundfile.write(tmp_path / "a.flac", bright, 48_000)
    soundfile.write(tmp_path / "b.wav", scipy.signal.resample_poly(bright, 1, 6), 8000)
    assert duplicate_names(tmp_path) == [["a.flac", "b.wav"]]
