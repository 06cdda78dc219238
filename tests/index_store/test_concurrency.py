"""Readers beside a writer, and writers beside each other: threads and processes."""

import mmap
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gemini import Index, StoreError
from index_store.storage import segment_file
from index_store.write import merge_policy
from tests.index_store import processes
from tests.index_store.model import WIDTH, Model, points, put

WINDOW, ROUNDS = 20, 60


class SlidingWindow:
    """Commit n leaves the ids n to n + WINDOW - 1, so any one answer shows a torn or stale read."""

    def __init__(self, path):
        self.index = Index.build([[id_] * WIDTH for id_ in range(WINDOW)], path=path)
        self.committed = np.frombuffer(mmap.mmap(-1, 8), np.int64)  # Shared with children.
        self.read_once(self.index)

    def write(self):
        try:
            for oldest in range(ROUNDS):
                with self.index.transaction():
                    self.index.remove([oldest])
                    self.index.add([[oldest + WINDOW] * WIDTH])
                self.committed[0] = oldest + 1
                if oldest % 7 == 0:
                    self.index.compact()
        finally:
            self.committed[0] = ROUNDS

    def read_once(self, index):
        committed = int(self.committed[0])
        distances, ids = index.search(np.zeros(WIDTH), k=2 * WINDOW)
        assert ids[0] >= committed
        assert ids.tolist() == list(range(ids[0], ids[0] + WINDOW))
        np.testing.assert_allclose(distances, ids * WIDTH**0.5)
        return committed

    def read(self, index):
        while self.read_once(index) < ROUNDS:
            threading.Event().wait(0.002)


def test_reader_threads_see_whole_and_current_commits(place):
    window = SlidingWindow(place)
    with ThreadPoolExecutor(8) as pool:
        readers = [pool.submit(window.read, window.index) for _ in range(8)]
        window.write()
    for reader in readers:
        reader.result()


def test_reader_processes_see_whole_and_current_commits(path):
    window = SlidingWindow(path)

    def reopen_each_time():
        while True:
            with Index.open(path) as index:
                index.verify()
                if window.read_once(index) == ROUNDS:
                    return

    readers = [
        processes.start(lambda: window.read(window.index)),
        processes.start(lambda: window.read(Index.open(path, read_only=True))),
        processes.start(reopen_each_time),
    ]
    window.write()
    assert [processes.finish(reader) for reader in readers] == [0, 0, 0]


def test_a_reader_goes_on_when_its_files_are_compacted_away(path):
    writer, model = Index(path=path), Model()
    put(300, 0, writer, model)
    ranking = Index.open(path).nearest(points(1)[0])
    ids, old_files = [next(ranking)[1]], processes.segment_files(path)
    writer.remove(range(100))
    writer.compact()
    assert not old_files[0].exists()
    assert ids + [id_ for _, id_ in ranking] == model.ranking(points(1)[0])[1]


def test_a_file_that_a_commit_deletes_during_opening_is_no_damage(path, monkeypatch):
    writer, load = Index.build(points(300), path=path), segment_file.load

    def overtaken(*arguments):
        monkeypatch.undo()
        writer.add(points(300))
        return load(*arguments)

    monkeypatch.setattr(segment_file, "load", overtaken)
    assert len(Index.open(path)) == 600


def test_other_threads_do_not_see_a_draft(index):
    with ThreadPoolExecutor(1) as pool, index.transaction():
        index.add(points(300))
        assert (len(index), pool.submit(len, index).result()) == (300, 0)


def test_opening_leaves_a_running_writers_files_alone(path):
    writer, model = Index(path=path), Model()
    with writer.transaction():
        put(300, 0, writer, model)
        assert len(Index.open(path)) == 0
    model.check(Index.open(path))


def test_writers_take_turns(path, monkeypatch):
    monkeypatch.setattr(merge_policy, "TAIL_ROWS", 16)
    index = Index.build(points(20), path=path)

    def write(writer):
        for turn in range(10):
            index.add(points(1), metadata=[{"writer": writer, "turn": turn}])

    children = [processes.start(write, name) for name in "ab"]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "cde"))
    assert [processes.finish(child) for child in children] == [0, 0]
    assert index.ids().tolist() == list(range(70))
    for writer in "abcde":
        assert [x["turn"] for x in index.metadata(index.ids({"writer": writer}))] == list(range(10))


def test_a_second_writer_waits_and_then_gets_a_clear_error(path):
    index = Index(path=path, lock_timeout=0.05)

    def refused(second):
        with pytest.raises(StoreError, match="is locked"):
            second.add(points(1))

    with index.transaction(), ThreadPoolExecutor(1) as pool:
        index.add(points(1))
        refused(Index.open(path))
        pool.submit(refused, Index.open(path, lock_timeout=0)).result()
        pool.submit(refused, index).result()
        assert processes.run(refused, index) == 0
    assert Index.open(path).add(points(1)).tolist() == [1]


def test_a_thread_waits_out_another_threads_long_write(place):
    index = Index(path=place, lock_timeout=0.05)

    def slowly():
        waiting.append(pool.submit(index.add, points(1)))
        yield points(1)
        threading.Event().wait(0.2)
        yield points(1)

    with ThreadPoolExecutor(1) as pool:
        waiting = []
        assert index.add(slowly()).tolist() == [0, 1]
        assert waiting[0].result().tolist() == [2]


def test_a_child_keeps_neither_its_parents_lock_nor_its_connection(path):
    index, (wait, release) = Index.build(points(3), path=path, lock_timeout=0.05), os.pipe()
    started, announce = os.pipe()

    def child():
        assert len(index) == 3
        os.write(announce, b".")
        os.read(wait, 1)
        index.add(points(1))  # By now the parent has closed the catalog.
        processes.die()

    with index.transaction():
        index.add(points(1))
        pid = processes.start(child)
        os.close(announce)
        os.read(started, 1)
    index.add(points(1))
    index.close()
    os.write(release, b".")
    processes.finish(pid)
    assert len(Index.open(path)) == 6


def test_copying_an_open_index_loses_no_later_commit(path, tmp_path):
    """Closing any descriptor of a file makes POSIX drop the locks that SQLite holds on it."""
    (wait, release), model = os.pipe(), Model()

    def visit():
        os.read(wait, 1)
        Index.open(path).close()

    visitor = processes.start(visit)
    with Index(path=path) as index:
        put(2, 0, index, model)
        shutil.copytree(path, tmp_path / "backup")
        os.write(release, b".")
        assert processes.finish(visitor) == 0
        put(2, 2, index, model)
        shutil.copytree(path, tmp_path / "after a crash")
    model.check(Index.open(tmp_path / "after a crash"))
