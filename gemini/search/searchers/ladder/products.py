"""Exact products of small unsigned codes with int8 weights, by the processor's best instruction.

Each 32-bit lane holds four codes or four weights, which is what VNNI and ARM's `sdot` multiply.
"""

from functools import reduce
from typing import Any

from llvmlite import ir

from index_store.native import simd
from index_store.native.cpu import has_feature
from index_store.native.jit import instruction
from index_store.native.simd import LANES, call_llvm

_I8, _I16, _I32 = (ir.IntType(bits) for bits in (8, 16, 32))
_WORDS = ir.VectorType(_I32, LANES)
_HALVES = ir.VectorType(_I16, 2 * LANES)


def _in_pieces(builder: Any, count: int, combine: Any, *vectors: Any) -> Any:
    """`combine` on each of `count` equal pieces of the vectors, with the results end to end."""
    size = LANES // count
    pieces = [
        combine(*(simd.pick_lanes(builder, each, range(start, start + size)) for each in vectors))
        for start in range(0, LANES, size)
    ]
    while len(pieces) > 1:
        both = list(range(2 * pieces[0].type.count))
        picks = ir.VectorType(_I32, len(both))(both)
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [builder.shuffle_vector(left, right, picks) for left, right in pairs]
    return pieces[0]


def _as_bytes(builder: Any, *vectors: Any) -> list[Any]:
    return [builder.bitcast(each, ir.VectorType(_I8, 4 * each.type.count)) for each in vectors]


def _vnni(builder: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """Add each lane's four products to `sums`, on x86 with AVX-512 VNNI."""
    return call_llvm(builder, "llvm.x86.avx512.vpdpbusd.512", _WORDS, sums, codes, weights)


def _sdot(builder: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """Add each lane's four products to `sums`, on ARM."""

    def piece(own: Any, *factors: Any) -> Any:
        name = "llvm.aarch64.neon.sdot.v4i32.v16i8"
        return call_llvm(builder, name, own.type, own, *_as_bytes(builder, *factors))

    return _in_pieces(builder, 4, piece, sums, codes, weights)


def _pairs_avx2(builder: Any, codes: Any, weights: Any) -> Any:
    """The sum of each two neighbouring products as an int16, on x86 with AVX2."""

    def piece(*factors: Any) -> Any:
        name = "llvm.x86.avx2.pmadd.ub.sw"
        halves = ir.VectorType(_I16, LANES)
        return call_llvm(builder, name, halves, *_as_bytes(builder, *factors))

    return _in_pieces(builder, 2, piece, codes, weights)


def _pairs_generic(builder: Any, codes: Any, weights: Any) -> Any:
    """The sum of each two neighbouring products as an int16, on any processor."""
    codes = builder.bitcast(codes, _HALVES)
    weights = builder.bitcast(weights, _HALVES)
    eight = _HALVES([8] * 2 * LANES)
    low_codes = builder.and_(codes, _HALVES([0xFF] * 2 * LANES))
    low_weights = builder.ashr(builder.shl(weights, eight), eight)
    low = builder.mul(low_codes, low_weights)
    high = builder.mul(builder.lshr(codes, eight), builder.ashr(weights, eight))
    return builder.add(low, high)


def _widened(builder: Any, halves: Any) -> Any:
    """The sum of each lane's two int16."""
    words = builder.bitcast(halves, _WORDS)
    sixteen = _WORDS([16] * LANES)
    low = builder.ashr(builder.shl(words, sixteen), sixteen)
    return builder.add(low, builder.ashr(words, sixteen))


def _emit_products(context: Any, builder: Any, sums: Any, terms: list[tuple[Any, Any]]) -> Any:
    for feature, add in ("avx512vnni", _vnni), ("dotprod", _sdot):
        if has_feature(context, feature):
            chains = [sums, _WORDS(None)][: len(terms)]  # Two hide the instruction's latency.
            for at, term in enumerate(terms):
                chains[at % 2] = add(builder, chains[at % 2], *term)
            return reduce(builder.add, chains)
    pairs = _pairs_avx2 if has_feature(context, "avx2") else _pairs_generic
    halves = reduce(builder.add, [pairs(builder, *term) for term in terms])
    return builder.add(sums, _widened(builder, halves))


@instruction
def add_products(_: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """`sums` plus, in each int32 lane, the products of its four codes with its four weights.

    `codes` and `weights` are equally long tuples of vectors. The largest code times their length
    must be at most 127: two products from each then fit int16, which AVX2 sums them in.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        terms = [
            (builder.extract_value(values[1], at), builder.extract_value(values[2], at))
            for at in range(len(codes))
        ]
        return _emit_products(context, builder, values[0], terms)

    return sums(sums, codes, weights), emit
