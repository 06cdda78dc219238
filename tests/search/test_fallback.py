"""The scan by BLAS that takes over where bounds waste true distances."""

import itertools

import numpy as np
import pytest

from gemini import Index
from gemini.search import paths
from tests.support import oracle

rng = np.random.default_rng(0)
ROWS = (rng.standard_normal((4000, 128)) * np.arange(1, 129) ** -0.8).astype(np.float32)


@pytest.fixture(autouse=True)
def slow_clock(monkeypatch):
    """By this clock, every search is slow."""
    monkeypatch.setattr(paths, "perf_counter", itertools.count().__next__)


def test_a_search_that_prunes_is_kept_however_slow_the_machine():
    index = Index.build(ROWS)
    for queries in ROWS[:64], ROWS[:64], ROWS[0], ROWS[0]:
        index.search(queries, 1, threads=1)
        assert index.explain(ROWS[0], 1).path == "compiled"


def test_a_batch_far_from_the_data_is_scanned():
    index = Index.build(ROWS)
    queries = ROWS[:64] + 1000
    found = index.search(queries, 5, threads=1)
    explanation = index.explain(queries[0], 5)
    assert explanation.path == "products"
    assert [stage.name for stage in explanation.stages] == ["matrix product", "true distance"]
    assert 0 < explanation.refined < len(ROWS) // 10
    assert "A scan answered" in str(explanation)
    for at in range(0, 64, 9):
        answer = found.distances[at], found.ids[at]
        oracle.check_nearest(answer, oracle.euclidean(ROWS, queries[at]), 5)


def test_the_search_returns_when_the_queries_change():
    index = Index.build(ROWS)
    index.search(ROWS[:64] + 1000, 1, threads=1)
    assert index.explain(ROWS[0], 1).path == "products"
    for _ in range(5):
        index.search(ROWS[:64], 1, threads=1)
    assert index.explain(ROWS[0], 1).path == "compiled"


def test_single_searches_give_way_once_one_was_slow():
    index = Index.build(ROWS)
    assert index.explain(ROWS[0] + 1000, 5).path == "compiled"
    for query in ROWS[:6] + 1000:
        oracle.check_nearest(index.search(query, 5), oracle.euclidean(ROWS, query), 5)
        assert index.explain(query, 5).path == "products"


@pytest.mark.parametrize("metric", ["cosine", "inner_product"])
def test_zero_queries_measure_only_the_earliest_rows(metric):
    index = Index.build(ROWS, metric)
    index.remove([1])
    by_kernels = index.explain(ROWS[7], k=3)
    queries = np.zeros((40, 128))
    queries[-1] = ROWS[7]
    found = index.search(queries, 3, threads=1)
    explanation = index.explain(queries[0], 3)
    assert (explanation.path, explanation.refined) == ("products", 3)
    assert found.ids[:-1].tolist() == [[0, 2, 3]] * 39
    assert found.ids[-1].tolist() == by_kernels.neighbors.ids.tolist()


@pytest.mark.parametrize("metric", oracle.METRICS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize("step", [1, 2, 50])
def test_the_scan_is_exact(monkeypatch, metric, dtype, step):
    monkeypatch.setattr(paths, "choose_path", lambda *_: paths.PRODUCTS)
    rows = (ROWS[:1500, :40] * 3).astype(dtype)
    rows[5] = 0
    index, queries = Index.build(rows[:1400], metric), np.vstack([ROWS[-2:, :40], rows[4:6]])
    index.add(rows[1400:])
    truths = np.array([oracle.METRICS[metric](rows, query) for query in queries])
    truths[:, np.arange(1500) % step != 0] = np.inf
    among = np.arange(0, 1500, step)
    for at in range(len(queries)):
        found = index.search(queries[at], 7, among=among)
        oracle.check_nearest(found, truths[at], 7, oracle.FLOORS[metric])
        within = index.range_search(queries[at], found.distances[-1], among=among)
        oracle.check_within(within, truths[at], found.distances[-1], oracle.FLOORS[metric])
        assert np.array_equal(within.distances[:7], found.distances)
        assert index.explain(queries[at], 7, among=among).path == "products"
