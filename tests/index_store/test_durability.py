"""A kill, a full disk or Ctrl-C at every step of every kind of write.

A step is a call that leaves Python for the file system or for SQLite. A profile hook finds them, so
that the library needs no hooks of its own and a new step cannot be forgotten.
"""

import errno
import io
import os
import shutil
import signal
import sqlite3
import sys
from contextlib import contextmanager, nullcontext
from itertools import count

import pytest

from gemini import Index, StoreError
from index_store import workspace
from tests.index_store import processes
from tests.index_store.model import Model, points, put

FILE_CALLS = {
    io.open,
    os.open,
    os.fsync,
    os.write,
    os.unlink,
    os.mkdir,
    getattr(os, "posix_fallocate", None),
}


def is_step(function):
    owner = getattr(function, "__self__", None)
    if isinstance(owner, sqlite3.Cursor | sqlite3.Connection):
        return function.__name__.startswith("execute")
    if isinstance(owner, io.BufferedWriter):
        return function.__name__ in ("write", "flush")
    return function in FILE_CALLS


@contextmanager
def at_step(step, fault):
    """Call `fault` in place of that step. The list that is yielded is empty until then."""
    steps, names, reached = count(), [], []

    def hook(_, event, function):
        if event != "c_call" or not is_step(function):
            return
        names.append(function.__name__)
        # A third write in a row to one file would show nothing that the second did not.
        if names[-3:] != ["write"] * 3 and next(steps) == step:
            reached.append(function)
            fault(function)

    sys.setprofile(hook)
    try:
        yield reached
    finally:
        sys.setprofile(None)


def fill_the_disk(function):
    if not function.__name__.startswith("execute"):
        raise OSError(errno.ENOSPC, "No space left on device")
    error = sqlite3.OperationalError("database or disk is full")
    error.sqlite_errorcode = sqlite3.SQLITE_FULL
    raise error


def press_control_c(_):
    raise KeyboardInterrupt


def several_writes(target):
    with target.transaction() if isinstance(target, Index) else nullcontext():
        target.remove([0, 300])
        put(2, 5, target)


WRITES = {
    "add": lambda target: put(1, 1000, target),
    "remove": lambda target: target.remove([7, 301]),
    "transaction": several_writes,
    "merge": lambda target: put(260, 290, target),
    "remove most": lambda target: target.remove(range(10, 250)),
    "compact": lambda target: isinstance(target, Index) and target.compact(),
}


class Scene:
    """A stored index with a segment, a removal and a tail, before and after a write."""

    def __init__(self, folder, write):
        self.original, self.path, self.write = folder / "original", folder / "copy", write
        self.before = Model()
        with Index(path=self.original) as index:
            put(300, 0, index, self.before)
            put(4, 299, index, self.before)
            self.before.check(index)
        self.after = self.before.copy()
        write(self.after)

    def steps(self):
        for step in count():
            shutil.rmtree(self.path, ignore_errors=True)
            shutil.copytree(self.original, self.path)
            yield step

    def outcome(self, index):
        """Which of the two states the index is in. It must be whole, tidy and writable."""
        is_before = index.ids().tolist() == self.before.ids()
        model = (self.before if is_before else self.after).copy()
        put(1, 2000, index, model)
        index.verify()
        model.check(index)
        assert len(processes.segment_files(self.path)) == 1
        return self.before if is_before else self.after


@pytest.fixture(params=WRITES)
def scene(request, tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "SPILL_BYTES", 6000)
    return Scene(tmp_path, WRITES[request.param])


def test_a_killed_writer_leaves_the_last_commit(scene):
    def writer(step):
        index = Index.open(scene.path)
        with at_step(step, lambda _: processes.die()):
            scene.write(index)
        os._exit(0)  # With the index still open.

    outcomes = []
    for step in scene.steps():
        status = processes.run(writer, step)
        files = processes.segment_files(scene.path)
        with Index.open(scene.path) as index:
            assert processes.segment_files(scene.path) == files
            outcomes.append(scene.outcome(index))
        if status != -signal.SIGKILL:
            break
    assert status == 0
    assert len(outcomes) > 5
    expected = [scene.before] * outcomes.count(scene.before)
    assert outcomes == expected + [scene.after] * (len(outcomes) - len(expected))
    assert outcomes[-1].ids() == scene.after.ids()


@pytest.mark.parametrize("fault", [fill_the_disk, press_control_c])
def test_a_write_that_fails_changes_nothing(scene, fault):
    for step in scene.steps():
        with Index.open(scene.path) as index:
            try:
                with at_step(step, fault) as reached:
                    scene.write(index)
            except StoreError as error:
                assert error.errno == errno.ENOSPC
                assert len(processes.segment_files(scene.path)) == 1
                assert scene.outcome(index) is scene.before
            except KeyboardInterrupt:
                scene.outcome(index)  # It may come just after the commit.
            else:
                assert scene.outcome(index).ids() == scene.after.ids()
        if not reached:
            break
    assert step > 5


def test_a_real_limit_on_file_size_loses_nothing(scene):
    """Here the failure comes from the system, and passes through SQLite's own code."""

    def writer(step):
        import resource

        index = Index.open(scene.path)
        resource.setrlimit(resource.RLIMIT_FSIZE, (step * 6000, resource.RLIM_INFINITY))
        try:
            scene.write(index)
        except StoreError:
            scene.before.check(index)
            processes.die()

    for step in scene.steps():
        status = processes.run(writer, step)
        with Index.open(scene.path) as index:
            outcome = scene.outcome(index)
        if status != -signal.SIGKILL:
            break
        assert outcome is scene.before
    assert (status, outcome.ids()) == (0, scene.after.ids())
    assert step > 0


def test_an_index_can_be_read_when_nothing_can_be_written(tmp_path):
    scene = Scene(tmp_path, WRITES["add"])

    def reader():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        scene.before.check(Index.open(scene.original))

    assert processes.run(reader) == 0


def test_a_killed_build_is_whole_or_can_be_run_again(path):
    model = Model()
    model.add(points(20), range(20))
    model.check(Index.build(points(20)))

    def builder(step):
        with at_step(step, lambda _: processes.die()):
            Index.build(points(20), path=path)

    for step in count():
        status = processes.run(builder, step)
        try:
            index = Index.open(path)
        except StoreError as error:
            assert status == -signal.SIGKILL
            assert "unfinished" in str(error) or "no index" in str(error)
            index = Index.build(points(20), path=path)
        with index:
            model.check(index)
        assert len(processes.segment_files(path)) == 1
        shutil.rmtree(path)
        if status != -signal.SIGKILL:
            break
    assert (status, step > 20) == (0, True)


def test_a_save_to_a_full_disk_leaves_nothing(path):
    index = Index.build(points(20))
    for step in count():
        try:
            with at_step(step, fill_the_disk) as reached:
                index.save(path)
        except StoreError:
            assert not path.exists()
        else:
            assert len(Index.open(path)) == 20
            shutil.rmtree(path)
        if not reached:
            break
    assert step > 20


def test_files_are_durable_before_the_commit_that_names_them(path):
    index, order = Index(path=path), []

    def hook(frame, event, function):
        if event == "c_call" and function is os.fsync:
            order.append("fsync")
        elif (
            event == "c_call" and frame.f_locals.get("statement") == "COMMIT" and is_step(function)
        ):
            order.append("commit")

    index.add(points(300))
    sys.setprofile(hook)
    try:
        index.add(points(300))
    finally:
        sys.setprofile(None)
    assert order == ["fsync", "fsync", "commit"]  # The file, then its folder.
