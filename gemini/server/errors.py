"""From exceptions to statuses and messages."""

import logging

from starlette.exceptions import HTTPException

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
    return status, message
