"""Small segments that were stored without an index, because its kernels were not compiled yet."""

import time

import numpy as np
import pytest

import gemini
from gemini import Index
from gemini.search import planner, readiness
from index_store.segment import Indexed
from index_store.write import background
from tests.index_store.processes import segment_files
from tests.support import fields, oracle
from tests.support.internals import snapshot_of
from tests.support.vectors import decaying

ROWS = decaying(3000, 48)
LABELS = [{"n": n % 2} for n in range(len(ROWS))]


def recipes(index):
    return [part.segment.recipe for part in snapshot_of(index).parts]


def in_format_2(self, objects, workspace, earlier=()):
    recipe = {"searcher": "scan", "embedding": None, "tree": "packed"}
    return Indexed(np.arange(len(objects), dtype=np.int32), objects, recipe, {})


@pytest.fixture(params=["no recipe", "the recipe of format 2"])
def postponed(request, tmp_path, monkeypatch):
    """A stored index that was built without kernels, in a process that has them."""
    gemini.warmup("euclidean")
    with monkeypatch.context() as patch:
        patch.setattr(readiness, "mode", "never")
        if request.param != "no recipe":
            patch.setattr(planner.SegmentIndexer, "index", in_format_2)
            patch.setattr(planner.SegmentIndexer, "postpones", lambda *_: True)
        with Index.build(ROWS, metadata=LABELS, path=tmp_path / "index") as index:
            index.remove([0, 2])
    monkeypatch.setattr(readiness, "mode", "auto")
    monkeypatch.setattr(readiness, "awaited", set())
    monkeypatch.setattr(background, "ABANDONED_SECONDS", 0)
    return tmp_path / "index"


def check(index):
    truths = np.array([oracle.euclidean(ROWS, query) for query in ROWS[:4]])
    truths[:, [0, 2]] = np.inf
    oracle.check_index(index, ROWS[:4], truths)
    even = np.where(np.arange(len(ROWS)) % 2, np.inf, truths)
    oracle.check_index(index, ROWS[:4], even, where={"n": 0})


def test_a_reader_scans_them_with_the_kernels_and_changes_nothing(postponed):
    files = segment_files(postponed)
    with Index.open(postponed, read_only=True) as index:
        check(index)
        assert index.explain(ROWS[0]).path != "numpy"
        assert recipes(index) == [None]
    assert segment_files(postponed) == files


def test_a_handle_that_may_write_indexes_them_in_the_background(postponed):
    with Index.open(postponed) as index:
        deadline = time.monotonic() + 120
        while None in recipes(index) and time.monotonic() < deadline:
            check(index)
    with Index.open(postponed, read_only=True) as index:
        check(index)
        assert index.explain(ROWS[0]).refined < len(ROWS) / 10


def test_compact_and_save_index_them(postponed, tmp_path):
    with Index.open(postponed) as index:
        index.save(tmp_path / "copy")
        index.compact()
        assert recipes(index)[0]["searcher"] == "ladder"
    with Index.open(tmp_path / "copy") as copy:
        assert recipes(copy)[0]["searcher"] == "ladder"


def test_without_kernels_they_are_not_rewritten_again_and_again(postponed, tmp_path, monkeypatch):
    monkeypatch.setattr(readiness, "mode", "never")
    files = segment_files(postponed)
    with Index.open(postponed) as index:
        for number in range(5):
            index.update([1], {"seen": number})
            check(index)
        index.save(tmp_path / "copy")
    assert segment_files(postponed) == files
    with Index.open(tmp_path / "copy") as copy:
        check(copy)


def test_the_fields_of_a_segment_are_postponed_together(monkeypatch):
    names = "title", "photo"
    with monkeypatch.context() as patch:
        patch.setattr(readiness, "mode", "never")
        index = Index.build(fields.records(names, 400), fields=fields.metrics_of(names))
        assert recipes(index) == [None]
    index.compact()
    assert None not in recipes(index)[0]["fields"]
