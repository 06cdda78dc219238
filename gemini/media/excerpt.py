"""A stretch of any recording or video as WebM, for a browser that cannot play the file itself."""

import io
import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

from gemini.extras import require
from gemini.media.errors import reading
from gemini.media.readers.ffmpeg import decoded, open_container

SECONDS = 20
_LONGEST_SIDE, _SAMPLE_RATE = 480, 48_000
_MILLISECOND = Fraction(1, 1000)


def playable_excerpt(path: Path, start: float) -> bytes:
    """The `SECONDS` from `start` on. Raises `UnreadableFileError` if nothing there decodes."""
    if not 0 <= start < math.inf:
        raise ValueError(f"start must be a number of seconds from 0 up, not {start}")
    encoded = io.BytesIO()
    with reading(path), require("av", "video").open(encoded, "w", "webm") as target:
        videos, sounds = _frames(path, "video", start), _frames(path, "audio", start)
        first_picture, first_sound = next(videos, None), next(sounds, None)
        if not (first_picture or first_sound):
            raise ValueError(f"nothing in it decodes from second {start:g} on")
        # All streams must be declared before the first packet is written.
        if first_picture:
            video = _video_stream(target, first_picture[1])
        if first_sound:
            audio = target.add_stream("libopus", _SAMPLE_RATE, layout="stereo")
        packets = []
        if first_picture:
            last, encoder = -1, video.codec_context
            for second, frame in chain([first_picture], videos):
                if (tick := round(second * 1000)) > last:
                    small = frame.reformat(encoder.width, encoder.height, "yuv420p")
                    small.pts, small.time_base, last = tick, _MILLISECOND, tick
                    packets += video.encode(small)
            packets += video.encode()
        if first_sound:
            done = 0
            for _, frame in chain([first_sound], sounds):
                frame.pts, frame.time_base = done, Fraction(1, frame.sample_rate)
                done += frame.samples
                packets += audio.encode(frame)
            packets += audio.encode()
        target.mux(sorted(packets, key=lambda packet: packet.pts * packet.time_base))
    return encoded.getvalue()


def _frames(path: Path, medium: str, start: float) -> Iterator[tuple[float, Any]]:
    """The excerpt's frames of "video" or "audio", each with its second within the excerpt."""
    with path.open("rb") as file, open_container(file, "video") as container:
        streams = getattr(container.streams, medium)
        cover = require("av", "video").stream.Disposition.attached_pic
        if (stream := next((s for s in streams if not s.disposition & cover), None)) is None:
            return
        origin = float((stream.start_time or 0) * stream.time_base)
        if start > 1:
            container.seek(int((origin + start - 1) / stream.time_base), stream=stream)
        for frame in decoded(container, stream):
            if frame.time is not None and (second := frame.time - origin - start) >= 0:
                if second > SECONDS:
                    return
                yield second, frame


def _video_stream(target: Any, frame: Any) -> Any:
    stream = target.add_stream("libvpx", 30, {"deadline": "realtime", "cpu-used": "8"})
    scale = min(_LONGEST_SIDE / max(frame.width, frame.height), 1)
    encoder = stream.codec_context
    encoder.width, encoder.height = (
        max(round(n * scale / 2), 1) * 2 for n in (frame.width, frame.height)
    )
    encoder.pix_fmt, encoder.bit_rate, encoder.time_base = "yuv420p", 1_000_000, _MILLISECOND
    return stream
