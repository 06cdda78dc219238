"""The kinds of compiled function. Each is loaded from the cache, or compiled, on its first use.

Declaring one imports neither Numba nor LLVM.
"""

import _thread
import logging
import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar, cast

from numpy.typing import NDArray

from index_store.cache import cached_property
from index_store.native import kernel_cache
from index_store.native.signatures import Signature, Type, type_of

if TYPE_CHECKING:
    from index_store.native.loader import Loaded

Function = TypeVar("Function", bound=Callable[..., Any])
Types = Signature | tuple[Type, ...]

# Called with a function and its types before they are compiled. It may raise to prevent that.
before_compiling: ContextVar[Callable[[Callable[..., Any], Types], None] | None] = ContextVar(
    "before_compiling", default=None
)

log = logging.getLogger("gemini.kernels")

_lock = _thread.RLock()  # The system's own, under gevent too.
if hasattr(os, "register_at_fork"):
    # A child would inherit Numba's and LLVM's locks held, so a fork waits for the kernel in hand.
    # The last hook registered runs first, so `logging`, which Numba uses, is not yet locked then.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
_file_names: dict[tuple[Callable[..., Any], Types], str] = {}
_loaded: dict[str, "Loaded"] = {}
_is_compiling = False


def _load(function: Callable[..., Any], types: Types, may_compile: bool) -> "Loaded | None":
    with _lock:
        from index_store.native import loader

        if (key := (function, types)) not in _file_names:
            _file_names[key] = kernel_cache.file_name(function.__name__, function, types)
        if (name := _file_names[key]) not in _loaded:
            code = kernel_cache.read(name) or (_compile(name, *key) if may_compile else None)
            if code is not None:
                _loaded[name] = loader.load(function.__name__, code)
        return _loaded.get(name)


def _compile(name: str, function: Callable[..., Any], types: Types) -> kernel_cache.MachineCode:
    global _is_compiling
    log.info("compiling for this processor; later runs reuse the result")
    try:
        _is_compiling = True
        from index_store.native.compiler import compile_function

        kernel_cache.write(name, code := compile_function(function, types))
        return code
    finally:
        _is_compiling = False


def load(function: Callable[..., Any], types: Types) -> "Loaded":
    """A kernel for arguments of these types, or a routine of this signature."""
    if hook := before_compiling.get():
        # Waiting for another thread's compiling is as bad as compiling.
        if not _is_compiling and (loaded := _load(function, types, False)):
            return loaded
        hook(function, types)
    return cast("Loaded", _load(function, types, True))


class Callee:
    """A function that kernels can call."""

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        self.py_func, self.role = function, role
        self.__name__, self.__doc__ = function.__name__, function.__doc__

    @property
    def _numba_type_(self) -> Any:
        from index_store.native.compiler import callee_type

        return callee_type(self.py_func, self.role)

    def __call__(self, *arguments: Any) -> Any:
        """Run it as Python, which works if it uses no `instruction`."""
        return self.py_func(*arguments)


class Kernel(Callee):
    """A function that Python can call too. Each new set of argument types is compiled anew."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, "kernel")
        self._calls: dict[Types, Callable[..., Any]] = {}

    def for_arguments(self, *arguments: Any) -> Callable[..., Any]:
        """The machine code for arguments like these. It checks nothing."""
        types = tuple(map(type_of, arguments))
        if types not in self._calls:
            self._calls[types] = load(self.py_func, types).call
        return self._calls[types]

    def __call__(self, *arguments: Any) -> Any:
        return self.for_arguments(*arguments)(*arguments)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, by position. It frees the GIL and may allocate arrays.

    Returning an array or a named tuple makes the process import Numba.
    """
    return cast(Function, Kernel(function))


class FixedTypes:
    """A kernel that is always called with arguments of the same types.

    Working out the types on every call takes, for nested tuples, longer than a small search. After
    the first, `call` goes straight to the machine code and checks nothing.
    """

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._compiled.for_arguments(*arguments)
        return self.call(*arguments)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call.

    It counts no references, so it can neither allocate nor return an array to a `kernel`.
    """
    return cast(Function, Callee(function, "subroutine"))


def inlined(function: Function) -> Function:
    """A `subroutine` that is always copied into its caller."""
    return cast(Function, Callee(function, "inlined"))


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a kernel primitive that emits LLVM IR, in the manner of Numba's `intrinsic`."""
    return Callee(definition, "instruction")


class Routine:
    """A compiled function that kernels call by its address, so one kernel serves many of them."""

    def __init__(self, signature: Signature, function: Callable[..., Any]) -> None:
        self.signature, self.py_func = signature, function

    @cached_property
    def address(self) -> int:
        """Where the machine code is. The first use compiles it or loads it from the cache."""
        return load(self.py_func, self.signature).address


def routine(signature: Signature) -> Callable[[Callable[..., Any]], Routine]:
    """Make a `Routine` of the given signature."""
    return lambda function: Routine(signature, function)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Kernels get all their inputs so, since each variant compiles anew."""
    view = array.view()
    view.setflags(write=False)
    return view
