"""Reading a few rows of a mapped file that is not in memory.

On a page fault the system reads megabytes around the page. That suits a merge, a checksum or a
scan, but a query wants a hundred rows from all over the file. So a large file is mapped twice, the
second time with the advice to read only what is touched, and `scattered` gives an array in that
map. Both show the same pages of the system's cache. Without `madvise` there is no second map.
"""

import ctypes
import mmap
import sys
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from index_store.native.intrinsics import address
from index_store.native.jit import inlined, instruction
from index_store.native.lazy import types

if sys.platform != "win32":
    import resource

CAN_ADVISE = hasattr(mmap, "MADV_RANDOM")
LEAST_BYTES = 1 << 22  # A smaller file is read sooner whole.
_MADVISE, _PAGE_BYTES, _WILL_NEED = range(3)  # The items of `_advice`.
_FAULT_SECONDS = 0.001  # A quicker search has not waited much for the disk.

_second_maps: WeakKeyDictionary[mmap.mmap, mmap.mmap] = WeakKeyDictionary()
# What `request` needs. The address of `madvise` is 0 unless searches have been waiting for the
# disk, since a call for a row that is in memory costs more than its distance.
_advice = np.array([0, mmap.PAGESIZE, getattr(mmap, "MADV_WILLNEED", 0)], np.int64)
_NO_ADVICE = _advice.copy()
_faults = 0
_is_cold = False


def allow_scattered_reads(content: mmap.mmap, map_again: Callable[[], mmap.mmap]) -> None:
    """Give a file's map its second one."""
    if not CAN_ADVISE or len(content) < LEAST_BYTES:
        return
    try:
        second = map_again()
        second.madvise(mmap.MADV_RANDOM)
    except OSError:  # No address space is left, or a sandbox refuses the call.
        return
    _second_maps[content] = second
    _set_cold(True)


def scattered(array: NDArray[Any]) -> NDArray[Any]:
    """The same array, for reading a few items here and there."""
    owner: Any = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    second = _second_maps.get(owner) if isinstance(owner, mmap.mmap) else None
    if second is None or not array.flags.c_contiguous:
        return array
    start = array.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data
    return np.frombuffer(second, array.dtype, array.size, start).reshape(array.shape)


def for_kernel(rows: NDArray[Any], is_scattered: bool) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The rows as a kernel should read them, and the advice that `request` takes with them."""
    second = scattered(rows) if is_scattered else rows
    return second, _NO_ADVICE if second is rows else _advice


def _set_cold(is_cold: bool) -> None:
    global _is_cold
    if is_cold != _is_cold:
        madvise = ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p).value if is_cold else 0
        _is_cold = is_cold
        _advice[_MADVISE] = madvise or 0


def note_search(seconds: float) -> None:
    """After a search: rows are requested ahead for as long as searches meet page faults."""
    global _faults
    if sys.platform != "win32" and (_is_cold or (seconds > _FAULT_SECONDS and _second_maps)):
        before = _faults
        _faults = resource.getrusage(resource.RUSAGE_SELF).ru_majflt
        _set_cold(_faults > before)


@instruction
def _call_madvise(_: Any, function: Any, start: Any, length: Any, kind: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> None:
        word = ir.IntType(64)
        integer = ir.IntType(32)
        prototype = ir.FunctionType(integer, [word, word, integer]).as_pointer()
        arguments = [values[1], values[2], builder.trunc(values[3], integer)]
        builder.call(builder.inttoptr(values[0], prototype), arguments)

    return types.void(types.int64, types.int64, types.int64, types.int64), emit


@inlined
def is_cold(advice: NDArray[np.int64]) -> bool:
    """Whether `request` does anything."""
    return bool(advice[_MADVISE])


@inlined
def request(advice: NDArray[np.int64], array: NDArray[Any], index: Any, count: int) -> None:
    """Have the system start reading `count` items from `array[index]` on, so that reads overlap."""
    function = advice[_MADVISE]
    if function:
        start = address(array, index)
        page = start & -advice[_PAGE_BYTES]  # Rounded down to the start of a page.
        _call_madvise(function, page, start - page + count * array.itemsize, advice[_WILL_NEED])


@inlined
def request_row(advice: NDArray[np.int64], rows: NDArray[Any], row: int) -> None:
    """`request` one row of a matrix."""
    request(advice, rows, (row, 0), rows.shape[1])
