"""Sending the files of a collection, and no others."""

import mimetypes
import os
import stat
from pathlib import Path

from starlette.datastructures import Headers
from starlette.responses import FileResponse
from starlette.types import Message, Receive, Scope, Send

from gemini.media.kinds.base import id_path, path_id
from gemini.server.errors import RequestError
from gemini.server.served import Served

_PDF, _TEXT = "application/pdf", "text/plain"
_UNKNOWN_TO_PYTHON = {
    ".flac": "audio/flac",
    ".m4a": "audio/mp4",
    ".md": _TEXT,
    ".mkv": "video/x-matroska",
    ".ogg": "audio/ogg",
    ".webp": "image/webp",
}
_FRAMES = "frame-ancestors 'none'"
_INERT = (
    f"default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'; {_FRAMES}"
)


class _File(FileResponse):
    """Refuses a bad range by raising, so that this error is JSON like all others."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def checked(message: Message) -> None:
            if (status := message.get("status", 200)) >= 400:
                extent = Headers(raw=message["headers"]).get("content-range")
                headers = {"content-range": extent} if extent else None
                raise RequestError(status, "the range is malformed or outside the file", headers)
            await send(message)

        await super().__call__(scope, receive, checked)


def path_of(served: Served, id_: str) -> Path:
    """The file with this id. Tables are not sent, as they may have columns that were left out."""
    if not (served.holds_files and served.view().table.entry(id_)):
        raise KeyError(f"{id_!r} is no file of the collection")
    return id_path(id_)


def status_of(path: Path) -> os.stat_result | None:
    """A file's size and times, unless it is gone or no longer an ordinary file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status if stat.S_ISREG(status.st_mode) else None


def response(served: Served, id_: str) -> FileResponse:
    """A file, or the range of it that a player asks for. One that could run is a download."""
    path = path_of(served, id_)
    if (status := status_of(path)) is None or not os.access(path, os.R_OK):
        raise KeyError(f"{id_!r} has been moved or can no longer be read")
    name = Path(path_id(path)).name
    suffix = path.suffix.lower()
    form = _UNKNOWN_TO_PYTHON.get(suffix) or mimetypes.types_map.get(suffix, "")
    is_media = form.startswith(("image/", "audio/", "video/")) and "xml" not in form
    is_shown = is_media or form in (_PDF, _TEXT)
    return _File(
        path,
        # A browser's own PDF viewer does not start under a stricter policy.
        headers={"content-security-policy": _FRAMES if form == _PDF else _INERT},
        media_type=form if is_shown else "application/octet-stream",
        filename=name,
        stat_result=status,
        content_disposition_type="inline" if is_shown else "attachment",
    )
