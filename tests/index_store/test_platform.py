"""What differs between systems. These use no fork, so they also run on Windows."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gemini import Index, LockedStoreError, StoreError
from gemini.base_index import collection_of
from gemini.embeddings import Pivots
from index_store.storage import system
from tests.index_store import processes
from tests.index_store.model import Model, points, put

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it counts Linux's descriptors")

HOLDER = """
import sys, gemini
with (index := gemini.Index.open(sys.argv[1])).transaction():
    index.add([[2]], ["uncommitted"])
    print("locked", flush=True)
    sys.stdin.read()
"""


def test_a_lock_holds_across_processes_and_ends_with_its_process(path):
    with Index("hamming", path=path, lock_timeout=0.05) as index:
        index.add([[1]], ["first"])
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as holder:
            assert holder.stdout.readline().strip() == b"locked"
            with pytest.raises(LockedStoreError, match=r"within 0\.05 seconds"):
                index.add([[3]], ["refused"])
            holder.kill()
        with Index.open(path) as other:
            other.add([[4]], ["second"])
        assert index.ids().tolist() == ["first", "second"]


def test_rivals_open_or_create_one_index(path):
    def work(name):
        with Index.open_or_create(path, metric="hamming") as index:
            index.add([[1]], [name])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, "abcd"))
    with Index.open_or_create(path) as index:
        assert (sorted(index.ids()), index.info()["metric"]) == (list("abcd"), "hamming")


@pytest.mark.parametrize(
    "options",
    [{"metric": "cosine"}, {"embedding": Pivots(2)}, {"tree": "rstar"}, {"dtype": "float16"}],
    ids=lambda options: next(iter(options)),
)
def test_open_or_create_refuses_other_options(path, options):
    Index.open_or_create(path).close()
    with pytest.raises(ValueError, match="this index was built with"):
        Index.open_or_create(path, **options)
    for _ in range(2):
        Index.open_or_create(path.with_name("other"), **options).close()


def test_open_or_create_leaves_other_files_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(StoreError, match="already exists"):
        Index.open_or_create(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.txt"]


def test_a_file_that_cannot_be_deleted_while_it_is_mapped_goes_later(path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "The file is in use")

    index, model = Index(path=path), Model()
    for count, later in enumerate([lambda: put(1, 9000, index, model), index.close]):
        put(300, 300 * count, index, model)
        with monkeypatch.context() as patch:
            patch.setattr(os, "unlink", refuse)
            put(300, 100, index, model)
        assert len(processes.segment_files(path)) > 1
        later()
        assert len(processes.segment_files(path)) == 1
    with Index.open(path) as index:
        model.check(index)


def test_a_closed_index_has_no_file_open_or_mapped(path):
    with Index(path=path) as index, index.transaction() as block:
        put(300, 0, index)
        index.search(points(1))
    if sys.platform == "linux":
        assert str(path) not in Path("/proc/self/maps").read_text()
    for file in path.iterdir():
        file.unlink()
    assert block is not None  # It was kept all along.


@pytest.mark.skipif(system.IS_WINDOWS, reason="there is no fcntl")
def test_where_the_system_has_a_full_sync_it_is_used(path, monkeypatch):
    index, calls = Index(path=path), []
    monkeypatch.setattr(system.fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(system.fcntl, "fcntl", lambda _, command: calls.append(command))
    monkeypatch.setattr(os, "fsync", None)
    index.add(points(300))
    assert calls == [51, 51]  # The file, then its folder.
    with collection_of(index)._open.backend.catalog.reading() as session:
        pragmas = [session.execute(f"PRAGMA {name}") for name in ("fullfsync", "synchronous")]
    assert pragmas == [[(1,)], [(3,)]]


def descriptors():
    return len(os.listdir("/proc/self/fd"))  # noqa: PTH208


@on_linux
def test_an_idle_index_holds_four_descriptors_however_many_segments_it_has(path):
    Index.build(points(300)).search(points(1))
    before = descriptors()
    with Index.build(points(9000), path=path) as index:
        index.add(points(300))
        index.add(points(1))
        index.search(points(1))
        assert index.info()["segments"] == 3
        assert descriptors() - before <= 4
    assert descriptors() <= before


@on_linux
def test_running_out_of_descriptors_or_of_disk_gives_the_true_errno(path):
    import resource

    Index.build(points(300), path=path).close()

    def starve(limit, amounts, expected):
        original, refusals = resource.getrlimit(limit), 0
        for amount in amounts():
            resource.setrlimit(limit, (amount, original[1]))
            try:
                with Index.open(path) as index:
                    index.add(points(1))
                    index.add(points(300))
            except StoreError as error:
                assert error.errno == expected, (amount, error)
                refusals += 1
            resource.setrlimit(limit, original)
        assert refusals > 2

    def few_descriptors():
        while (lowest := os.open(os.devnull, os.O_RDONLY)) < descriptors() - 2:
            pass  # Fill the gaps, so that the limit says how many are free.
        return range(lowest, lowest + 10)

    assert processes.run(starve, resource.RLIMIT_NOFILE, few_descriptors, errno.EMFILE) == 0
    sizes = range(0, 60_000, 12_000)
    assert processes.run(starve, resource.RLIMIT_FSIZE, lambda: sizes, errno.EFBIG) == 0
    Index.open(path).verify()
