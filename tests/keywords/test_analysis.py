"""From texts to terms, and to the rows that store them."""

# ruff: noqa: RUF001

import pickle
import unicodedata
from collections import Counter

import numpy as np
import pytest
import Stemmer
from hypothesis import given
from hypothesis import strategies as st

from gemini import DamagedStoreError, StoreError
from gemini.inputs.text import chunks, word_counts
from gemini.metrics import BM25
from index_store.columns import masks
from tests.support import bm25


@pytest.mark.parametrize(
    ("language", "text", "terms"),
    [
        ("english", "The RUNNERS were running", "runner run"),
        (None, "The RUNNERS were running", "the runners were running"),
        ("english", "Ann's dog doesn't bark; Ann’s cats' do", "ann dog bark ann cat"),
        ("english", "T cells and vitamin D", "t cell vitamin d"),
        ("english", "naïve CAFÉS ﬁnd Ｔｏｋｙｏ İSTANBUL", "naiv cafe find tokyo istanbul"),
        ("english", "hy\xadphen Widget™ well-known", "hyphen widget well known"),
        ("english", 'title:cat AND -"dog" (fish*) OR ~bird^2', "titl cat dog fish bird 2"),
        ("english", "E-4012, E‑4012, e4012.", "e 4012 e4012 e 4012 e4012 e4012"),
        ("english", "__init__ is_valid() x86e", "init valid isvalid x86e"),
        (None, "app.parse_config(v3.11)", "app parse config parseconfig v3 11 v3.11"),
        (None, "東京都", "東 京 都 東京 京都"),
        (None, "東\n京 Tokyo駅", "東 京 東京 tokyo 駅"),
        (None, "ภาษา", "ภา าษ ษา"),
        (None, "हिन्दी भाषा", "हिन्दी भाषा"),
        (None, "a\x00b \ud800 🙂 \u0640 ___ '", "a b"),
        ("french", "L'élève et d'autres", "elev autr"),
    ],
)
def test_terms(language, text, terms):
    assert BM25(language).terms(text) == terms.split()


@pytest.mark.parametrize(
    ("language", "forms"),
    [
        ("english", "résumé resume resumes"),
        ("german", "Häuser Haus HAUSES"),
        ("german", "Straße STRASSE straßen"),
        ("french", "chantées chantees chanter chanté"),
        ("french", "université universite universités"),
        ("french", "première premiere premiers"),
        ("spanish", "canción canciones cancion"),
        ("spanish", "comían comer comia"),
        ("spanish", "diferencia diferencias"),
        ("portuguese", "informação informações informacao"),
        ("italian", "città citta"),
        ("russian", "красный красная КРАСНЫЕ"),
        ("russian", "ёлка елки"),
        ("turkish", "kitapları kitap kitaplar"),
        ("greek", "άνθρωπος ΑΝΘΡΩΠΟΣ ανθρώπους"),
        ("arabic", "كِتَاب الكتاب"),
    ],
)
def test_the_forms_of_a_word_have_one_term(language, forms):
    terms = BM25(language).terms(f"{forms} {unicodedata.normalize('NFD', forms)}")
    assert terms == terms[:1] * 2 * len(forms.split())


def test_every_language_of_snowball_is_taken():
    for language in Stemmer.algorithms():
        assert BM25(language.upper()).terms("x9") == ["x9"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"language": "klingon"}, ValueError, "'klingon'.*english"),
        ({"language": 3}, TypeError, "language"),
        ({"k1": -1}, ValueError, "k1"),
        ({"k1": float("inf")}, ValueError, "k1"),
        ({"k1": "1"}, TypeError, "k1"),
        ({"b": 1.5}, ValueError, "from 0 to 1"),
        ({"b": float("nan")}, ValueError, "from 0 to 1"),
        ({"b": True}, TypeError, "number"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        BM25(**options)


def test_terms_takes_only_a_string():
    with pytest.raises(TypeError, match="one string"):
        BM25().terms(["two", "texts"])


def test_a_later_analysis_is_refused():
    with pytest.raises(StoreError, match="upgrade"):
        BM25.from_settings(BM25().settings() | {"analysis": 2})


def counted_terms(rows):
    """Each row's terms, as the postings would have them."""
    terms = rows.analyzer.terms(rows.vocabulary.words(np.arange(len(rows.vocabulary))))
    counted = [Counter() for _ in range(len(rows))]
    for row, term, count in zip(*rows.term_counts(), strict=True):
        assert terms[term] not in counted[row]
        counted[row][terms[term]] = count
    assert rows.lengths.tolist() == [each.total() for each in counted]
    return counted


def stored(rows):
    return {name: array.tobytes() for name, array in rows.to_arrays().items()}


LONG = "abcdefghijklmnop"
PIECES = [*" \n-_.'1é\u0301東京ß\ud800\x00", "run", "s", "ning", "the", LONG[:8], LONG[:15], LONG]
TEXTS = st.lists(st.lists(st.sampled_from(PIECES) | st.characters()).map("".join), max_size=6)


@given(TEXTS, st.sampled_from(["english", "russian", None]))
def test_rows_count_the_terms_that_terms_shows(texts, language):
    metric = BM25(language)
    assert counted_terms(metric.read(texts).rows) == [Counter(metric.terms(text)) for text in texts]


@given(TEXTS, TEXTS, st.randoms(use_true_random=False))
def test_joined_and_taken_rows_are_those_of_their_texts(first, second, random):
    metric = BM25()
    texts = first + second
    joined = metric.read(first).rows.concat([metric.read(second).rows])
    assert stored(joined) == stored(metric.read(texts).rows)
    assert stored(pickle.loads(pickle.dumps(joined))) == stored(joined)
    rows = random.sample(range(len(texts)), len(texts) // 2)
    taken = joined.take(np.array(rows, np.int64))
    assert stored(taken) == stored(metric.read([texts[row] for row in rows]).rows)


def test_neither_the_size_of_pieces_nor_a_poor_hash_changes_the_rows(monkeypatch):
    texts = [*bm25.random_texts(300), f"{LONG}x {LONG}y {LONG} {LONG[:15]} {LONG[:9]} {LONG[:8]}"]
    metric = BM25()
    rows = metric.read(texts).rows
    assert stored(rows.take(np.array([300]))) == stored(metric.read(texts[300]).rows)
    monkeypatch.setattr(word_counts, "_BYTES_AT_ONCE", 1000)
    monkeypatch.setattr(chunks, "_MIXERS", (np.uint64(0), np.uint64(0)))
    assert stored(metric.read(texts).rows) == stored(rows)
    assert counted_terms(rows) == [Counter(metric.terms(text)) for text in texts]


def test_statistics_follow_masks_in_any_order_and_read_only_what_changed(monkeypatch):
    metric = BM25()
    texts = bm25.random_texts(200)
    rows = metric.load(metric.read(texts).rows.to_arrays())
    queries = metric.read_queries(bm25.random_texts(20, seed=1)).rows
    rng = np.random.default_rng(0)
    for share in 1, 0.5, 0.9, 0.02, 1:
        is_live = rng.random(len(texts)) < share
        fresh = metric.read([texts[row] for row in np.flatnonzero(is_live)]).rows
        expected = metric.statistics(queries, [(fresh, masks.full(len(fresh)))])
        assert metric.statistics(queries, [(rows, masks.from_flags(is_live))]) == expected

    read = []
    term_counts = rows.term_counts
    monkeypatch.setattr(rows, "term_counts", lambda some: read.extend(some) or term_counts(some))
    mask = masks.full(len(texts))
    for row in 7, 3, 150:
        mask = masks.without(mask, np.array([row]))
        metric.statistics(queries, [(rows, mask)])
        metric.statistics(queries, [(rows, mask)])
    assert read == [7, 3, 150]


@pytest.mark.parametrize("name", ["field0", "offsets"])
def test_damaged_rows_name_their_file(name):
    arrays = BM25().read(["red shoe", "blue hat", "red hat"]).rows.to_arrays()
    spoiled = arrays[name].copy()
    spoiled[1] = 999
    rows = BM25().load(arrays | {name: spoiled})
    rows.origin = "the file"
    with pytest.raises(DamagedStoreError, match="the file"):
        rows.take(np.array([0]))
