"""The kinds of compiled function. Each is loaded from the cache, or compiled, on its first use.

Declaring one imports neither Numba nor LLVM.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from numpy.typing import NDArray

from index_store.cache import cached_property
from index_store.native import loading
from index_store.native.signatures import Loaded, Signature, type_of
from index_store.native.signatures import Types as Types

Function = TypeVar("Function", bound=Callable[..., Any])

# Called with a function and its types before they are compiled. It may raise to prevent that.
before_compiling: ContextVar[Callable[[Callable[..., Any], Types], None] | None] = ContextVar(
    "before_compiling", default=None
)


def load(function: Callable[..., Any], types: Types) -> Loaded:
    """A kernel for arguments of these types, or a routine of this signature."""
    if hook := before_compiling.get():
        # Waiting for another thread's compiling is as bad as compiling.
        if not loading.is_compiling and (loaded := loading.load(function, types, False)):
            return loaded
        hook(function, types)
    return cast(Loaded, loading.load(function, types, True))


class Callee:
    """A function that kernels can call."""

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        self.py_func = function
        self.role = role
        self.__name__ = function.__name__
        self.__doc__ = function.__doc__

    @property
    def _numba_type_(self) -> Any:
        from index_store.native.dispatchers import callee_type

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
        self.signature = signature
        self.py_func = function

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
