"""A child process for the readers whose appetite cannot be known beforehand.

PDFium and calamine allocate whatever a file asks for, and abort when they do not get it. In the
child, the system limits their memory and time, and a crash costs only the one file.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gemini.interpreter import has_interpreter, start_python
from gemini.media.errors import ReadingWarning, cause_of
from gemini.media.readers.limits import MIB, allowance, in_mib

Result = TypeVar("Result")

LEAST_MEMORY = 1024 * MIB
LEAST_SECONDS = 30
_SECONDS_PER_MIB = 30


class _Task(NamedTuple):
    read: Callable[..., Any]
    arguments: tuple[Any, ...]
    memory: int
    seconds: int


class _Outcome(NamedTuple):
    result: Any
    error: Exception | None
    warnings: list[str]


class _ReaderProcess:
    """The child, which is started for the first file and kept for the next."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def disown(self) -> None:
        """Forget the child, as a fork must, since it belongs to the parent."""
        if self._process is not None:
            self._process.returncode = 0  # So that it is neither killed nor waited for.
        self._lock = threading.Lock()
        self.stop()

    def stop(self) -> int | None:
        """End the child, and return its exit status."""
        process = self._process
        self._process = None
        if process is None:
            return None
        process.kill()
        for pipe in filter(None, (process.stdin, process.stdout)):
            with suppress(OSError):
                pipe.close()
        return process.wait()

    def run(self, task: _Task) -> _Outcome:
        """Have the child carry out a task. Threads take turns."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self.stop()
                # Without buffers, which a fork could inherit locked or half full.
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
                self._process = start_python(__name__, **pipes)
            try:
                _send(self._process.stdin, task)
                outcome: _Outcome = _receive(self._process.stdout)
            except (EOFError, OSError):
                raise ValueError(_cause_of_end(self.stop(), task)) from None
            except BaseException:  # After a Ctrl-C, its answer would be taken for the next file's.
                self.stop()
                raise
            if isinstance(outcome.error, MemoryError):
                self.stop()
                raise ValueError(f"needs more than the limit of {in_mib(task.memory)} of memory")
            return outcome


def _cause_of_end(status: int | None, task: _Task) -> str:
    if sys.platform != "win32" and status == -signal.SIGXCPU:
        return f"takes more than the limit of {task.seconds:,} seconds to read"
    return f"needs more than the limit of {in_mib(task.memory)} of memory, or is damaged"


_LENGTH_BYTES = 8


def _send(pipe: Any, message: object) -> None:
    data = pickle.dumps(message)
    for part in (len(data).to_bytes(_LENGTH_BYTES), data):
        rest = memoryview(part)
        while rest:
            rest = rest[pipe.write(rest) :]


def _receive(pipe: Any) -> Any:
    length = int.from_bytes(_read_exactly(pipe, _LENGTH_BYTES))
    return pickle.loads(_read_exactly(pipe, length))


def _read_exactly(pipe: Any, length: int) -> bytearray:
    data = bytearray(length)
    rest = memoryview(data)
    while rest:
        if not (count := pipe.readinto(rest)):
            raise EOFError
        rest = rest[count:]
    return data


_reader_process = _ReaderProcess()
_without_child = threading.Lock()  # PDFium may not be called from two threads at once.
atexit.register(_reader_process.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reader_process.disown)


def isolated(read: Callable[..., Result], path: Path, *arguments: Any) -> Result:
    """`read(path, *arguments)` in the child. Whatever goes wrong there is a `ValueError` here."""
    if not has_interpreter():
        with _without_child:
            return read(path, *arguments)
    seconds = LEAST_SECONDS + _SECONDS_PER_MIB * path.stat().st_size // MIB
    task = _Task(read, (path.absolute(), *arguments), allowance(path, LEAST_MEMORY), seconds)
    outcome = _reader_process.run(task)
    for message in outcome.warnings:
        warnings.warn(message, ReadingWarning, stacklevel=2)
    if outcome.error is not None:
        raise outcome.error
    result: Result = outcome.result
    return result


def main() -> None:
    """The child: carry out tasks until standard input closes."""
    tasks = os.fdopen(0, "rb", buffering=0)
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    with suppress(EOFError):
        while True:
            _send(answers, _carry_out(_receive(tasks)))


def _carry_out(task: _Task) -> _Outcome:
    _set_limits(task)
    result = None
    error: Exception | None = None
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            result = task.read(*task.arguments)
        except MemoryError:
            error = MemoryError()
        except ImportError as raised:
            error = type(raised)(str(raised))
        except BaseException as raised:  # A panic of Rust's is no `Exception`.
            error = ValueError(cause_of(raised))
    return _Outcome(result, error, [str(w.message) for w in heard if w.category is ReadingWarning])


def _set_limits(task: _Task) -> None:
    if sys.platform == "win32":
        return
    import resource
    import time

    wanted = {
        resource.RLIMIT_DATA: task.memory,
        resource.RLIMIT_CPU: round(time.process_time()) + task.seconds,
        resource.RLIMIT_CORE: 0,
    }
    for name, limit in wanted.items():
        hard = resource.getrlimit(name)[1]
        soft = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
        with suppress(ValueError, OSError):  # macOS does not limit memory.
            resource.setrlimit(name, (soft, hard))
