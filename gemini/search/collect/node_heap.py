"""A min-heap of int64 keys for kernels. A key orders a small integer by a float32."""

import numpy as np

from index_store.native import simd
from index_store.native.integers import one_if
from index_store.native.jit import inlined
from index_store.rows import Array

LAST_KEY = np.iinfo(np.int64).max
_ITEM_BITS = 32  # The low bits of a key. The priority's bits lie above them.
_ITEM_MASK = (1 << _ITEM_BITS) - 1
_MAGNITUDE_MASK = LAST_KEY & ~_ITEM_MASK  # The priority's bits, without its sign.


@inlined
def make_key(priority: float, item: int) -> int:
    """A key that sorts by priority and then by item, if the priority is not negative."""
    bits = np.int64(simd.reinterpret(np.float32(priority), np.int32))
    return (int(bits) << _ITEM_BITS) | item


@inlined
def make_signed_key(priority: float, item: int) -> int:
    """A key that sorts by a priority of either sign. Only its item can be read back."""
    key = make_key(priority, item)
    if key < 0:  # The bits of negative floats sort the other way round.
        key ^= _MAGNITUDE_MASK
    return key


@inlined
def priority_of(key: int) -> float:
    """The float32 that `make_key` was given."""
    priority: float = simd.reinterpret(np.int32(key >> _ITEM_BITS), np.float32)
    return priority


@inlined
def item_of(key: int) -> int:
    """The integer that `make_key` was given."""
    return key & _ITEM_MASK


@inlined
def sink(keys: Array, size: int, slot: int, key: int) -> None:
    """Put a key at `slot` of a heap of `size` keys, or as far below it as it belongs."""
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        sibling = min(child + 1, size - 1)
        child += one_if(keys[np.uint64(sibling)] < keys[np.uint64(child)])
        if key <= keys[np.uint64(child)]:
            break
        keys[np.uint64(slot)] = keys[np.uint64(child)]
        slot = child
    keys[np.uint64(slot)] = key


@inlined
def push(keys: Array, size: int, key: int) -> None:
    """Add a key to a heap of `size` keys."""
    slot = size
    while slot:
        parent = (slot - 1) >> 1
        if key >= keys[np.uint64(parent)]:
            break
        keys[np.uint64(slot)] = keys[np.uint64(parent)]
        slot = parent
    keys[np.uint64(slot)] = key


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
