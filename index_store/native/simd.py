"""Vectors of 16 lanes for kernels, as generic LLVM IR that each processor lowers to its own.

Vectors take `+`, `-`, `*` and, if integer, `&`, `|`, `<<` and `>>`, which shifts zeros in. A
scalar on the right fills every lane. Nothing is reordered or fused unless asked for, so rounding
can be derived from the source.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from index_store.native.jit import instruction
from index_store.native.lazy import cgutils, extending, extension, types

LANES = 16
EVERY_LANE = (1 << LANES) - 1  # As `at_most` gives it.
Vector = Any  # What kernels annotate a vector with.

_I16, _I32, _I64 = (ir.IntType(bits) for bits in (16, 32, 64))


@extension
def VectorType() -> Any:
    """The Numba type of 16 numbers held in registers, with its operators."""

    class Lanes(types.Type):  # type: ignore[misc]
        def __init__(self, dtype: Any) -> None:
            self.dtype = dtype
            super().__init__(name=f"Vector({dtype})")

    def model(manager: Any, vector: Lanes) -> Any:
        lane = manager.lookup(vector.dtype).get_value_type()
        return extending.models.PrimitiveModel(manager, vector, ir.VectorType(lane, LANES))

    extending.register_model(Lanes)(model)
    for symbol, names in _OPERATORS.items():
        _define_operator(Lanes, symbol, *names)
    return Lanes


def pick_lanes(builder: Any, vector: Any, lanes: Any) -> Any:
    """Emit a vector of the given lanes."""
    picks = list(lanes)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(picks))(picks))


def _repeat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, _I32(0))
    return pick_lanes(builder, first, [0] * count)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors of the first one's type."""
    lane = signature.args[0].dtype
    return [
        value
        if isinstance(kind, VectorType)
        else _repeat(builder, context.cast(builder, value, kind, lane))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    prototype = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), values)


def _lanewise(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    return call_llvm(builder, f"llvm.{name}.v16{vector.element.intrinsic_name}", vector, *values)


def address_of(context: Any, builder: Any, kinds: Any, values: Any, span: Any = 1) -> Any:
    """Emit a pointer to `array[index]`. With bounds checks on, `span` items there must exist."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    if isinstance(kinds[1], types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    else:
        parts = zip([values[1]], [kinds[1]], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    if context.enable_boundscheck:
        last = builder.add(index[-1], index[-1].type(span - 1))
        length = cgutils.unpack_tuple(builder, array.shape)[-1]
        cgutils.do_boundscheck(context, builder, last, length)
    return cgutils.get_item_pointer(
        context, builder, kinds[0], array, index, boundscheck=context.enable_boundscheck
    )


@instruction
def load(_: Any, array: Any, index: Any) -> Any:
    """The 16 items of a contiguous array that start at `index`, an integer or a tuple."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        pointer = address_of(context, builder, signature.args, values, LANES)
        return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)

    return VectorType(array.dtype)(array, index), emit


@instruction
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector where `load` would read it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address_of(context, builder, signature.args, values, LANES)
        builder.store(values[2], builder.bitcast(pointer, values[2].type.as_pointer()), align=1)

    return types.void(array, index, VectorType(array.dtype)), emit


@instruction
def store_bytes(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the low byte of each integer lane, over the four int32 that start at `index`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address_of(context, builder, signature.args, values, 4)
        octets = builder.trunc(values[2], ir.VectorType(ir.IntType(8), LANES))
        builder.store(octets, builder.bitcast(pointer, octets.type.as_pointer()), align=1)

    return types.void(array, index, vector), emit


@instruction
def splat(_: Any, scalar: Any) -> Any:
    """A vector with `scalar` in every lane."""
    return VectorType(scalar)(scalar), lambda _, builder, __, values: _repeat(builder, values[0])


@instruction
def quarters(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """A vector with each of four scalars in four lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        four = ir.VectorType(values[0].type, 4)(None)
        for lane, value in enumerate(values):
            four = builder.insert_element(four, value, _I32(lane))
        return pick_lanes(builder, four, (lane // 4 for lane in range(LANES)))

    return VectorType(first)(first, first, first, first), emit


def emit_conversion(builder: Any, value: Any, source: Any, target: Any, result: Any) -> Any:
    """Emit the conversion of a scalar or vector between two Numba number types."""
    wider = target.bitwidth > source.bitwidth
    if isinstance(source, types.Float) and isinstance(target, types.Float):
        name = "fpext" if wider else "fptrunc"
    elif isinstance(source, types.Float):
        name = "fptosi"
    elif isinstance(target, types.Float):
        name = "sitofp" if source.signed else "uitofp"
    elif wider:
        name = "sext" if source.signed else "zext"
    else:
        name = "trunc"
    return getattr(builder, name)(value, result)


@instruction
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """Each lane as another type of number, such as `np.float32`."""
    target = dtype.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        return emit_conversion(builder, values[0], vector.dtype, target, result)

    return VectorType(target)(vector, dtype), emit


@instruction
def reinterpret(_: Any, value: Any, dtype: Any) -> Any:
    """The bits of a scalar, or of each lane, read as another type of the same size."""
    target = dtype.instance_type
    result = VectorType(target) if isinstance(value, VectorType) else target

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(value, dtype), emit


def _define_operator(
    vector: type, symbol: Callable[..., Any], on_integers: str, on_floats: str = ""
) -> None:
    def result_type(left: Any, right: Any) -> Any:
        fits = isinstance(left, VectorType) and (right == left or isinstance(right, types.Number))
        return left if fits else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = on_floats if isinstance(signature.args[0].dtype, types.Float) else on_integers
        return getattr(builder, name)(*_operands(context, builder, signature, values))

    extending.type_callable(symbol)(lambda _: result_type)
    for right in (vector, types.Number):
        extending.lower_builtin(symbol, vector, right)(emit)


_OPERATORS: dict[Callable[..., Any], tuple[str, ...]] = {
    operator.add: ("add", "fadd"),
    operator.iadd: ("add", "fadd"),
    operator.sub: ("sub", "fsub"),
    operator.mul: ("mul", "fmul"),
    operator.and_: ("and_",),
    operator.or_: ("or_",),
    operator.lshift: ("shl",),
    operator.rshift: ("lshr",),
}


@instruction
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, rounded once or twice as the processor prefers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lanewise(builder, "fmuladd", *_operands(context, builder, signature, values))

    return left(left, right, addend), emit


def _unary(name: str) -> Callable[..., Any]:
    def definition(_: Any, vector: Any) -> Any:
        return vector(vector), lambda _, builder, __, values: _lanewise(builder, name, *values)

    return instruction(definition)


def _keeping(comparison: str) -> Callable[..., Any]:
    """The emitter that picks the left value where the comparison holds, and else the right."""
    return lambda builder, left, right: builder.select(
        builder.fcmp_ordered(comparison, left, right), left, right
    )


def _binary(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return combine(builder, *_operands(context, builder, signature, values))

    def definition(_: Any, left: Any, right: Any) -> Any:
        return left(left, right), emit

    return instruction(definition)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        rest = values[0]
        for half in (8, 4, 2, 1):
            low = range(half)
            high = range(half, 2 * half)
            rest = combine(builder, pick_lanes(builder, rest, low), pick_lanes(builder, rest, high))
        return builder.extract_element(rest, _I32(0))

    def definition(_: Any, vector: Any) -> Any:
        return vector.dtype(vector), emit

    return instruction(definition)


# For vectors of floats. A reduction pairs the lanes off in four steps.
absolute = _unary("fabs")
rint = _unary("rint")
sqrt = _unary("sqrt")
maximum = _binary(_keeping(">"))
minimum = _binary(_keeping("<"))
largest = _reduction(_keeping(">"))
smallest = _reduction(_keeping("<"))
total = _reduction(ir.IRBuilder.fadd)
integer_total = _reduction(ir.IRBuilder.add)


@instruction
def at_most(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit i says whether `left <= right` in lane i, for floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        holds = builder.fcmp_ordered("<=", *_operands(context, builder, signature, values))
        return builder.zext(builder.bitcast(holds, _I16), _I64)

    return types.int64(left, right), emit


@instruction
def where(_: Any, bits: Any, vector: Any, other: Any) -> Any:
    """Lane i of `vector` if bit i is set, and else of `other`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        chosen = builder.bitcast(values[0], ir.VectorType(ir.IntType(1), LANES))
        return builder.select(chosen, values[1], values[2])

    return vector(types.uint16, vector, vector), emit


@instruction
def nonzero(_: Any, vector: Any) -> Any:
    """An integer whose bit i says whether lane i of an integer vector is not 0."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        holds = builder.icmp_unsigned("!=", values[0], values[0].type(None))
        return builder.zext(builder.bitcast(holds, _I16), _I64)

    return types.int64(vector), emit


@instruction
def differing_bits(_: Any, left: Any, right: Any) -> Any:
    """For each lane of two int64 vectors, in how many bits they differ."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return call_llvm(builder, f"llvm.ctpop.v{LANES}i64", values[0].type, builder.xor(*values))

    words = VectorType(types.int64)
    return words(words, words), emit


@instruction
def counts_at_most(_: Any, counts: Any, limits: Any) -> Any:
    """An integer whose bit i says whether `counts <= limits` in lane i, for int64 vectors."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        holds = builder.icmp_signed("<=", *values)
        return builder.zext(builder.bitcast(holds, _I16), _I64)

    words = VectorType(types.int64)
    return types.int64(words, words), emit
