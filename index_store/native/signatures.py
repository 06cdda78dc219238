"""The types of kernels' arguments, described without Numba.

A type is an `ArrayType`, a scalar's class, or a tuple of a tuple's class and its items' types.
That of a `Pinned` is a pair of that class and the type of its tuple.
"""

from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from index_store.native.lazy import types

Type = Hashable


class ArrayType(NamedTuple):
    """The type of an array."""

    dtype: np.dtype[Any]
    ndim: int
    layout: str
    writable: bool


class Pinned(int):
    """The address of a table's first entry, which a kernel receives as a reference to that tuple.

    See `reference.Tables`. It keeps the table and the entries' arrays alive.
    """

    table: NDArray[np.int64]
    entries: Sequence[tuple[Any, ...]]


def vector_of(dtype: DTypeLike, writable: bool = False) -> ArrayType:
    """The type of a contiguous 1-D array."""
    return ArrayType(np.dtype(dtype), 1, "C", writable)


def type_of(value: Any) -> Type:
    """The type of an argument. An array's is a plain tuple that equals its `ArrayType`."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        if flags.c_contiguous:
            layout = "C"
        elif flags.f_contiguous:
            layout = "F"
        else:
            layout = "A"
        return value.dtype, value.ndim, layout, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(type_of, value)
    if isinstance(value, Pinned):
        return Pinned, type_of(value.entries[0])
    return cast(Type, type(value))


def numba_type(kind: Any) -> Any:
    """The same type as Numba knows it. `None` stands for no result."""
    import numba

    if kind is None:
        return types.void
    if isinstance(kind, type):
        return numba.typeof(kind())
    if kind[0] is Pinned:
        return import_module(f"{__package__}.reference").Reference(numba_type(kind[1]))
    if isinstance(kind[0], np.dtype):
        dtype, ndim, layout, writable = kind
        return types.Array(numba.from_dtype(dtype), ndim, layout, readonly=not writable)
    return types.BaseTuple.from_types([numba_type(item) for item in kind[1:]], kind[0])


class Signature:
    """The types of a routine's result and of its arguments."""

    def __init__(self, result: Type, *arguments: Type) -> None:
        self.result = result
        self.arguments = arguments

    def for_numba(self) -> Any:
        """The same signature as Numba knows it."""
        return numba_type(self.result)(*map(numba_type, self.arguments))


Types = Signature | tuple[Type, ...]  # What a routine or a kernel is compiled for.


class Loaded(NamedTuple):
    """A compiled function in memory."""

    address: int
    call: Callable[..., Any]  # Only for a kernel: a routine has no wrapper for Python.
