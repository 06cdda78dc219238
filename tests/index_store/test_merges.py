"""Amortised writes: what a write does itself, and the merges that run beside later ones."""

import errno
import math
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from gemini import Index, Metric
from gemini.base_index import collection_of
from gemini.search.planner import SegmentIndexer
from index_store.native import threads
from index_store.snapshot import LiveSegment
from index_store.storage import segment_file
from index_store.write import background, merge_policy, scheduling
from tests.index_store import processes
from tests.index_store.model import Model, points, put


@pytest.fixture(autouse=True)
def wide(monkeypatch):
    """The model's rows count as wide ones, which a small write leaves to the background."""
    monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)


def segments(index):
    return [part.segment for part in collection_of(index).snapshot().parts]


def wait_until(condition):
    deadline = time.monotonic() + processes.HANG_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def wait_for_merges():
    wait_until(lambda: not background._mergers)


class Gate:
    """Holds this process's background merges at a safe point, once they have written a file."""

    def __init__(self, monkeypatch):
        self.reached, self.is_open = threading.Event(), False
        commit, process = background.Merger._commit, os.getpid()

        def held(merger, worker, *arguments):
            while worker.is_background and not self.is_open and os.getpid() == process:
                self.reached.set()
                worker.checkpoint()
                time.sleep(0.002)
            commit(merger, worker, *arguments)

        monkeypatch.setattr(background.Merger, "_commit", held)

    def wait(self):
        assert self.reached.wait(processes.HANG_SECONDS)


@pytest.fixture
def gate(monkeypatch):
    gate = Gate(monkeypatch)
    yield gate
    gate.is_open = True


@pytest.fixture
def indexings(monkeypatch):
    """For each segment that is indexed: its rows, whether the test's thread did it, its models."""
    calls, index, caller = [], SegmentIndexer.index, threading.get_ident()

    def recorded(self, objects, workspace, earlier=()):
        calls.append((len(objects), threading.get_ident() == caller, len(earlier)))
        return index(self, objects, workspace, earlier)

    monkeypatch.setattr(SegmentIndexer, "index", recorded)
    return calls


def test_small_writes_index_nothing_and_an_idle_index_settles(index, indexings):
    model = Model()
    for first in range(0, 6000, 300):
        put(300, first, index, model)
        model.check_search(index, points(1)[0])
    wait_for_merges()
    assert indexings
    assert not any(by_caller for _, by_caller, _ in indexings)
    assert [segment.is_indexed for segment in segments(index)] in ([True], [True, True])
    model.check(index)


def test_a_bulk_write_indexes_its_own_rows_and_no_others(index, indexings, gate):
    for _ in range(3):
        index.add(points(5000))
    assert [(rows, models) for rows, by_caller, models in indexings if by_caller] == [
        (5000, models) for models in range(3)
    ]
    index.compact()
    assert indexings[-1] == (15000, True, 0)


def test_removals_and_updates_during_a_merge_are_carried_over(index, gate):
    model, writer = Model(), Index.open(index.path) if index.path else index
    with index.transaction():
        for first in 0, 200, 400:
            put(300, first, index, model)
        index.update([5, 450], {"early": 1})
    gate.wait()
    put(3, 449, writer, model)
    for target in writer, model:
        target.remove([0, 299, 699])
    writer.update([5, 6, 600], {"late": 1})
    for id_, record in {5: {"early": 1, "late": 1}, 6: {"late": 1}, 600: {"late": 1}}.items():
        model.entries[id_][1].update(record)
    gate.is_open = True
    wait_for_merges()
    assert [(len(x), x.is_indexed) for x in segments(index)] == [(700, True), (3, False)]
    for reader in index, writer, pickle.loads(pickle.dumps(index)):
        model.check(reader)
    writer.close()


def test_a_merge_that_is_overtaken_is_dropped_and_its_file_was_never_swept(path, gate):
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    gate.wait()
    files = processes.segment_files(path)
    with Index.open(path) as other:
        put(1, 300, other, model)
        assert processes.segment_files(path) == files
        other.compact()
    gate.is_open = True
    wait_for_merges()
    model.check(index)
    index.close()
    with Index.open(path) as index:
        index.verify()
        assert processes.segment_files(path) == [path / f"{segments(index)[0].name}.segment"]


def test_close_finishes_what_is_due(path, gate):
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    gate.wait()
    put(300, 300, index, model)
    gate.is_open = True
    index.close()
    assert not background._mergers
    with Index.open(path, read_only=True) as index:
        assert [(len(x), x.is_indexed) for x in segments(index)] == [(600, True)]
        assert len(processes.segment_files(path)) == 1
        model.check(index)


def test_close_gives_up_a_merge_that_would_take_long(path, gate, monkeypatch):
    monkeypatch.setattr(scheduling, "AWAITED_COST", 1000)
    with Index(path=path) as index:
        index.add(points(300))
        gate.wait()
    with Index.open(path, read_only=True) as index:
        assert [x.is_indexed for x in segments(index)] == [False]
        assert len(processes.segment_files(path)) == 1


def test_close_leaves_large_segments_as_they_are(path, monkeypatch):
    monkeypatch.setattr(merge_policy, "LARGE_COST", 4000 * merge_policy.ROW_COST)
    monkeypatch.setattr(background.Merger, "_budget", lambda _: 0)  # The writer never rests.
    with Index(path=path) as index:
        for count in 5000, 5000, 300, 300:
            index.add(points(count))
    with Index.open(path) as index:
        assert [len(x) for x in segments(index) if x.is_indexed] == [5000, 5000, 600]


def test_closing_inside_a_transaction_does_not_wait_for_a_merge_that_waits_for_it(path, gate):
    index = Index(path=path, lock_timeout=math.inf)
    index.add(points(300))
    gate.wait()
    with pytest.raises(ValueError, match="closed"), index.transaction():
        gate.is_open = True
        index.add(points(1))
        wait_until(lambda: len(collection_of(index)._open.backend.writers.queue) == 2)
        index.close()
    wait_until(lambda: len(processes.segment_files(path)) == 1)
    assert len(Index.open(path)) == 300


def test_exiting_without_closing_finishes_what_is_due(path):
    program = (
        "import sys, gemini, numpy\n"
        "index = gemini.Index('hamming', path=sys.argv[1])\n"
        "for _ in range(3): index.add(numpy.ones((100, 4000), numpy.uint8))"
    )
    outcome = subprocess.run([sys.executable, "-c", program, path], capture_output=True, check=True)
    assert outcome.stderr == b""
    with Index.open(path, read_only=True) as index:
        assert [(len(x), x.is_indexed) for x in segments(index)] == [(300, True)]


def add_wide_rows(path, first):
    index = Index.open(path)
    put(300, first, index)


def stored_segments(path):
    with Index.open(path, read_only=True) as index:
        return [(len(segment), segment.is_indexed) for segment in segments(index)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_of_multiprocessing_finishes_what_is_due(path):
    Index.build(points(300), path=path).close()
    child = multiprocessing.get_context("fork").Process(target=add_wide_rows, args=(path, 300))
    child.start()
    child.join()
    assert stored_segments(path) == [(600, True)]


def test_a_writer_indexes_the_rows_that_a_killed_one_left(path, monkeypatch):
    def killed_writer(first):
        monkeypatch.setattr(background, "start", lambda _: True)  # It dies before its thread runs.
        add_wide_rows(path, first)
        processes.die()

    Index.build(points(300), path=path).close()
    processes.run(killed_writer, 300)
    assert stored_segments(path) == [(300, True), (300, False)]
    processes.run(killed_writer, 600)
    assert stored_segments(path) == [(900, True)]


def test_a_handle_that_goes_on_reading_indexes_abandoned_rows(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(background.Merger, "after_commit", lambda *_: None)
        with Index(path=path) as index:
            index.add(points(300))
    monkeypatch.setattr(background, "ABANDONED_SECONDS", math.inf)
    with Index.open(path) as index:
        index.search(points(1))
    assert stored_segments(path) == [(300, False)]
    monkeypatch.setattr(background, "ABANDONED_SECONDS", 0)
    with Index.open(path) as index:
        wait_until(lambda: segments(index)[0].is_indexed)


def test_another_writers_own_merges_go_round_a_running_merge(path, gate, monkeypatch, indexings):
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    gate.wait()
    files = set(processes.segment_files(path))

    def rival():
        monkeypatch.setattr(merge_policy, "NARROW_BYTES", 1 << 10)  # So it merges as it writes.
        with Index.open(path) as other:
            for first in 300, 600:
                put(300, first, other)

    assert processes.run(rival) == 0
    assert stored_segments(path) == [(300, False), (600, True)]
    assert files < set(processes.segment_files(path))
    for first in 300, 600:
        put(300, first, model)
    gate.is_open = True
    wait_for_merges()
    assert [rows for rows, _, _ in indexings] == [300, 900]
    model.check(index)


def test_a_kill_during_a_merge_loses_nothing(path, monkeypatch):
    model = Model()
    put(300, 0, model)
    model.check(Index.build(points(300), metadata=[{"group": n % 3} for n in range(300)]))

    def writer():
        gate = Gate(monkeypatch)
        put(300, 0, Index(path=path))
        gate.wait()
        processes.die()

    processes.run(writer)
    assert len(processes.segment_files(path)) == 2
    with Index.open(path) as index:
        put(1, 300, index, model)
    assert len(processes.segment_files(path)) == 1
    with Index.open(path) as index:
        assert segments(index)[0].is_indexed
        model.check(index)


def test_a_child_takes_no_part_in_its_parents_merge(path, gate):
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    gate.wait()

    def child():
        model.check(index)
        put(300, 300, index)
        index.close()

    assert processes.run(child) == 0
    put(300, 300, model)
    gate.is_open = True
    wait_for_merges()
    assert [(len(x), x.is_indexed) for x in segments(index)] == [(600, True)]
    index.verify()
    model.check(index)


def test_a_merge_that_fails_is_reported_and_tried_again(path, monkeypatch, caplog):
    index, model, write = Index(path=path), Model(), segment_file.write

    def refusing(file, recipe, *arguments):
        manifest = write(file, recipe, *arguments)
        if recipe is not None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return manifest

    with monkeypatch.context() as patch:
        patch.setattr(segment_file, "write", refusing)
        put(300, 0, index, model)
        wait_until(lambda: caplog.messages)
    assert "No space left" in caplog.messages[0]
    assert len(processes.segment_files(path)) == 1
    index.close()
    with Index.open(path) as index:
        assert segments(index)[0].is_indexed
        model.check(index)


def test_the_caller_merges_where_no_thread_can_start(index, monkeypatch, indexings):
    monkeypatch.setattr(background, "start", lambda _: False)
    index.add(points(300))
    assert indexings == [(300, True, 0)]
    assert segments(index)[0].is_indexed


def test_a_metric_in_python_is_never_called_from_another_thread(place):
    callers = set()

    def distance(a, b):
        callers.add(threading.get_ident())
        return math.dist(a, b)

    with Index(Metric(distance, "metric"), path=place) as index:
        for _ in range(2):
            index.add(points(260))
        assert all(segment.is_indexed for segment in segments(index))
    assert callers == {threading.get_ident()}


@pytest.mark.parametrize("write", ["build", "add", "compact", "save", "in the background"])
def test_threads_limits_the_pool_and_blas(write, path, monkeypatch):
    threadpoolctl, seen, original = pytest.importorskip("threadpoolctl"), [], SegmentIndexer.index

    def spy(*arguments):
        pools = [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        ]
        own = threading.get_ident()
        workers = threads.parallel_map(lambda _: threading.get_ident(), range(4))
        seen.append((max(pools, default=1), set(workers) == {own}))
        return original(*arguments)

    index = Index.build(points(3000))
    index.remove([0])
    monkeypatch.setattr(SegmentIndexer, "index", spy)
    {
        "build": lambda: Index.build(points(300), threads=1),
        "add": lambda: index.add(points(5000), threads=1),
        "compact": lambda: index.compact(threads=1),
        "save": lambda: index.save(path, threads=1),
        "in the background": lambda: index.add(points(300), threads=1),
    }[write]()
    wait_for_merges()
    assert set(seen) == {(1, True)}


class Sized:
    """All that the policy asks of a segment."""

    updates, is_outdated, check = (), False, print

    def __init__(self, rows, is_indexed):
        self.name, self.rows, self.nbytes, self.is_indexed = id(self), rows, 4096 * rows, is_indexed

    def __len__(self):
        return self.rows


@pytest.mark.parametrize(
    ("is_busy", "most_rewrites", "most_segments"), [(True, 3, 48), (False, 14, 6)]
)
def test_rewrites_and_segments_stay_few(is_busy, most_rewrites, most_segments):
    parts, rewritten, counts, indexer = [], 0, [], SimpleNamespace(compiled=True)
    for _ in range(2000):
        parts.append(LiveSegment(Sized(100, False), 0, None, 100))
        while spans := list(
            filter(None, [merge_policy.tiered(parts)])
            if is_busy
            else merge_policy.balanced(parts, indexer, math.inf)
        ):
            rows = sum(part.count for part in parts[spans[-1]])
            parts[spans[-1]] = [LiveSegment(Sized(rows, True), 0, None, rows)]
            rewritten += rows
        counts.append(len(parts))
    assert rewritten / 200_000 <= most_rewrites
    assert max(counts) <= most_segments


def test_cheap_merges_in_a_writers_pauses_do_not_put_off_a_tier():
    parts = [LiveSegment(Sized(100, False), 0, None, 100) for _ in range(50)]
    snapshot = SimpleNamespace(parts=parts, indexer=SimpleNamespace(compiled=True))
    assert scheduling.background_run(snapshot, set(), budget=1 << 20) == parts
    snapshot.parts = parts[:10]
    assert scheduling.background_run(snapshot, set(), budget=1 << 20) == parts[8:10]


def test_a_long_transaction_merges_its_own_segments(index, monkeypatch):
    monkeypatch.setattr(merge_policy, "TIER_COST", 0)
    model = Model()
    with index.transaction():
        for first in range(0, 3900, 300):
            put(300, first, index, model)
        assert [len(segment) for segment in segments(index)] == [1800, 1800, 300]
    model.check(index)


def test_rows_that_wait_to_be_indexed_share_no_memory_with_the_caller(index, gate):
    objects = points(300)
    index.add(objects)
    objects[:] = 0
    assert np.array_equal(index.get(range(300)), points(300))
    gate.is_open = True
