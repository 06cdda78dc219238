"""Scalar primitives that Numba lacks: bit counts, prefetching, atomics and calls by address."""

import ctypes
import os
import time
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from index_store.native.jit import inlined, instruction
from index_store.native.lazy import cgutils, types
from index_store.native.signatures import Signature
from index_store.native.simd import address_of, call_llvm

CACHE_LINE = 64
_TURNS_PER_YIELD = 256

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


@instruction
def lowest_bit(_: Any, bits: Any) -> Any:
    """The index of the lowest set bit; 64 if there is none."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@instruction
def count_bits(_: Any, bits: Any) -> Any:
    """The number of set bits in an int64."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


def emit_prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    """Emit a fetch of the line at `offset` bytes from a pointer. Any address is harmless.

    It goes to the second-level cache, which can wait for several times as many lines at once as
    the first. The hint that means this is T2 on x86, and L2KEEP on ARM.
    """
    line = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [offset])
    locality = _I32(1 if builder.module.triple.startswith("x86") else 2)
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(0), locality, _I32(1))


@instruction
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line of `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit_prefetch(builder, address_of(context, builder, signature.args, values), _I64(0))

    return types.void(array, index), emit


@instruction
def address(_: Any, array: Any, index: Any) -> Any:
    """Where `array[index]` is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(address_of(context, builder, signature.args, values), _I64)

    return types.int64(array, index), emit


def _atomic(operation: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address_of(context, builder, signature.args, values)
        return builder.atomic_rmw(operation, pointer, values[2], "seq_cst")

    def definition(_: Any, array: Any, index: Any, operand: Any) -> Any:
        return types.int64(array, index, types.int64), emit

    return instruction(definition)


# Each changes an item of an int64 array and returns what it was.
atomic_add = _atomic("add")
atomic_swap = _atomic("xchg")


@instruction
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    """Read an item that another thread may be writing."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address_of(context, builder, signature.args, values)
        return builder.load_atomic(pointer, "acquire", 8, typ=context.get_value_type(array.dtype))

    return array.dtype(array, index), emit


@instruction
def pause(_: Any) -> Any:
    """Tell the processor that this is a spin loop, so that it favours the core's other thread."""

    def emit(_: Any, builder: Any, __: Any, ___: Any) -> None:
        if builder.module.triple.startswith("x86"):
            call_llvm(builder, "llvm.x86.sse2.pause", ir.VoidType())
        elif builder.module.triple.startswith(("aarch64", "arm64")):
            call_llvm(builder, "llvm.aarch64.hint", ir.VoidType(), _I32(1))

    return types.void(), emit


@instruction
def yield_core(_: Any) -> Any:
    """Let the system run another thread here, such as the one that a spin loop waits for."""

    def emit(_: Any, builder: Any, __: Any, ___: Any) -> None:
        call_llvm(builder, "SwitchToThread" if os.name == "nt" else "sched_yield", _I32)

    return types.void(), emit


@inlined
def spin(turn: int) -> None:
    """One turn of a spin loop, counted from 1. Now and then it gives the core to another thread."""
    if turn % _TURNS_PER_YIELD:
        pause()
    else:
        yield_core()


def caller(declared: Signature) -> Callable[..., Any]:
    """The primitive `call(address, arguments)` for a `Routine` of the given signature."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = declared.for_numba()
        given = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        arguments = [
            context.cast(builder, value, kind, wanted)
            for (value, kind), wanted in zip(given, prototype.args, strict=True)
        ]
        convention = context.call_conv
        types_of = (prototype.return_type, prototype.args)
        function = builder.inttoptr(values[0], convention.get_function_type(*types_of).as_pointer())
        status, result = convention.call_function(builder, function, *types_of, arguments)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    def call(_: Any, routine: Any, arguments: Any) -> Any:
        return declared.for_numba().return_type(types.int64, arguments), emit

    return instruction(call)


def clock_address() -> int:
    """The address that `nanoseconds` needs, or 0 on a system with no `clock_gettime`."""
    if os.name != "posix":
        return 0
    return ctypes.cast(ctypes.CDLL(None).clock_gettime, ctypes.c_void_p).value or 0


@instruction
def nanoseconds(_: Any, clock: Any) -> Any:
    """The monotonic time by the clock at `clock_address()`; 0 if `clock` is 0."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        moment = cgutils.alloca_once(builder, ir.ArrayType(_I64, 2), zfill=True)
        with builder.if_then(cgutils.is_not_null(builder, values[0]), likely=False):
            function = ir.FunctionType(_I32, [_I32, moment.type]).as_pointer()
            which = _I32(getattr(time, "CLOCK_MONOTONIC", 0))
            builder.call(builder.inttoptr(values[0], function), [which, moment])
        seconds, rest = cgutils.unpack_tuple(builder, builder.load(moment), 2)
        return builder.add(builder.mul(seconds, _I64(10**9)), rest)

    return types.int64(types.int64), emit
