"""Answers are exact at the limits on width, rows and k, and what is beyond them is refused."""

import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein
from scipy.sparse import csr_array

from gemini import Index, SeriesIndex
from gemini.bounds.projection import Projection
from gemini.embeddings import PCA
from gemini.metrics import Minkowski
from gemini.metrics.families.dense import MOST_COLUMNS
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.executor import TILE
from gemini.search.fallback import PruningHistory
from gemini.search.searchers.ladder import walk
from gemini.search.searchers.ladder.codes import RUN
from gemini.series.arguments import MOST_STEPS
from index_store.columns import masks
from index_store.native.jit import frozen, kernel
from index_store.write.merge_policy import SEGMENT_ROWS
from tests.support import oracle
from tests.support.internals import searchers_of

HUGE = 10**30


@pytest.fixture(autouse=True)
def no_scans(monkeypatch):
    monkeypatch.setattr(PruningHistory, "favours_scan", lambda *_: False)


def indexed(objects, metric="euclidean"):
    """An index that uses its searcher, however few the objects."""
    index = Index.build(objects, metric)
    (searcher,) = searchers_of(index)
    searcher.scan_below = 0
    return index


def extremes(count, width):
    """Pairs of near copies at the two ends of the range of bytes, so that sums are largest."""
    rows = np.zeros((count, width), np.uint8)
    rows[: count // 2] = 255
    for row in range(count):
        rows[row, : 3 * row] ^= 1
    return rows


@pytest.mark.parametrize(
    ("metric", "define", "floor"),
    [
        ("cosine", oracle.cosine, 1.0),
        ("inner_product", lambda rows, query: -(rows @ query), 1.0),
        ("manhattan", lambda rows, query: np.linalg.norm(rows - query, 1, axis=1), 0.0),
        ("chebyshev", lambda rows, query: np.linalg.norm(rows - query, np.inf, axis=1), 0.0),
        (Minkowski(3), lambda rows, query: np.linalg.norm(rows - query, 3, axis=1), 0.0),
    ],
)
def test_wide_vectors_equal_a_scan(metric, define, floor):
    rows = extremes(8, 300_000)
    index = indexed(rows, metric)
    for query in rows[0], rows[-1]:
        truth = define(rows.astype(float), query.astype(float))
        oracle.check_nearest(index.search(query, 3), truth, 3, floor)


def test_the_widest_vectors(monkeypatch):
    """Every column is coded, since the codes' rounding is what sets the limit."""
    monkeypatch.setattr(PCA, "_projection", lambda _, scaler, *__: Projection.unrotated(scaler))
    rows = extremes(3, MOST_COLUMNS)
    found = indexed(rows).range_search(rows[1], np.sqrt(3))
    assert found.ids.tolist() == [1, 2]
    assert found.distances.tolist() == [0, np.sqrt(3)]


def test_wider_vectors_are_refused():
    rows = np.broadcast_to(np.uint8(0), (1, MOST_COLUMNS + 1))
    for attempt in Index.build, Index("cosine").add:
        with pytest.raises(ValueError, match="at most 16,777,216 values, not 16,777,217"):
            attempt(rows)


def test_bit_codes_may_be_longer():
    rows = extremes(2, MOST_COLUMNS + 1)
    found = indexed(rows, "hamming").search(rows[0], 2)
    assert found.distances.tolist() == [0, 8 * (MOST_COLUMNS + 1) - 3]


def up_to_column(last):
    """Three sparse rows, in two columns that agree in their low 32 bits."""
    columns = [last, last % 2**32, last, last % 2**32]
    return csr_array(([3.0, 4.0, 3.0, 4.0], columns, [0, 1, 3, 4]), shape=(3, last + 1))


@pytest.mark.parametrize(
    ("metric", "last", "expected"),
    [
        ("euclidean", 2**63 - 2, [0, 4, 5]),
        ("cosine", 2**63 - 2, [0, 0.4, 1]),
        ("jaccard", 2**62 - 1, [0, 0.5, 1]),
    ],
)
def test_the_last_column_of_sparse_vectors(metric, last, expected):
    rows = up_to_column(last)
    found = indexed(rows, metric).search(rows[[0]], 3)
    assert found.ids.tolist() == [[0, 1, 2]]
    assert found.distances[0] == pytest.approx(expected, abs=1e-12)


def test_a_later_column_is_refused_under_jaccard():
    rows = up_to_column(2**62)
    index = Index.build(rows[[2]], "jaccard")
    for refused in rows[[2, 0]], [{1}, {2**62}]:
        with pytest.raises(ValueError, match=r"row 1 has column 4611686018427387904.* 2\*\*62"):
            index.add(refused)


@pytest.mark.parametrize("length", [255, 256, 65_535, 65_536, 70_000])
def test_strings_longer_than_a_letter_count_holds(length):
    long = "a" * length
    words = [long[:-2], "b", long + "b", long, "ab", long[1:] + "c"]
    index = indexed(words, "levenshtein")
    for query in long, long + "aaa", "a":
        truth = np.array([Levenshtein.distance(query, word, score_hint=8) for word in words], float)
        oracle.check_nearest(index.search(query, 2), truth, 2)
        oracle.check_within(index.range_search(query, 4), truth, 4)


def test_more_rows_than_a_segment_holds():
    rows = np.arange(SEGMENT_ROWS + 100, dtype=np.float32)[:, None]
    index = Index.build(rows)
    assert len(searchers_of(index)) == 2
    for row in 1, SEGMENT_ROWS - 1, SEGMENT_ROWS:
        assert index.search(rows[row], 3).ids.tolist() == [row, row - 1, row + 1]


def test_the_last_position_of_the_last_query_of_a_tile_is_kept_whole():
    last = 2**48 - 1
    ranks = frozen(np.array([SEGMENT_ROWS - 1], np.int32))
    live_rows = LiveRows(masks.full(1), ranks, last - SEGMENT_ROWS + 1)
    collector = Collector(TILE, 0, 1.0)
    collector.collect(live_rows, TILE - 1, [0], [1.0])
    _, positions, ends = collector.within()
    assert positions.tolist() == [last]
    assert ends.tolist() == [0] * (TILE - 1) + [1]


@kernel
def _through_a_key(keys, level, segment, node):
    keys[0] = walk._node_key(1.0, level, segment, node)
    return walk._pop_node(keys, 1)


@pytest.mark.parametrize("level", [0, 4])
def test_the_last_run_of_the_largest_segment_has_a_key_of_its_own(level):
    node = level, walk.MOST_SEGMENTS - 1, SEGMENT_ROWS // RUN - 1
    assert _through_a_key(np.empty(1, np.int64), *node) == node


@pytest.mark.parametrize("k", [2**31, 2**63, HUGE])
def test_any_k_beyond_the_rows_gives_them_all(k):
    rows = np.arange(300.0)[:, None]
    index = indexed(rows)
    assert index.search(rows[0], k).ids.tolist() == list(range(300))
    assert index.search(rows[:2], k).ids.shape == (2, 300)
    assert [hit.id for hit in index.query(rows[0], k, offset=298)] == [298, 299]
    assert index.query(rows[0], k, offset=k) == []
    assert len(index.explain(rows[0], k).neighbors.ids) == 300
    series = SeriesIndex.build(rows.ravel(), 100, normalize=False)
    assert series.search(rows[:100, 0], k).offsets.tolist() == [0, 100, 200]
    assert series.search(rows[:100, 0], k, exclusion=k).offsets.tolist() == [0]


def test_a_longer_series_is_refused():
    with pytest.raises(ValueError, match="17,179,869,185 steps, but the most is 17,179,869,184"):
        SeriesIndex.build(np.broadcast_to(np.uint8(0), MOST_STEPS + 1), 8)
