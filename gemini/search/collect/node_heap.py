"""A min-heap of int64 keys for kernels. A key orders a small integer by a float32."""

import numpy as np

from index_store.native import simd
from index_store.native.jit import inlined
from index_store.rows import Array

LAST_KEY = np.iinfo(np.int64).max


@inlined
def make_key(priority: float, item: int) -> int:
    """The bits of a float32 that is not negative sort as it does."""
    return int(np.int64(simd.reinterpret(np.float32(priority), np.int32))) << 32 | item


@inlined
def priority_of(key: int) -> float:
    """The float32 that `make_key` was given."""
    priority: float = simd.reinterpret(np.int32(key >> 32), np.float32)
    return priority


@inlined
def item_of(key: int) -> int:
    """The integer that `make_key` was given."""
    return key & 0xFFFFFFFF


@inlined
def sink(keys: Array, size: int, slot: int, key: int) -> None:
    """Put a key at `slot` of a heap of `size` keys, or as far below it as it belongs."""
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        child += keys[np.uint64(min(child + 1, size - 1))] < keys[np.uint64(child)]
        if key <= keys[np.uint64(child)]:
            break
        keys[np.uint64(slot)], slot = keys[np.uint64(child)], child
    keys[np.uint64(slot)] = key


@inlined
def push(keys: Array, size: int, key: int) -> None:
    """Add a key to a heap of `size` keys."""
    while size and key < keys[np.uint64((size - 1) >> 1)]:
        keys[np.uint64(size)], size = keys[np.uint64((size - 1) >> 1)], (size - 1) >> 1
    keys[np.uint64(size)] = key


@inlined
def pop(keys: Array, size: int) -> int:
    """Remove the least of a heap of `size` keys. It is returned, and left just behind the heap."""
    least: int = keys[0]
    sink(keys, size - 1, 0, keys[np.uint64(size - 1)])
    keys[np.uint64(size - 1)] = least
    return least


@inlined
def heapify(keys: Array, size: int) -> None:
    """Make a heap of the first `size` keys."""
    for slot in range(size // 2 - 1, -1, -1):
        sink(keys, size, slot, keys[slot])
