"""Machine code on disk: one file for each kernel and set of argument types, named by its content.

The cache is only a speed-up. A file that is missing, damaged or unreadable is a miss, and a folder
that cannot be written is only read. Files appear whole, by renaming, so processes need no lock.
A file's time of modification is that of its last use, by which stale files are found.
"""

import hashlib
import os
import pickle
import re
import sys
import time
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from index_store.native import cpu
from index_store.native.cache_folders import folders, is_trusted, make_folder, warn_of_failed_write
from index_store.native.fingerprint import fingerprint

_COMPILER_MODULES = "compiler", "dispatchers", "kernel_cache", "signatures"
_NUMBA_SETTINGS = "BOUNDSCHECK", "DEBUGINFO", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_FILE_MODE = 0o644

_DAY_SECONDS = 24 * 60 * 60
_STALE_SECONDS = 30 * _DAY_SECONDS
_OUR_FILE = r"\w*-\w+-[0-9a-f]{32}(\.[0-9a-f]{16}\.tmp)?"  # A kernel, or an abandoned draft.

has_failed_to_write = False


class MachineCode(NamedTuple):
    """A compiled function, complete with all that it calls."""

    object_file: bytes
    entry: str  # The symbol to call.
    imports: list[str]  # The symbols that the process must supply.
    environment: str | None  # The symbol through which the code finds `constants`.
    constants: list[Any]


def _source(module: str) -> Any:
    spec: Any = find_spec(module)
    try:
        return spec.loader.get_data(spec.origin)
    except (OSError, AttributeError):  # A frozen program has only bytecode.
        return spec.loader.get_code(module)


def _numba_version() -> bytes | str:
    spec: Any = find_spec("numba")
    try:  # Importing Numba, or the packages' metadata, takes longer than loading a kernel.
        return Path(spec.origin).with_name("_version.py").read_bytes()
    except (OSError, TypeError):
        return str(import_module("numba").__version__)


@cache
def toolchain() -> str:
    """A digest of all that machine code depends on, besides the function itself."""
    import llvmlite.binding as llvm

    return fingerprint(
        [_source(f"{__package__}.{name}") for name in _COMPILER_MODULES],
        [os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS],
        (sys.implementation.cache_tag, getattr(sys, "abiflags", ""), np.__version__),
        (_numba_version(), import_module("llvmlite").__version__),
        (llvm.get_process_triple(), cpu.level()),
    )


def file_name(name: str, *inputs: Any) -> str:
    """The name of the file for a function called `name`, compiled from these inputs."""
    label = "".join(filter(str.isidentifier, name))
    return f"{label}-{cpu.level().name}-{fingerprint(toolchain(), *inputs)[:32]}"


def _log(action: str, path: Path) -> None:
    if os.environ.get("NUMBA_DEBUG_CACHE", "0") != "0":
        print(f"[cache] data {action} {str(path)!r}")


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _read_file(path: Path) -> MachineCode | None:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if not (is_trusted(path.parent, path.parent.stat()) and is_trusted(path, status)):
            return None
        checksum = file.read(_CHECKSUM_BYTES)
        payload = file.read()
    if _checksum(path.name, payload) != checksum:
        return None
    if time.time() - status.st_mtime > _DAY_SECONDS:
        with suppress(OSError):  # Nothing is pruned from a folder that cannot be written.
            os.utime(path)
    _log("loaded from", path)
    return MachineCode(*pickle.loads(payload))


def read(name: str) -> MachineCode | None:
    """What `write` stored under this name, if it is there, whole and trusted."""
    for folder in folders().read:
        with suppress(OSError):
            if code := _read_file(folder / name):
                return code
    return None


def write(name: str, code: MachineCode) -> None:
    """Store machine code. If that fails, it warns."""
    global has_failed_to_write
    if (folder := folders().written) is None:
        return
    payload = pickle.dumps(tuple(code))
    draft = folder / f"{name}.{os.urandom(8).hex()}.tmp"
    try:
        make_folder(folder)
        _prune_once(folder)
        draft.touch(_FILE_MODE, exist_ok=False)
        draft.write_bytes(_checksum(name, payload) + payload)
        draft.replace(folder / name)
        _log("saved to", folder / name)
    except OSError as error:
        # Windows cannot replace a file that another process has just written and is reading.
        if not (os.name == "nt" and isinstance(error, PermissionError)):
            has_failed_to_write = True
            warn_of_failed_write(folder, error)
    finally:
        with suppress(OSError):
            draft.unlink()


def prune(folder: Path) -> None:
    """Delete the kernels that no process has used for `_STALE_SECONDS`.

    Other versions of the package may share the folder, so a file's name cannot tell.
    """
    oldest_kept = time.time() - _STALE_SECONDS
    with suppress(OSError):
        for path in folder.iterdir():
            with suppress(OSError):  # Another process may be pruning too.
                if re.fullmatch(_OUR_FILE, path.name) and path.stat().st_mtime < oldest_kept:
                    path.unlink()


_prune_once = cache(prune)
