"""Kernels and their callees as Numba's dispatchers. It imports Numba, so only compiling needs it.

Both `compiler.py` and `plain_numba.py` build on it, each with its own class of dispatcher.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from numba.core import config, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, models, register_model

from index_store.native.lazy import EXTENSIONS, types
from index_store.native.signatures import Signature, numba_type

# `_nrt` says whether a function counts references, which it must do in order to allocate.
_COMMON = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_KERNEL = _COMMON | {"nogil": True, "_nrt": True}
_SUBROUTINE = _COMMON | {"no_cpython_wrapper": True}

_kept: list[Any] = []  # Numba's types hold functions only weakly.
_dispatcher_class: Any = registry.CPUDispatcher  # That of the compilation in progress.


class _Subroutine(types.Dispatcher):  # type: ignore[misc]
    """The type of a function that is compiled once for its arguments' types.

    Numba would otherwise compile it anew for each constant argument and each kind of caller.
    """

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, arguments)), keywords)


register_model(_Subroutine)(models.OpaqueModel)


def _dispatcher(kind: Any, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    _kept.append(kind(function, targetoptions=dict(options)))
    return _kept[-1]


@cache
def _instruction_type(definition: Callable[..., Any]) -> Any:
    primitive = intrinsic(definition)
    _kept.append(primitive)
    registry.cpu_target.typing_context.refresh()
    return registry.cpu_target.typing_context.resolve_value_type(primitive)


@cache
def _subroutine_type(kind: Any, function: Callable[..., Any], role: str) -> Any:
    options = _SUBROUTINE | {"forceinline": role == "inlined", "_nrt": role == "kernel"}
    return _Subroutine(_dispatcher(kind, function, options))


def callee_type(function: Callable[..., Any], role: str) -> Any:
    """The Numba type by which kernels call a function that was declared in this role."""
    if role == "instruction":
        return _instruction_type(function)
    return _subroutine_type(_dispatcher_class, function, role)


def prepare() -> None:
    """Tell Numba of our types, and let it load its own."""
    with global_compiler_lock:
        _kept.extend(extension.made for extension in EXTENSIONS)
        registry.cpu_target.typing_context.refresh()
        registry.cpu_target.target_context.refresh()


@contextmanager
def compiling(
    kind: Any, function: Callable[..., Any], arguments: Signature | tuple[Any, ...]
) -> Iterator[Any]:
    """Compile a routine of a `Signature`, or a kernel for these types, by dispatchers of a `kind`.

    The block gets Numba's result, and holds Numba's lock.
    """
    global _dispatcher_class
    with global_compiler_lock:
        was_disabled = config.DISABLE_JIT
        try:
            # NUMBA_DISABLE_JIT is meant for a program's own functions: ours cannot run as Python.
            config.DISABLE_JIT = False
            _dispatcher_class = kind
            prepare()
            if isinstance(arguments, Signature):
                dispatcher = _dispatcher(kind, function, _SUBROUTINE)
                dispatcher.compile(arguments.for_numba())
            else:
                dispatcher = _dispatcher(kind, function, _KERNEL)
                dispatcher.compile(tuple(map(numba_type, arguments)))
            (result,) = dispatcher.overloads.values()
            yield result
        finally:
            config.DISABLE_JIT = was_disabled
