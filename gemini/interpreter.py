"""Starting a child process that runs one of our modules."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import subprocess

_ONE_THREAD = "GEMINI_SEARCH_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"


def has_interpreter() -> bool:
    """False in a frozen program or a server such as uWSGI, whose executable is not Python."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


def start_python(module: str, **pipes: Any) -> "subprocess.Popen[bytes]":
    """A silent child with one thread and our import path, which calls the module's `main`."""
    import subprocess

    program = f"import sys; sys.path[:] = sys.argv[1:]; import {module} as m; m.main()"
    paths = [str(Path(path).absolute()) for path in sys.path]
    return subprocess.Popen(
        [sys.executable, "-P", "-c", program, *paths],
        stderr=subprocess.DEVNULL,
        env=os.environ | dict.fromkeys(_ONE_THREAD, "1"),
        start_new_session=True,  # A Ctrl-C that the program survives must not end it.
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        **pipes,
    )
