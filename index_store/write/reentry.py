"""Telling a signal handler or a finaliser that has interrupted the library from other callers.

The interrupted call may hold any lock: the catalog's, the compiler's, or that of an import. It
cannot go on until the handler returns. So the handler must not wait without limit for another
thread, which may need that lock. The stack tells, and keeps no state that an exception could spoil.
"""

import inspect

_OWN_PACKAGES = "index_store", "gemini"
_PLUMBING = "contextlib"  # The library calls itself through it.


def is_reentered() -> bool:
    """Whether the caller was reached from foreign code that runs inside a call of the library."""
    has_left_library = False
    frame = inspect.currentframe()
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _OWN_PACKAGES:
            if has_left_library:
                return True
        elif package != _PLUMBING:
            has_left_library = True
        frame = frame.f_back
    return False
