"""From exceptions to statuses and messages."""

import logging
import re

from starlette.exceptions import HTTPException

from gemini.media.errors import UnreadableFileError
from gemini.messages import explain_error
from gemini.search.request import TooManyHitsError
from index_store.errors import LockedStoreError, ReadOnlyStoreError, StoreError

_LONGEST_MESSAGE = 1000  # Messages quote the input, which may be megabytes long.

# The first that fits is taken.
_STATUSES: list[tuple[type[Exception], int]] = [
    (ReadOnlyStoreError, 403),
    (LockedStoreError, 423),
    (StoreError, 409),
    (KeyError, 404),
    (ImportError, 415),
    (MemoryError, 413),
    (TooManyHitsError, 413),
    (ValueError, 400),
    (TypeError, 400),
    (OverflowError, 400),
]

# What the library's messages say, and what a client should read. Quoted text is the client's own.
_WORDING = {
    "k=None needs": "a null `k` needs",
    "; to rank every object, use `nearest`": "",
    "use `upsert`": "use /upsert",
    "where={}": '"where": {}',
    "missing_ok=True": '"missing_ok": true',
    "NoneType": "null",
    "None": "null",
    "True": "true",
    "False": "false",
    "a dict": "an object",
    "A dict": "An object",
    "dicts": "objects",
    "dict": "object",
    "str": "string",
}
_QUOTED = r"""(?<!\w)'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PHRASES = "|".join(map(re.escape, _WORDING))
_PYTHON = re.compile(rf"{_QUOTED}|(?:(?=;)|(?<![\w/.-]))(?:{_PHRASES})(?![\w/])")

log = logging.getLogger("gemini.server")


class RequestError(HTTPException):
    """A request is refused, with a status of its own."""


def describe(error: Exception) -> tuple[int, str]:
    """The status and the message for a client. A fault of the server's own is logged."""
    if isinstance(error, HTTPException):
        status, message = error.status_code, error.detail
    elif isinstance(error, RecursionError):
        status, message = 400, "the JSON is nested too deeply"
    else:
        status = next((code for kind, code in _STATUSES if isinstance(error, kind)), 500)
        message = explain_error(error)
    if status == 500:
        log.error("a request failed", exc_info=error)
        message = "the server failed; its log has the cause"
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]} ... {message[-_LONGEST_MESSAGE // 2 :]}"
    if status in (400, 404) and not isinstance(error, UnreadableFileError):
        message = _PYTHON.sub(lambda found: _WORDING.get(found[0], found[0]), message)
    return status, message
