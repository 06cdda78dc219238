"""The kernel cache: what a file's name depends on, and that nothing wrong with it fails a call."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest

from index_store.native import cache_folders, compiler, cpu, jit, kernel_cache
from index_store.native.fingerprint import fingerprint
from index_store.native.signatures import type_of

SOURCE = '''
from typing import NamedTuple
import numpy as np
from index_store.native import simd
from index_store.native.jit import inlined, kernel

FACTOR, TABLE, UNUSED = 2.0, np.array([1, 2]), 5

class Pair(NamedTuple):
    left: float
    right: float

@inlined
def scaled(value):
    return Pair(value * FACTOR, TABLE[0]).left

@kernel
def total(values):
    """A docstring."""
    return scaled(simd.total(simd.load(values, 0)))  # A comment.
'''
ONES = np.ones(16)


def declared(source=SOURCE, path="one/place.py"):
    namespace = {"__name__": "example"}
    exec(compile(source, path, "exec"), namespace)
    return namespace["total"]


@pytest.fixture
def compiled(empty_cache, monkeypatch):
    """The names of the functions compiled so far."""
    names, compile_function = [], compiler.compile_function

    def counted(function, types):
        names.append(function.__name__)
        return compile_function(function, types)

    monkeypatch.setattr(compiler, "compile_function", counted)
    monkeypatch.setattr(jit, "_loaded", {})
    return names


def total_in_a_new_process(values=ONES):
    jit._loaded.clear()
    return declared()(values)


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("2.0", "2.5", True),
        ("[1, 2]", "[1, 3]", True),
        ("value * FACTOR", "value + FACTOR", True),
        ("left: float\n    right", "right: float\n    left", True),
        ("@inlined", "@kernel", True),
        ("simd.total", "simd.largest", True),
        (", 5", ", 6", False),
        ("A docstring", "Another", False),
        ("# A comment.", "\n\n", False),
    ],
)
def test_the_digest_covers_what_the_code_depends_on_and_no_more(old, new, matters):
    assert old in SOURCE
    changed = declared(SOURCE.replace(old, new), "another/place.py")
    assert (fingerprint(changed) != fingerprint(declared())) == matters


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        ("index_store.native.simd", "LANES", 8),
        ("index_store.native.simd", "_OPERATORS", {}),
        ("gemini.metrics.euclidean", "ROUNDOFF_64", 2.0**-50),
    ],
)
def test_the_digest_follows_a_routine_into_other_modules(module, name, value, monkeypatch):
    from gemini.metrics.euclidean import Euclidean

    before = fingerprint(Euclidean.distance_routine)
    monkeypatch.setattr(f"{module}.{name}", value)
    assert fingerprint(Euclidean.distance_routine) != before


def test_the_key_covers_the_compiler_its_settings_and_the_level(monkeypatch):
    digest, source = kernel_cache.toolchain.__wrapped__, kernel_cache._source
    digests = [digest()]
    monkeypatch.setenv("NUMBA_OPT", "1")
    digests.append(digest())
    monkeypatch.setattr(cpu, "level", lambda: cpu.Level("other", "generic"))
    digests.append(digest())
    monkeypatch.setattr(kernel_cache, "_source", lambda name: name.endswith("jit") or source(name))
    assert len({*digests, digest()}) == 4


def test_each_set_of_types_is_compiled_once(compiled):
    for _ in range(2):
        assert total_in_a_new_process() == total_in_a_new_process(ONES.astype("f4")) == 32
    assert len(compiled) == 2


def test_arguments_that_need_other_code_have_other_types():
    table = np.ones((4, 4))
    values = [table, table.T, table[::2], table[0], jit.frozen(table), table.astype("f4")]
    values += [1, 1.0, True, np.float32(1), None, (1, 2), (1, 2.0), cpu.Level("", "", 0)]
    assert len(set(map(type_of, values))) == len(values)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda b: b[:-9], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]]
)
def test_a_damaged_file_is_replaced(damage, compiled, empty_cache):
    total_in_a_new_process()
    (file,) = empty_cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert total_in_a_new_process() == total_in_a_new_process() == 32
    assert len(compiled) == 2


def test_a_full_disk_costs_only_time_and_leaves_nothing(compiled, empty_cache, monkeypatch):
    def fail(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert total_in_a_new_process() == 32
    assert list(empty_cache.iterdir()) == []


def test_a_read_only_folder_is_read_and_the_next_one_written(compiled, tmp_path, monkeypatch):
    for name in "HOME", "XDG_CACHE_HOME", "LOCALAPPDATA":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "image"))
    (image,) = cache_folders.use(cache_folders.find()).read
    total_in_a_new_process()
    monkeypatch.setattr(os, "access", lambda path, _: path != image)  # Root may write anywhere.
    written = cache_folders.use(cache_folders.find()).written
    assert total_in_a_new_process() == total_in_a_new_process(ONES.astype("f4")) == 32
    assert len(compiled) == 2
    assert written.is_relative_to(tmp_path / "home")
    assert len(list(image.iterdir())) == len(list(written.iterdir())) == 1


def test_numba_disable_jit_is_for_the_programs_own_functions(compiled, monkeypatch):
    monkeypatch.setattr(compiler.config, "DISABLE_JIT", True)
    assert jit.kernel(lambda count: max(np.full(count, 7)[0], count))(3) == 7
    assert compiler.config.DISABLE_JIT


@pytest.mark.parametrize(
    ("lacks", "cap", "expected"),
    [
        ("", "", "avx512vbmi"),
        ("gfni", "", "avx512vnni"),
        ("avx512vnni", "", "avx512"),
        ("avx512bw", "", "avxvnni"),
        ("fma", "", "sse4"),
        ("popcnt", "", "baseline"),
        ("", "avx2", "avx2"),
        ("avxvnni", "avxvnni", "avx2"),
        ("avx2", "avx512", "sse4"),
        ("", "dotprod", "avx512vbmi"),
    ],
)
def test_a_level_needs_every_feature_and_respects_the_cap(lacks, cap, expected):
    features = frozenset().union(*(level.features for level in cpu.X86_LEVELS)) - {lacks}
    assert cpu.best_level(cpu.X86_LEVELS, features, cap).name == expected


def test_an_unknown_level_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="GEMINI_SEARCH_CPU=avx3 is ignored; choose from"):
        assert cpu.best_level(cpu.ARM_LEVELS, frozenset({"dotprod"}), "avx3").name == "dotprod"
