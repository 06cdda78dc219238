"""Compiling by Numba's own back end, for when `compiler.py` or `loader.py` cannot work.

It compiles more slowly, and caches nothing: Numba's cache misses changes to a function's callees.
"""

from collections.abc import Callable
from typing import Any

from numba.core.registry import CPUDispatcher

from index_store.native.dispatchers import compiling
from index_store.native.signatures import Loaded, Signature


def load(function: Callable[..., Any], arguments: Signature | tuple[Any, ...]) -> Loaded:
    """A routine of a `Signature`, or a kernel for arguments of these types."""
    with compiling(CPUDispatcher, function, arguments) as result:
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        return Loaded(address, result.entry_point)
