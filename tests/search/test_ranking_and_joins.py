"""`nearest` and `pairs`."""

from itertools import islice

import numpy as np
import pytest

from gemini import Index, Metric
from gemini.embeddings import RandomProjection
from tests.support import oracle
from tests.support.vectors import decaying

GRID = np.random.default_rng(0).integers(0, 7, (1500, 4))


def in_segments(objects, **options):
    """An index with a large segment, perhaps a small one, and fresh writes."""
    labels = [{"even": row % 2 == 0} for row in range(len(objects))]
    index = Index.build(objects[:-400], metadata=labels[:-400], **options)
    index.add(objects[-400:-20], metadata=labels[-400:-20])
    index.add(objects[-20:], metadata=labels[-20:])
    return index


def scan_pairs(left, right, radius, keep):
    distances = np.sqrt(np.square(left[:, None] - right).sum(axis=2))
    found = np.argwhere(distances <= radius).tolist()
    return sorted((distances[i, j], i, j) for i, j in found if keep(i, j))


def listed(pairs):
    return list(zip(pairs.distances, pairs.left, pairs.right, strict=True))


def test_nearest_ranks_everything_and_ignores_later_changes():
    index, query = in_segments(GRID), GRID[3].copy()
    ranking = index.nearest(query)
    first = list(islice(ranking, 5))
    index.remove(list(range(100)))
    query[:] = 0
    distances, ids = map(np.array, zip(*first, *ranking, strict=True))
    oracle.check_nearest((distances, ids), oracle.euclidean(GRID, GRID[3]), len(GRID))


def test_the_first_results_of_nearest_cost_little():
    calls = []

    def gap(a, b):
        calls.append(1)
        return abs(a - b)

    index = Index.build(list(range(3000)), Metric(gap, kind="metric"))
    calls.clear()
    assert list(islice(index.nearest(1000), 3)) == [(0, 1000), (1, 999), (1, 1001)]
    assert len(calls) < 150


@pytest.mark.parametrize("tree", ["packed", "rstar"])
@pytest.mark.parametrize("radius", [0, 1.5])
def test_a_self_join_gives_each_pair_once_in_order(tree, radius):
    index = in_segments(GRID, tree=tree)
    index.remove([5, 1490])
    expected = scan_pairs(GRID, GRID, radius, lambda i, j: i < j and not {i, j} & {5, 1490})
    assert listed(index.pairs(radius)) == expected


def test_a_filtered_self_join():
    expected = scan_pairs(GRID, GRID, 1, lambda i, j: i < j and i % 2 == j % 2 == 0)
    assert listed(in_segments(GRID).pairs(1, where={"even": True})) == expected


def test_a_join_of_two_indexes_keeps_each_sides_ids():
    names = [f"{row:03}" for row in range(200)]
    pairs = Index.build(GRID[:200], ids=names).pairs(1, other=in_segments(GRID))
    expected = scan_pairs(GRID[:200], GRID, 1, lambda i, j: True)
    assert listed(pairs) == [(distance, names[i], j) for distance, i, j in expected]


def test_a_streamed_join_gives_the_same_pairs_in_pieces():
    index = in_segments(GRID)
    pieces = list(index.iter_pairs(1))
    assert len(pieces) > 5
    assert sorted(pair for piece in pieces for pair in listed(piece)) == listed(index.pairs(1))


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_a_pair_has_the_distance_that_a_search_gives(metric):
    rows = decaying(600, 40)
    index = Index.build(rows, metric)
    pairs = index.pairs(index.search(rows[0], 3).distances[-1])
    for distance, left, right in listed(pairs)[:50]:
        assert index.search(rows[left], among=[right]).distances.tolist() == [distance]
        assert index.search(rows[right], among=[left]).distances.tolist() == [distance]
    assert 0 in pairs.left


def test_a_ranking_gives_each_object_once_even_if_the_embedding_misses_some():
    rows = np.random.default_rng(0).standard_normal((600, 30))
    index = Index.build(rows, "manhattan", RandomProjection(2), exact=False)
    assert sorted(id_ for _, id_ in index.nearest(rows[0])) == list(range(600))


def test_a_ranking_measures_each_object_once():
    calls = []

    def gap(left, right):
        calls.append(None)
        return abs(left - right)

    values = np.random.default_rng(0).random(2000).tolist()
    index = Index.build(values[:1900], Metric(gap, "metric"))
    index.add(values[1900:])
    calls.clear()
    ranked = [id_ for _, id_ in index.nearest(0.5)]
    assert ranked == np.argsort(np.abs(np.array(values) - 0.5), kind="stable").tolist()
    assert len(calls) <= 2000 + 40  # The query is measured against the pivots too.
