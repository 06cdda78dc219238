import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gemini import Index, Metric
from gemini.cluster import ShardedIndex, queries
from gemini.search.query import locate
from gemini.search.request import Request
from index_store.rows import Dense
from tests.cluster.twins import assert_same, assert_twins, grid, labels
from tests.support import oracle
from tests.support.internals import snapshot_of

QUERIES = grid(12, seed=9)


@pytest.fixture(scope="module")
def twins(client, tmp_path_factory):
    """Ids that run against the order of insertion, so that they cannot settle a tie."""
    objects, ids = grid(3000), np.random.default_rng(1).permutation(3000) - 1000
    path = tmp_path_factory.mktemp("twins") / "index"
    options = {"ids": ids, "metadata": labels(3000)}
    single = Index.build(objects, **options)
    with ShardedIndex.build(objects, path=path, shards=5, client=client, **options) as sharded:
        yield sharded, single


@pytest.mark.parametrize("k", [1, 25, 700, 3000, 10**30])
def test_ties_go_by_order_of_insertion(twins, k):
    assert_twins(*twins, QUERIES, k)


@pytest.mark.parametrize(
    "filters",
    [
        {"where": {"label": 3}},
        {"where": {"label": {"$gt": 99}}},
        {"where": {"$or": [{"label": 0}, {"label": 4}]}, "among": range(0, 900, 7)},
        {"among": [5, 6, 123456, 2**70]},
        {"among": np.arange(-20_000, 500)},
        {"among": []},
    ],
)
def test_filters(twins, filters):
    assert_twins(*twins, QUERIES, **filters)


def test_one_query_and_none(twins):
    sharded, single = twins
    assert_same(sharded.search(QUERIES[0]), single.search(QUERIES[0]))
    assert_same(sharded.range_search(QUERIES[0], 0), single.range_search(QUERIES[0], 0))
    assert_twins(sharded, single, QUERIES[:0])


def test_batches_that_pass_from_worker_to_worker(twins, monkeypatch):
    monkeypatch.setattr(queries, "BATCH_QUERIES", 50)
    assert_twins(*twins, grid(230, seed=3), radius=0)
    assert_twins(*twins, grid(230, seed=3), radius=0, among=range(30))


@pytest.mark.parametrize("options", [{}, {"radius": 0.5}, {"group_by": "label"}], ids=str)
def test_hits_that_pass_from_worker_to_worker(twins, monkeypatch, options):
    monkeypatch.setattr(queries, "BATCH_QUERIES", 4)
    sharded, single = twins
    options = options | {"k": 3, "offset": 2}
    assert sharded.query(QUERIES, **options) == single.query(QUERIES, **options)
    assert sharded.query(QUERIES[:0], **options) == []


def test_a_large_batch_is_answered_in_its_own_order(twins):
    assert_twins(*twins, grid(1100, seed=3), k=3, radius=0)


def test_lookups(twins):
    sharded, single = twins
    ids = [1999, -1000, 7, 7, 400]
    np.testing.assert_array_equal(sharded.get(ids), single.get(ids))
    np.testing.assert_array_equal(sharded.get(7), single.get(7))
    assert sharded.get([]).shape == (0, 4)
    assert sharded.metadata(ids) == single.metadata(ids)
    assert sharded.metadata(7) == single.metadata(7)
    assert [each in sharded for each in (7, 2000, "7", None)] == [True, False, False, False]
    with pytest.raises(KeyError, match="2000"):
        sharded.get([7, 2000])


def test_each_shard_is_an_ordinary_collection(twins):
    sharded, single = twins
    ids = []
    for folder in sorted(sharded.path.glob("shard-*")):
        with Index.open(folder, read_only=True) as shard:
            ids.append(shard.ids())
        # Bytes 18 and 19 of a SQLite file are 2 under the write-ahead log, which needs one machine.
        assert (folder / "catalog.sqlite").read_bytes()[18:20] == b"\1\1"
    assert [len(own) for own in ids] == [600] * 5
    np.testing.assert_array_equal(np.concatenate(ids), single.ids())


def test_it_pickles_as_a_reference(twins):
    sharded, single = twins
    blob = pickle.dumps(sharded)
    assert len(blob) < 1000
    assert_twins(pickle.loads(blob), single, QUERIES)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.search(QUERIES, 0), ValueError, "k must be at least 1"),
        (lambda index: index.search(np.ones(5)), ValueError, "5 values, but 4"),
        (lambda index: index.search([[0] * 4, [np.nan] * 4]), ValueError, "row 1 holds NaN"),
        (lambda index: index.range_search(QUERIES, -1), ValueError, "radius"),
        (lambda index: index.search(QUERIES, where={"a": {"$like": 1}}), ValueError, "like"),
        (lambda index: index.add(grid(2), ids=[9000, 7]), ValueError, "row 1 .* already .* 7"),
        (lambda index: index.add(grid(2), ids=[9000, 9000]), ValueError, "twice"),
        (lambda index: index.add(grid(2), ids=["a", "b"]), TypeError, "integer ids"),
        (lambda index: index.add(grid(2), ids=[9000]), ValueError, "1 ids for 2 objects"),
        (lambda index: index.add(grid(2), metadata=[{}]), ValueError, "1 metadata dicts for 2"),
        (lambda index: index.add(grid(2, width=5)), ValueError, "5 values, but 4"),
        (lambda index: index.remove([7, 2000]), KeyError, "2000"),
        (lambda index: index.remove([7, 2**70]), KeyError, "int64"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(twins, call, error, message):
    sharded, single = twins
    with pytest.raises(error, match=message):
        call(sharded)
    assert_same(sharded.search(QUERIES[0], 3000), single.search(QUERIES[0], 3000))
    assert not (sharded.path / "staging").exists()


@pytest.mark.parametrize("name", ["euclidean", "cosine"])
def test_answers_match_a_scan(client, tmp_path, name):
    rng = np.random.default_rng(0)
    objects, asked = rng.normal(size=(2, 2000, 40)).cumsum(axis=2) + 50
    with ShardedIndex.build(objects, tmp_path / "index", 3, client, name) as index:
        for query, *found in zip(asked[:8], *index.search(asked[:8]), strict=True):
            oracle.check_nearest(
                found, oracle.METRICS[name](objects, query), 10, oracle.FLOORS[name]
            )


def test_rivals_displace_nothing_that_ties_with_them():
    index = Index.build(np.arange(10.0)[:, None])
    known = np.array([[0.5, 2, 2, 2]])
    (found,) = locate(snapshot_of(index), Dense(np.zeros((1, 1))), Request(4), known)
    assert found.distances.tolist() == [0, 1, 2]
    assert found.positions.tolist() == [0, 1, 2]


@pytest.mark.parametrize("as_ids", [lambda ids: None, lambda ids: [f"é{-id}" for id in ids]])
def test_any_history_of_writes(client, tmp_path, as_ids):
    rng, made = np.random.default_rng(2), 700
    options = {"ids": as_ids(range(made)), "metadata": labels(made)}
    single = Index.build(grid(made), **options)
    sharded = ShardedIndex.build(grid(made), tmp_path / "index", 3, client, **options)
    for step, size in enumerate([1, 300, 9000, 40, 2]):
        batch = grid(size, step), as_ids(range(made, made + size)), labels(size)
        made += size
        assert_same([sharded.add(*batch)], [single.add(*batch)])
        doomed = rng.choice(single.ids(), len(single) // (2 + step))
        for index in sharded, single:
            index.remove(doomed)
            index.add(grid(2, step), ids=np.unique(doomed)[:2])
        assert_twins(sharded, single, QUERIES[:4], k=[25, len(single)][step % 2])
    with Index.open(sharded.path / "shard-0001") as shard:
        shard.compact()
    with ShardedIndex.open(sharded.path, client=client) as reopened:
        reopened.verify()
        assert_twins(reopened, single, QUERIES, where={"label": 1})
        for index in reopened, single:
            index.remove(single.ids())
        assert_twins(sharded, single, QUERIES)


def test_it_may_start_empty_and_with_more_shards_than_objects(client, tmp_path):
    sharded, single = ShardedIndex.build([], tmp_path / "index", 4, client), Index()
    assert_twins(sharded, single, QUERIES)
    for index in sharded, single:
        assert index.add([]).tolist() == []
        assert index.add(QUERIES[0]).tolist() == [0]
        with pytest.raises(ValueError, match="3 values, but 4"):
            index.add([1, 2, 3])
        assert index.add(QUERIES[:2]).tolist() == [1, 2]
    assert_twins(sharded, single, QUERIES)
    sharded.close()
    with pytest.raises(ValueError, match="closed"):
        sharded.search(QUERIES)


def test_strings_are_objects_under_a_metric_on_strings(client, tmp_path):
    words = ["".join(word) for word in np.random.default_rng(0).choice(list("abc"), (200, 4))]
    single = Index.build(words, "levenshtein")
    sharded = ShardedIndex.build(words, tmp_path / "index", 3, client, "levenshtein")
    assert_twins(sharded, single, ["abca", "cc"])


def test_queries_see_whole_writes_from_other_clients(client, tmp_path):
    """Each write changes every shard, so any other count is a torn read."""
    path, size = tmp_path / "index", 3 * 4096
    reader = ShardedIndex.build(np.ones((3, 2)), path, 3, client)

    def write():
        with ShardedIndex.open(path, client=client) as writer:
            for _ in range(2):
                writer.remove(writer.add(np.ones((size, 2))))

    with ThreadPoolExecutor(2) as pool:
        writes, seen = [pool.submit(write) for _ in range(2)], set()
        while not all(each.done() for each in writes):
            seen.add(len(reader.range_search([1, 1], 0).ids))
        for each in writes:
            each.result()
    assert seen <= {3, 3 + size, 3 + 2 * size}
    assert reader.add([1, 1]).tolist() == [3 + 4 * size]


def test_a_python_metric_travels_to_the_workers(client, tmp_path):
    metric, numbers = Metric(lambda a, b: abs(a - b), "metric"), np.arange(900) % 50
    ShardedIndex.build(numbers, tmp_path / "index", 2, client, metric).close()
    with pytest.raises(ValueError, match="pass it again"):
        ShardedIndex.open(tmp_path / "index", client)
    sharded = ShardedIndex.open(tmp_path / "index", client, metric)
    assert_twins(sharded, Index.build(numbers, metric), [7.5, 60])


@pytest.mark.parametrize("metric", ["hamming", "jaccard", "manhattan", "inner_product"])
def test_other_searchers_respect_the_cutoffs_of_other_shards(client, tmp_path, metric):
    objects = grid(1200, width=12) > 1
    single = Index.build(objects, metric)
    sharded = ShardedIndex.build(objects, tmp_path / "index", 4, client, metric)
    assert_twins(sharded, single, objects[:9], radius=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 25, "offset": 7},
        {"k": 300, "radius": 0},
        {"k": None, "radius": 1, "where": {"label": {"$not": {"$gt": 2}}}},
        {"k": 2, "offset": 1, "group_by": "label", "among": range(0, 900, 7)},
        {"k": None, "radius": 0, "group_by": "label"},
        {"where": {"label": 99}},
    ],
)
def test_query_gives_the_hits_of_one_index(twins, options):
    sharded, single = twins
    assert sharded.query(QUERIES, **options) == single.query(QUERIES, **options)
    assert sharded.count(options.get("where")) == single.count(options.get("where"))


def test_hits_bring_their_objects_and_a_batchs_ids_keep_their_shape(twins):
    sharded, single = twins
    hits, ids = sharded.query(QUERIES[0], objects=True), single.search(QUERIES, 3).ids
    assert np.array_equal([hit.object for hit in hits], single.get([hit.id for hit in hits]))
    assert np.array_equal(sharded.get(ids), single.get(ids))
    assert sharded.metadata(ids) == single.metadata(ids)


def test_upserts_and_removals_by_filter_agree_with_one_index(client, tmp_path):
    options = {"ids": [f"id {row}" for row in range(600)], "metadata": labels(600)}
    single = Index.build(grid(600), **options)
    sharded = ShardedIndex.build(grid(600), tmp_path / "index", 3, client, **options)
    for write in (
        lambda index: index.upsert(grid(250, 1), [f"id {3 * n}" for n in range(250)]).tolist(),
        lambda index: index.upsert(grid(2, 2), ["new", "newer"], labels(2)).tolist(),
        lambda index: index.remove(where={"label": 1}),
        lambda index: index.remove(["id 2", "id 4", "gone"], {"label": 2}, missing_ok=True),
    ):
        assert write(sharded) == write(single)
        assert sharded.query(QUERIES, 700) == single.query(QUERIES, 700)
    with pytest.raises(TypeError, match="needs `ids` or `where`"):
        sharded.remove()
    sharded.verify()
