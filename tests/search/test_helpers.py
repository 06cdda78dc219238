"""One query on several threads has the same answer, whoever does the work and when."""

import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gemini import Index
from gemini.search.collect.buffers import LOCK
from gemini.search.collect.collector import Collector
from gemini.search.executor import QueryExecutor
from gemini.search.query import executor_of
from gemini.search.searchers.ladder import helpers, searcher
from index_store.native.intrinsics import atomic_add, atomic_read, spin
from index_store.native.jit import kernel, subroutine
from index_store.rows import Dense
from tests.index_store.processes import HANG_SECONDS
from tests.support import oracle
from tests.support.internals import searchers_of, snapshot_of

ROWS = np.random.default_rng(0).standard_normal((20_030, 96)).astype(np.float32)
OBJECTS, QUERIES = ROWS[30:], ROWS[:30]


@pytest.fixture
def index(monkeypatch):
    """Noise prunes so little that, after a few queries, it asks for three helpers."""
    monkeypatch.setattr(QueryExecutor, "threads", lambda _, asked: asked or 4)
    return Index.build(OBJECTS)


def check_answers(index):
    few = np.arange(0, len(OBJECTS), 50)
    for query in QUERIES:
        truth = oracle.euclidean(OBJECTS, query)
        oracle.check_nearest(index.search(query, 10), truth, 10)
        oracle.check_within(index.range_search(query, 12.0), truth, 12.0)
        nearest = few[np.argsort(truth[few])[:5]]
        assert index.search(query, 5, among=few).ids.tolist() == nearest.tolist()


def wait_until(has_happened):
    """Wait for what another thread is bound to do, whenever it is run."""
    deadline = time.monotonic() + HANG_SECONDS
    while not has_happened():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="needs threads' clocks")
def test_a_helper_does_some_of_the_work(index, monkeypatch):
    """The results are locked, which holds the leader at its first hit until a helper has one."""
    index.search(QUERIES[0], threads=1)
    wait_until(lambda: not helpers.awake)
    monkeypatch.setattr(helpers, "wake", lambda *_: None)
    (segment,) = executor_of(snapshot_of(index)).plan.segments
    segment.searcher.usual_work = 10**6
    collector = Collector(1, 10)
    collector.buffers.state[LOCK] = 1
    clocks = queue.SimpleQueue()

    def serve():
        clock = time.pthread_getcpuclockid(threading.get_ident())
        clocks.put((clock, time.clock_gettime(clock)))
        return searcher._serve()

    with ThreadPoolExecutor(2) as pool:
        try:
            query = Dense(QUERIES[:1])
            leading = pool.submit(segment.searcher.search, query, segment.live_rows, collector, 2)
            wait_until(lambda: helpers.board[helpers._SEATS] == 1 or leading.done())
            helping = pool.submit(serve)
            clock, began = clocks.get()
            # Only spinning on the lock takes a helper this much of its own time.
            wait_until(lambda: helping.done() or time.clock_gettime(clock) > began + 0.01)
        finally:
            collector.buffers.state[LOCK] = 0
    leading.result()
    assert helping.result() > 0
    oracle.check_nearest(collector.best(), oracle.euclidean(OBJECTS, QUERIES[0]), 10)


def test_answers_are_the_same_whenever_helpers_come(index):
    check_answers(index)


def test_a_leader_needs_no_helper_to_come(index, monkeypatch):
    asked = []
    monkeypatch.setattr(helpers, "wake", lambda _, count: asked.append(count))
    check_answers(index)
    assert max(asked) == 3


def test_several_leaders_at_once_on_different_indexes(index):
    other = Index.build(OBJECTS[:, :70], "cosine")
    expected = other.search(QUERIES[:, :70], 3, threads=1).ids.tolist()

    def ask_other():
        for _ in range(10):
            assert [other.search(query[:70], 3).ids.tolist() for query in QUERIES] == expected

    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(ask_other), *(pool.submit(check_answers, index) for _ in range(2))]
    for job in jobs:
        job.result()


@subroutine
def _count_slowly(counts, seat):
    for _ in range(1000):
        atomic_add(counts, seat, 1)


@subroutine
def _play(board, counts, is_leader, awaited):
    if is_leader:
        seats = helpers.post(board, (counts,), len(counts) - 1)
        turn = 0
        while atomic_read(board, helpers._SEATS) > seats - awaited:
            turn += 1
            spin(turn)
        helpers.withdraw(board, seats)
        return
    seat = helpers.take_seat(board, 0)
    while seat:
        _count_slowly(helpers.posted_job(board, (counts,))[0], seat)
        seat = helpers.take_seat(board, helpers.leave_seat(board))


@kernel
def _take_part(board, counts, is_leader, awaited):
    _play(board, counts, is_leader, awaited)


@pytest.mark.parametrize(
    ("awaited", "possible"),
    [
        (2, [[0, 1000, 1000]]),
        (1, [[0, 1000, 1000], [0, 0, 1000]]),
        (0, [[0, 1000, 1000], [0, 0, 1000], [0, 0, 0]]),
    ],
)
def test_a_seat_has_one_helper_who_finishes_before_the_leader_returns(awaited, possible):
    """Three helpers compete for two seats, and the leader stays until `awaited` are taken."""
    board = np.zeros_like(helpers.board)
    is_over = threading.Event()
    seen = []

    def serve():
        while not is_over.is_set():
            _take_part(board, np.zeros(1, np.int64), False, 0)

    with ThreadPoolExecutor(3) as pool:
        try:
            jobs = [pool.submit(serve) for _ in range(3)]
            for _ in range(40):
                counts = np.zeros(3, np.int64)
                _take_part(board, counts, True, awaited)
                seen.append((counts.tolist(), counts))
        finally:
            is_over.set()
    for job in jobs:
        job.result()
    for on_return, later in seen:
        assert on_return == later.tolist()
        assert on_return in possible


def test_short_searches_and_one_thread_ask_for_no_help(index, monkeypatch):
    monkeypatch.setattr(helpers, "wake", lambda *_: pytest.fail("a helper was asked for"))
    monkeypatch.setattr(helpers, "awake", [])
    flat = Index.build(OBJECTS[:, :2])
    for query in QUERIES:
        flat.search(query[:2])
        index.search(query, threads=1)


def test_a_batch_that_is_reordered_answers_in_the_order_given():
    index, queries = Index.build(OBJECTS), OBJECTS[::100]
    own = np.arange(0, len(OBJECTS), 100).tolist()
    assert searchers_of(index)[0].order_of(Dense(queries)).any()
    assert index.search(queries, 2).ids[:, 0].tolist() == own
    assert [found.ids.item() for found in index.range_search(queries, 0)] == own
