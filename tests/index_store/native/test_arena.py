"""Arrays cut from one block of memory, and tuples that Python passes by reference."""

import gc
from typing import NamedTuple

import numpy as np

from index_store.native.arena import arena_at, take
from index_store.native.intrinsics import address
from index_store.native.jit import kernel, subroutine
from index_store.native.reference import Tables


@subroutine
def _fill(start, should_write):
    arena = arena_at(start)
    short, table = take(arena, (3,), np.uint16), take(arena, (2, 3, 5), np.float32)
    if should_write:
        short[2], table[0, 0, 0], table[1, 2, 3] = 7, 1.5, 2.5
    return arena[0] - start


@kernel
def _use_arena(memory, skipped):
    return _fill(0, False), _fill(address(memory, skipped), True)


def test_arrays_start_on_cache_lines_and_a_dry_run_gives_their_size():
    memory = np.zeros(512, np.uint8)
    line = -memory.ctypes.data % 64 + 64
    assert _use_arena(memory, line - 8) == (64 + 120, 8 + 64 + 120)
    expected = np.zeros_like(memory)
    expected[line:][:6].view(np.uint16)[2] = 7
    table = expected[line + 64 :][:120].view(np.float32).reshape(2, 3, 5)
    table[0, 0, 0], table[1, 2, 3] = 1.5, 2.5
    assert memory.tolist() == expected.tolist()


class Inner(NamedTuple):
    values: np.ndarray


class Outer(NamedTuple):
    place: int
    inner: int


@subroutine
def _look_up(outer):
    return outer.inner.values[outer.place]


@kernel
def _read(outer):
    return _look_up(outer)


def test_a_pinned_tuple_keeps_its_arrays_and_may_hold_another():
    outer = Tables().of([Outer(99_999, Tables().of([Inner(np.arange(100_000) * 2)]))])
    gc.collect()
    assert _read(outer) == 199_998
