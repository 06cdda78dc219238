"""Processes that cannot run compiled code, or cannot use the cache of it."""

import numpy as np
import pytest

import gemini
from gemini import Index
from gemini.embeddings import RandomProjection
from gemini.metrics import DTW, Minkowski
from index_store.native import loading, notices
from tests.support import oracle
from tests.support.metric_cases import CASES, check_against_own_scan, smooth
from tests.support.python import run_python

FORBID_EXECUTABLE_MEMORY = """
import ctypes, sys
PR_SET_MDWE = 65
if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_SET_MDWE, 1, 0, 0, 0):
    print("unsupported")
    sys.exit()
"""


@pytest.mark.parametrize("mode", ["auto", "wait"])
def test_searches_answer_where_executable_memory_is_forbidden(mode, tmp_path):
    gemini.warmup("euclidean")
    rows = np.random.default_rng(0).random((3000, 8))
    Index.build(rows, metadata=[{"n": n} for n in range(3000)], path=tmp_path / "index").close()
    script = f"""
import os, warnings, gemini
from gemini.search import readiness
from gemini.search.compiler_process import compiler_process
readiness.SMALL_SECONDS = readiness.HEAVY_SECONDS = readiness.COMPILING_SECONDS = 0
with warnings.catch_warnings(record=True) as warned:
    warnings.simplefilter("always")
    stored = gemini.Index.open({str(tmp_path / "index")!r})
    rows = stored.get(range(3000))
    print(stored.search(rows[5], 1, where={{"n": {{"$gt": 4}}}}).ids[0])
    gemini.warmup()
    stored.remove([5])
    stored.compact()
    print(stored.search(rows[6], 1).ids[0])
    print(gemini.Index.build(rows, "manhattan").search(rows[7], 1).ids[0])
print(len(warned), "may not make memory executable" in str(warned[0].message))
print("numba" in sys.modules, bool(compiler_process._tries))
"""
    printed = run_python(FORBID_EXECUTABLE_MEMORY + script, GEMINI_SEARCH_KERNELS=mode).split()
    if printed == ["unsupported"]:
        pytest.skip("this system cannot forbid executable memory")
    assert printed == ["5", "6", "7", "1", "True", "False", "False"]


@pytest.fixture
def forbid(monkeypatch):
    def forbid():
        monkeypatch.setattr(loading, "obstacle", "it is forbidden")
        monkeypatch.setattr(notices, "_given", {"unavailable": ""})

    return forbid


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_metric_has_a_scan_that_equals_scipys(case, forbid):
    forbid()
    objects = case.rows(300, 0)
    queries = case.rows(3, 1)
    index = Index.build(case.given(objects), case.metric)
    for query, truth in enumerate(case.reference(queries, objects)):
        found = index.search(case.given(queries)[query : query + 1], 20)
        oracle.check_nearest((found.distances[0], found.ids[0]), truth, 20, case.floor)
    check_against_own_scan(index, case.given(queries), 5)
    assert index.explain(case.given(queries)[:1]).path == "numpy"


def city_blocks(left, right):
    return float(np.abs(np.subtract(left, right)).sum())


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize(
    ("metric", "given"),
    [
        (DTW(0), np.asarray),
        (DTW(3), np.asarray),
        (DTW(), np.asarray),
        (Minkowski(3), np.asarray),
        (city_blocks, np.asarray),
        (CASES["mahalanobis"].metric, np.asarray),
        ("euclidean", CASES["sparse euclidean"].given),
        ("cosine", CASES["sparse cosine"].given),
    ],
)
def test_a_stored_index_gives_the_kernels_answers_at_any_scale(
    metric, given, scale, forbid, tmp_path
):
    rows = given(smooth(300) * scale)
    own_code = {"metric": metric} if metric is city_blocks else {}
    with Index.build(rows, metric, path=tmp_path / "index") as index:
        expected = index.search(rows[:2], 10)
    forbid()
    with Index.open(tmp_path / "index", **own_code) as index:
        found = index.search(rows[:2], 10)
    assert found.ids.tolist() == expected.ids.tolist()
    np.testing.assert_allclose(found.distances, expected.distances, rtol=1e-11)


def test_what_is_stored_without_kernels_is_indexed_by_a_process_that_has_them(
    forbid, tmp_path, monkeypatch
):
    rows = smooth(3000)
    forbid()
    Index.build(rows, "manhattan", path=tmp_path / "index").close()
    monkeypatch.undo()
    with Index.open(tmp_path / "index") as index:
        assert index.search(rows[9], 1).ids.tolist() == [9]
        index.compact()
        assert index.explain(rows[9], 1).refined < 300


def test_an_approximate_index_is_scanned(forbid):
    forbid()
    rows = smooth(300)
    index = Index.build(rows, embedding=RandomProjection(4), exact=False)
    oracle.check_nearest(index.search(rows[0], 9), oracle.euclidean(rows, rows[0]), 9)


def test_a_job_with_no_other_way_names_the_cause():
    script = """
import warnings, gemini
warnings.simplefilter("ignore")
try:
    gemini.SeriesIndex.build(range(100), 8)
except RuntimeError as error:
    print(error)
"""
    printed = run_python(FORBID_EXECUTABLE_MEMORY + script)
    if printed.strip() == "unsupported":
        pytest.skip("this system cannot forbid executable memory")
    assert "needs compiled code" in printed
    assert "may not make memory executable" in printed


def test_a_search_by_plain_numba_calls_its_routines_by_address():
    script = """
import numpy as np, gemini
index = gemini.Index("manhattan")
index.add([[0, 0], [3, 4], [1, 1]])
print(*index.search([0, 0], 3).distances)
"""
    printed = run_python(script, GEMINI_SEARCH_PLAIN_NUMBA=1, NUMBA_DEBUG_CACHE=1)
    assert printed.split() == ["0.0", "2.0", "7.0"]
