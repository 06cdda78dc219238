"""A busy catalog, a full disk or an I/O error at each step in turn, and a reopening after each.

As in SQLite's own tests, a fault strikes once, or from its step on. It may also strike after its
step has taken effect. A step is a call into the file system or SQLite, on any thread.
"""

import errno
import os
import shutil
import sqlite3
import threading
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from gemini import DamagedStoreError, Index, StoreError
from gemini.base_index import collection_of
from index_store.segment import Segment, new_name
from index_store.snapshot import LiveSegment
from index_store.storage.catalog import connection
from index_store.write import background, merge_policy
from tests.index_store import processes
from tests.index_store.model import Model, points, put
from tests.index_store.test_merges import Gate, segments, wait_for_merges, wait_until

ERRORS = {
    "busy": (None, sqlite3.SQLITE_BUSY),
    "full": (errno.ENOSPC, sqlite3.SQLITE_FULL),
    "broken": (errno.EIO, sqlite3.SQLITE_IOERR),
}
FAULTS = [
    ("busy", "once"),
    ("full", "after the step"),
    ("broken", "once"),
    ("broken", "from then on"),
]


class Faults:
    """Counts the steps while it is armed, and makes the chosen ones fail."""

    def __init__(self, monkeypatch, error, timing):
        self.number, self.code = ERRORS[error]
        self.timing = timing
        self.steps = self.target = None
        self.has_struck = False
        faults, connect, fsync = self, sqlite3.connect, os.fsync

        class Cursor(sqlite3.Cursor):
            def execute(self, statement, values=()):
                return faults.step(True, super().execute, statement, values)

        class Connection(sqlite3.Connection):
            def cursor(self):
                return super().cursor(Cursor)

        def faulty(call):
            return lambda *arguments, **options: self.step(False, call, *arguments, **options)

        monkeypatch.setattr(
            sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Connection)
        )
        if self.number is not None:
            monkeypatch.setattr(os, "fsync", faulty(fsync))
            for name in "write", "unlink", "listdir", "ftruncate":
                monkeypatch.setattr(os, name, faulty(getattr(os, name)))

    def arm(self, target):
        self.steps, self.target, self.has_struck = count(), target, False

    def disarm(self):
        self.steps = None

    def step(self, is_sqlite, call, *arguments, **options):
        steps = self.steps
        if steps is None:
            return call(*arguments, **options)
        if next(steps) != self.target and not (self.has_struck and self.timing == "from then on"):
            return call(*arguments, **options)
        self.has_struck = True
        if self.timing == "after the step":
            call(*arguments, **options)
        if not is_sqlite:
            raise OSError(self.number, os.strerror(self.number))
        error = sqlite3.OperationalError("an injected fault")
        error.sqlite_errorcode = self.code
        raise error


def compact(target):
    if isinstance(target, Index):
        target.compact()


# Each write also collects a stray file, and those that merge delete the files that they replace.
WRITES = {
    "small write": lambda target: put(1, 5, target),
    "inline merge": lambda target: put(10, 15, target),
    "background merge": lambda target: put(10, 15, target),
    "compact": compact,
}


@pytest.mark.parametrize(("error", "timing"), FAULTS)
@pytest.mark.parametrize("write", WRITES)
def test_after_a_fault_at_any_step_the_index_opens_and_holds_what_it_should(
    tmp_path, monkeypatch, write, error, timing
):
    monkeypatch.setattr(merge_policy, "TAIL_ROWS", 8)
    original, path, crashed = (tmp_path / name for name in ("original", "index", "crashed"))
    before = Model()
    with Index(path=original) as index:
        put(20, 0, index, before)
        put(2, 19, index, before)
    (original / f"{'0' * 32}.segment").write_bytes(b"left by a killed writer")
    after = before.copy()
    WRITES[write](after)
    if write == "background merge":
        monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
        monkeypatch.setattr(background.Merger, "_budget", lambda _: float("inf"))
    faults = Faults(monkeypatch, error, timing)
    for step in count():
        for folder in path, crashed:
            shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(original, path)
        with Index.open(path) as index:
            faults.arm(step)
            try:
                WRITES[write](index)
                expected = after.copy()
            except StoreError as raised:
                assert not isinstance(raised, DamagedStoreError)
                expected = before.copy()
            wait_for_merges()
            faults.disarm()
            shutil.copytree(path, crashed, ignore=shutil.ignore_patterns("*-shm"))
            with Index.open(crashed, read_only=True) as reopened:
                reopened.verify()
                expected.check(reopened)
            put(1, 100, index, expected)
        with Index.open(path, read_only=True) as reopened:
            expected.check(reopened)
            assert len(processes.segment_files(path)) == sum(
                segment.check is not None for segment in segments(reopened)
            )
        if not faults.has_struck:
            break
    assert step > 5


@pytest.mark.parametrize("can_write_over_it", [True, False])
def test_a_failed_commit_that_lies_whole_in_the_log(path, monkeypatch, can_write_over_it):
    """SQLite has written the last frame, and fails to note that in the log's shared index."""
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    reader = Index.open(path)  # While it is connected, no one folds the log.
    execute, failures = connection.Session.execute, []

    def failing(session, statement, values=()):
        if statement == "BEGIN IMMEDIATE" and failures and not can_write_over_it:
            raise failures[0]
        if statement != "COMMIT" or failures:
            return execute(session, statement, values)
        shared_index = Path(f"{session.path}-shm")
        content = shared_index.read_bytes()
        execute(session, statement)
        with shared_index.open("r+b") as file:
            file.write(content)
        failures.append(StoreError("the disk is full"))
        raise failures[0]

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="full") as caught:
        patch.setattr(connection.Session, "execute", failing)
        put(300, 300, index)
    model.check(index)
    crashed = shutil.copytree(
        path, path.with_name("crashed"), ignore=lambda *_: ["catalog.sqlite-shm"]
    )
    if not can_write_over_it:
        assert "may yet take effect" in caught.value.__notes__[0]
        put(300, 300, model)
    with Index.open(crashed) as reopened:
        reopened.verify()
        model.check(reopened)
    index.close()
    reader.close()


def test_a_merge_outlasts_another_programs_lock_on_the_catalog(path, monkeypatch):
    monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
    monkeypatch.setattr(connection, "BUSY_SECONDS", 0.01)
    gate, model, refused = Gate(monkeypatch), Model(), threading.Event()
    explained = connection.Connection._explained
    monkeypatch.setattr(
        connection.Connection, "_explained", lambda *given: refused.set() or explained(*given)
    )
    with Index(path=path) as index:
        put(300, 0, index, model)
        gate.wait()
        with closing(sqlite3.connect(path / "catalog.sqlite", isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            gate.is_open = True
            wait_until(refused.is_set)
        wait_for_merges()
        with Index.open(path, read_only=True) as reopened:
            assert [segment.is_indexed for segment in segments(reopened)] == [True]
            model.check(reopened)


def renamed(part):
    segment = Segment(new_name(), part.segment.entries)
    segment.check = part.segment.check
    return LiveSegment.whole(segment)


SLIPS = {
    "file is not part": lambda draft: draft.with_parts([renamed(draft.parts[0])]),
    "only in memory": lambda draft: draft.with_parts(
        [LiveSegment.whole(Segment(new_name(), draft.parts[0].segment.entries))]
    ),
    "twice": lambda draft: draft.with_parts(draft.parts * 2),
    "removed before": lambda draft: draft.with_parts([LiveSegment.whole(draft.parts[0].segment)]),
    "kind of id": lambda draft: replace(draft, id_kind="string"),
    "note": lambda draft: replace(draft, notes=draft.notes.updated({"unrecorded": b"x"})),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_commit_that_would_spoil_the_catalog_is_refused(path, slip):
    model = Model()
    with Index(path=path) as index:
        put(300, 0, index, model)
        for target in index, model:
            target.remove([0])
        with pytest.raises(StoreError, match=slip), collection_of(index).transaction() as scope:
            scope.draft = SLIPS[slip](scope.draft)
    with Index.open(path) as index:
        model.check(index)


@pytest.mark.skipif(os.name != "posix", reason="a mapped file cannot be deleted")
def test_a_file_that_vanishes_before_its_commit_is_not_named(path):
    with (
        Index(path=path) as index,
        pytest.raises(StoreError, match="before its commit"),
        index.transaction(),
    ):
        index.add(points(300))
        processes.segment_files(path)[0].unlink()
    with Index.open(path) as index:
        assert len(index) == 0


def test_a_record_that_is_too_large_is_bad_input_and_no_damage(path):
    with Index.build(points(3), path=path) as index:
        sqlite = collection_of(index)._open.backend.catalog.connection._cursor.connection
        sqlite.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 10_000)
        with pytest.raises(ValueError, match="too large"):
            index.update([0], {"text": "x" * 20_000})
        assert index.metadata([0]) == [{}]


def test_a_file_that_windows_is_deleting_is_no_error_for_a_reader(path, monkeypatch):
    writer, open_file = Index.build(points(300), path=path), os.open

    def delete_pending(file, *arguments, **options):
        if not str(file).endswith(".segment"):
            return open_file(file, *arguments, **options)
        monkeypatch.undo()
        writer.add(points(300))
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "open", delete_pending)
    assert len(Index.open(path)) == 600


def test_a_disk_that_cannot_reserve_blocks_is_written_instead(path, monkeypatch):
    def unsupported(*_):
        refusals.append(1)
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    refusals = []
    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    monkeypatch.setattr("index_store.workspace.SPILL_BYTES", 1000)
    with Index.build(points(300), path=path) as index:
        assert np.array_equal(index.get(range(300)), points(300))
    assert refusals
