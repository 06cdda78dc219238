"""Every finite float16 is read right, even where subnormal numbers are flushed to zero."""

import platform

import pytest

from tests.support.python import run_python

SCRIPT = """
import ctypes
import numpy as np
from index_store.native.dtypes import read_row
from index_store.native.jit import kernel
from index_store.rows import Dense

halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
halves = halves[np.isfinite(halves)].reshape(-1, 31)  # 16 are read together, and 15 singly.
wanted, got = halves.astype(np.float64), np.empty(halves.shape)

@kernel
def read(rows, kind, out):
    for row in range(len(rows)):
        read_row(rows[row], kind, out.shape[1], out[row])

np.finfo(np.float32), np.finfo(np.float64)  # NumPy 2.0 warns if Numba first asks for them later.
libm, environment = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
libm.fegetenv(environment)
environment[7] |= 0x8040
libm.fesetenv(environment)
assert np.float64(5e-324) * 2 == 0
read(*Dense(halves).raw, got)
print(got.tobytes() == wanted.tobytes())
"""


@pytest.mark.skipif(
    (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"), reason="sets x86's MXCSR"
)
@pytest.mark.parametrize("level", ["baseline", "avx2"])
def test_float16_under_flush_to_zero(level):
    assert run_python(SCRIPT, GEMINI_SEARCH_CPU=level).strip() == "True"
