"""Every vector, bit, set and sparse metric through `Index`, against SciPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from gemini import Index
from gemini.embeddings import Pivots
from tests.support import oracle
from tests.support.metric_cases import CASES, check_against_own_scan


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    return request.param


def check_answers(index, case, rows, queries, is_wanted=True, **filters):
    """The ids are row numbers, and `is_wanted` marks those that may be returned."""
    truths = np.where(is_wanted, case.reference(queries, rows), np.inf)
    oracle.check_index(index, case.given(queries), truths, [12], case.floor, **filters)


@pytest.mark.parametrize("tree", ["packed", "rstar"])
def test_answers_equal_scipys(case, tree):
    rows = case.rows(1508)
    index = Index.build(case.given(rows[:1500]), case.metric, tree=tree)
    check_answers(index, case, rows[:1500], rows[1498:])
    check_against_own_scan(index, case.given(rows[1498:]), 5)


@pytest.mark.parametrize(
    "name", ["minkowski 3", "hamming bits", "jaccard sets", "sparse euclidean"]
)
def test_pivots_serve_the_true_metrics(name):
    case = CASES[name]
    rows = case.rows(404)
    index = Index.build(case.given(rows[:400]), case.metric, Pivots(8))
    check_answers(index, case, rows[:400], rows[398:])


def test_filters_writes_and_reopening(case, tmp_path):
    rows, path = case.rows(1304), tmp_path / "index"
    rows, queries = rows[:1300], rows[1300:]
    labels = [{"label": at % 7} for at in range(1300)]
    is_live = np.ones(1300, bool)
    with Index(case.metric, path=path) as index:
        assert index.search(case.given(queries)).ids.shape == (4, 0)
        for span in slice(900), slice(900, 1200), slice(1200, 1290):
            index.add(case.given(rows[span]), metadata=labels[span])
        for at in range(1290, 1300):
            index.add(case.given(rows[at : at + 1]), metadata=[labels[at]])
        gone = np.unique(index.search(case.given(queries), 3).ids)
        index.remove(gone)
        is_live[gone] = False
        check_answers(index, case, rows, queries, is_live)
    with Index.open(path, metric=case.metric) as index:
        index.verify()
        numbers = np.arange(1300)
        check_answers(index, case, rows, queries, is_live & (numbers % 7 == 3), where={"label": 3})
        few = numbers[is_live][::60]
        check_answers(index, case, rows, queries, np.isin(numbers, few), among=few)
        index.compact()
        check_answers(index, case, rows, queries, is_live)


def test_objects_come_back_by_their_ids_and_upserts_replace_them(case):
    rows = case.rows(301)
    index = Index.build(case.given(rows[:300]), case.metric, ids=[f"n{at}" for at in range(300)])
    index.upsert(case.given(rows[300:]), ["n5"])
    index = pickle.loads(pickle.dumps(index))
    stored, expected = index.get(["n9", "n5", "n7"]), case.given(rows[[9, 300, 7]])
    assert type(stored) is type(expected)
    if scipy.sparse.issparse(stored):
        stored, expected = stored.toarray(), expected.toarray().astype(stored.dtype)
    assert np.array_equal(stored, expected)
    found = index.search(index.get("n5"), 1, among=["n5"])
    assert found.ids.tolist() == ["n5"]
    own = case.reference(rows[300:], rows[300:])[0]
    assert found.distances == pytest.approx(own, abs=1e-12 * case.floor)


def test_pairs_and_ranking(case):
    rows = case.rows(300)
    index, truth = Index.build(case.given(rows), case.metric), case.reference(rows, rows)
    levels = np.unique(truth[np.triu_indices(300, 1)].round(7))
    radius = levels[len(levels) // 20 :][:2].mean()
    left, right, distances = index.pairs(radius)
    assert sorted(zip(left, right, strict=True)) == [
        *map(tuple, np.argwhere(np.triu(truth <= radius, 1)))
    ]
    assert distances == pytest.approx(truth[left, right], 1e-12, 1e-12 * case.floor)
    other = Index.build(case.given(rows[:20]), case.metric)
    assert len(index.pairs(radius, other).left) == (truth[:, :20] <= radius).sum()
    distances, ids = map(np.array, zip(*index.nearest(case.given(rows)[0]), strict=True))
    oracle.check_nearest((distances, ids), truth[0], 300, case.floor)


def test_the_bound_prunes(case):
    rows = case.rows(6010)
    index = Index.build(case.given(rows[:6000]), case.metric)
    explanations = [index.explain(case.given(rows[at : at + 1])) for at in range(6000, 6010)]
    assert 10 <= np.median([each.refined for each in explanations]) <= 300
    left = [stage.left for stage in explanations[0].stages]
    assert left == sorted(left, reverse=True)


def test_copies_come_in_order_of_insertion_even_past_the_collectors_room(case):
    copies = np.repeat(case.rows(1), 17_000, axis=0)
    index, query = Index.build(case.given(copies), case.metric), case.given(copies[:1])[0]
    distances, ids = index.search(query, 5)
    assert ids.tolist() == [0, 1, 2, 3, 4]
    assert np.array_equal(index.range_search(query, distances[0]).ids, np.arange(17_000))
