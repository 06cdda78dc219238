"""Getting a function's machine code into this process, by the best way that works here.

That is the cache, or else our own compiler. Both rest on private names of Numba, so if either
fails, plain Numba takes over. If no machine code can run at all, `KernelsUnavailableError` says so.
"""

import _thread
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

from index_store.native import kernel_cache
from index_store.native.notices import warn_once
from index_store.native.signatures import Loaded, Types

VARIABLE = "GEMINI_SEARCH_PLAIN_NUMBA"

log = logging.getLogger("gemini.kernels")

lock = _thread.RLock()  # The system's own, under gevent too.
if hasattr(os, "register_at_fork"):
    # A child would inherit Numba's and LLVM's locks held, so a fork waits for the kernel in hand.
    # The last hook registered runs first, so `logging`, which Numba uses, is not yet locked then.
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )
_file_names: dict[tuple[Callable[..., Any], Types], str] = {}
_loaded: dict[str, Loaded] = {}

is_compiling = False  # Whether any thread is.
uses_plain_numba = os.environ.get(VARIABLE, "").strip() not in ("", "0")
obstacle: str | None = None  # Why no kernel can be loaded, once that is known.


class KernelsUnavailableError(RuntimeError):
    """This process cannot run compiled code, and the job has no other way."""


def _give_up(reason: str) -> NoReturn:
    global obstacle
    obstacle = reason
    warn_once("unavailable", f"compiled code cannot run, since {reason}; searches will be slower")
    raise KernelsUnavailableError(f"this needs compiled code, which cannot run since {reason}")


def _check_executable_memory() -> None:
    """LLVM does not report that it could not make code executable, so calling it would crash."""
    try:
        import_module("llvmlite.binding").check_jit_execution()
    except (ImportError, OSError) as error:
        if getattr(error, "errno", None) is None:
            _give_up(f"LLVM does not load ({error})")
        _give_up(
            "this process may not make memory executable (as under systemd's "
            "MemoryDenyWriteExecute, or an SELinux policy without execmem)"
        )


def can_run_kernels() -> bool:
    """Whether this process can run compiled code. If it cannot, it is warned."""
    if obstacle is None and not is_compiling and not _is_interrupted():
        with lock, suppress(KernelsUnavailableError):
            _check_executable_memory()
    return obstacle is None


def _is_interrupted() -> bool:
    """Whether this thread was loading a kernel when a signal handler or a finaliser took over."""
    return bool(lock._is_owned())  # type: ignore[attr-defined]


def load(function: Callable[..., Any], types: Types, may_compile: bool) -> Loaded | None:
    """A function for these types, or `None` if it is not compiled yet and may not be now."""
    if _is_interrupted():  # LLVM and Numba may be half imported, or in the middle of a call.
        raise KernelsUnavailableError(
            "this needs compiled code, which a signal handler or a finaliser cannot load while the "
            "call that it has interrupted is loading some"
        )
    with lock:
        key = function, types
        if _file_names.get(key) in _loaded:
            return _loaded[_file_names[key]]
        if obstacle is not None:
            _give_up(obstacle)
        _check_executable_memory()  # Each time, since a process can give up that right later.
        if key not in _file_names:
            _file_names[key] = kernel_cache.file_name(function.__name__, function, types)
        name = _file_names[key]
        if name not in _loaded:
            loaded = _from_cache(name, function)
            if loaded is None and may_compile:
                loaded = _compile(name, function, types)
            if loaded is not None:
                _loaded[name] = loaded
        return _loaded.get(name)


def _from_cache(name: str, function: Callable[..., Any]) -> Loaded | None:
    code = None if uses_plain_numba else kernel_cache.read(name)
    if code is None:
        return None
    try:
        return _link(function, code)
    except Exception as error:
        _switch_to_plain_numba(error)
        return None


def _link(function: Callable[..., Any], code: kernel_cache.MachineCode) -> Loaded:
    from index_store.native import loader

    return loader.load(function.__name__, code)


def _compile(name: str, function: Callable[..., Any], types: Types) -> Loaded:
    global is_compiling
    log.info("compiling for this processor; later runs reuse the result")
    try:
        is_compiling = True
        if uses_plain_numba:
            return _by_plain_numba(function, types)
        try:
            from index_store.native.compiler import compile_function

            code = compile_function(function, types)
            loaded = _link(function, code)
        except Exception as error:
            # If the function itself is at fault, this raises too, and nothing is switched.
            loaded = _by_plain_numba(function, types)
            _switch_to_plain_numba(error)
        else:
            kernel_cache.write(name, code)
        return loaded
    finally:
        is_compiling = False


def _by_plain_numba(function: Callable[..., Any], types: Types) -> Loaded:
    try:
        from index_store.native import plain_numba
    except ImportError as error:
        _give_up(f"Numba does not load ({error})")
    return plain_numba.load(function, types)


def _switch_to_plain_numba(error: Exception) -> None:
    global uses_plain_numba
    uses_plain_numba = True
    warn_once(
        "plain Numba",
        f"the cache of kernels does not work with this version of Numba ({error!r}), so every "
        "process will compile them again; please report this, with that version",
    )
