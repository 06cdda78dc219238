"""A cold query reads its candidates, and not the vectors around them."""

import ctypes
import gc
import mmap
import os
import sys

import numpy as np
import pytest

from gemini import Index
from index_store.native import paging
from tests.support import oracle

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs mincore and posix_fadvise")
rng = np.random.default_rng(0)
ROWS = rng.standard_normal((12_000, 512), np.float32).cumsum(axis=1)


@pytest.fixture(scope="module", params=["euclidean", "manhattan"])
def folder(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("cold") / "index"
    metadata = [{"text": f"{row:2000}"} for row in range(len(ROWS))]
    Index.build(ROWS, request.param, metadata=metadata, path=path).close()
    return path


def cached_share(array):
    pages = np.zeros(array.nbytes // mmap.PAGESIZE, np.uint8)
    start, length = array.ctypes.data & -mmap.PAGESIZE, len(pages) * mmap.PAGESIZE
    arguments = map(ctypes.c_void_p, (start, length, pages.ctypes.data))
    assert ctypes.CDLL(None).mincore(*arguments) == 0
    return (pages & 1).mean()


def drop_pages(folder):
    gc.collect()
    for path in folder.rglob("*.segment"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def segment_of(index):
    return index._collection.snapshot().parts[0].segment


@linux
def test_a_cold_query_reads_few_of_the_vectors_and_little_metadata(folder):
    drop_pages(folder)
    with Index.open(folder, read_only=True) as index:
        segment = segment_of(index)
        # The system reads ahead into both ends from the arrays beside them.
        vectors = segment.objects.values[4500:-4500]
        texts = segment.metadata.rows.fields[0][9_000_000:-9_000_000]
        if cached_share(vectors) > 0.5:
            pytest.skip("this file system keeps its files in memory")
        for row in 5000, 6000, 7000:
            assert index.query(ROWS[row])[0].metadata == {"text": f"{row:2000}"}
        middle = segment.ranks[5000:7000:200]
        assert np.array_equal(index.get(middle), ROWS[middle])
        assert index.search(ROWS[middle[1] + 1], 1, among=middle + 1).ids == middle[1] + 1
        assert cached_share(vectors) < 0.3
        assert cached_share(texts) < 0.1


@linux
def test_rows_are_requested_only_while_searches_meet_faults(folder):
    with Index.open(folder, read_only=True) as index:
        _, advice = paging.for_kernel(segment_of(index).objects.values, True)
        assert paging.is_cold(advice)
        cold = index.search(ROWS[:3])
        states = [(index.search(ROWS[0]), paging.is_cold(advice))[1] for _ in range(20)]
        assert not all(states)
        assert np.array_equal(index.search(ROWS[:3]), cold)
    assert not paging.is_cold(paging.for_kernel(ROWS, True)[1])


def test_without_madvise_there_is_one_map(tmp_path, monkeypatch):
    monkeypatch.setattr(paging, "CAN_ADVISE", False)
    with Index.build(ROWS[:3000], path=tmp_path / "index") as index:
        values = segment_of(index).objects.values
        assert paging.scattered(values) is values
        oracle.check_index(index, ROWS[-1:], [oracle.euclidean(ROWS[:3000], ROWS[-1])])


def test_a_first_query_that_reads_only_its_own_codes_is_exact(tmp_path, monkeypatch):
    monkeypatch.setattr("gemini.search.searchers.ladder.searcher._LARGE_PLANES", 0)
    Index.build(ROWS[:9000], path=tmp_path / "index").close()
    with Index.open(tmp_path / "index") as index:
        assert segment_of(index).searcher.is_unread
        oracle.check_nearest(index.search(ROWS[-1]), oracle.euclidean(ROWS[:9000], ROWS[-1]), 10)
        assert not segment_of(index).searcher.is_unread
