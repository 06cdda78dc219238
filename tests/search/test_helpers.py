"""One query on several threads has the same answer, whoever does the work and when."""

import threading

import numpy as np
import pytest

from gemini import Index
from gemini.search.executor import QueryExecutor
from gemini.search.searchers.ladder import helpers
from tests.support import oracle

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


def test_helpers_on_real_threads(index, monkeypatch):
    offer, threads = helpers.offer, []

    def watched(job, count):
        has_begun = threading.Event()

        def run():
            has_begun.set()
            if job():
                threads.append(threading.get_ident())

        offer(run, count)
        assert has_begun.wait(30)

    monkeypatch.setattr(helpers, "offer", watched)
    check_answers(index)
    assert len(threads) > len(QUERIES)
    assert threading.get_ident() not in threads


def test_a_helper_that_does_all_the_work(index, monkeypatch):
    efforts = []
    monkeypatch.setattr(helpers, "offer", lambda job, _: efforts.append(job()))
    check_answers(index)
    assert len(efforts) > len(QUERIES)
    assert min(efforts) > 0


def test_a_helper_that_comes_too_late_changes_nothing(index, monkeypatch):
    jobs = []
    monkeypatch.setattr(helpers, "offer", lambda job, _: jobs.append(job))
    monkeypatch.setattr(helpers, "withdraw", lambda: jobs[-1]())
    check_answers(index)
    assert len(jobs) > len(QUERIES)


def test_short_searches_and_one_thread_ask_for_no_help(index, monkeypatch):
    monkeypatch.setattr(helpers, "offer", lambda *_: pytest.fail("a helper was asked for"))
    flat = Index.build(OBJECTS[:, :2])
    for query in QUERIES:
        flat.search(query[:2])
        index.search(query, threads=1)


def test_a_batch_that_is_reordered_answers_in_the_order_given():
    index, queries = Index.build(OBJECTS), OBJECTS[::100]
    own = np.arange(0, len(OBJECTS), 100).tolist()
    assert (
        index._executor()
        .plans[0]
        .searcher.order_of(index._executor().metric.read(queries).rows)
        .any()
    )
    assert index.search(queries, 2).ids[:, 0].tolist() == own
    assert [found.ids.item() for found in index.range_search(queries, 0)] == own
