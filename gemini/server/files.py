"""Sending the files of a collection, and no others."""

import codecs
import mimetypes
import os
import re
import stat
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from starlette.datastructures import Headers
from starlette.responses import FileResponse
from starlette.types import Message, Receive, Scope, Send

from gemini.media.errors import unwarned
from gemini.media.file_table import Entry
from gemini.media.identity import Identity, digest_of, inode_of
from gemini.media.kinds.base import id_path, path_id
from gemini.media.readers.text import encoding_of
from gemini.server.errors import RequestError
from gemini.server.served import Served, ServedView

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
_OPEN_FILES = Path("/proc/self/fd")
_SAMPLED_BYTES = 1 << 20
_CHARSETS = {"cp932": "shift_jis", "cp949": "euc-kr", "cp950": "big5", "mac-roman": "macintosh"}
"""The codecs that browsers know by another name."""


class _File(FileResponse):
    """Sends an open file. It refuses a bad range by raising, so that this error is JSON too."""

    opened: BinaryIO

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def checked(message: Message) -> None:
            if (status := message.get("status", 200)) >= 400:
                extent = Headers(raw=message["headers"]).get("content-range")
                headers = {"content-range": extent} if extent else None
                raise RequestError(status, "the range is malformed or outside the file", headers)
            await send(message)

        with self.opened:
            # A server that sends files itself would get a name that only this process can open.
            own = {**scope, "extensions": {}}
            await super().__call__(own, receive, checked)


def change_of(id_: str) -> str:
    """Why a file is not sent or read."""
    return f"{id_!r} has been moved or changed since it was indexed, or can no longer be read"


def _entry_of(served: Served, view: ServedView, id_: str) -> tuple[Path, Entry] | None:
    """The file that a hit is or, as a message is, lies in."""
    if served.holds_files:
        for file in id_, id_.rpartition("#")[0]:
            if entry := view.table.entry(file):
                return id_path(file), entry
    return None


def _is_indexed(identity: Identity, path: Path, checks_content: bool) -> bool:
    """Whether a file holds what was indexed. Equal sizes and times alone can be arranged."""
    if (status := status_of(path)) is None:
        return False
    stamp = [status.st_size, status.st_mtime_ns]
    is_same_file = stamp == identity.stamp and identity.inode == inode_of(path)
    if identity.digest is None:  # Release 0.1.0 recorded only the stamp.
        return stamp == identity.stamp
    if is_same_file and not checks_content:
        return True
    return Identity(stamp, None, digest_of(path)).content_key() == identity.content_key()


def has_changed(served: Served, view: ServedView, id_: str) -> bool:
    """Whether a hit comes from a file that is gone, or is no longer the one that was indexed."""
    if (found := _entry_of(served, view, id_)) is None:
        return False
    path, entry = found
    return not _is_indexed(entry.identity, path, checks_content=False)


def _sendable(served: Served, id_: str) -> Entry:
    """Tables are not sent, as they may have columns that were left out."""
    if not (served.holds_files and (entry := served.view().table.entry(id_))):
        raise KeyError(f"{id_!r} is no file of the collection")
    return entry


def path_of(served: Served, id_: str) -> Path:
    """The file with this id, if it is still the one that was indexed."""
    if not _is_indexed(_sendable(served, id_).identity, id_path(id_), checks_content=False):
        raise KeyError(change_of(id_))
    return id_path(id_)


def status_of(path: Path) -> os.stat_result | None:
    """A file's size and times, unless it is gone or no longer an ordinary file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status if stat.S_ISREG(status.st_mode) else None


def _open_without_waiting(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))  # It may have become a pipe.


def _text_type(path: Path, file: BinaryIO, encoding: str | None) -> str:
    """The media type of a text, with the character set in which it was indexed."""
    start = file.read(_SAMPLED_BYTES)
    if len(start) == _SAMPLED_BYTES:  # The last character may be cut.
        start = start[: start.rfind(b" ") + 1] or start
    try:
        with unwarned():
            codec = codecs.lookup(encoding_of(path, start, encoding)).name
    except ValueError:
        codec = "cp1252"
    label = re.sub(r"-sig$", "", codec).replace("-le", "le").replace("-be", "be")
    return f"{_TEXT}; charset={_CHARSETS.get(label, label.replace('euc_', 'euc-'))}"


def response(served: Served, id_: str) -> FileResponse:
    """A file, or the range of it that a player asks for. One that could run is a download."""
    identity = _sendable(served, id_).identity
    path = id_path(id_)
    with ExitStack() as on_failure:
        try:
            file = on_failure.enter_context(open(path, "rb", opener=_open_without_waiting))
        except OSError:
            raise KeyError(change_of(id_)) from None
        # Where the system names open files, the one that is checked is surely the one sent.
        held = _OPEN_FILES / str(file.fileno()) if _OPEN_FILES.is_dir() else path
        if not _is_indexed(identity, held, checks_content=True):
            raise KeyError(change_of(id_))
        suffix = path.suffix.lower()
        form = _UNKNOWN_TO_PYTHON.get(suffix) or mimetypes.types_map.get(suffix, "")
        is_media = form.startswith(("image/", "audio/", "video/")) and "xml" not in form
        is_shown = is_media or form in (_PDF, _TEXT)
        if form == _TEXT:
            form = _text_type(path, file, served.view().searcher.kind.settings.get("encoding"))
        answer = _File(
            held,
            # A browser's own PDF viewer does not start under a stricter policy.
            headers={"content-security-policy": _FRAMES if form == _PDF else _INERT},
            media_type=form if is_shown else "application/octet-stream",
            filename=Path(path_id(path)).name,
            stat_result=os.fstat(file.fileno()),
            content_disposition_type="inline" if is_shown else "attachment",
        )
        answer.opened = file
        on_failure.pop_all()
    return answer
