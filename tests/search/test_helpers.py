"""One query on several threads has the same answer, whoever does the work and when."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from gemini import Index
from gemini.search.executor import QueryExecutor
from gemini.search.searchers.ladder import helpers, searcher
from index_store.native.intrinsics import atomic_add
from index_store.native.jit import kernel, subroutine
from index_store.rows import Dense
from tests.support import oracle
from tests.support.internals import searchers_of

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


def until(is_done, step):
    """A busy machine may not run a helper in time for any one job."""
    deadline = time.monotonic() + 120
    while not is_done():
        assert time.monotonic() < deadline
        step()


def test_helpers_do_some_of_the_work(index, monkeypatch):
    serve, efforts = searcher._serve, []
    monkeypatch.setattr(searcher, "_serve", lambda: efforts.append(serve()))

    def step():
        check_answers(index)
        until(lambda: not helpers.awake, lambda: time.sleep(0.001))

    until(lambda: sum(efforts) > 0, step)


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
def _play(board, counts, is_leader):
    if is_leader:
        seats = helpers.post(board, (counts,), len(counts) - 1)
        _count_slowly(counts, 0)
        helpers.withdraw(board, seats)
        return
    seat = helpers.take_seat(board, 0)
    while seat:
        _count_slowly(helpers.posted_job(board, (counts,))[0], seat)
        seat = helpers.take_seat(board, helpers.leave_seat(board))


@kernel
def _take_part(board, counts, is_leader):
    _play(board, counts, is_leader)


def test_a_seat_has_one_helper_who_finishes_before_the_leader_returns():
    board, seen = np.zeros_like(helpers.board), []
    serve = partial(_take_part, board, np.zeros(1, np.int64), False)

    def lead():
        counts = np.zeros(3, np.int64)
        helpers.wake(serve, 3)
        _take_part(board, counts, True)
        seen.append((counts.tolist(), counts))

    until(lambda: len(seen) > 300 and any(counts[2] for counts, _ in seen), lead)
    until(lambda: not helpers.awake, lambda: time.sleep(0.001))
    for on_return, later in seen:
        assert on_return == later.tolist()
        assert on_return in ([1000, 0, 0], [1000, 0, 1000], [1000, 1000, 1000])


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
