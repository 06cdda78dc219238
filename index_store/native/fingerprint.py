"""A digest of a function and of everything that it refers to: callees, constants and classes.

It is taken from bytecode, so it needs no source files, and ignores paths, comments and docstrings.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from functools import cached_property, partial
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from index_store.native.lazy import Lazy

_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]
_LOAD_NAME = dis.opmap["LOAD_NAME"]
_RESUME = dis.opmap["RESUME"]  # A function's body follows the first.
_NOP = dis.opmap["NOP"]
_READS_CONSTANT = frozenset(dis.hasconst)
# These are known by name. Their versions are part of every cache key.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, slice, range, np.generic)


def _is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class _Decoded(NamedTuple):
    """A code object in a form that is the same with and without its docstring.

    Dropping a docstring, as `python -OO` does, renumbers the constants and leaves a `NOP`.
    """

    bytecode: bytes  # Without numbers of constants, and without any `NOP` at the start.
    handlers: list[tuple[int, ...]]  # Where exceptions go, counted from the end of the bytecode.
    constants: list[Any]  # In the order of their use.
    globals_read: list[str]


def _decoded(code: CodeType) -> _Decoded:
    # `dis.get_instructions` would take longer than loading the kernel.
    octets = bytearray(code.co_code)
    constants = []
    names = []
    argument = 0
    for at in range(0, len(octets), 2):
        operation = octets[at]
        argument |= octets[at + 1]
        if operation in _READS_CONSTANT:
            octets[at + 1] = 0
            if not isinstance(code.co_consts[argument], CodeType):
                constants.append(code.co_consts[argument])
        elif operation == _LOAD_GLOBAL:
            names.append(code.co_names[argument >> 1])  # The low bit is a flag.
        elif operation == _LOAD_NAME:
            names.append(code.co_names[argument])
        argument = argument << 8 if operation == dis.EXTENDED_ARG else 0
    entries = getattr(dis.Bytecode(code), "exception_entries", ()) if code.co_exceptiontable else ()
    handlers: list[tuple[int, ...]] = [
        tuple(len(octets) - at for at in (entry.start, entry.end, entry.target))
        for entry in entries
    ]
    body = 2 * (octets[::2].index(_RESUME) + 1)
    while octets[body] == _NOP:
        del octets[body : body + 2]
    return _Decoded(bytes(octets), handlers, constants, names)


def _function_parts(function: FunctionType) -> Iterator[Any]:
    codes = list(_codes(function.__code__))
    globals_read = []
    for code in codes:
        bytecode, handlers, constants, names = _decoded(code)
        globals_read += names
        yield bytecode, handlers, code.co_argcount, code.co_names, constants
    yield function.__defaults__, [cell.cell_contents for cell in function.__closure__ or ()]
    attributes = sorted({name for code in codes for name in code.co_names})
    for name in dict.fromkeys(globals_read):
        value = function.__globals__.get(name)
        yield value
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            yield [vars(value)[each] for each in attributes if each in vars(value)]


def _parts(value: Any) -> tuple[str, list[Any]]:
    """What tells a value from others: a text, and the values that it is made of."""
    if isinstance(value, (*_PLAIN, np.dtype)):
        return repr(value.item() if isinstance(value, np.generic) else value), [type(value)]
    if isinstance(value, tuple | list):
        return "", list(value)
    if isinstance(value, set | frozenset):
        return "", sorted(value, key=repr)
    if isinstance(value, dict):
        return "", list(value.items())
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest(), [value.dtype, value.shape]
    if isinstance(value, ModuleType):
        return value.__name__, []
    if isinstance(value, CodeType):
        return "", [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, type | FunctionType | BuiltinFunctionType | np.ufunc):
        module = getattr(value, "__module__", None)
        name = f"{module}.{value.__name__}"
        if _is_library(module):
            return name, []
        if isinstance(value, FunctionType):
            return name, list(_function_parts(value))
        methods = [each for each in vars(value).values() if isinstance(each, FunctionType)]
        return name, [getattr(value, "_fields", methods)]
    if isinstance(value, partial):
        return "", [value.func, value.args, value.keywords]
    if isinstance(value, Lazy):
        return "", [value.make]
    if _is_library(type(value).__module__):  # Such as LLVM's types.
        return str(value), []
    stated = (
        (name, each)
        for name, each in vars(value).items()
        if name[0] != "_" and not isinstance(getattr(type(value), name, None), cached_property)
    )
    return type(value).__name__, list(stated)


def fingerprint(*values: Any) -> str:
    """A digest that is the same in every process that has the same code and constants."""
    texts: list[str] = []
    seen: dict[Any, int] = {}
    waiting: list[Any] = [values]
    while waiting:
        value = waiting.pop()
        if isinstance(value, FunctionType | type):
            if value in seen:
                texts.append(f"#{seen[value]}")
                continue
            seen[value] = len(seen)
        elif type(value) in (str, bytes, int):
            texts.append(repr(value))
            continue
        text, parts = _parts(value)
        texts.append(f"{len(parts)}:{text}")
        waiting += parts
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()
