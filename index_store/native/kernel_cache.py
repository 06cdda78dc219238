"""Machine code on disk: one file for each kernel and set of argument types, named by its content.

The cache is only a speed-up. A file that is missing, damaged or unreadable is a miss, and a folder
that cannot be written is only read. Files appear whole, by renaming, so processes need no lock.
"""

import hashlib
import os
import pickle
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from index_store.native import cpu
from index_store.native.cache_folders import folders
from index_store.native.fingerprint import fingerprint

_COMPILER_MODULES = "compiler", "jit", "kernel_cache", "signatures"
_NUMBA_SETTINGS = "BOUNDSCHECK", "DEBUGINFO", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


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


def read(name: str) -> MachineCode | None:
    """What `write` stored under this name, if it is there and whole."""
    for folder in folders().read:
        with suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(name.encode() + payload).digest() == checksum:
                _log("loaded from", folder / name)
                return MachineCode(*pickle.loads(payload))
    return None


def write(name: str, code: MachineCode) -> None:
    """Store machine code, if that is possible."""
    if (folder := folders().written) is None:
        return
    payload = pickle.dumps(tuple(code))
    draft = folder / f"{name}.{os.urandom(8).hex()}.tmp"
    with suppress(OSError):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(name.encode() + payload).digest() + payload)
            draft.replace(folder / name)
            _log("saved to", folder / name)
        finally:
            draft.unlink(missing_ok=True)
