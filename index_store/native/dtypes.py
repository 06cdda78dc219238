"""Rows of any real dtype, read as float64 by one compiled kernel.

A kernel takes a row as bytes with its `kind`, so a new dtype costs no new compilation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from index_store.native import simd
from index_store.native.cpu import has_feature
from index_store.native.intrinsics import CACHE_LINE, emit_prefetch
from index_store.native.jit import instruction, subroutine
from index_store.native.lazy import types
from index_store.native.signatures import vector_of
from index_store.native.simd import LANES, VectorType, address_of, emit_conversion

_DTYPES = [np.dtype(code) for code in ("f4", "f8", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8")]
_HALF = np.dtype("f2")
KINDS: dict[np.dtype[Any], int] = {dtype: kind for kind, dtype in enumerate([*_DTYPES, _HALF])}
KINDS[np.dtype(bool)] = KINDS[np.dtype("u1")]
FLOAT32 = KINDS[np.dtype("f4")]

# The fields of a float16, and how far each lies from its place in a float32.
_HALF_SIGN = 0x8000
_HALF_MAGNITUDE = 0x7FFF
_HALF_LEAST_NORMAL = 0x0400
_HALF_SUBNORMAL_STEP = 2.0**-24
_SIGN_SHIFT = 32 - 16
_FRACTION_SHIFT = 23 - 10
_EXPONENT_REBIAS = (127 - 15) << 23

# The types of a routine's array arguments.
BYTES = vector_of(np.uint8)
FLOATS = vector_of(np.float64)
OUTPUT = vector_of(np.float64, True)


def _widen_half(context: Any, builder: Any, bits: Any, shaped: Callable[[Any], Any]) -> Any:
    """Finite float16 as float64, by way of no subnormal number: a process may flush those to 0."""
    words, singles, doubles = map(shaped, (ir.IntType(32), ir.FloatType(), ir.DoubleType()))
    if has_feature(context, "f16c"):
        return builder.fpext(builder.bitcast(bits, shaped(ir.HalfType())), doubles)
    wide = builder.zext(bits, words)
    sign = builder.shl(builder.and_(wide, words(_HALF_SIGN)), words(_SIGN_SHIFT))
    magnitude = builder.and_(wide, words(_HALF_MAGNITUDE))
    normal = builder.add(builder.shl(magnitude, words(_FRACTION_SHIFT)), words(_EXPONENT_REBIAS))
    tiny = builder.fmul(builder.sitofp(magnitude, singles), singles(_HALF_SUBNORMAL_STEP))
    is_tiny = builder.icmp_signed("<", magnitude, words(_HALF_LEAST_NORMAL))
    unsigned = builder.select(is_tiny, builder.bitcast(tiny, words), normal)
    return builder.fpext(builder.bitcast(builder.or_(sign, unsigned), singles), doubles)


def _reader(count: int) -> Callable[..., Any]:
    """The emitter that reads `count` numbers of a row, by a switch on its kind."""

    def shaped(lane: Any) -> Any:
        return lane if count == 1 else ir.VectorType(lane, count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row, kind, column, *ahead = values
        done = builder.append_basic_block()
        cases = [builder.append_basic_block() for _ in range(len(_DTYPES) + 1)]
        switch = builder.switch(kind, cases[0])
        with builder.goto_block(done):
            result = builder.phi(shaped(ir.DoubleType()))
        for code, (dtype, case) in enumerate(zip([*_DTYPES, _HALF], cases, strict=True)):
            switch.add_case(kind.type(code), case)
            builder.position_at_end(case)
            source = types.uint16 if dtype == _HALF else getattr(types, dtype.name)
            stored = shaped(context.get_value_type(source))
            start = builder.mul(column, column.type(dtype.itemsize))
            kinds = signature.args[0], types.int64
            pointer = address_of(context, builder, kinds, (row, start), count * dtype.itemsize)
            if ahead:
                for line in range(0, count * dtype.itemsize, CACHE_LINE):
                    emit_prefetch(builder, pointer, builder.add(ahead[0], ahead[0].type(line)))
            value = builder.load(builder.bitcast(pointer, stored.as_pointer()), align=1, typ=stored)
            if dtype == _HALF:
                value = _widen_half(context, builder, value, shaped)
            else:
                value = emit_conversion(builder, value, source, types.float64, result.type)
            result.add_incoming(value, builder.block)
            builder.branch(done)
        builder.position_at_end(done)
        return result

    return emit


@instruction
def read_one(_: Any, row: Any, kind: Any, column: Any) -> Any:
    """One number of a row."""
    return types.float64(row, types.int64, types.int64), _reader(1)


@instruction
def read_lanes(_: Any, row: Any, kind: Any, column: Any) -> Any:
    """The 16 numbers that start at a column."""
    return VectorType(types.float64)(row, types.int64, types.int64), _reader(LANES)


@instruction
def read_and_fetch(_: Any, row: Any, kind: Any, column: Any, ahead: Any) -> Any:
    """`read_lanes`, which also starts fetching the same columns of the row `ahead` bytes on.

    Fetches that are spread through a computation overlap it, where a burst of them would stall.
    """
    return VectorType(types.float64)(row, types.int64, types.int64, types.int64), _reader(LANES)


@subroutine
def read_row(row: NDArray[np.uint8], kind: int, width: int, out: NDArray[np.float64]) -> None:
    """Copy a row's `width` numbers to `out`."""
    whole = width - width % LANES
    for column in range(0, whole, LANES):
        simd.store(out, column, read_lanes(row, kind, column))
    for column in range(whole, width):
        out[column] = read_one(row, kind, column)
