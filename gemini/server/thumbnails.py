"""Pictures for the page, in a format that every browser shows."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from threading import Lock

from starlette.responses import Response

from gemini.media.errors import unwarned
from gemini.media.identity import stamp_of
from gemini.media.kinds.pictures import enlarged
from gemini.server import files
from gemini.server.served import Served

_KEPT_BYTES = 64 << 20
_KEPT_BY_BROWSERS = {"cache-control": "private, max-age=31536000, immutable"}


class Thumbnails:
    """Makes thumbnails, and keeps those that were used last."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, bytes] = OrderedDict()
        self._n_bytes = 0
        self._lock = Lock()

    def response(self, served: Served, id_: str, second: float | None) -> Response:
        """The thumbnail of a file or, in a video, of a second."""
        key = (id_, second, *stamp_of(files.path_of(served, id_)))
        with self._lock:
            if (jpeg := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
        if jpeg is None:
            jpeg = _drawn(served, id_, second)
            self._keep(key, jpeg)
        return _jpeg_response(jpeg)

    def _keep(self, key: Hashable, jpeg: bytes) -> None:
        with self._lock:
            self._n_bytes += len(jpeg) - len(self._kept.get(key, b""))
            self._kept[key] = jpeg
            while self._n_bytes > _KEPT_BYTES:
                self._n_bytes -= len(self._kept.popitem(last=False)[1])


def _drawn(served: Served, id_: str, second: float | None) -> bytes:
    searcher = served.view().searcher
    if not searcher.kind.has_thumbnails:
        raise KeyError("this collection has no thumbnails")
    if second is not None and not math.isfinite(second):
        raise ValueError(f"at must be a number of seconds, not {second}")
    (whole,) = searcher.kind.members(searcher.index, [id_], [0.0])
    with unwarned():
        jpeg = searcher.preview(whole._replace(offset=second), None).jpeg
    if jpeg is None:
        raise KeyError(files.change_of(id_))
    return jpeg


def picture(served: Served, id_: str) -> Response:
    """A picture at the size of a screen."""
    with unwarned():
        return _jpeg_response(enlarged(files.path_of(served, id_)))


def _jpeg_response(jpeg: bytes) -> Response:
    return Response(jpeg, headers=_KEPT_BY_BROWSERS, media_type="image/jpeg")
