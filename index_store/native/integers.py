"""Integer arithmetic that Python and kernels share."""

import numpy as np

from index_store.native.jit import inlined


@inlined
def ceil_div(dividend: int, divisor: int) -> int:
    """The quotient, rounded up."""
    return -(-dividend // divisor)


@inlined
def round_up(number: int, step: int) -> int:
    """The least multiple of `step` that is at least `number`."""
    return ceil_div(number, step) * step


@inlined
def one_if(condition: bool | np.bool_) -> int:
    """1 or 0, without a branch. It is for a condition that the processor could not predict."""
    return int(condition)


@inlined
def bit_if(condition: bool, place: int) -> int:
    """A mask with bit `place` set if the condition holds, and else 0. It makes no branch."""
    return one_if(condition) << place
