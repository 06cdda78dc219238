"""All that goes to standard error: warnings, the compiling notice and errors, a line each."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gemini.cli.output import printable


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(f"gemini-search: {printable(message)}", file=sys.stderr, flush=True)


def explain_error(error: Exception) -> str:
    """An exception in the user's terms."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, KeyError) and error.args:
        return str(error.args[0])
    return str(error) or type(error).__name__


@contextmanager
def notices() -> Iterator[None]:
    """Show warnings as plain lines, and say once that kernels are being compiled if they are."""
    from numba.core import event

    told: set[str] = set()

    def tell_once(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell(str(message))

    class Compiling(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            tell_once("compiling for this processor; later runs reuse the result")

        def on_end(self, _: Any) -> None:
            """Numba requires this method."""

    # Compiler passes run for kernels and routines alike, and never when the cache is hit.
    with warnings.catch_warnings(), event.install_listener("numba:run_pass", Compiling()):
        warnings.showwarning = tell_once
        warnings.filterwarnings("ignore", module=r"(PIL|openpyxl)\.")
        yield
