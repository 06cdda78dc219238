"""Points 1 to 3 of the contract, for every embedding and tree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from gemini.embeddings import LocalPCA
from tests.support import oracle
from tests.support.metric_cases import check_against_own_scan
from tests.support.vectors import EMBEDDINGS, awkward, decaying


@pytest.fixture(params=EMBEDDINGS, ids=repr, scope="module")
def embedding(request):
    return request.param


@pytest.fixture(params=["packed", "rstar"], scope="module")
def options(request, embedding):
    return {"embedding": embedding, "tree": request.param}


def check_all_queries(objects, queries, metric, k, **options):
    index, floor = Index.build(objects, metric, **options), oracle.FLOORS[metric]
    truths = [oracle.METRICS[metric](objects, query) for query in queries]
    oracle.check_index(index, queries, truths, [k], floor)
    check_against_own_scan(index, queries, k)


@settings(max_examples=250)
@given(awkward(), st.sampled_from(sorted(oracle.METRICS)), st.sampled_from([1, 3, 10, 40]))
def test_the_default_path_equals_a_scan_on_awkward_data(data, metric, k):
    check_all_queries(*data, metric, k)


@settings(max_examples=30)
@given(awkward((1, 2, 17, 300)), st.sampled_from(sorted(oracle.METRICS)), st.integers(1, 20))
def test_every_embedding_and_tree_equals_a_scan_on_awkward_data(options, data, metric, k):
    check_all_queries(*data, metric, k, **options)


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_ordinary_data(options, metric):
    rows = decaying(3004, 48)
    check_all_queries(rows[:3000], rows[2998:], metric, 10, **options)


def test_ties_go_to_the_earlier_insertion(options):
    grid = np.random.default_rng(0).integers(0, 4, (2000, 5))
    index = Index.build(grid, **options)
    for query in grid[:5]:
        expected = np.argsort(np.square(grid - query).sum(axis=1), kind="stable")
        for k in (1, 7, 8, 60):
            assert index.search(query, k).ids.tolist() == expected[:k].tolist()


def test_the_radius_is_inclusive_and_not_squared(options):
    index = Index.build([[0, 0], [3, 4], [6, 8], [0, 0]], **options)
    assert index.range_search([0, 0], 0).ids.tolist() == [0, 3]
    assert index.range_search([0, 0], 5).distances.tolist() == [0, 0, 5]
    assert index.range_search([0, 0], np.nextafter(5, 0)).ids.tolist() == [0, 3]
    assert index.range_search([0, 0], np.inf).ids.tolist() == [0, 3, 1, 2]


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_a_large_index_answers_alike_whatever_the_batch_and_threads(metric):
    rows = np.random.default_rng(0).standard_normal((70_300, 128), np.float32)
    objects, queries = rows[:70_000], rows[70_000:]
    index = Index.build(objects, metric)
    distances, ids = index.search(queries, 5)
    radius = np.median(distances[:, -1])
    ranges = index.range_search(queries, radius)
    assert np.array_equal(index.search(queries, 5, threads=1).ids, ids)
    for at in range(0, 300, 7):
        for threads in (1, 2):
            one = index.search(queries[at], 5, threads=threads)
            assert np.array_equal(one.ids, ids[at])
            assert np.array_equal(one.distances, distances[at])
            within = index.range_search(queries[at], radius, threads=threads)
            assert np.array_equal(within.ids, ranges[at].ids)
    for at in (0, 299):
        truth = oracle.METRICS[metric](objects, queries[at])
        oracle.check_nearest((distances[at], ids[at]), truth, 5, oracle.FLOORS[metric])
        oracle.check_within(ranges[at], truth, radius, oracle.FLOORS[metric])


def test_a_range_result_is_never_capped():
    objects = decaying(40_000, 4)
    index = Index.build(objects[:39_900])
    index.add(objects[39_900:])
    truth = oracle.euclidean(objects, objects[0])
    oracle.check_within(index.range_search(objects[0], 100), truth, 100)
    assert [len(found.ids) for found in index.range_search(objects[:3], 100)] == [40_000] * 3


def test_many_copies_of_one_point():
    index = Index.build(np.full((100_000, 8), 0.1, np.float32))
    assert index.search(np.zeros(8), 4).ids.tolist() == [0, 1, 2, 3]


def test_a_zero_vector_is_at_cosine_distance_one_from_everything(options):
    index = Index.build([[0, 0], [2, 0], [-1, 0], [0, 0]], "cosine", **options)
    assert index.search([0, 0], 4).distances.tolist() == [1, 1, 1, 1]
    distances, ids = index.search([1, 0], 4)
    assert (distances.tolist(), ids.tolist()) == ([0, 1, 1, 2], [1, 0, 3, 2])


@pytest.mark.parametrize(
    ("objects", "options"),
    [
        (np.arange(80_000.0).reshape(-1, 2), {}),
        (np.arange(80_000.0).reshape(-1, 2), {"embedding": LocalPCA(1, n_clusters=2)}),
        ([str(number) for number in range(40_000)], {"metric": "levenshtein"}),
    ],
    ids=["ladder", "by cluster", "strings"],
)
def test_explaining_a_huge_range_counts_each_object_once(objects, options):
    explanation = Index.build(objects, **options).explain(objects[0], radius=1e9)
    assert explanation.refined == len(explanation.neighbors.ids) == len(objects)


@pytest.mark.parametrize("kept", [1, 0.9, 0.3])
def test_a_batch_on_noise_where_tests_are_left_out(kept):
    rng = np.random.default_rng(0)
    objects, queries = np.split(rng.standard_normal((9012, 128), np.float32), [9000])
    index, rows = Index.build(objects), np.flatnonzero(rng.random(len(objects)) < kept)
    distances, ids = index.search(queries, 10, among=rows)
    for at, query in enumerate(queries):
        truth = oracle.euclidean(objects[rows], query)
        assert ids[at].tolist() == rows[np.argsort(truth)[:10]].tolist()
        assert distances[at] == pytest.approx(np.sort(truth)[:10], rel=1e-9)


@pytest.mark.parametrize("scale", [1e-320, 1e-310, 1e-300, 1e-150, 1e-80, 1, 1e80, 1e155, 1e290])
def test_a_sum_that_reaches_the_radius_early_is_not_abandoned(scale):
    objects, query = np.zeros((40, 300)), np.zeros(300)
    objects[:, :100] = np.random.default_rng(0).standard_normal((40, 100)) * scale
    index = Index.build(objects)
    everything = index.search(query, 40)
    oracle.check_nearest(everything, oracle.euclidean(objects, query), 40)
    for count, radius in enumerate(everything.distances, 1):
        assert index.range_search(query, radius).ids.tolist() == everything.ids[:count].tolist()
