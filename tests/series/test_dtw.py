"""DTW as a distance, its bounds, and its answers through `Index`."""

import pickle

import numpy as np
import pytest
from dtaidistance import dtw as dtaidistance
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from gemini.embeddings import PAA, PCA, Chain, FastMap, Pivots
from gemini.metrics import DTW
from gemini.metrics.kernels.dtw import prepare_query
from tests.series import oracle
from tests.support.oracle import check_nearest, check_within, euclidean
from tests.support.vectors import awkward

BANDS = st.sampled_from([0, 1, 2, 5, 20])
TREES = ["packed", "rstar"]


def walks(count, length, seed=0):
    return np.random.default_rng(seed).standard_normal((count, length)).cumsum(axis=1)


def distances(metric, objects, query, cutoff=np.inf):
    rows = metric.read(objects).rows
    return metric.distances(metric.read(query).rows, 0, rows, np.arange(len(rows)), cutoff)


@pytest.mark.parametrize("length", [1, 2, 7, 16, 50])
@pytest.mark.parametrize("window", [0, 1, 3, 49, 1000, None])
def test_distances_agree_with_dtaidistance_and_the_definition(length, window):
    query, *rows = walks(20, length)
    theirs = None if window is None else window + 1  # Its band is |i - j| < window.
    expected = [dtaidistance.distance(row, query, window=theirs, use_c=True) for row in rows]
    np.testing.assert_allclose(distances(DTW(window), rows, query), expected, rtol=1e-13)
    np.testing.assert_allclose(oracle.dtw(rows, query, window), expected, rtol=1e-13)


def test_the_window_is_inclusive_and_zero_is_euclidean():
    early, late = [0, 3, 0, 0, 0], [0, 0, 0, 3, 0]
    found = [distances(DTW(window), [early], late)[0] for window in (0, 1, 2)]
    assert found == [np.sqrt(18), np.sqrt(18), 0]


@given(awkward((1, 17, 40)), BANDS)
def test_abandoning_keeps_a_pair_that_is_exactly_at_the_cutoff(data, band):
    objects, queries = data
    for query in queries:
        full = distances(DTW(band), objects, query)
        for cutoff in np.sort(full)[::8]:
            cut = distances(DTW(band), objects, query, cutoff)
            assert np.array_equal(cut[full <= cutoff], full[full <= cutoff])
            assert (cut[full > cutoff] > cutoff).all()


def test_hopeless_pairs_are_abandoned():
    query, *rows = walks(201, 64)
    cutoff = distances(DTW(3), rows, query).min()
    assert np.isinf(distances(DTW(3), rows, query, cutoff)).sum() >= 180


def test_a_distance_is_symmetric_and_independent_of_the_series_beside_it():
    rows = walks(40, 30) * np.resize([1, 1e-200, 1e200, 0], 40)[:, None]
    table = np.array([distances(DTW(4), rows, row) for row in rows])
    assert np.array_equal(table, table.T)
    assert [distances(DTW(4), [row], rows[1])[0] for row in rows] == table[1].tolist()


@given(awkward((1, 17, 40)), BANDS, st.sampled_from([None, 1, 5, 40, 1000]))
def test_a_point_is_within_reach_of_the_querys_box_and_of_its_ball(data, band, count):
    objects, queries = data
    metric = DTW(band).adapted_to(objects)
    rows, query_rows = metric.read(objects).rows, metric.read(queries).rows
    bound = PAA(count)._bind(metric, rows)
    (points, errors), balls = bound.embed(rows, False), bound.embed(query_rows, True)
    for at, query in enumerate(queries):
        truth = oracle.dtw(objects, query, band)
        feature_radii = (
            np.array([bound.feature_radius(distance, query_rows, at) for distance in truth])
            + errors
        )
        low, high = bound.box(prepare_query(query, bound.band))
        assert (euclidean(points - points.clip(low, high), 0) <= feature_radii).all()
        assert (euclidean(points, balls.points[at]) <= feature_radii + balls.errors[at]).all()


@pytest.mark.parametrize("tree", TREES)
@settings(max_examples=60)
@given(
    awkward((1, 2, 17, 300)), BANDS, st.sampled_from([None, PAA(3), PAA(40)]), st.integers(1, 20)
)
def test_answers_equal_a_scan_on_awkward_data(tree, data, band, embedding, k):
    objects, queries = data
    index = Index.build(objects, DTW(band), embedding, tree)
    batch = index.search(queries, k)
    for at, query in enumerate(queries):
        truth, found = oracle.dtw(objects, query, band), index.search(query, k)
        check_nearest(found, truth, k)
        assert np.array_equal(batch.distances[at], found.distances)
        everything, radius = index.search(query, len(objects)), found.distances[-1]
        assert np.array_equal(found.ids, everything.ids[:k])
        within = index.range_search(query, radius)
        check_within(within, truth, radius)
        assert np.array_equal(within.ids, everything.ids[everything.distances <= radius])


@pytest.mark.parametrize("tree", TREES)
def test_a_tight_bound_keeps_series_that_lie_exactly_on_the_radius(tree):
    levels = np.random.default_rng(0).random((300, 1)) + 1e3
    index = Index.build(np.repeat(levels, 48, axis=1), DTW(3), tree=tree)
    query = np.full(48, 1000.3)
    for count, radius in enumerate(index.search(query, 100).distances, 1):
        assert len(index.range_search(query, radius).ids) == count


@pytest.mark.parametrize("dtype", ["u1", "i2", ">i4", "i8", "f2", "f4", bool])
def test_any_real_dtype_and_ties_in_order_of_insertion(dtype):
    grid = np.random.default_rng(0).integers(0, 3, (600, 18)).astype(dtype)
    expected = np.argsort(oracle.dtw(grid, grid[7], 2), kind="stable")
    assert Index.build(grid, DTW(2)).search(grid[7], 50).ids.tolist() == expected[:50].tolist()


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e9)])
def test_the_bound_prunes(tree, scale, offset):
    rows = walks(5005, 64) * scale + offset
    index = Index.build(rows[:5000], DTW(3), tree=tree)
    assert 10 <= np.mean([index.explain(query).refined for query in rows[5000:]]) <= 400


@pytest.mark.parametrize("tree", TREES)
def test_ids_filters_writes_and_reopening(tree, tmp_path):
    rows, query = walks(1000, 40), walks(1, 40, seed=1)[0]
    names, labels = [f"s{at}" for at in range(1000)], [{"label": at % 4} for at in range(1000)]
    with Index(DTW(4), tree=tree, path=tmp_path / "walks") as index:
        for span in slice(0, 900), slice(900, 1000):
            index.add(rows[span], names[span], labels[span])
        index.remove(names[::3])
        rows[1] = query + 0.01
        index.upsert(rows[1:2], ["s1"], [{"label": 1}])
    number, truth = np.arange(1000), oracle.dtw(rows, query, 4)
    truth[::3] = np.inf
    filters = [
        ({}, number >= 0),
        ({"where": {"label": 1}}, number % 4 == 1),
        ({"among": names[4:8]}, np.isin(number, [4, 5, 7])),
    ]
    with Index.open(tmp_path / "walks") as index:
        for _ in range(2):
            for options, allowed in filters:
                found, ids = index.search(query, 12, **options)
                numbers = np.array([int(id[1:]) for id in ids])
                check_nearest((found, numbers), np.where(allowed, truth, np.inf), 12)
            index.compact()
        assert np.array_equal(index.get(["s2"]), rows[2:3])
    for other in DTW(5), DTW():
        with pytest.raises(ValueError, match=r"built with the metric DTW\(4\)"):
            Index.open(tmp_path / "walks", metric=other)


def test_paa_followed_by_another_contraction_is_still_exact():
    query, *rows = walks(1000, 48)
    index = Index.build(rows, DTW(4), Chain([PAA(12), PCA(3)]))
    check_nearest(index.search(query, 20), oracle.dtw(rows, query, 4), 20)


def test_ranking_joins_and_pickling():
    rows = walks(300, 24)
    index = pickle.loads(pickle.dumps(Index.build(rows, "dtw")))
    table = dtaidistance.distance_matrix_fast(rows, parallel=False)
    assert [id for _, id in index.nearest(rows[0])] == np.argsort(table[0]).tolist()
    left, right, found = index.pairs(3.0)
    expected = np.argwhere(np.triu(table <= 3.0, 1)).tolist()
    assert len(expected) > 20
    assert sorted(np.column_stack([left, right]).tolist()) == expected
    np.testing.assert_allclose(found, table[left, right], rtol=1e-13)


@pytest.mark.parametrize("embedding", [PCA(4), FastMap(4), Pivots(4)], ids=repr)
def test_an_unsound_embedding_is_refused_and_paa_is_named(embedding):
    with pytest.raises(ValueError, match=r"not contractive.*PAA"):
        Index.build(walks(50, 16), DTW(2), embedding)


@pytest.mark.parametrize(
    ("window", "error"), [(-1, ValueError), (0.05, TypeError), ("5", TypeError), (True, TypeError)]
)
def test_a_bad_window_is_refused(window, error):
    with pytest.raises(error, match="window must be"):
        DTW(window)


def test_series_of_another_length_or_with_gaps_are_refused():
    index = Index.build(walks(5, 8), DTW(np.int64(2)))
    with pytest.raises(ValueError, match="7 values, but 8"):
        index.search(np.zeros(7))
    with pytest.raises(ValueError, match="row 1 holds NaN"):
        index.add([np.zeros(8), np.full(8, np.nan)])
    with pytest.raises(ValueError, match="row 1 has 2 values"):
        Index.build([[1, 2, 3], [1, 2]], DTW(1))
    assert len(index) == 5
