"""How many threads work, and what happens when none can."""

import _thread
import math
import os
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from index_store.native import cores, threads
from index_store.native.threads import limit_threads, parallel_map


@pytest.fixture
def started(monkeypatch):
    """The jobs handed to other threads, on a machine of eight cores."""
    jobs, start = [], threads.start
    monkeypatch.delenv(cores.VARIABLE, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(cores, "container_quota", lambda: math.inf)
    monkeypatch.setattr(threads, "start", lambda job: jobs.append(job) or start(job))
    return jobs


def workers(count=20):
    return set(parallel_map(lambda _: threading.current_thread(), range(count), 4))


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ("3:cpu:/docker/x", {"cpu/cpu.cfs_quota_us": "50\n", "cpu/cpu.cfs_period_us": "100"}, 0.5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
        ("nonsense", {}, math.inf),
    ],
)
def test_a_containers_quota_is_read(group, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.container_quota(tmp_path) == expected


def test_the_variable_overrides_the_quota_but_not_the_cores(started, monkeypatch):
    monkeypatch.setattr(cores, "container_quota", lambda: 2.5)
    for text, expected in ("", 3), ("1", 1), (" 5", 5), ("99", 8):
        monkeypatch.setenv(cores.VARIABLE, text)
        assert threads.available_cores() == expected
    for text in "0", "-1", "two":
        monkeypatch.setenv(cores.VARIABLE, text)
        with pytest.raises(ValueError, match=f"GEMINI_SEARCH_THREADS must be .* not '{text}'"):
            threads.available_cores()


@pytest.mark.parametrize("allowed", [0, 1])
def test_the_work_is_done_when_threads_cannot_start(allowed, monkeypatch):
    permits, start = [None] * allowed, threading.Thread.start

    def limited(thread):
        if not permits:
            raise RuntimeError("can't start new thread")
        permits.pop()
        start(thread)

    monkeypatch.setattr(threads, "_pool", threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", limited)
    (worker,) = workers()
    assert (worker is threading.current_thread()) == (not allowed)


def test_greenlets_are_not_taken_for_threads(monkeypatch):
    monkeypatch.setattr(_thread, "get_ident", lambda: 1)  # As gevent and eventlet do.
    assert threads.available_cores() == 1
    assert workers() == {threading.current_thread()}


def test_a_limit_covers_nested_maps_and_ends_with_its_block(started):
    with limit_threads(3), limit_threads(None):
        assert parallel_map(lambda _: len(workers()), range(9)) == [1] * 9
    assert len(started) == 3
    parallel_map(abs, range(9))
    assert len(started) == 3 + 8


def test_blas_gets_the_least_limit_in_force_and_then_its_own_again(started):
    threads._blas()
    with threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("this BLAS has no count of threads")
        wide, narrow = limit_threads(2), limit_threads(1)
        seen = []
        for step in narrow.__enter__, wide.__enter__, lambda: narrow.__exit__(None, None, None):
            threads.copy_context().run(step)  # As if each were on a thread of its own.
            seen.append(blas_threads())
        threads.copy_context().run(wide.__exit__, None, None, None)
        with limit_threads(1, blas=False):
            seen.append(blas_threads())
        with limit_threads(64):
            seen.append(blas_threads())
    assert seen == [{1}, {1}, {2}, {3}, {3}]
