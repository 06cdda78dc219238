"""The contract for a weighted sum of fields, against a plain scan."""

from itertools import islice

import numpy as np
import pytest

from gemini import Index
from gemini.search.fields import weighted_sum
from tests.support import fields as scan

COUNT = 700
COMBINATIONS = [
    ("title", "photo"),
    ("title", "body"),
    ("photo", "size"),
    ("size", "title"),
    ("taste", "body", "photo"),
    ("shape", "tags", "title"),
]


@pytest.fixture(autouse=True)
def shallow_rounds(monkeypatch):
    """So that a few hundred objects take several rounds."""
    monkeypatch.setattr(weighted_sum, "_KEYWORD_DEPTH", (3, 1))
    monkeypatch.setattr(weighted_sum, "_OTHER_DEPTH", (2, 1))
    monkeypatch.setattr(weighted_sum, "_GROWTH", 3)
    monkeypatch.setattr(weighted_sum, "_RANGE_HITS", 2)


def lived_in(names, missing):
    """An index with a large segment, a tail and removals; and its live ids and objects."""
    objects = scan.records(names, COUNT, missing=missing)
    metadata = [{"shop": number % 7} for number in range(COUNT)]
    index = Index.build(objects[:-40], fields=scan.metrics_of(names), metadata=metadata[:-40])
    index.add(objects[-40:], metadata=metadata[-40:])
    index.remove(range(0, COUNT, 9))
    ids = [number for number in range(COUNT) if number % 9]
    return index, ids, [objects[number] for number in ids]


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("names", COMBINATIONS, ids="+".join)
def test_the_nearest_are_those_of_a_scan(names, missing):
    index, ids, objects = lived_in(names, missing)
    rng = np.random.default_rng(1)
    for query in scan.records(names, 8, seed=2):
        weights = {name: rng.choice([0.01, 0.5, 1, 3, 200]) for name in names[1:]}
        truth, by_field = scan.scan(objects, query, weights)
        for k in 1, 10, COUNT:
            scan.check_hits(index.query(query, k, weights=weights), ids, truth, by_field, k)
        truth[np.array(ids) % 7 != 3] = np.inf  # The best score is still that of all objects.
        hits = index.query(query, 5, where={"shop": 3}, weights=weights)
        scan.check_hits(hits, ids, truth, by_field, 5)


@pytest.mark.parametrize("names", COMBINATIONS[:5], ids="+".join)
def test_every_option_cuts_the_same_ranking(names):
    index, ids, _ = lived_in(names, 0.1)
    queries = scan.records(names, 3, seed=3)
    weights = {names[0]: 2}
    for query in queries:
        whole = index.query(query, COUNT, weights=weights)
        pairs = [(hit.distance, hit.id) for hit in whole]
        radius = whole[25].distance
        within = [hit for hit in whole if hit.distance <= radius]
        assert index.query(query, 7, offset=11, weights=weights) == whole[11:18]
        assert index.query(query, None, radius, weights=weights) == within
        assert index.query(query, 400, radius, weights=weights) == within[:400]
        assert (
            index.query(query, 9, among=ids[::3], weights=weights)
            == [hit for hit in whole if hit.id in ids[::3]][:9]
        )
        firsts = {hit.metadata["shop"]: hit for hit in whole[::-1]}.values()
        grouped = index.query(query, 6, group_by="shop", weights=weights)
        assert grouped == sorted(firsts, key=whole.index)[:6]
        assert [hit.distances for hit in grouped] == [
            whole[whole.index(h)].distances for h in grouped
        ]
        assert list(islice(index.nearest(query, weights=weights), 60)) == pairs[:60]
        found = index.range_search(query, radius, weights=weights)
        assert list(zip(*found, strict=True)) == pairs[: len(within)]
        explained = index.explain(query, 12, weights=weights).neighbors
        assert list(zip(*explained, strict=True)) == pairs[:12]
    one_by_one = [index.query(query, 4, weights=weights) for query in queries]
    assert index.query(queries, 4, weights=weights) == one_by_one
    batch = index.search(queries, 4, weights=weights)
    assert batch.ids.tolist() == [[hit.id for hit in hits] for hits in one_by_one]


def test_one_field_alone_gives_its_plain_distance():
    names = "title", "photo", "size"
    index, ids, objects = lived_in(names, 0.2)
    (query,) = scan.records(names, 1, seed=5)
    for name in names:
        truth, by_field = scan.scan(objects, {name: query[name]})
        only = {other: 5 * (other == name) for other in names}
        scan.check_hits(index.query({name: query[name]}, COUNT), ids, truth, by_field, COUNT)
        scan.check_hits(index.query(query, 8, weights=only), ids, truth, by_field, 8)


def test_each_query_of_a_batch_uses_the_fields_that_it_has():
    names = "title", "photo", "size"
    index, _, _ = lived_in(names, 0.2)
    queries = scan.records(names, 30, seed=6, missing=0.4)
    queries = [query for query in queries if any(value is not None for value in query.values())]
    assert index.query(queries, 3) == [index.query(query, 3) for query in queries]


@pytest.mark.parametrize("words", ["", "nowhere"])
def test_without_any_of_the_words_every_object_is_at_1(words):
    index, ids, objects = lived_in(("title", "body", "size"), 0)
    hits = index.query({"title": words, "body": words}, 4)
    assert [hit[:2] for hit in hits] == [(id_, 2.0) for id_ in ids[:4]]
    assert len(index.range_search({"title": words, "body": words}, 2).ids) == len(ids)
    query = {"title": words, "size": [0.5, 0.5]}
    scan.check_hits(index.query(query, 9), ids, *scan.scan(objects, query), 9)
    assert index.query({"title": words}) == []


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e9, 1e200])
def test_weights_of_any_scale(scale):
    names = "photo", "title"
    index, _, _ = lived_in(names, 0)
    for query in scan.records(names, 3, seed=7):
        for weights in {"photo": scale}, {"photo": scale, "title": scale}:
            whole = index.query(query, COUNT, weights=weights)
            assert index.query(query, 5, weights=weights) == whole[:5]


def test_like_searches_by_the_stored_values_and_leaves_the_object_out():
    index, ids, objects = lived_in(("title", "photo", "size"), 0.2)
    for place in range(0, 40, 3):
        if all(value is None for value in objects[place].values()):
            with pytest.raises(ValueError, match="has no value in any field"):
                index.query(like=ids[place])
            continue
        truth, by_field = scan.scan(objects, objects[place])
        truth[place] = np.inf
        scan.check_hits(index.query(like=ids[place], k=6), ids, truth, by_field, 6)


def test_pairs_are_those_of_a_scan():
    names = "photo", "size"
    objects = scan.records(names, 300, missing=0.1)
    index = Index.build(objects, fields=scan.metrics_of(names))
    expected = {
        (left, int(right))
        for left, query in enumerate(objects)
        if all(value is not None for value in query.values())
        for right in np.flatnonzero(scan.scan(objects, query)[0] <= 0.1)
        if left < right
    }
    left, right, _ = index.pairs(0.1)
    assert len(left) == len(expected) > 20
    assert set(zip(left.tolist(), right.tolist(), strict=True)) == expected
