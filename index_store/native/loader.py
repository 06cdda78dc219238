"""Linking machine code into this process, with LLVM and three of Numba's C modules.

Importing Numba itself would take several times as long as all the rest of a first query.
"""

import builtins
import ctypes
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from index_store.native.kernel_cache import MachineCode
from index_store.native.signatures import Loaded

# Numba takes these from Python's own C library, since Windows may have several loaded.
_MATH = (
    "acos asin atan ceil cos cosh exp fabs floor fmod log log10 pow round sin sinh sqrt tan tanh"
)
_kept: list[Any] = []  # What loaded code points to. It is never unloaded.


def _c_module(name: str) -> Any:
    """One of Numba's C modules, without the packages above it."""
    package: Any = find_spec("numba")
    if "numba" not in sys.modules and package.origin:
        folder = Path(package.origin).parent.joinpath(*name.split(".")[1:-1])
        if spec := PathFinder.find_spec(name, [str(folder)]):
            module = module_from_spec(spec)
            sys.modules.pop(name, None)  # A later import gets a copy, with the same C state.
            return module
    return import_module(name)


@cache
def _runtime() -> Any:
    """Supply the symbols that Numba's code uses, as Numba does. Returns its function maker."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    helpers, functions, memory = (
        _c_module(f"numba.{name}")
        for name in ("_helperlib", "_dynfunc", "core.runtime._nrt_python")
    )
    memory.memsys_use_cpython_allocator()
    symbols = {"_Py_NoneStruct": id(None)}
    for name, address in (helpers.c_helpers | functions.c_helpers).items():
        symbols[f"numba_{name}"] = address
        if name.removesuffix("f") in _MATH.split():
            symbols[name] = address
    for name, address in memory.c_helpers.items():
        symbols[name if name.startswith("_") else f"NRT_{name}"] = address
    for value in vars(builtins).values():
        if isinstance(value, type) and issubclass(value, BaseException):
            symbols[f"PyExc_{value.__name__}"] = id(value)
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    return functions


def load(name: str, code: MachineCode) -> Loaded:
    """Link a function. Each has its own engine, so equal symbols in two cannot clash."""
    functions = _runtime()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    if not all(map(llvm.address_of_symbol, code.imports)):
        import_module(f"{__package__}.dispatchers").prepare()  # Numba supplies a few more.
        if missing := [each for each in code.imports if not llvm.address_of_symbol(each)]:
            raise ImportError(f"the kernel {name} needs {', '.join(missing)}")  # LLVM would abort.
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    address = engine.get_function_address(code.entry)
    if not address:
        raise ImportError(f"the kernel {name} lacks its entry, {code.entry}")
    environment = functions.Environment({})
    environment.consts.extend(code.constants)
    if code.environment is not None:
        slot = engine.get_global_value_address(code.environment)
        if not slot:
            raise ImportError(f"the kernel {name} lacks its environment, {code.environment}")
        ctypes.c_void_p.from_address(slot).value = id(environment)
    engine.detach()  # Other threads may still run the code while the interpreter shuts down.
    _kept.append(environment)
    module = sys.modules[__name__]
    return Loaded(address, functions.make_function(module, name, "", address, environment, ()))
