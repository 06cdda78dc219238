"""The scan by BLAS that takes over where bounds waste true distances."""

import itertools

import numpy as np
import pytest

from gemini import Index
from gemini.search import executor, fallback
from gemini.search.searchers.product_scan import ProductScan
from tests.support import oracle

rng = np.random.default_rng(0)
ROWS = (rng.standard_normal((4000, 128)) * np.arange(1, 129) ** -0.8).astype(np.float32)


@pytest.fixture
def scans(monkeypatch):
    """The true distances of each scan. By the clock, every search is slow."""
    measured, search = [], ProductScan.search

    def counting(self, *arguments):
        search(self, *arguments)
        measured.append(self.n_measured)

    monkeypatch.setattr(ProductScan, "search", counting)
    monkeypatch.setattr(fallback, "perf_counter", itertools.count().__next__)
    return measured


def test_a_search_that_prunes_is_kept_however_slow_the_machine(scans):
    index = Index.build(ROWS)
    for queries in ROWS[:64], ROWS[:64], ROWS[0], ROWS[0]:
        index.search(queries, 1, threads=1)
    assert not scans


def test_a_batch_far_from_the_data_is_scanned(scans):
    queries = ROWS[:64] + 1000
    found = Index.build(ROWS).search(queries, 5, threads=1)
    assert 0 < sum(scans) < len(queries) * len(ROWS) // 10
    for at in range(0, 64, 9):
        answer = found.distances[at], found.ids[at]
        oracle.check_nearest(answer, oracle.euclidean(ROWS, queries[at]), 5)


def test_the_search_returns_when_the_queries_change(scans):
    index = Index.build(ROWS)
    index.search(ROWS[:64] + 1000, 1, threads=1)
    for _ in range(5):
        before = len(scans)
        index.search(ROWS[:64], 1, threads=1)
    assert len(scans) == before > 0


@pytest.mark.parametrize("metric", ["cosine", "inner_product"])
def test_zero_queries_measure_only_the_earliest_rows(scans, metric):
    index, queries = Index.build(ROWS, metric), np.zeros((40, 128))
    index.remove([1])
    queries[-1] = ROWS[7]
    found = index.search(queries, 3, threads=1)
    assert 0 < sum(scans) < 200
    assert found.ids[:-1].tolist() == [[0, 2, 3]] * 39
    assert found.ids[-1].tolist() == index.explain(ROWS[7], k=3).neighbors.ids.tolist()


@pytest.mark.parametrize("metric", oracle.METRICS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize("step", [1, 2, 50])
def test_the_scan_is_exact(scans, monkeypatch, metric, dtype, step):
    monkeypatch.setattr(fallback, "_SECONDS_PER_CYCLE", 1.0)
    monkeypatch.setattr(fallback.Fallback, "_count", lambda *given: vars(given[3]).update(wasted=9))
    rows = (ROWS[:1500, :40] * 3).astype(dtype)
    rows[5] = 0
    index, queries = Index.build(rows[:1400], metric), np.vstack([ROWS[-2:, :40], rows[4:6]])
    index.add(rows[1400:])
    truths = np.array([oracle.METRICS[metric](rows, query) for query in queries])
    truths[:, np.arange(1500) % step != 0] = np.inf
    among = np.arange(0, 1500, step)
    for at in range(len(queries)):
        index.search(queries[at], 7, among=among)
        found = index.search(queries[at], 7, among=among)
        oracle.check_nearest(found, truths[at], 7, oracle.FLOORS[metric])
        index._executor(among=among)._select(index._executor(among=among).parts)
        index.range_search(queries[at], 0, among=among)
        within = index.range_search(queries[at], found.distances[-1], among=among)
        oracle.check_within(within, truths[at], found.distances[-1], oracle.FLOORS[metric])
        assert np.array_equal(within.distances[:7], found.distances)
    assert len(scans) >= 2 * len(queries)


def test_lone_searches_go_unguarded_only_until_one_is_slow(scans, monkeypatch):
    index = Index.build(ROWS)
    with pytest.MonkeyPatch.context() as quick:
        quick.setattr(fallback, "perf_counter", lambda: 0)
        quick.setattr(executor, "perf_counter", lambda: 0)
        index.search(ROWS[0], 5)
        quick.setattr(fallback.Fallback, "__call__", lambda *_: pytest.fail("it was guarded"))
        oracle.check_nearest(index.search(ROWS[1], 5), oracle.euclidean(ROWS, ROWS[1]), 5)
    monkeypatch.setattr(executor, "perf_counter", itertools.count().__next__)
    for query in ROWS[:6] + 1000:
        oracle.check_nearest(index.search(query, 5), oracle.euclidean(ROWS, query), 5)
    assert len(scans) == 4
