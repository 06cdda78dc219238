"""Keywords and fields on shards, against one `Index` with the same history, bit for bit."""

import pickle

import pytest

from gemini import Field, Index
from gemini.cluster import ShardedIndex
from tests.cluster.twins import labels
from tests.media.stand_ins import word_counts
from tests.support import fields as scan

NAMES = "title", "photo", "body"


def assert_same_hits(sharded, single, *arguments, **options):
    expected = single.query(*arguments, **options)
    found = sharded.query(*arguments, **options)
    assert found == expected
    assert any(expected)
    assert [[hit.distances for hit in hits] for hits in found] == [
        [hit.distances for hit in hits] for hits in expected
    ]


@pytest.fixture(scope="module")
def twins(client, tmp_path_factory):
    """The photos arrive only with an upsert, so the field learns its width then."""
    options = {"fields": scan.metrics_of(NAMES), "metadata": labels(300)}
    first = scan.records(("title", "body"), 300, missing=0.1)
    single = Index.build(first, **options)
    path = tmp_path_factory.mktemp("fields") / "index"
    with ShardedIndex.build(first, path, 3, client, **options) as sharded:
        for index in single, sharded:
            index.upsert(scan.records(NAMES, 150, 1, missing=0.1), range(200, 350), labels(150))
            index.add(scan.records(NAMES, 50, 2), metadata=labels(50))
            index.remove(range(0, 300, 7))
        yield sharded, single


@pytest.mark.parametrize("names", [("title",), ("title", "body"), NAMES], ids="+".join)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": 500},
        {"k": 4, "offset": 3, "weights": {"title": 3}},
        {"k": 3, "group_by": "label", "where": {"label": {"$gt": 0}}},
        {"k": None, "radius": 1.9},
    ],
    ids=str,
)
def test_statistics_are_those_of_all_the_shards(twins, names, options):
    assert_same_hits(*twins, scan.records(names, 5, seed=3), **options)


def test_like_and_get(twins):
    sharded, single = twins
    assert_same_hits(sharded, single, like=[1, 360], k=5, weights={"body": 0.5})
    assert sharded.query(like=360, group_by="label") == single.query(like=360, group_by="label")
    assert scan.same_objects(sharded.get([360, 1, 250]), single.get([360, 1, 250]))
    with pytest.raises(KeyError):
        sharded.query(like=0)


def test_a_model_and_a_pickle(client, tmp_path):
    texts = [each["title"] for each in scan.records(["title"], 60)]
    fields = {"words": "bm25", "meaning": Field("cosine", model=word_counts)}
    with ShardedIndex.build(texts, tmp_path / "index", 2, client, fields=fields) as sharded:
        copy = pickle.loads(pickle.dumps(sharded))
        assert_same_hits(copy, Index.build(texts, fields=fields), ["zaak zack", "zadk"])
