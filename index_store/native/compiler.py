"""From Python functions to object files, by Numba. Only a miss in the cache imports this module.

Numba optimises every function and makes machine code of it, and again inside each caller. Here a
subroutine stays plain IR, and all is optimised once, in the kernel. Numba's settings for the rest
of the program are left as they are.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils, codegen, config, dispatcher, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, models, register_model

from index_store.native import cpu
from index_store.native.kernel_cache import MachineCode
from index_store.native.lazy import EXTENSIONS, types
from index_store.native.signatures import Signature, numba_type

_COMMON = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_KERNEL = _COMMON | {"nogil": True, "_nrt": True}
_SUBROUTINE = _COMMON | {"no_cpython_wrapper": True}
_kept: list[Any] = []  # Numba's types hold functions only weakly.


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function's IR, which is linked and becomes machine code only through `object_file`."""

    def add_ir_module(self, module: Any) -> None:
        parsed = llvm.parse_assembly(cgutils.normalize_ir_text(str(module)))
        self._final_module.link_in(parsed)

    def finalize(self) -> None:
        self._finalized = True

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        """The libraries below this one."""
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, _Library):
                    library._callees(found)
        return found

    def object_file(self) -> bytes:
        """Link and optimise the whole, and compile it."""
        self._codegen._check_llvm_bugs()
        module = self._final_module
        own = {each.name for each in module.functions if not each.is_declaration}
        for library in self._callees({}):
            if isinstance(library, _Library):
                module.link_in(library._final_module, preserve=True)
        for library in self._callees({}):
            if not isinstance(library, _Library):
                module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "linkonce_odr"  # It is dropped once it has been inlined.
        module.verify()
        self._optimize_final_module()
        self._finalize_dynamic_globals()
        if self._dynamic_globals:
            raise TypeError(f"{self.name} holds an address in this process; pass it as an argument")
        return bytes(self._codegen._tm.emit_object(self._final_module))


class _Codegen(codegen.JITCPUCodegen):  # type: ignore[misc]
    _library_class = _Library

    def _get_host_cpu_name(self) -> str:
        return cpu.level().processor

    def _get_host_cpu_features(self) -> str:
        return cpu.level().flags

    def set_env(self, *_: Any) -> None:
        """Left to the loader."""


class _Target:
    options = registry.cpu_target.options
    typing_context = registry.cpu_target.typing_context
    target_context = registry.cpu_target.target_context.subtarget(
        _internal_codegen=_Codegen("gemini-search"), cached_internal_func={}
    )


class _Dispatcher(dispatcher.Dispatcher):
    targetdescr = _Target


class _Subroutine(types.Dispatcher):  # type: ignore[misc]
    """The type of a function that is compiled once for its arguments' types.

    Numba would otherwise compile it anew for each constant argument and each kind of caller.
    """

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, arguments)), keywords)


register_model(_Subroutine)(models.OpaqueModel)


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    _kept.append(_Dispatcher(function, targetoptions=dict(options)))
    return _kept[-1]


@cache
def callee_type(function: Callable[..., Any], role: str) -> Any:
    """The Numba type by which kernels call a function that was declared in this role."""
    if role == "instruction":
        _kept.append(primitive := intrinsic(function))
        _Target.typing_context.refresh()
        return _Target.typing_context.resolve_value_type(primitive)
    options = _SUBROUTINE | {"forceinline": role == "inlined", "_nrt": role == "kernel"}
    return _Subroutine(_dispatcher(function, options))


def prepare() -> None:
    """Tell Numba of our types, and let it load its own."""
    with global_compiler_lock:
        _kept.extend(extension.made for extension in EXTENSIONS)
        _Target.typing_context.refresh()
        registry.cpu_target.target_context.refresh()


@contextmanager
def _jit_enabled() -> Iterator[None]:
    with global_compiler_lock:
        # NUMBA_DISABLE_JIT is meant for a program's own functions: ours cannot run as Python.
        was_disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = was_disabled


def compile_function(
    function: Callable[..., Any], kinds: Signature | tuple[Any, ...]
) -> MachineCode:
    """A routine of a `Signature`, or a kernel for arguments of these types."""
    with _jit_enabled():
        prepare()
        if isinstance(kinds, Signature):
            compiled, signature = _dispatcher(function, _SUBROUTINE), kinds.for_numba()
        else:
            compiled, signature = _dispatcher(function, _KERNEL), tuple(map(numba_type, kinds))
        compiled.compile(signature)
        (result,) = compiled.overloads.values()
        object_file = result.library.object_file()
        module, described = result.library._final_module, result.fndesc
        symbols = [*module.functions, *module.global_variables]
        declared = (each.name for each in symbols if each.is_declaration)
        imports = [name for name in declared if not name.startswith("llvm.")]
    if isinstance(kinds, Signature):
        return MachineCode(object_file, described.llvm_func_name, imports, None, [])
    entry, constants = described.llvm_cpython_wrapper_name, list(result.environment.consts)
    return MachineCode(object_file, entry, imports, described.env_name, constants)
