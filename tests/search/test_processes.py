"""Threads, forks, pickles, Ctrl-C, and kernels compiled under other conditions."""

import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gemini import Index
from gemini.search import paths
from gemini.search.executor import TILE
from gemini.search.planner import SEARCHERS
from tests.search import checked_searches
from tests.support.internals import searchers_of
from tests.support.python import run_python
from tests.support.vectors import decaying

ROWS = decaying(20_000, 64)


@pytest.fixture(scope="module")
def index():
    return Index.build(ROWS)


def finds_itself(index, rows):
    return index.search(ROWS[rows], 3).ids[..., 0].tolist() == np.arange(len(ROWS))[rows].tolist()


def test_eight_threads_search_at_once(index):
    jobs = [row if row % 2 else slice(row, row + 300) for row in range(200)]
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda rows: finds_itself(index, rows), jobs))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_search_then_fork_then_search(index):
    assert finds_itself(index, slice(1000))
    child = os.fork()
    if not child:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(60)
        try:
            os._exit(0 if finds_itself(index, slice(1000)) else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_an_index_in_memory_pickles_whole(index):
    assert finds_itself(pickle.loads(pickle.dumps(index)), slice(100))


def test_ctrl_c_stops_a_batch_and_the_index_goes_on(index, monkeypatch):
    tiles, search = [], paths.search

    def interrupting(*arguments):
        tiles.append(None)
        if len(tiles) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return search(*arguments)

    monkeypatch.setattr(paths, "search", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            index.search(np.tile(ROWS, (10, 1)))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(tiles) < len(ROWS) // TILE
    assert finds_itself(index, slice(100))


@pytest.mark.parametrize("group", checked_searches.GROUPS)
def test_kernels_with_bounds_checks_for_a_generic_processor_and_nowhere_to_cache(group):
    """One compilation covers all three, as it is slow. No folder can be made in a file."""
    printed = run_python(
        f"from tests.search.checked_searches import run; run({group!r})",
        NUMBA_BOUNDSCHECK="1",
        GEMINI_SEARCH_CPU="baseline",
        **dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME", "LOCALAPPDATA"), __file__),
    )
    assert printed.strip() == "None"


def test_the_checked_searches_reach_every_searcher():
    indexes = (each[0] for make in checked_searches.GROUPS.values() for each in make())
    used = {type(searcher) for index in indexes for searcher in searchers_of(index)}
    assert used >= set(SEARCHERS.values())
