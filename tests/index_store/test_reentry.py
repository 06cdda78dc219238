"""A call from a signal handler or a finaliser, at each step of another call in turn.

Both run on the interrupted thread, between two of its steps, which is how a profile hook runs too.
"""

import sys
import threading
from contextlib import contextmanager, suppress
from itertools import count

import numpy as np
import pytest

from gemini import Index, LockedStoreError
from gemini.base_index import collection_of
from index_store.write import background, merge_policy, merging
from tests.index_store.model import points
from tests.index_store.test_merges import wait_for_merges, wait_until
from tests.support.python import run_python

HOLDERS = (
    "collection.py",
    "fair_lock.py",
    "transaction.py",
    "background.py",
    "connection.py",
    "folder_backend.py",
    "folder_staging.py",
    "system.py",
)


@contextmanager
def interrupted(handler, seen):
    """Call the handler at the first step that is not in `seen`, and add that step to it."""
    struck = []

    def hook(frame, event, _):
        if event not in ("call", "return") or not frame.f_code.co_filename.endswith(HOLDERS):
            return
        step = frame.f_code, event, frame.f_back.f_code, frame.f_back.f_lineno
        if not struck and step not in seen:
            seen.add(step)
            struck.append(step)
            handler()

    sys.setprofile(hook)
    try:
        yield struck
    finally:
        sys.setprofile(None)


def set_all(index, ids, value):
    index.upsert(np.full((len(ids), 1), value % 256, np.uint8), ids)


def write_in_block(index, other, value):
    with index.transaction():
        set_all(index, list("abc"), value)


def catch_up(index, other, value):
    hook = sys.getprofile()
    sys.setprofile(None)
    set_all(other, list("abc"), value)
    sys.setprofile(hook)
    len(index)


def verify(index, other, value):
    catch_up(index, other, value)
    index.verify()


CALLS = {
    "write": lambda index, other, value: set_all(index, list("abc"), value),
    "block": write_in_block,
    "read and verify": verify,
}


@pytest.fixture
def other(path, monkeypatch):
    monkeypatch.setattr(merge_policy, "TAIL_ROWS", 3)  # So that each write makes a file.
    with Index("hamming", path=path) as other:
        set_all(other, list("abc"), 0)
        yield other


@pytest.mark.parametrize("call", CALLS)
def test_reads_and_writes_work_or_are_refused_and_spoil_nothing(path, other, call):
    def handler():
        with suppress(LockedStoreError):
            assert len(np.unique(index.get(list("abc")))) == 1
            outcomes.add("read")
        with suppress(LockedStoreError):
            index.verify()
            outcomes.add("verified")
        try:
            index.update(["d"], {"value": value})
            noted.append(value)
        except LockedStoreError:
            outcomes.add("refused")

    seen, outcomes, noted = set(), set(), [-1]
    other.add([[0]], ["d"], [{"value": -1}])
    with Index.open(path) as index:
        for value in count():
            with interrupted(handler, seen) as struck:
                CALLS[call](index, other, value)
            assert other.get(list("abc")).tolist() == [[value % 256]] * 3, struck
            assert other.metadata("d") == {"value": noted[-1]}, struck
            if not struck:
                break
    other.verify()
    assert outcomes == {"read", "verified", "refused"}
    assert len(noted) > 1


@pytest.mark.parametrize("call", CALLS)
def test_close_lets_the_interrupted_call_end_whole_or_not_at_all(path, other, call):
    seen, committed = set(), 0
    for value in count(1):
        index = Index.open(path)
        catalog = collection_of(index)._open.backend.catalog
        try:
            with interrupted(index.close, seen) as struck:
                CALLS[call](index, other, value)
            committed = value
        except ValueError as error:
            assert "closed" in str(error)
            if CALLS[call] is verify:
                committed = value
        assert other.get(list("abc")).tolist() == [[committed % 256]] * 3, struck
        if not struck:
            break
        assert catalog.connection._cursor is None, struck
    index.close()
    other.verify()
    assert value > 50


@pytest.mark.parametrize("call", ["close", "compact"])
def test_a_handler_waits_for_no_merge_that_needs_the_interrupted_call(path, monkeypatch, call):
    """The lock here stands for any that the interrupted call holds, such as the compiler's."""
    monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
    lock, blocked, indexed = threading.RLock(), [], merging.indexed

    def needing_the_lock(*arguments):
        blocked.append(1)
        assert lock.acquire(timeout=60)
        lock.release()
        return indexed(*arguments)

    def handler():
        getattr(index, call)()
        assert background._mergers  # The worker is still held up.

    monkeypatch.setattr(merging, "indexed", needing_the_lock)
    index = Index(path=path)
    with lock:
        index.add(points(300))
        wait_until(lambda: blocked)
        with suppress(ValueError), interrupted(handler, set()) as struck:
            len(index)
    wait_for_merges()
    index.close()
    with Index.open(path) as index:
        index.verify()
        assert (len(index), len(struck)) == (300, 1)


@pytest.mark.parametrize("module", ["llvmlite.binding.targets", "index_store.native.loader"])
def test_a_parallel_search_works_while_the_first_kernel_is_being_loaded(tmp_path, module):
    rows = np.random.default_rng(0).random((20_000, 32), np.float32)
    with Index.build(rows, path=tmp_path / "index") as index:
        index.search(rows[0])
    program = """if True:
        import faulthandler, os, sys
        from gemini import Index

        faulthandler.dump_traceback_later(120, exit=True)
        index = Index.open(os.environ["INDEX"])
        rows = index.get(range(300))

        def hook(frame, event, _):
            if frame.f_globals.get("__name__") == os.environ["MODULE"]:
                sys.setprofile(None)
                print(index.search(rows, 1, threads=2).ids[:, 0].tolist() == list(range(300)))

        sys.setprofile(hook)
        print(*index.search(rows[7], 1).ids)
    """
    assert run_python(program, INDEX=tmp_path / "index", MODULE=module).split() == ["True", "7"]
