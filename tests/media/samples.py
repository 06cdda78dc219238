"""Made-up pictures and recordings."""

import numpy as np
import soundfile
from PIL import Image


def picture(seed, size=(192, 128)):
    """Smooth blotches of colour."""
    coarse = np.random.default_rng(seed).integers(256, size=(4, 6, 3), dtype=np.uint8)
    return Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC)


def write_pictures(folder, count):
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(count):
        picture(seed).save(folder / f"{seed}.png")
    return folder


def tune(seed, rate, start=0.0, seconds=12.0):
    """Plucked notes at random pitches. The same seed gives the same music at any sample rate."""
    pitches = np.random.default_rng(seed).uniform(150, 1100, 400)
    times = start + np.arange(round(seconds * rate)) / rate
    notes, since = np.divmod(times, 0.23)
    phases = 2 * np.pi * pitches[notes.astype(int)] * since
    return 0.4 * np.sin(np.pi * since / 0.23) * (np.sin(phases) + 0.4 * np.sin(3 * phases))


def write_tunes(folder, count):
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(count):
        soundfile.write(folder / f"{seed}.wav", tune(seed, 16_000), 16_000)
    return folder


def write_texts(folder, texts):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder
