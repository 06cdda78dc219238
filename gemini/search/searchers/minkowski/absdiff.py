"""Absolute differences between runs of bytes, as generic LLVM IR.

Each is written in the form that LLVM knows, so it becomes the processor's own instruction where
there is one.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from index_store.native.jit import instruction
from index_store.native.lazy import types
from index_store.native.simd import address_of, call_llvm

RUN_BYTES = 32

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))


def _sum_absdiff(builder: Any, left: Any, right: Any) -> Any:
    wide = ir.VectorType(_I32, RUN_BYTES)
    differences = builder.sub(builder.zext(left, wide), builder.zext(right, wide))
    gaps = call_llvm(builder, f"llvm.abs.v{RUN_BYTES}i32", wide, differences, _I1(0))
    return call_llvm(builder, f"llvm.vector.reduce.add.v{RUN_BYTES}i32", _I32, gaps)


def _max_absdiff(builder: Any, left: Any, right: Any) -> Any:
    high = call_llvm(builder, f"llvm.umax.v{RUN_BYTES}i8", left.type, left, right)
    low = call_llvm(builder, f"llvm.umin.v{RUN_BYTES}i8", left.type, left, right)
    gaps = builder.sub(high, low)
    return call_llvm(builder, f"llvm.vector.reduce.umax.v{RUN_BYTES}i8", _I8, gaps)


def _over_runs(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run = ir.VectorType(_I8, RUN_BYTES)
        runs = []
        for side in (0, 1):
            kinds = signature.args[side], signature.args[2]
            pointer = address_of(context, builder, kinds, (values[side], values[2]), RUN_BYTES)
            runs.append(builder.load(builder.bitcast(pointer, run.as_pointer()), align=1, typ=run))
        return builder.zext(combine(builder, *runs), _I64)

    def definition(_: Any, left: Any, right: Any, start: Any) -> Any:
        return types.int64(left, right, types.int64), emit

    return instruction(definition)


# Each takes `(left, right, start)`, and compares the 32 bytes of two uint8 arrays from there on.
sum_absdiff = _over_runs(_sum_absdiff)
max_absdiff = _over_runs(_max_absdiff)
