"""The kernel cache: what a file's name depends on, and that nothing wrong with it fails a call."""

import errno
import os
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from index_store.native import (
    cache_folders,
    compiler,
    cpu,
    dispatchers,
    jit,
    kernel_cache,
    loader,
    loading,
    notices,
)
from index_store.native.fingerprint import fingerprint
from index_store.native.signatures import type_of
from tests.support.python import run_python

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
    monkeypatch.setattr(loading, "_loaded", {})
    monkeypatch.setattr(loading, "uses_plain_numba", False)
    monkeypatch.setattr(loading, "obstacle", None)
    monkeypatch.setattr(kernel_cache, "has_failed_to_write", False)
    monkeypatch.setattr(notices, "_given", {})
    return names


def total_in_a_new_process(values=ONES):
    loading._loaded.clear()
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
        (", 0)))", ", 1)))", True),
        ("A docstring", "Another", False),
        ('"""A docstring."""', "", False),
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


def test_no_kernels_digest_changes_when_python_drops_docstrings():
    script = """
import gc, gemini.precompile.workloads, gemini.series
from index_store.native import jit
from index_store.native.fingerprint import fingerprint
found = [each for each in gc.get_objects() if type(each) in (jit.Kernel, jit.Routine)]
print(*sorted(f"{each.py_func.__name__}:{fingerprint(each.py_func)}" for each in found))
"""
    usual = run_python(script).split()
    assert len(usual) > 40
    assert run_python(script, PYTHONOPTIMIZE=2).split() == usual


def test_the_key_covers_the_compiler_its_settings_and_the_level(monkeypatch):
    digest, source = kernel_cache.toolchain.__wrapped__, kernel_cache._source
    digests = [digest()]
    monkeypatch.setenv("NUMBA_OPT", "1")
    digests.append(digest())
    monkeypatch.setattr(cpu, "level", lambda: cpu.Level("other", "generic"))
    digests.append(digest())
    monkeypatch.setattr(
        kernel_cache, "_source", lambda name: name.endswith("compiler") or source(name)
    )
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
    with pytest.warns(UserWarning, match="cannot be cached in .*No space left") as warned:
        assert total_in_a_new_process() == total_in_a_new_process() == 32
    assert len(warned) == 1
    assert list(empty_cache.iterdir()) == []


posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(path, 54321, -1)


def share_with_a_group(path):
    if not os.geteuid():
        os.chown(path, -1, 0)
    elif others := set(os.getgroups()) - {os.getegid()}:
        os.chown(path, -1, min(others))
    else:
        pytest.skip("this user is in no shared group")
    path.chmod(0o775)


@posix
@pytest.mark.parametrize("expose", [lambda path: path.chmod(0o757), share_with_a_group, give_away])
@pytest.mark.parametrize("part", ["file", "folder"])
def test_what_others_can_write_is_not_loaded(part, expose, compiled, empty_cache):
    total_in_a_new_process()
    (file,) = empty_cache.iterdir()
    expose(file if part == "file" else empty_cache)
    with pytest.warns(UserWarning, match="are not loaded, since .* can write there") as warned:
        assert total_in_a_new_process() == total_in_a_new_process() == 32
    assert len(warned) == 1
    assert len(compiled) == (2 if part == "file" else 3)  # A file is replaced by a sound one.


@posix
def test_a_shared_folder_gives_way_to_the_users_own(compiled, tmp_path, monkeypatch):
    for name in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (shared := tmp_path / "gemini-search").mkdir()
    shared.chmod(0o1777)
    with pytest.warns(UserWarning, match="every user can write there"):
        (own,) = cache_folders.find().read
    assert own.is_relative_to(tmp_path / "home")


@posix
@pytest.mark.filterwarnings("error")
def test_a_cache_that_is_made_under_any_umask_is_trusted(compiled):
    before = os.umask(0)
    try:
        assert total_in_a_new_process() == total_in_a_new_process() == 32
    finally:
        os.umask(before)
    assert len(compiled) == 1


def test_only_kernels_that_have_long_gone_unused_are_pruned(compiled, empty_cache, monkeypatch):
    total_in_a_new_process()
    (used,) = empty_cache.iterdir()
    of_another_version = f"search-avx2-{'0' * 32}"
    days_unused = {
        used.name: 40,
        of_another_version: 20,
        f"search-avx2-{'1' * 32}": 40,
        f"search-avx2-{'2' * 32}.{'3' * 16}.tmp": 40,
        "lock": 40,
        "notes.txt": 40,
    }
    for name, days in days_unused.items():
        (empty_cache / name).touch()
        os.utime(empty_cache / name, (time.time() - days * 86_400,) * 2)
    kernel_cache._prune_once.cache_clear()
    total_in_a_new_process()
    total_in_a_new_process(ONES.astype("f4"))
    assert len(compiled) == 2
    left = {path.name for path in empty_cache.iterdir()} & days_unused.keys()
    assert left == {used.name, of_another_version, "lock", "notes.txt"}


@pytest.mark.parametrize("is_cached", [False, True])
def test_plain_numba_takes_over_if_the_loader_lacks_a_name(is_cached, compiled, monkeypatch):
    if is_cached:
        total_in_a_new_process()
    monkeypatch.setattr(loader, "_runtime", lambda: sys)
    with pytest.warns(UserWarning, match="this version of Numba.*Environment") as warned:
        assert total_in_a_new_process() == total_in_a_new_process(ONES.astype("f4")) == 32
    assert len(warned) == len(compiled) == 1


def test_plain_numba_takes_over_if_the_compiler_lacks_a_name(compiled, empty_cache, monkeypatch):
    monkeypatch.setattr(compiler._Library, "_finalize_dynamic_globals", None)
    with pytest.warns(UserWarning, match="this version of Numba"):
        assert total_in_a_new_process() == 32
    assert not empty_cache.exists()


def test_the_compiler_notices_that_a_name_which_it_overrides_is_gone(monkeypatch):
    monkeypatch.delattr(compiler.codegen.CPUCodegen, "_get_host_cpu_features")
    with pytest.raises(AttributeError, match="no attribute '_get_host_cpu_features'"):
        runpy.run_path(compiler.__file__)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_faulty_kernel_is_not_blamed_on_numba(compiled):
    with pytest.raises(Exception, match="Unknown attribute 'nothing'"):
        jit.kernel(lambda values: values.nothing)(ONES)
    assert not loading.uses_plain_numba


def test_this_version_of_numba_needs_no_fallback(compiled, empty_cache):
    assert total_in_a_new_process() == total_in_a_new_process() == 32
    assert not loading.uses_plain_numba
    assert len(compiled) == len(list(empty_cache.iterdir())) == 1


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
    monkeypatch.setattr(dispatchers.config, "DISABLE_JIT", True)
    assert jit.kernel(lambda count: max(np.full(count, 7)[0], count))(3) == 7
    assert dispatchers.config.DISABLE_JIT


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
