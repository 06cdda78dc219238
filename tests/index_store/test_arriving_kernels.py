"""Histories and concurrent use in the default mode, while kernels arrive one by one."""

import gc
import itertools
import zlib
from collections import Counter

import pytest

from gemini.search import paths, readiness
from gemini.search.compiler_process import compiler_process
from index_store.native import jit, loading
from tests.index_store import test_concurrency as concurrency
from tests.index_store import test_stateful as stateful


class Arrivals:
    """Stands for the compiling process. Each kernel is missing the first few times it is sought."""

    def __init__(self, most_misses):
        self.most_misses = most_misses
        self.paths = set()
        self._load = loading.load
        self._choose_path = paths.choose_path
        kinds = jit.Kernel, jit.FixedTypes, jit.Routine
        self._holders = [each for each in gc.get_objects() if type(each) in kinds]
        self._starts = itertools.count()
        self.start_again()

    def start_again(self):
        """Forget every kernel, as a new process with an empty cache would. The order changes."""
        self._seed = next(self._starts)
        self._misses = Counter()
        for holder in self._holders:
            if isinstance(holder, jit.Kernel):
                holder._calls = {}
            elif isinstance(holder, jit.FixedTypes):
                holder.call = holder._first_call
            else:
                vars(holder).pop("address", None)

    def load(self, function, types, may_compile):
        name = f"{self._seed} {function.__module__} {function.__name__}"
        if not may_compile and self._misses[name] <= zlib.crc32(name.encode()) % self.most_misses:
            self._misses[name] += 1
            return None
        return self._load(function, types, True)

    def choose_path(self, *arguments):
        path = self._choose_path(*arguments)
        self.paths.add(path)
        return path


@pytest.fixture
def arrivals(monkeypatch):
    arrivals = Arrivals(most_misses=3)
    monkeypatch.setattr(loading, "load", arrivals.load)
    monkeypatch.setattr(paths, "choose_path", arrivals.choose_path)
    monkeypatch.setattr(compiler_process, "request", lambda *_: True)
    monkeypatch.setattr(readiness, "mode", readiness.AUTO)
    monkeypatch.setattr(readiness, "awaited", set())
    monkeypatch.setattr(readiness, "HEAVY_SECONDS", 0)
    return arrivals


def test_any_history(arrivals, monkeypatch):
    use = stateful.History.use

    def use_in_a_new_process(history, index):
        arrivals.start_again()
        use(history, index)

    monkeypatch.setattr(stateful.History, "use", use_in_a_new_process)
    stateful.test_any_history_agrees_with_a_dict_and_a_scan(
        monkeypatch, database_in=None, dialect=None, merges_in_background=True
    )
    assert arrivals.paths >= {paths.NUMPY, paths.KERNELS}


def test_reader_threads(arrivals, place):
    concurrency.test_reader_threads_see_whole_and_current_commits(place)
    assert arrivals.paths >= {paths.NUMPY, paths.KERNELS}


def test_reader_processes(arrivals, path):
    concurrency.test_reader_processes_see_whole_and_current_commits(path)
    assert paths.NUMPY in arrivals.paths


def test_a_reader_whose_files_are_compacted_away(arrivals, path):
    concurrency.test_a_reader_goes_on_when_its_files_are_compacted_away(path)
    assert arrivals.paths >= {paths.NUMPY, paths.KERNELS}


@pytest.mark.usefixtures("arrivals")
def test_writers(path, monkeypatch):
    concurrency.test_writers_take_turns(path, monkeypatch)
