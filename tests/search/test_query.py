"""`query` and the other calls that applications read with."""

import uuid

import numpy as np
import pytest
import scipy.sparse

from gemini import Hit, Index, Metric
from gemini.search.collect.collector import Collector
from gemini.search.executor import QueryExecutor
from gemini.search.query import locate
from gemini.search.request import Request
from index_store.rows import Dense
from tests.index_store.model import Model, points, put
from tests.support import oracle
from tests.support.internals import snapshot_of

QUERIES = points(3, seed=77)


def record_of(row):
    mixed = [1, 1.0, True, "1", None, [1], [1.0], {"x": 1}, [True], "long " * 40][row % 10]
    return {} if row % 7 == 0 else {"doc": row // 40, "mixed": mixed, "in": {"part": row % 13}}


@pytest.fixture(scope="module")
def twins():
    """Several parts, with removed rows and many ties."""
    index, model, first = Index(), Model(), 0
    for count in 4200, 400, 30:
        rows = range(first, first := first + count)
        for target in index, model:
            target.add(
                points(count, count) // 3, [f"id {n}" for n in rows], list(map(record_of, rows))
            )
    for target in index, model:
        target.remove([f"id {n}" for n in range(0, 4630, 9)])
    assert index.info()["segments"] > 1
    return index, model


@pytest.mark.parametrize("group_by", [None, "doc", "mixed", "in.part", "absent"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": 30, "offset": 5, "where": {"doc": {"$gt": 60}}},
        {"k": 40, "radius": 9.5},
        {"k": None, "radius": 9.5, "offset": 2},
        {"k": 10**30, "among": [f"id {n}" for n in range(0, 4700, 50)]},
        {"offset": 10**30, "where": {"doc": 3}},
    ],
)
def test_hits_are_those_of_a_scan(twins, group_by, options):
    index, model = twins
    model.check_query(index, QUERIES[0], group_by=group_by, **options)
    one_by_one = [index.query(query, group_by=group_by, **options) for query in QUERIES]
    assert index.query(QUERIES, group_by=group_by, **options) == one_by_one


def test_a_large_group_near_the_query_is_not_ranked_to_its_end(monkeypatch):
    index = Index.build(
        np.arange(3000)[:, None], metadata=[{"doc": n // 2990} for n in range(3000)]
    )
    asked, search = [], QueryExecutor.search
    monkeypatch.setattr(QueryExecutor, "search", lambda *x: asked.append(x[2]) or search(*x))
    assert [hit.id for hit in index.query([0], k=3, group_by="doc")] == [0, 2990]
    assert sum(asked) < 100


def test_hits_are_plain_copies():
    index = Index.build([[3, 4]], metadata=[{"tags": ["a"]}])
    (hit,) = index.query([0, 0], radius=5)
    assert hit == Hit(0, 5.0, {"tags": ["a"]}, None)
    assert (type(hit.id), type(hit.distance)) == (int, float)
    hit.metadata["tags"].clear()
    index.query([0, 0], objects=True)[0].object[:] = 0
    assert index.query([0, 0]) == [Hit(0, 5.0, {"tags": ["a"]})]


@pytest.mark.parametrize("options", [{}, {"group_by": "a"}, {"k": None, "radius": 1}])
def test_an_empty_index_or_batch_has_no_hits(options):
    assert Index().query([1, 2], objects=True, **options) == []
    assert Index().query([[1, 2], [3, 4]], **options) == [[], []]
    assert Index.build([[1, 2]]).query(np.empty((0, 2)), **options) == []


@pytest.mark.parametrize(
    ("metric", "objects"),
    [
        ("levenshtein", ["cat", "dog"]),
        ("jaccard", [{1, 2}, {"a"}]),
        ("hamming", np.eye(2, dtype=bool)),
        ("cosine", scipy.sparse.csr_array(np.eye(2))),
        (Metric(lambda a, b: abs(a["n"] - b["n"])), [{"n": 1}, {"n": 5}]),
    ],
)
def test_objects_of_any_form_come_back_as_get_gives_them(metric, objects):
    index = Index.build(objects, metric)
    expected = [repr(index.get(id_)) for id_ in (0, 1)]
    assert [repr(hit.object) for hit in index.query(objects, objects=True)[1]] == expected[::-1]
    assert [repr(object_) for _, object_, _ in index.items()] == expected
    assert [repr(row[0]) for row in index.get(index.search(objects).ids)] == expected


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": None}, ValueError, "needs a radius"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"offset": -1}, ValueError, "offset must be at least 0"),
        ({"radius": -1}, ValueError, "radius must be at least 0"),
        ({"group_by": ["a"]}, TypeError, "name of a metadata key"),
        ({"objects": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        Index().query([1], **options)


@pytest.mark.parametrize("where", [None, {"in.part": 3}, {"doc": -1}])
def test_counts_pages_and_items_agree_with_the_model(twins, where):
    index, model = twins
    ids = model.ids(where)
    assert index.count(where) == len(ids)
    for offset, limit in (0, 0), (5, 7), (200, 3600), (3700, None), (10**30, 1), (1, 10**30):
        assert index.ids(where, offset, limit).tolist() == ids[offset:][:limit]
    items = [(id_, point.tolist(), record) for id_, point, record in index.items(where)]
    assert items == [(id_, model.entries[id_][0].tolist(), model.entries[id_][1]) for id_ in ids]


def test_a_batchs_ids_keep_their_shape(twins):
    index, _ = twins
    ids = index.search(QUERIES, 4).ids
    uneven = [ids[0], ids[1][:1], ids[2][:0]]
    for given in ids, ids.tolist(), ids[:, :0], uneven:
        assert index.metadata(given) == [index.metadata(row) for row in given]
        assert [x.tolist() for x in index.get(given)] == [index.get(row).tolist() for row in given]
    assert index.get(ids).shape == (3, 4, 6)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_snapshot_and_a_stream_of_items_ignore_later_writes(tmp_path, is_stored):
    model = Model()
    with Index(path=tmp_path / "index" if is_stored else None) as index:
        put(400, 0, index, model)
        with index.snapshot() as frozen:
            items = index.items()
            put(300, 200, index)
            assert index.remove(where={"group": 0}) == 167
            index.compact()
            model.check(frozen)
            model.check_query(frozen, QUERIES[0], group_by="group")
            assert [id_ for id_, _, _ in items] == model.ids()
            with pytest.raises(ValueError, match="read-only"):
                frozen.remove([1])
        assert len(index) == 333


def test_uuids_serve_wherever_ids_do():
    first, second = uuid.UUID(int=1), uuid.UUID(int=2)
    index = Index.build([[0], [1]], ids=[first, str(second)], metadata=[{"n": 0}, {"n": 1}])
    assert index.ids().tolist() == [str(first), str(second)]
    assert second in index
    assert (index.get(second).tolist(), index.metadata(first)) == ([1], {"n": 0})
    assert index.query([0], among=[second])[0].id == str(second)
    index.upsert([5], first)
    assert (index.remove(second), index.get([first]).tolist()) == (1, [[5]])


def test_a_lone_range_search_does_not_allocate_for_the_batch_before_it(monkeypatch):
    rows = np.random.default_rng(0).random((2000, 4))
    index, capacities, within = Index.build(rows), [], Collector.within
    assert sum(len(found.ids) for found in index.range_search(rows[:100], 9, threads=1)) == 200_000
    monkeypatch.setattr(
        Collector,
        "within",
        lambda own: capacities.append(len(own.buffers.distances)) or within(own),
    )
    assert index.range_search(rows[0], 0).ids.tolist() == [0]
    assert capacities[0] < 20_000


@pytest.mark.parametrize("group_by", [None, "doc"])
@pytest.mark.parametrize("k, radius", [(1, np.inf), (12, np.inf), (12, 1.0), (None, 2.0)])
def test_combined_queries_rank_by_the_least_distance_from_any(k, radius, group_by):
    rng = np.random.default_rng(3)
    rows = rng.integers(9, size=(900, 3))
    views = rng.integers(9, size=(4, 3))
    index = Index.build(rows, metadata=[{"doc": n // 25} for n in range(900)])
    table = np.array([oracle.euclidean(rows, view) for view in views])
    least = table.min(axis=0)
    expected = [n for n in np.argsort(least, kind="stable").tolist() if least[n] <= radius]
    if group_by:
        expected = [n for n in expected if n == next(m for m in expected if m // 25 == n // 25)]
    request = Request(k, radius, group_by=group_by, combined=True)
    (found,) = locate(snapshot_of(index), Dense(views), request)
    assert found.positions.tolist() == expected[:k]
    assert found.sources.tolist() == table.argmin(axis=0)[expected[:k]].tolist()
