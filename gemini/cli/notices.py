"""All that goes to standard error: warnings, the compiling notice and errors, a line each."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gemini.cli.output import printable


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(f"gemini-search: {printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def notices() -> Iterator[None]:
    """Show warnings as plain lines, and say once that kernels are being compiled if they are."""
    told: set[str] = set()

    def tell_once(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell(str(message))

    class Compiling(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tell_once(record.getMessage())

    log, handler = logging.getLogger("gemini.kernels"), Compiling()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = tell_once
            warnings.filterwarnings("ignore", module=r"(PIL|openpyxl)\.")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
