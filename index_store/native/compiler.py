"""From Python functions to object files, by Numba. Only a miss in the cache imports this module.

Numba optimises every function and makes machine code of it, and again inside each caller. Here a
subroutine stays plain IR, and all is optimised once, in the kernel. Numba's settings for the rest
of the program are left as they are.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils, codegen, dispatcher, registry

from index_store.native import cpu
from index_store.native.dispatchers import compiling
from index_store.native.kernel_cache import MachineCode
from index_store.native.signatures import Signature


def _expect(owner: Any, *names: str) -> None:
    """Refuse a Numba that lacks a name that is overridden here, since nothing would then fail."""
    for name in names:
        if not hasattr(owner, name):
            raise AttributeError(f"Numba's {owner} has no attribute {name!r}")


_expect(codegen.JITCodeLibrary, "add_ir_module", "finalize")
_expect(codegen.JITCPUCodegen, "_library_class", "set_env")
_expect(codegen.JITCPUCodegen, "_get_host_cpu_name", "_get_host_cpu_features")
_expect(registry.cpu_target.target_context, "_internal_codegen", "cached_internal_func")
_expect(registry.CPUDispatcher, "targetdescr")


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
    """Numba's code generator, set to our level of instructions and our kind of library."""

    _library_class = _Library

    def _get_host_cpu_name(self) -> str:
        return cpu.level().processor

    def _get_host_cpu_features(self) -> str:
        return cpu.level().flags

    def set_env(self, *_: Any) -> None:
        """Do nothing: the loader gives a function its environment."""


class _Target:
    """Numba's CPU target with our code generator."""

    options = registry.cpu_target.options
    typing_context = registry.cpu_target.typing_context
    target_context = registry.cpu_target.target_context.subtarget(
        _internal_codegen=_Codegen("gemini-search"), cached_internal_func={}
    )


class _Dispatcher(dispatcher.Dispatcher):
    """A dispatcher that compiles for our target."""

    targetdescr = _Target


def compile_function(
    function: Callable[..., Any], kinds: Signature | tuple[Any, ...]
) -> MachineCode:
    """A routine of a `Signature`, or a kernel for arguments of these types."""
    with compiling(_Dispatcher, function, kinds) as result:
        object_file = result.library.object_file()
        module = result.library._final_module
        described = result.fndesc
        symbols = [*module.functions, *module.global_variables]
        declared = (each.name for each in symbols if each.is_declaration)
        imports = [name for name in declared if not name.startswith("llvm.")]
    if isinstance(kinds, Signature):
        return MachineCode(object_file, described.llvm_func_name, imports, None, [])
    entry = described.llvm_cpython_wrapper_name
    constants = list(result.environment.consts)
    return MachineCode(object_file, entry, imports, described.env_name, constants)
