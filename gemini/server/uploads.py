"""A file that a client sends as a query. It is kept only while the request lasts."""

import re
import tempfile
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request

from gemini.media.errors import UnreadableFileError, reading
from gemini.media.kinds.base import AnyKind, path_id
from gemini.media.readers.tables.compression import content_suffix
from gemini.media.results import Query
from gemini.server import limits, wire
from gemini.server.errors import RequestError

T = TypeVar("T")

_SUFFIXES = re.compile(r"(?:\.[A-Za-z0-9]{1,12}){1,2}\Z")


class Upload(NamedTuple):
    """The client's name for a file, and where the server put it."""

    name: str
    path: Path

    def queries(self, kind: AnyKind) -> list[Query]:
        """The queries that it holds, labelled by its name."""
        with reading(self.path):
            if content_suffix(self.path) in (".h5", ".hdf5"):
                raise ValueError("HDF5 cannot be uploaded, since it can refer to other files")
        found = kind.counted_file_queries(self.path, limits.check_queries)
        return [query._replace(label=self.renamed(query.label)) for query in found]

    def renamed(self, text: str) -> str:
        """A label or a message, with the client's name for the file."""
        return text.replace(path_id(self.path), self.name)


def arguments_of(request: Request, form: type[T]) -> T:
    """The arguments in a request's address. Each but `name` is JSON, as in a body."""
    given = {}
    for name, text in request.query_params.items():
        if name != "name":
            try:
                given[name] = msgspec.json.decode(text)
            except msgspec.DecodeError:
                raise ValueError(f"{name} must be a JSON value, not {text!r}") from None
    return wire.decode(wire.encode(given), form)


@asynccontextmanager
async def received(request: Request, is_media: bool) -> AsyncIterator[Upload]:
    """The body as a temporary file. Of the client's name, only the suffix reaches the disk."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise RequestError(415, "send the file itself as the body, as curl --data-binary does")
    if not (name := request.query_params.get("name")):
        raise ValueError("name is missing; add ?name=NAME, whose suffix gives the file's format")
    suffix = found[0] if (found := _SUFFIXES.search(name[-32:])) else ""
    limit = limits.UPLOAD_BYTES if is_media else min(limits.UPLOAD_BYTES, limits.ROWS_UPLOAD_BYTES)
    with ExitStack() as stack:
        take = stack.enter_context(limits.UPLOADS.share())
        try:
            folder = tempfile.TemporaryDirectory(
                prefix="gemini-upload-", ignore_cleanup_errors=True
            )
            upload = Upload(name, Path(stack.enter_context(folder), f"upload{suffix}"))
            with upload.path.open("wb") as file:
                async for chunk in wire.chunks_of(request, limit, take):
                    await run_in_threadpool(file.write, chunk)
        except OSError as error:
            cause = error.strerror or "there is no temporary folder"
            raise RequestError(409, f"the server's disk refused the upload: {cause}") from None
        try:
            yield upload
        except UnreadableFileError as error:
            raise UnreadableFileError(upload.renamed(str(error))) from None
