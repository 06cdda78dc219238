"""Working arrays cut from one block of memory, so that a short kernel allocates only once.

They do not keep the block alive, so only subroutines may hold them. To learn how large the block
must be, take the same arrays from an arena at address 0, and read how far it has got.
"""

from typing import Any

from index_store.native.intrinsics import CACHE_LINE
from index_store.native.jit import instruction
from index_store.native.lazy import cgutils, types


@instruction
def arena_at(_: Any, address: Any) -> Any:
    """An arena that lasts until the calling subroutine returns. Its item 0 is the free address."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return types.CPointer(types.int64)(types.int64), emit


@instruction
def take(_: Any, arena: Any, shape: Any, dtype: Any) -> Any:
    """Like `np.empty` with a tuple for the shape. The array starts on a cache line."""
    kind = types.Array(dtype.instance_type, len(shape), "C")

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        free = builder.load(values[0])
        lengths = cgutils.unpack_tuple(builder, values[1])
        start = builder.and_(builder.add(free, free.type(CACHE_LINE - 1)), free.type(-CACHE_LINE))
        sizes = [free.type(kind.dtype.bitwidth // 8)]  # The whole array's, then each stride.
        for length in reversed(lengths):
            sizes.insert(0, builder.mul(sizes[0], length))
        builder.store(builder.add(start, sizes[0]), values[0])
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(start, array.data.type)
        context.populate_array(
            array, data=data, shape=lengths, strides=sizes[1:], itemsize=sizes[-1], meminfo=None
        )
        return array._getvalue()

    return kind(arena, types.UniTuple(types.int64, len(shape)), dtype), emit
