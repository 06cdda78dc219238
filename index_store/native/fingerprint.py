"""A digest of a function and of everything that it refers to: callees, constants and classes.

It is taken from bytecode, so it needs no source files, and ignores paths, comments and docstrings.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from functools import cached_property, partial
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from index_store.native.lazy import Lazy

_LOAD_GLOBAL, _LOAD_NAME = dis.opmap["LOAD_GLOBAL"], dis.opmap["LOAD_NAME"]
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


def _globals_read(code: CodeType) -> Iterator[str]:
    # `dis.get_instructions` would take longer than loading the kernel.
    octets, high = code.co_code, 0
    for operation, low in zip(octets[::2], octets[1::2], strict=True):
        if operation in (_LOAD_GLOBAL, _LOAD_NAME):
            yield code.co_names[(high | low) >> (operation == _LOAD_GLOBAL)]
        high = (high | low) << 8 if operation == dis.EXTENDED_ARG else 0


def _function_parts(function: FunctionType) -> Iterator[Any]:
    codes = list(_codes(function.__code__))
    for code in codes:
        plain = (each for each in code.co_consts if not isinstance(each, CodeType))
        constants = [each for each in plain if each is None or each is not function.__doc__]
        yield code.co_code, code.co_exceptiontable, code.co_argcount, code.co_names, constants
    yield function.__defaults__, [cell.cell_contents for cell in function.__closure__ or ()]
    attributes = sorted({name for code in codes for name in code.co_names})
    for name in dict.fromkeys(name for code in codes for name in _globals_read(code)):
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
