"""The three ways to score a segment of texts, against the textbook's BM25 and each other."""

import pickle
from functools import cache, lru_cache

import numpy as np
import pytest

from gemini.metrics import BM25
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import ELSEWHERE, REFINING, Collector
from gemini.search.collect.goal import Goal
from gemini.search.plain.collector import PlainCollector
from gemini.search.plain.keywords import KeywordScan
from gemini.search.searchers.keywords import KeywordSearcher
from gemini.search.searchers.keywords.max_score import WINDOW
from index_store.columns import masks
from index_store.native.jit import frozen
from index_store.workspace import Workspace
from tests.support import bm25, oracle

COUNT = 2 * WINDOW + 777
TEXTS = bm25.random_texts(COUNT, n_stems=3000, longest=12)
QUERIES = [*bm25.random_texts(24, 1, 3000, 6), *bm25.random_texts(6, 2, 3000, 60), "", "unheard"]
RANKS = frozen(np.arange(COUNT, dtype=np.int32))
terms_of_word = lru_cache(None)(BM25().terms)


def terms(text):
    return [term for word in text.split() for term in terms_of_word(word)]


@cache
def segment():
    """The stored form does not depend on k1 and b."""
    metric = BM25()
    _, built, arrays = KeywordSearcher.build(None, None, metric.read(TEXTS).rows, Workspace())
    return metric.load(built.to_arrays()), arrays


def weighted(metric, queries, segments):
    asked = metric.read_queries(queries).rows
    return metric.weighted(asked, metric.statistics(asked, segments))


def hits(search, kind, count, k, radius=BM25.greatest):
    collector = Goal(k, radius).collector(kind, count)
    search(collector)
    if not k:
        distances, positions, ends = collector.within()
        return list(
            zip(np.split(distances, ends[:-1]), np.split(positions, ends[:-1]), strict=True)
        )
    rows = zip(*(column.reshape(count, k) for column in collector.best()), strict=True)
    return [(distances[at != ELSEWHERE], at[at != ELSEWHERE]) for distances, at in rows]


@pytest.mark.parametrize(
    ("k1", "b", "live_share", "passing_share"),
    [(1.2, 0.75, 1, 1), (1.2, 0.75, 0.7, 0.05), (0, 0.5, 0.9, 1), (50, 1, 1, 0.5), (0.3, 0, 1, 1)],
)
def test_every_path_gives_the_textbooks_ranking_and_the_same_bits(k1, b, live_share, passing_share):
    metric = BM25(k1=k1, b=b)
    texts, arrays = segment()
    rng = np.random.default_rng(0)
    is_live = rng.random(COUNT) < live_share
    passes = is_live & (rng.random(COUNT) < passing_share)
    truths = np.zeros((len(QUERIES), COUNT))
    live_texts = [TEXTS[row] for row in np.flatnonzero(is_live)]
    truths[:, is_live] = bm25.scores_of_each(live_texts, QUERIES, terms, k1, b)
    truths = bm25.as_distances(truths * passes)

    queries = weighted(metric, QUERIES, [(texts, masks.from_flags(is_live))])
    live_rows = LiveRows(masks.from_flags(passes), RANKS, 0)
    searcher = KeywordSearcher.load(None, None, texts, arrays)
    scan = KeywordScan(metric, texts)
    rows = np.flatnonzero(passes)
    measured = [metric.distances(queries, at, texts, rows) for at in range(len(QUERIES))]
    for k, radius in (1, metric.greatest), (10, metric.greatest), (300, -0.5), (0, -3.0):
        paths = [
            (lambda found: searcher.search(queries, live_rows, found, 1), Collector),
            (lambda found: scan.search(queries, live_rows, found), PlainCollector),
        ]
        for search, kind in paths:
            found = hits(search, kind, len(QUERIES), k, radius)
            for own, distances, truth in zip(found, measured, truths, strict=True):
                best = np.argsort(distances, kind="stable")[: (distances <= radius).sum()]
                best = best[: k or None]
                assert np.array_equal(own, (distances[best], rows[best]))
                oracle.check_ranking(own, truth)
    for distances, truth in zip(measured, truths, strict=True):
        assert np.array_equal(distances == 0, np.isinf(truth[rows]))


def test_a_distance_as_the_radius_finds_its_text():
    metric = BM25()
    texts, arrays = segment()
    searcher = KeywordSearcher.load(None, None, texts, arrays)
    live_rows = LiveRows(masks.full(COUNT), RANKS, 0)
    for text in filter(None, QUERIES[:-1]):
        query = weighted(metric, [text], [(texts, live_rows.mask)])
        distances = metric.distances(query, 0, texts, np.arange(COUNT))
        for radius in np.unique(distances[distances < 0])[[0, -1]]:
            collector = Collector(1, 0, radius)
            searcher.search(query, live_rows, collector, 1)
            assert sorted(collector.within()[1]) == np.flatnonzero(distances <= radius).tolist()


def test_segments_and_the_order_of_words_change_no_bit():
    metric = BM25()
    texts = TEXTS[:900]
    whole = metric.read(texts).rows
    pieces = [metric.read(texts[span]).rows for span in np.s_[:1, 1:1, 1:300, 300:]]
    queries = weighted(metric, QUERIES, [(whole, masks.full(len(whole)))])
    reversed_ = metric.read_queries([" ".join(text.split()[::-1]) for text in QUERIES]).rows
    first, *others = (
        pickle.loads(pickle.dumps(metric.statistics(reversed_, [(piece, masks.full(len(piece)))])))
        for piece in pieces
    )
    shared = metric.weighted(reversed_, sum(others, first))
    for at in range(len(QUERIES)):
        expected = metric.distances(queries, at, whole, np.arange(len(whole))).tobytes()
        for measure in metric.distances, metric.definition:
            found = [measure(shared, at, piece, np.arange(len(piece))) for piece in pieces]
            assert np.concatenate(found).tobytes() == expected
        few = np.array([700, 3, 3, 41])
        assert np.array_equal(
            metric.definition(queries, at, whole, few), np.frombuffer(expected)[few]
        )


def test_few_of_the_matching_texts_are_scored_in_full():
    metric = BM25()
    texts, arrays = segment()
    live_rows = LiveRows(masks.full(COUNT), RANKS, 0)
    queries = weighted(metric, QUERIES, [(texts, live_rows.mask)])
    collector = Goal(10, metric.greatest, explaining=True).collector(Collector, len(QUERIES))
    KeywordSearcher.load(None, None, texts, arrays).search(queries, live_rows, collector, 1)
    every = np.arange(COUNT)
    n_matches = sum(
        np.count_nonzero(metric.distances(queries, at, texts, every)) for at in range(len(QUERIES))
    )
    assert 0 < collector.stages[REFINING].examined < n_matches / 4


@pytest.mark.parametrize("name", ["starts", "rows", "counts", "largest_counts", "least_spacings"])
def test_damaged_postings_crash_no_kernel(name):
    metric = BM25()
    texts, arrays = segment()
    live_rows = LiveRows(masks.full(COUNT), RANKS, 0)
    queries = weighted(metric, QUERIES, [(texts, live_rows.mask)])
    rng = np.random.default_rng(0)
    noise = np.frombuffer(rng.bytes(arrays[name].nbytes), arrays[name].dtype)
    for wrong in noise, noise % (COUNT + 9), np.zeros_like(noise):
        for share in 0.01, 1:
            spoiled = np.where(rng.random(len(noise)) < share, wrong, arrays[name])
            searcher = KeywordSearcher.load(None, None, texts, arrays | {name: spoiled})
            collector = Goal(5, metric.greatest).collector(Collector, len(QUERIES))
            searcher.search(queries, live_rows, collector, 1)
            positions = collector.best()[1]
            assert ((positions == ELSEWHERE) | (positions < COUNT)).all()
