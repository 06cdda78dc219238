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
from functools import partial
from typing import TYPE_CHECKING, Any

from gemini.interpreter import has_interpreter, start_python
from index_store.native import cache_folders, loading, threads

if TYPE_CHECKING:
    import subprocess

# A request may reach a child just as it ends, so one failure proves nothing.
_TRIES = 2

log = logging.getLogger("gemini.kernels")


class CompilerProcess:
    """A handle on the child process, which is started when there is something to ask of it."""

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
        pipe = self._pipe
        self._pipe = ()
        self._process = None
        self._asked: set[Hashable] = set()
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
            self._forget_if_ended()
            return workload in self._asked

    def _forget_if_ended(self) -> None:
        with self._lock:
            if self._process is not None and self._process.poll() is not None:
                self._forget()

    def _reap(self, process: "subprocess.Popen[bytes]") -> None:
        """Wait for a child, which would otherwise stay a zombie until the next request."""
        process.wait()
        self._forget_if_ended()

    def request(self, workload: str, missing: tuple[Any, ...] | None = None) -> bool:
        """Have a workload compiled, and before it one function for its types.

        Returns False if no child will do so.
        """
        if loading.uses_plain_numba:  # It cannot load what a child has compiled.
            return False
        with self._lock:
            self._forget_if_ended()
            wanted = missing or workload
            if wanted in self._asked:
                return True
            if self._tries[wanted] >= _TRIES:
                return False
            self._tries[wanted] += 1
            named = None
            if missing:
                function, types = missing
                named = function.__module__, function.__qualname__, types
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

        if not has_interpreter():
            raise OSError(f"{sys.executable!r} is not a Python interpreter")
        folders = cache_folders.with_one_writable()
        self._pipe = os.pipe()  # We keep both ends, so that a write can never raise SIGPIPE.
        if os.name == "posix":
            os.set_blocking(self._pipe[1], False)
        self._process = start_python(
            "gemini.precompile.worker", stdin=self._pipe[0], stdout=subprocess.DEVNULL
        )
        threads.start(partial(self._reap, self._process))
        os.write(self._pipe[1], pickle.dumps(folders))
        # Registered now, it runs before the removal of a temporary cache.
        atexit.unregister(self.stop)
        atexit.register(self.stop)
        log.info("compiling in the background; `gemini-search warmup` does that once and for all")


compiler_process = CompilerProcess()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=compiler_process.disown)
