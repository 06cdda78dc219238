"""Opening sound and video with FFmpeg, through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from gemini.extras import require
from index_store.native.threads import check_stop

# FFmpeg also reads playlists, which name other files and addresses. A folder's files must reach
# neither, so only formats that hold their own content are allowed, and no way of fetching more.
_FORMATS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dv,eac3,flac,flv,gif,h264,hevc,ivf,m4v,matroska,mov,mp3,"
    "mpeg,mpegts,mpegvideo,mxf,nut,ogg,rm,w64,wav,wtv,wv,yuv4mpegpipe"
)
_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}


@contextmanager
def open_container(file: BinaryIO, kind: str) -> Iterator[Any]:
    """PyAV's container. `kind` is "sound" or "video", each of which is the name of an extra."""
    av = require("av", kind)
    # Tags are often not UTF-8. PyAV 19 allows that by itself, and has dropped the option.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        container = av.open(file, "r", container_options=dict(_OPTIONS), **lenient)
    except (av.FFmpegError, OSError):
        raise ValueError(
            f"cannot be read as {kind}: it is damaged, or in no known format"
        ) from None
    with container:
        yield container


def decoded(container: Any, stream: Any) -> Iterator[Any]:
    """A stream's frames. As in a player, a packet that does not decode is passed over.

    Files that were joined end to end have tags between their packets.
    """
    av = require("av", "video")
    if stream.codec_context is None:
        raise ValueError("is in a codec that FFmpeg does not decode")
    for packet in container.demux(stream):
        check_stop()
        try:
            frames = packet.decode()
        except av.FFmpegError:
            continue
        yield from frames
