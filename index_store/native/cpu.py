"""The instruction-set level that kernels are compiled for.

Code is made for a level, not for a model of processor, so a cache serves every machine of a level.
"""

import os
import platform
import warnings
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

VARIABLE = "GEMINI_SEARCH_CPU"

_SSE4 = frozenset({"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"})
_AVX2 = _SSE4 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_AVX512 = _AVX2 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
_VNNI = _AVX512 | {"avx512vnni"}
_ICE_LAKE = _VNNI | {"avx512bitalg", "avx512vbmi", "avx512vbmi2", "avx512vpopcntdq", "gfni"}


class Level(NamedTuple):
    """A set of instructions, by LLVM's names for them and for a processor that has no others."""

    name: str
    processor: str
    features: frozenset[str] = frozenset()

    @property
    def flags(self) -> str:
        """The features as LLVM takes them."""
        widest = ["-prefer-256-bit"] if "avx512f" in self.features else []
        return ",".join([*(f"+{name}" for name in sorted(self.features)), *widest])


_BASELINE = Level("baseline", "generic")
# The best comes last.
X86_LEVELS = (
    Level("baseline", "x86-64"),
    Level("sse4", "x86-64-v2", _SSE4),
    Level("avx2", "x86-64-v3", _AVX2),
    Level("avxvnni", "x86-64-v3", _AVX2 | {"avxvnni"}),
    Level("avx512", "x86-64-v4", _AVX512),
    Level("avx512vnni", "x86-64-v4", _VNNI),
    Level("avx512vbmi", "x86-64-v4", _ICE_LAKE),
)
ARM_LEVELS = (_BASELINE, Level("dotprod", "generic", frozenset({"dotprod"})))


def _host() -> tuple[tuple[Level, ...], frozenset[str]]:
    """The levels of this kind of processor, and the features of this one."""
    import llvmlite.binding as llvm

    architecture = llvm.get_process_triple().split("-")[0]
    if architecture == "x86_64":
        found = llvm.get_host_cpu_features()
        return X86_LEVELS, frozenset(name for name in found if found[name])
    if architecture in ("aarch64", "arm64"):  # LLVM does not report this feature on every system.
        found = import_module("numpy._core._multiarray_umath").__cpu_features__
        has_it = found.get("ASIMDDP") or platform.system() == "Darwin"
        return ARM_LEVELS, frozenset({"dotprod"} if has_it else ())
    return (_BASELINE,), frozenset()


def best_level(levels: tuple[Level, ...], features: frozenset[str], cap: str = "") -> Level:
    """The best level that needs only these features, and none that the level `cap` lacks."""
    names = dict.fromkeys(level.name for level in X86_LEVELS + ARM_LEVELS)
    if cap and cap not in names:
        warnings.warn(f"{VARIABLE}={cap} is ignored; choose from {', '.join(names)}", stacklevel=2)
    for level in levels:
        if level.name == cap:
            features &= level.features
    return [level for level in levels if level.features <= features][-1]


@cache
def level() -> Level:
    """The level of this process."""
    is_generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    cap = os.environ.get(VARIABLE, "baseline" if is_generic else "")
    return best_level(*_host(), cap.strip().lower())


def has_feature(context: Any, name: str) -> bool:
    """In an `instruction`, whether the code may use a feature such as "avx2" or "dotprod"."""
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")
