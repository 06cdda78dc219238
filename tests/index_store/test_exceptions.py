"""An exception at every step of a write in turn, as from a signal handler, and kept by the caller.

A step is a line or a call in the code that holds locks and transactions, or a return to it from C.
"""

import sys
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import index_store
from gemini import Index, StoreError
from index_store.blocks import Finally
from index_store.storage.system import IS_WINDOWS
from index_store.write import merge_policy
from index_store.write.transaction import TransactionScope
from tests.index_store import processes

ROOT = Path(index_store.__file__).parent
HOLDERS = ["collection.py", "blocks.py", "fair_lock.py", "write/transaction.py"]
HOLDERS += ["storage/folder*.py", "storage/system.py", "storage/catalog/connection.py"]
WATCHED = {str(file) for pattern in HOLDERS for file in ROOT.glob(pattern)}


class TimeLimitError(Exception):
    pass


@contextmanager
def raising_at(target):
    """Counts the visits to each step, and raises at the `(step, visit)` that is the target."""
    visits = Counter()

    def visit(frame, event, _):
        code = frame.f_code
        if code.co_filename not in WATCHED or code.co_name == "<genexpr>" or event == "return":
            return None
        step = code.co_filename, frame.f_lineno, event
        visits[step] += 1
        if (step, visits[step]) == target:
            sys.settrace(None)
            sys.setprofile(None)
            raise TimeLimitError
        return visit

    tracer = sys.gettrace()
    sys.setprofile(lambda frame, event, _: event == "c_return" and visit(frame, event, _))
    sys.settrace(visit)
    try:
        yield visits
    finally:
        sys.settrace(tracer)
        sys.setprofile(None)


def failures_of(action, in_files=WATCHED):
    """Run the action once for the first and once for the last visit to each step."""
    action()
    with raising_at(None) as visits:
        action()
    kept = []
    for step, count in visits.items():
        for target in {(step, 1), (step, count)} if step[0] in in_files else ():
            try:
                with raising_at(target):
                    action()
            except TimeLimitError as error:
                kept.append(error)
                yield target
    assert len(kept) > 100


def test_a_transaction_leaves_nothing_open(path, monkeypatch):
    monkeypatch.setattr(merge_policy, "TAIL_ROWS", 3)  # So that each one writes a segment too.
    index = Index("hamming", path=path, lock_timeout=0)
    other, numbers = Index.open(path, lock_timeout=0), iter(range(10**6))

    def code():
        return np.array([next(numbers)]).view(np.uint8)

    def write():
        value = code()
        with index.transaction():
            index.upsert([value] * 3, ["a", "b", "c"])
            index.upsert([value], ["d"])

    for target in failures_of(write):
        assert len(np.unique(other.get(list("abcd")), axis=0)) == 1, target
        assert np.array_equal(index.get("d"), other.get("d")), target
        with other.transaction():  # The lock is free.
            pass
        index.upsert([value := code()] * 4, list("abcd"))
        assert np.array_equal(other.get("d"), value), target
        if not IS_WINDOWS:  # There the kept exceptions keep files mapped, and so in the folder.
            assert len(processes.segment_files(path)) == 1, target
    index.verify()


def test_a_write_that_fails_inside_a_block_leaves_the_block_usable():
    index = Index("hamming", lock_timeout=0)
    with index.transaction():
        for number, _ in enumerate(failures_of(lambda: index.upsert([[1]], [-1]))):
            index.add([[2]], [number])
    assert index.snapshot().ids().max() == number == len(index) - 2


def test_a_query_that_is_interrupted_while_it_catches_up_holds_nothing(path):
    writer = Index("hamming", path=path, lock_timeout=0)
    writer.add([[0]], ["a"])
    reader, numbers, tracers = Index.open(path), iter(range(10**6)), []

    def catch_up():
        tracers[:] = sys.gettrace(), sys.getprofile()
        sys.settrace(None)
        sys.setprofile(None)
        writer.update("a", {"n": next(numbers)})
        sys.setprofile(tracers[1])
        sys.settrace(tracers[0])
        len(reader)

    for target in failures_of(catch_up):
        assert reader.metadata("a") == writer.metadata("a"), target


def test_an_interrupted_creation_can_be_run_again(tmp_path):
    paths = []

    def create():
        paths.append(tmp_path / str(len(paths)))
        Index("hamming", path=paths[-1]).close()

    for target in failures_of(create, {str(ROOT / "storage" / "folder.py")}):
        with Index.open_or_create(paths[-1], "hamming", lock_timeout=0) as index:
            assert index.add([[1]]).tolist() == [0], target


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_the_next_write_cleans_up_after_exceptions_that_stopped_every_attempt(index, monkeypatch):
    def fail(_):
        raise TimeLimitError

    with monkeypatch.context() as patch, suppress(TimeLimitError), index.transaction():
        index.add([[0.0]], ["undone"])
        patch.setattr(TransactionScope, "release", fail)
        raise TimeLimitError
    assert len(index) == 0
    index.add([[1.0]], ["kept"])
    assert (Index.open(index.path) if index.path else index).ids().tolist() == ["kept"]


def test_a_block_that_ends_well_is_released_once_and_cannot_be_entered_again():
    released = []
    with Finally(lambda: released.append(1)) as block:
        assert not released
    assert released == [1]
    with pytest.raises(RuntimeError, match="entered before"), block:
        pass


def test_a_write_from_inside_a_write_is_refused(index):
    """A signal handler is such a caller, and its write would be undone with the other."""

    def chunks():
        yield [[0.0]]
        with pytest.raises(StoreError, match="already under way"):
            index.add([[1.0]])

    assert index.add(chunks()).tolist() == [0]
