"""Rows that repeat: a search measures only the first k copies, and ties keep their order."""

import numpy as np
import pytest
from scipy import sparse

from gemini import Index, StoreError
from gemini.metrics import DTW
from gemini.search import copies
from index_store.rows import Dense
from tests.support import oracle
from tests.support.internals import searchers_of

COUNT, DISTINCT = 3000, 6
rng = np.random.default_rng(0)
VECTORS, PICKS = rng.standard_normal((DISTINCT, 20)), rng.integers(0, DISTINCT, COUNT)
KINDS = {
    "euclidean": ("euclidean", VECTORS),
    "cosine": ("cosine", VECTORS.astype(np.float16)),
    "manhattan": ("manhattan", VECTORS),
    "dtw": (DTW(2), VECTORS),
    "hamming": ("hamming", VECTORS > 0),
    "jaccard": ("jaccard", VECTORS > 0),
    "sparse": ("cosine", sparse.csr_array(VECTORS.clip(0))),
    "levenshtein": ("levenshtein", np.array(["", "a", "ab", "ba", "é", "abcabc"])),
}


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_first_copies_are_measured(kind):
    metric, distinct = KINDS[kind]
    index = Index.build(distinct[PICKS], metric)
    for row in range(DISTINCT):
        explanation = index.explain(distinct[row : row + 1], k=5)
        assert explanation.neighbors.ids.tolist() == np.flatnonzero(row == PICKS)[:5].tolist()
        assert explanation.refined <= 5 * DISTINCT


def test_ties_keep_their_order_under_filters_removals_and_reopening(tmp_path):
    grid = rng.integers(0, 3, (COUNT, 3)).astype(float)
    metadata = [{"third": row % 3} for row in range(COUNT)]
    with Index.build(grid[:2900], metadata=metadata[:2900], path=tmp_path / "index") as index:
        index.add(grid[2900:], metadata=metadata[2900:])
        index.search(grid[0], 7)
        index.remove(np.arange(0, 900, 2))
    queries = grid[:3] + np.array([0, 0.5, 0])
    truths = np.array([oracle.euclidean(grid, query) for query in queries])
    truths[:, 0:900:2] = np.inf
    with Index.open(tmp_path / "index") as index:
        oracle.check_index(index, queries, truths, ks=(1, 7, 300))
        ranking = [id_ for _, id_ in index.nearest(queries[0])]
        assert ranking == np.argsort(truths[0], kind="stable")[: len(index)].tolist()
        truths[:, np.arange(COUNT) % 3 != 1] = np.inf
        oracle.check_index(index, queries, truths, ks=(7, 90), where={"third": 1})


def test_rare_copies_are_not_recorded():
    rows = rng.standard_normal((COUNT, 4))
    assert copies.find_copies(Dense(np.vstack([rows, rows])), np.arange(2 * COUNT)) == {}


def test_rows_with_equal_checksums_are_not_taken_for_copies(monkeypatch):
    monkeypatch.setattr(copies.zlib, "crc32", lambda _: 0)
    found = copies.find_copies(Dense(VECTORS[np.sort(PICKS)]), np.arange(COUNT))
    assert found["sizes"].tolist() == np.bincount(PICKS).tolist()


@pytest.mark.parametrize(("rows", "sizes"), [([0, COUNT], [2]), ([0, 1], [3]), ([0, 1], [3, -1])])
def test_an_impossible_list_of_copies_is_damage(rows, sizes):
    index = Index.build(VECTORS[PICKS])
    searchers_of(index)[0].copies = copies.Copies(np.int32(rows), np.int32(sizes))
    with pytest.raises(StoreError, match="copies"):
        index.search(VECTORS[0])
