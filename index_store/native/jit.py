"""How kernels are compiled: without the GIL, on first use, and cached where that is possible."""

import hashlib
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core.typing.templates import infer_global
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])

_digests: dict[str, str] = {}


def _digest(module_name: str) -> str:
    """A digest of a module's source and of the kernel modules it has imported from."""
    if module_name not in _digests:
        module = sys.modules[module_name]
        sources = {
            value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
            for value in vars(module).values()
        }
        imported = "".join(_digests[name] for name in sorted(sources & _digests.keys()))
        text = Path(module.__file__ or "").read_bytes()
        _digests[module_name] = hashlib.sha256(text + imported.encode()).hexdigest()[:10]
    return _digests[module_name]


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    # Numba names a cache file after the function and misses edits to callees in other files.
    function.__qualname__ = f"{function.__name__}_{_digest(function.__module__)}"
    options["error_model"] = "numpy"
    try:
        return decorator(cache=True, **options)(function)
    except RuntimeError:  # No cache folder is writable.
        return decorator(**options)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It may allocate arrays."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": True}
    return cast(Function, _cached(numba.njit, function, **options))


class FixedTypes:
    """A kernel that is always called with arguments of the same types.

    Numba works out the types on every call, which for nested tuples takes longer than a small
    search. After the first, `call` goes straight to the machine code and checks nothing.
    """

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._compiled.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)


class _Subroutine(numba.types.Dispatcher):  # type: ignore[misc]
    """The type of a function that is compiled once for its arguments' types.

    Numba would otherwise compile it anew for each constant argument and each kind of caller.
    """

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        plain = tuple(map(numba.types.unliteral, arguments))
        return super().get_call_type(context, plain, keywords)


numba.extending.register_model(_Subroutine)(numba.extending.models.OpaqueModel)
_subroutines: list[Any] = []  # Their types hold them only weakly.


def _for_kernels(function: Function, **options: Any) -> Function:
    _digest(function.__module__)
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(error_model="numpy", **options)(function)
    infer_global(function, _Subroutine(compiled))
    _subroutines.append(compiled)
    return function


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call.

    It counts no references, so it can neither allocate nor return an array to a `kernel`.
    """
    return _for_kernels(function)


def inlined(function: Function) -> Function:
    """A `subroutine` that is always copied into its caller."""
    return _for_kernels(function, forceinline=True)


def spliced(function: Function) -> Function:
    """A `subroutine` that is compiled only as part of its caller.

    Each level of calls optimises all below it again, so this saves time above a large subroutine.
    """
    _digest(function.__module__)
    return cast(Function, numba.njit(inline="always")(function))


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a kernel primitive that emits LLVM IR, in the manner of Numba's `intrinsic`."""
    _digest(definition.__module__)
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))


class Routine:
    """A compiled function that kernels call by its address, so one kernel serves many of them."""

    def __init__(self, signature: Any, function: Callable[..., Any]) -> None:
        self._signature, self._function = signature, function
        self.__module__ = function.__module__
        _digest(function.__module__)

    @cached_property
    def address(self) -> int:
        """Where the machine code is. The first use compiles it or loads it from the cache."""

        def decorator(**options: Any) -> Any:
            return numba.cfunc(self._signature, _nrt=False, **options)

        compiled = _cached(decorator, self._function)
        _loaded_routines.append(compiled)
        return int(compiled.address)


# An address stays valid only while its code is referenced, even if two threads compiled it.
_loaded_routines: list[Any] = []


def routine(signature: Any) -> Callable[[Callable[..., Any]], Routine]:
    """Make a `Routine` of the given Numba signature."""
    return lambda function: Routine(signature, function)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Kernels get all their inputs so, since each variant compiles anew."""
    view = array.view()
    view.setflags(write=False)
    return view
