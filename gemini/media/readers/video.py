"""The frames of a video as a player shows them: upright, with square pixels, timed from 0."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gemini.extras import require
from gemini.media.errors import reading
from gemini.media.readers.ffmpeg import decoded, open_container
from gemini.media.readers.limits import MIB, allowance, in_mib
from index_store.native.threads import available_cores

if TYPE_CHECKING:
    from PIL.Image import Image

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".mpg", ".mpeg"}
    | {".vob", ".ts", ".mts", ".m2ts", ".3gp", ".3g2", ".ogv", ".mxf", ".dv", ".y4m"}
)

_USUAL_RATE = 25
_LEAST_RATE_TO_SKIP, _LARGE_SIDE = 20, 720
_LONGEST_STEP_BACK = 1.0
_MOST_THREADS = 16  # FFmpeg advises against more.
_LEAST_FRAME_BYTES = 800 * MIB  # Enough for 8K.
_BYTES_PER_PIXEL = 24  # A decoder holds some 16 frames, at a byte and a half for each pixel.
_UPRIGHT = {90: "ROTATE_90", 180: "ROTATE_180", 270: "ROTATE_270"}


def is_video(path: Path) -> bool:
    """By its suffix, unless TypeScript uses that too: a transport stream has a G every packet."""
    suffix = path.suffix.lower()
    if suffix not in (".ts", ".mts") or not path.is_file():
        return suffix in VIDEO_SUFFIXES
    try:
        with path.open("rb") as file:
            start = file.read(600)
    except OSError:
        return True  # So that it is reported.
    return b"GGG" in (start[::188][:3], start[4::192][:3])


class Frame(NamedTuple):
    """A decoded frame, which costs little until its picture is asked for."""

    second: float
    decoded: Any
    pixel_aspect: float

    @property
    def size(self) -> tuple[int, int]:
        """The width and height at which it is shown."""
        size = max(round(self.decoded.width * self.pixel_aspect), 1), self.decoded.height
        return size[::-1] if self.decoded.rotation % 180 == 90 else size

    def picture(self, at_least: int | None) -> "Image":
        """In RGB, and reduced to `at_least` pixels on its shorter side if it has more."""
        pillow, frame = require("PIL.Image", "video"), self.decoded
        sides = frame.width * self.pixel_aspect, frame.height
        shrink = min((at_least or math.inf) / min(sides), 1)
        width, height = (max(round(side * shrink), 1) for side in sides)
        # PyAV keeps a scaler for each thread. If that had threads of its own, a forked child would
        # wait for them for ever as it freed it.
        pixels = frame.to_ndarray(
            width=width, height=height, format="rgb24", interpolation="AREA", threads=1
        )
        picture: Image = pillow.fromarray(pixels)
        turn = _UPRIGHT.get(frame.rotation % 360)
        return picture.transpose(pillow.Transpose[turn]) if turn else picture


class Video:
    """An open video file."""

    def __init__(self, container: Any) -> None:
        cover = require("av", "video").stream.Disposition.attached_pic
        streams = [stream for stream in container.streams.video if not stream.disposition & cover]
        if not streams:
            raise ValueError("holds no video")
        self._container, self._stream = container, streams[0]
        self._origin = (container.start_time or 0) / 1e6
        self._is_fresh = True
        self.rate = float(self._stream.average_rate or self._stream.guessed_rate or _USUAL_RATE)
        """Frames a second, on average."""
        self.has_sound = bool(container.streams.audio)
        if (decoder := self._stream.codec_context) is not None:
            decoder.thread_type = "AUTO"
            # Each thread holds a frame, so spare ones keep decoding while a sample is described.
            decoder.thread_count = min(4 * available_cores(), _MOST_THREADS)

    def samples(self, every: float) -> Iterator[Frame]:
        """A frame from about each `every` seconds, and the last frame."""
        decoder = self._stream.codec_context
        if decoder is not None and min(decoder.width, decoder.height) >= _LARGE_SIDE:
            # The edges of blocks, which this filter smooths, vanish when a large frame is reduced.
            decoder.options = {"skip_loop_filter": "all"}
        if decoder is not None and self.rate >= _LEAST_RATE_TO_SKIP:
            # Frames that no others are built on are often half of all, and few would be samples.
            decoder.skip_frame = "NONREF"
        due, passed = 0.0, None
        for frame in self.frames():
            passed = frame
            if frame.second >= due:
                due, passed = (math.floor(frame.second / every + 0.01) + 0.99) * every, None
                yield frame
        if passed:
            yield passed
        elif not due:
            raise ValueError("cannot be read as video: nothing in it decodes")

    def frames(self, start: float = 0, end: float = math.inf) -> Iterator[Frame]:
        """The frame that is showing at `start`, and those after it up to `end`."""
        showing = None
        for frame in self._from_before(start):
            if frame.second <= start:
                showing = frame
                continue
            if showing:
                yield showing
            elif frame.second > end:
                yield frame
            if frame.second > end:
                return
            showing = frame
        if showing:
            yield showing

    def _from_before(self, start: float) -> Iterator[Frame]:
        """Formats without an index jump to a place after which no whole frame may come in time."""
        av = require("av", "video")
        if self._is_fresh and start <= 0:
            self._is_fresh = False
            return self._timed()
        self._is_fresh, lead = False, 0.0
        while True:
            target = max(start - lead, 0)
            place = int((self._origin + target - (not target)) / self._stream.time_base)
            with suppress(av.FFmpegError):
                self._container.seek(max(place, 0), stream=self._stream)
            frames = self._timed()
            first = next(frames, None)
            if not target or (first and first.second <= start):
                return chain([first] if first else [], frames)
            lead = 4 * lead + 1

    def _timed(self) -> Iterator[Frame]:
        """Some formats give no times, or give them out of order, or restart them at a join."""
        aspect = float(self._stream.sample_aspect_ratio or 1)
        last, shift = None, -self._origin
        for frame in decoded(self._container, self._stream):
            expected = 0.0 if last is None else last + 1 / self.rate
            ticks = frame.dts if frame.pts is None else frame.pts
            second = expected if ticks is None else float(ticks * self._stream.time_base) + shift
            if last is not None and second < last - _LONGEST_STEP_BACK:
                second, shift = expected, shift + expected - second
            last = max(second, last or 0.0)
            yield Frame(last, frame, aspect)


@contextmanager
def open_video(path: Path) -> Iterator[Video]:
    """Open a video. Errors met while it is read name the file."""
    with reading(path), path.open("rb") as file, open_container(file, "video") as container:
        _check_frame_size(path, container)
        yield Video(container)


def _check_frame_size(path: Path, container: Any) -> None:
    limit = allowance(path, _LEAST_FRAME_BYTES)
    for decoder in filter(None, (stream.codec_context for stream in container.streams.video)):
        if decoder.width * decoder.height * _BYTES_PER_PIXEL > limit:
            raise ValueError(f"its frames unpack to more than the limit of {in_mib(limit)}")


def stills(path: Path, every: float, at_least: int | None) -> Iterator[tuple[float, "Image"]]:
    """A second and its picture, about each `every` seconds."""
    with open_video(path) as video:
        for frame in video.samples(every):
            yield frame.second, frame.picture(at_least)


def frame_at(path: Path, second: float) -> Frame:
    """The frame that is showing at a second; before the first or after the last, that one."""
    with open_video(path) as video:
        for frame in video.frames(second, second):
            return frame
        raise ValueError("cannot be read as video: nothing in it decodes")


def still_at(path: Path, second: float, at_least: int | None) -> "Image":
    """The picture of `frame_at`."""
    return frame_at(path, second).picture(at_least)
