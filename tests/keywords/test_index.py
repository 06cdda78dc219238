"""An index of texts against the textbook's BM25, through writes, reopening and other stemmers."""

import pickle

import numpy as np
import pytest
import Stemmer

import gemini
from gemini import Index
from gemini.inputs.text.analysis import Analyzer
from gemini.metrics import BM25
from gemini.search import readiness
from tests.support import bm25, oracle

QUERIES = [*bm25.random_texts(8, seed=9, longest=5), "unheard", "the", "bababark " * 3]
terms = BM25().terms


def answers(index, **filters):
    """Every distance and id that the queries find, alone and in a batch."""
    batch = index.search(QUERIES, 7, **filters)
    found = [index.search(query, 7, **filters) for query in QUERIES]
    for at, alone in enumerate(found):
        assert np.array_equal(alone, (batch.distances[at], batch.ids[at]))
    found += index.range_search(QUERIES, 0, **filters)
    return [(distances.tolist(), ids.tolist()) for distances, ids in found]


def check(index, texts):
    """`texts` are the live ones by id. Ids ascend in order of insertion."""
    ids = np.array(list(texts))
    table = bm25.as_distances(bm25.scores_of_each(list(texts.values()), QUERIES, terms))
    fresh = Index.build(list(texts.values()), "bm25", ids=ids, metadata=labels(ids))
    for filters, passes in [
        ({}, ids >= 0),
        ({"where": {"third": 1}}, ids % 3 == 1),
        ({"among": ids[::150]}, np.arange(len(ids)) % 150 == 0),
    ]:
        truths = np.full((len(QUERIES), ids.max() + 1), np.inf)
        truths[:, ids[passes]] = table[:, passes]
        for query, truth in zip(QUERIES, truths, strict=True):
            oracle.check_nearest(index.search(query, 7, **filters), truth, 7)
            oracle.check_within(index.range_search(query, -1.0, **filters), truth, -1.0)
        assert answers(index, **filters) == answers(fresh, **filters)


def labels(ids):
    return [{"third": int(id_) % 3} for id_ in ids]


def test_no_history_of_writes_changes_an_answer(tmp_path):
    rng = np.random.default_rng(0)
    texts = {}
    with Index.open_or_create(tmp_path / "index", metric="bm25") as index:
        for step, count in enumerate([1, 4200, 1, 100, 300, 2]):
            added = bm25.random_texts(count, seed=step, longest=12)
            ids = range(5000 * step, 5000 * step + count)
            index.add(added, ids=ids, metadata=labels(ids))
            texts.update(zip(ids, added, strict=True))
            doomed = rng.choice(list(texts), len(texts) // 9, replace=False)
            index.remove(doomed)
            for id_ in doomed:
                del texts[id_]
            if step % 2:
                check(index, texts)
        expected = answers(index)
    with Index.open(tmp_path / "index") as index:
        assert answers(index) == expected
        index.compact()
        assert answers(index) == expected
        assert answers(pickle.loads(pickle.dumps(index))) == expected


def test_numpy_gives_the_same_bits(monkeypatch):
    index = Index.build(bm25.random_texts(600), "bm25")
    index.add(bm25.random_texts(5, seed=1))
    index.remove([3, 601])
    expected = answers(index)
    assert index.explain(QUERIES[0]).path == "compiled"
    monkeypatch.setattr(readiness, "mode", readiness.NEVER)
    assert answers(index) == expected
    assert index.explain(QUERIES[0]).path == "numpy"


def test_equal_texts_come_in_order_of_insertion():
    index = Index.build(["red shoe", "blue shoe"] * 9000, "bm25")
    index.add(["red shoe"])
    index.remove([2])
    assert index.search("red shoes", 3).ids.tolist() == [0, 4, 6]
    assert index.search("shoes", 3).ids.tolist() == [0, 1, 3]


@pytest.mark.parametrize("count", [0, 2, 300])
def test_texts_without_terms_are_never_hits(count):
    index = Index(metric="bm25")
    index.add(["", "the ..."] * count)
    assert index.search("the cat").ids.tolist() == []
    index.add("a cat")
    assert index.search("the cat").ids.tolist() == [2 * count]
    assert [id_ for _, id_ in index.nearest("cats")] == [2 * count]
    assert index.search("").ids.tolist() == []


def test_a_whole_identifier_outranks_its_parts():
    texts = [
        "4012 of type E, parse the config",
        "error E-4012 at start",
        "in app.parse_config_file",
    ]
    index = Index.build(texts, "bm25")
    assert index.search("E-4012").ids.tolist() == [1, 0]
    assert index.search("parse_config").ids.tolist() == [2, 0]


@pytest.mark.parametrize("other", ["bird", "bird " * 300], ids=["few long", "most long"])
def test_long_texts_and_large_counts_are_exact(other):
    texts = [*("cat " * count + "dog" for count in (2, 253, 254, 255, 70_000)), *[other] * 300]
    truth = bm25.as_distances(bm25.scores(texts, "cat dog"))
    oracle.check_nearest(Index.build(texts, "bm25").search("cat dog"), truth, 10)


def test_a_row_that_is_no_text_is_named():
    index = Index(metric="bm25")
    with pytest.raises(TypeError, match="row 1"):
        index.add(["a cat", b"a dog"])
    assert len(index) == 0


def test_options_are_stored_and_others_refused(tmp_path):
    Index.build(["Häuser"], BM25("german", k1=2, b=0)).save(tmp_path / "index")
    with Index.open(tmp_path / "index") as index:
        assert index.search("Haus").distances == pytest.approx([-np.log(4 / 3) / 3])
    for other in "bm25", BM25(None, k1=2, b=0), BM25("german", k1=2):
        with pytest.raises(ValueError, match="german"):
            Index.open_or_create(tmp_path / "index", metric=other)


def test_compacting_leaves_no_word_of_a_removed_text(tmp_path):
    with Index.open_or_create(tmp_path / "index", metric="bm25") as index:
        index.add(["swordfish7", *bm25.random_texts(300)])
        index.remove([0])
        index.compact()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert any(b"bababark" in path.read_bytes() for path in files)
    assert not any(b"swordfish7" in path.read_bytes() for path in files)


class ThreeLetters:
    """A stemmer that joins terms which Snowball keeps apart."""

    def __init__(self, *_):
        pass

    def stemWord(self, word):
        return word[:3]


@pytest.mark.parametrize("version", ["99", Stemmer.version()])
def test_another_stemmer_loses_no_match(tmp_path, monkeypatch, caplog, version):
    texts = dict(enumerate(bm25.random_texts(403)))
    with Index.open_or_create(tmp_path / "index", metric="bm25") as index:
        for ids in range(400), range(400, 403):
            index.add([texts[id_] for id_ in ids], metadata=labels(ids))
        index.remove([5])
        del texts[5]
    monkeypatch.setattr(Stemmer, "Stemmer", ThreeLetters)
    monkeypatch.setattr(Stemmer, "version", lambda: version)
    gemini.metrics.bm25._cached_term_keys.cache_clear()
    try:
        with Index.open(tmp_path / "index") as index:
            check(index, texts)
            assert "another stemmer" in caplog.text
            index.compact()
        caplog.clear()
        with Index.open(tmp_path / "index") as index:
            check(index, texts)
        assert not caplog.text
    finally:
        gemini.metrics.bm25._cached_term_keys.cache_clear()


def test_opening_under_the_same_stemmer_stems_few_words(tmp_path, monkeypatch):
    Index.build(bm25.random_texts(400), "bm25").save(tmp_path / "index")
    stemmed = []
    stem = Analyzer.terms
    monkeypatch.setattr(
        Analyzer, "terms", lambda self, words: stem(self, stemmed.extend(words) or words)
    )
    with Index.open(tmp_path / "index") as index:
        assert len(index.search("bababark").ids) == 10
    assert 0 < len(stemmed) < 20
