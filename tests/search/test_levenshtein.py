from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from gemini.embeddings import PCA, FastMap, LetterCounts, Pivots
from gemini.metrics.registry import resolve_metric
from tests.support.strings import (
    ALPHABETS,
    check_answers,
    check_life_cycle,
    families,
    listed,
    reference,
)

texts = st.lists(st.text("abcé\u0301😀\u1061", max_size=12) | st.text(), min_size=1, max_size=20)


@pytest.mark.parametrize("embedding", [LetterCounts(), LetterCounts(2), Pivots(3)], ids=repr)
@given(texts, texts)
def test_points_are_within_reach_of_the_true_distance(embedding, objects, queries):
    metric = resolve_metric("levenshtein")
    rows, asked = metric.read(objects).rows, metric.read(queries).rows
    bound = embedding._bind(metric, rows)
    points = bound.embed(rows, False).points
    for at, probe in enumerate(bound.embed(asked, True).points):
        gaps = np.linalg.norm(points - probe, bound.norm, axis=1)
        feature_radii = [
            bound.feature_radius(reference(queries[at], text), asked, at) for text in objects
        ]
        assert (gaps <= feature_radii).all()


@settings(max_examples=40)
@given(texts, texts)
def test_any_strings_get_a_scans_answers(objects, queries):
    check_answers(Index.build(objects, "levenshtein"), dict(enumerate(objects)), queries[:3])


@pytest.mark.parametrize("alphabet", ALPHABETS, ids=ascii)
@pytest.mark.parametrize(("count", "longest"), [(5000, 9), (257, 250), (40, 600)])
def test_short_and_long_strings_get_a_scans_answers(alphabet, count, longest):
    items = families(count + 4, longest, alphabet)
    queries = [*items[count:], "", "unseen letters", alphabet * 130]
    check_answers(
        Index.build(items[:count], "levenshtein"), dict(enumerate(items[:count])), queries
    )


def test_counts_beyond_their_cap_lose_nothing():
    items = ["a" * 65534 + "b" * 3, "a" * 65537, "a" * 70000, "a" * 69999 + "b", "b", ""]
    index = Index.build(items, "levenshtein")
    assert listed(index.range_search("a" * 65535 + "b", 2)) == [(2, 0), (2, 1)]
    assert listed(index.range_search("a" * 70000, 1)) == [(0, 2), (1, 3)]


@pytest.mark.parametrize(
    "options",
    [{}, {"tree": "rstar"}, {"embedding": LetterCounts(3)}, {"embedding": Pivots()}],
    ids=str,
)
def test_ids_filters_writes_and_reopening(tmp_path, options):
    options = {"metric": "levenshtein", **options}
    check_life_cycle(tmp_path / "index", families(900, 14), reference, options, {})


def test_segments_share_one_cutoff():
    items = families(9000, 12, "abcdefghijklmnopqrstuvwxyz")
    index = Index.build(items[:8500], "levenshtein")
    index.add(items[8500:8900])
    index.add(items[8900:8990])
    assert index.info()["segments"] == 3
    check_answers(index, dict(enumerate(items[:8990])), items[8990:])


def test_few_distances_are_computed():
    items = families(20_000, 14, "abcdefghijklmnopqrstuvwxyz")
    index = Index.build(items, "levenshtein")
    queries = [text for text in items if len(text) > 7][:20]
    assert 1 <= np.mean([index.explain(query, radius=2).refined for query in queries]) <= 40
    assert 1 <= np.mean([index.explain(query, 1).refined for query in queries]) <= 20


def test_a_radius_that_takes_everything():
    index = Index.build(["same"] * 40_000, "levenshtein")
    assert index.range_search("some", np.inf).ids.tolist() == list(range(40_000))
    assert index.search("some", 3).ids.tolist() == [0, 1, 2]


def test_pairs():
    items = families(300, 10)
    every = [(reference(items[a], items[b]), a, b) for a, b in combinations(range(300), 2)]
    left, right, distances = Index.build(items, "levenshtein").pairs(1)
    assert list(zip(distances, left, right, strict=True)) == sorted(x for x in every if x[0] <= 1)


def test_an_empty_index_takes_single_strings():
    index = Index("levenshtein")
    assert listed(index.search("word")) == []
    index.add("cafe\u0301")
    assert (listed(index.search("café")), index.get(0)) == ([(0, 0)], "cafe\u0301")


@pytest.mark.parametrize("embedding", [FastMap(), PCA()], ids=repr)
def test_unsound_embeddings_are_refused(embedding):
    with pytest.raises(ValueError, match=r"not contractive.*LetterCounts"):
        Index.build(["a", "b"], "levenshtein", embedding)
