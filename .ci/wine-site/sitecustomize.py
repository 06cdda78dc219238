"""Stand-ins for what Wine 8 lacks.

It has only stubs for the C functions that give the parts of a complex number. NumPy calls them, so
each process writes their few x86-64 instructions over its copy of the stubs.
"""

import _winapi
import ctypes

del _winapi.CopyFile2  # Also a stub. Without it, `shutil` copies files itself.

RETURN = "c3"
# A complex float comes in rcx. A complex double, which a long double is here, comes by address.
LOW_HALF, SHIFT_DOWN = "660f6ec1", "48c1e920"  # movd xmm0, ecx; shr rcx, 32
FIRST, SECOND = "f20f1001", "f20f104108"  # movsd xmm0, [rcx]; movsd xmm0, [rcx + 8]
BODIES = {"crealf": LOW_HALF, "cimagf": SHIFT_DOWN + LOW_HALF}
BODIES |= {"creal": FIRST, "creall": FIRST, "cimag": SECOND, "cimagl": SECOND}
PAGE_EXECUTE_READWRITE = 0x40

runtime, protect = ctypes.CDLL("ucrtbase"), ctypes.WinDLL("kernel32").VirtualProtect
protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_ulong, ctypes.c_void_p
for name, body in BODIES.items():
    if hasattr(runtime, name):
        stub, code = ctypes.cast(runtime[name], ctypes.c_void_p), bytes.fromhex(body + RETURN)
        protect(stub, len(code), PAGE_EXECUTE_READWRITE, ctypes.byref(ctypes.c_ulong()))
        ctypes.memmove(stub, code, len(code))
