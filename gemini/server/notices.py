"""Warnings about a client's query, which belong on that client's page and not in the log."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from gemini.media.errors import ReadingWarning

_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)


@contextmanager
def diverted() -> Iterator[None]:
    """A block in which any thread's `ReadingWarning` goes to its `collected` list, or nowhere.

    Python's warning filters are global, so only the program that owns the process may enter it.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def divert(
            message: Warning | str, category: type[Warning], *rest: Any, **more: Any
        ) -> None:
            if not issubclass(category, ReadingWarning):
                show(message, category, *rest, **more)
            elif (notices := _notices.get()) is not None:
                notices.append(str(message))

        # Under the default action, Python would remember the text of every one.
        warnings.simplefilter("always", ReadingWarning)
        warnings.showwarning = divert
        yield


@contextmanager
def collected() -> Iterator[list[str]]:
    """The warnings that this thread issues within the block, if they are being diverted."""
    notices: list[str] = []
    token = _notices.set(notices)
    try:
        yield notices
    finally:
        _notices.reset(token)
