"""A child process that compiles kernels into the cache, from which this process then loads them.

A thread would hold the GIL against queries, and could not be stopped at exit or carried across a
fork. The child is `gemini.precompile.worker`. It ends when it is idle or its standard input closes.
"""

import _thread
import atexit
import logging
import os
import pickle
import sys
from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from index_store.native import cache_folders

if TYPE_CHECKING:
    import subprocess

# A request may reach a child just as it ends, so one failure proves nothing.
_TRIES = 2
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; import gemini.precompile.worker as w; w.main()"
_ONE_THREAD = "GEMINI_SEARCH_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"

log = logging.getLogger("gemini.kernels")


def _has_interpreter() -> bool:
    """False in a frozen program or a server such as uWSGI, whose executable is not Python."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


class CompilerProcess:
    """The child, which is started when there is something to ask of it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe: tuple[int, ...] = ()
        self.disown()

    def disown(self) -> None:
        """Forget the child, as a fork must, since it belongs to the parent."""
        if self._process is not None:
            self._process.returncode = 0  # Or it would warn that it was never waited for.
        self._forget()
        self._lock = _thread.RLock()
        self._tries: Counter[Hashable] = Counter()

    def _forget(self) -> None:
        pipe, self._pipe, self._process, self._asked = self._pipe, (), None, set[Hashable]()
        for descriptor in pipe:
            with suppress(OSError):  # A daemon may have closed all that it had.
                os.close(descriptor)

    def stop(self) -> None:
        """End the child. What it has finished stays in the cache."""
        with self._lock:
            if (process := self._process) is not None:
                process.kill()
                process.wait()
            self._forget()

    def is_working_on(self, workload: str) -> bool:
        """Whether a child that was given this workload is still running."""
        with self._lock:
            if self._process is not None and self._process.poll() is not None:
                self._forget()
            return workload in self._asked

    def request(self, workload: str, missing: tuple[Any, ...] | None = None) -> bool:
        """Have a workload compiled, and before it one function for its types.

        Returns False if no child will do so.
        """
        with self._lock:
            self.is_working_on(workload)
            if (missing or workload) in self._asked:
                return True
            if self._tries[missing or workload] >= _TRIES:
                return False
            self._tries[missing or workload] += 1
            named = missing and (missing[0].__module__, missing[0].__qualname__, missing[1])
            try:
                if self._process is None:
                    self._start()
                os.write(self._pipe[1], pickle.dumps((workload, named)))
            except Exception as error:  # Whatever stops it, NumPy answers and later we compile.
                log.debug("cannot compile in another process: %r", error)
                self.stop()
                return False
            self._asked |= {workload, missing}
            return True

    def _start(self) -> None:
        import subprocess

        if not _has_interpreter():
            raise OSError(f"{sys.executable!r} is not a Python interpreter")
        environment = os.environ | dict.fromkeys(_ONE_THREAD, "1")
        folders = cache_folders.with_one_writable()
        paths = [str(Path(path).absolute()) for path in sys.path]
        self._pipe = os.pipe()  # We keep both ends, so that a write can never raise SIGPIPE.
        if os.name == "posix":
            os.set_blocking(self._pipe[1], False)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, *paths],
            stdin=self._pipe[0],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,  # A Ctrl-C that the program survives must not end it.
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        os.write(self._pipe[1], pickle.dumps(folders))
        # Registered now, it runs before the removal of a temporary cache.
        atexit.unregister(self.stop)
        atexit.register(self.stop)
        log.info("compiling in the background; `gemini-search warmup` does that once and for all")


compiler_process = CompilerProcess()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=compiler_process.disown)
