"""Writing sound and video with FFmpeg's encoders."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np


def write_sound(
    path: Path, samples: np.ndarray, rate: int, codec: str, new_rate: int, kilobits: int
) -> Path:
    """Resample and encode one channel."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, new_rate, layout="mono")
        stream.bit_rate = 1000 * kilobits
        frame = av.AudioFrame.from_ndarray(samples.astype(np.float32)[None], "flt", "mono")
        frame.rate, frame.pts = rate, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    return path


def write_video(
    path: Path,
    frames: Iterable[av.VideoFrame],
    rate: int,
    size: tuple[int, int],
    codec: str = "libx264",
    **options: str,
) -> Path:
    """Resize and encode frames that follow one another evenly."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate, options)
        stream.width, stream.height = size
        for number, frame in enumerate(frames):
            frame = frame.reformat(*size, "yuv420p", interpolation="AREA")
            frame.pts, frame.time_base, frame.pict_type = number, Fraction(1, rate), 0
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path
