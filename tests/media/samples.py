"""Made-up pictures, recordings and videos."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import soundfile
from PIL import Image

from gemini.media import FileIndex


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


def encode(path, frames=(), rate=10, sound=None, codecs=("libx264", "aac"), prepare=None):
    """Write pictures, `rate` a second, and sound sampled at 16 kHz."""
    frames = list(frames)
    with av.open(str(path), "w") as container:
        if frames:
            options = {"qmax": "4", "preset": "veryfast", "g": "25"}
            video = container.add_stream(codecs[0], rate, options)
            video.codec_context.width, video.codec_context.height = frames[0].size
            if prepare:
                prepare(video)
        if sound is not None:
            audio = container.add_stream(codecs[1], 16_000, layout="mono")
            block = av.AudioFrame.from_ndarray(sound.astype("f4")[None], "flt", "mono")
            block.rate, block.pts = 16_000, 0
            container.mux(audio.encode(block) + audio.encode(None))
        for number, frame in enumerate(map(av.VideoFrame.from_image, frames)):
            frame.pts, frame.time_base = number, Fraction(1, rate)
            container.mux(video.encode(frame))
        if frames:
            container.mux(video.encode(None))
    return path


def duplicate_names(*inputs):
    groups = FileIndex.build(None, *inputs).duplicates()
    return [[Path(member.id).name for member in group] for group in groups]
