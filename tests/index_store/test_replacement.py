"""A folder that is swapped, restored or rebuilt under an open handle, and a log that steps back."""

import os
import shutil
import sys

import pytest

from gemini import DamagedStoreError, Index, StoreError
from index_store.storage.catalog import commits
from tests.index_store import processes
from tests.index_store.model import Model, points, put
from tests.index_store.test_merges import segments

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="open files cannot be replaced")


def rename_over(source, path):
    path.rename(path.with_name("old"))
    source.rename(path)


def delete_and_copy(source, path):
    shutil.rmtree(path)
    shutil.copytree(source, path)


def empty_and_refill(source, path):
    for file in path.iterdir():
        file.unlink()
    shutil.copytree(source, path, dirs_exist_ok=True)


def overwrite_while_disconnected(source, path):
    """Every file keeps its inode. A fork closes the connections, and SQLite's log goes."""
    processes.run(int)
    shutil.copytree(source, path, dirs_exist_ok=True)


SWAPS = rename_over, delete_and_copy, empty_and_refill, overwrite_while_disconnected


@pytest.mark.parametrize("swap", SWAPS)
@pytest.mark.parametrize("commits_since_copy", [None, 0, 1, 3])
def test_old_handles_refuse_and_the_new_index_is_unharmed(path, swap, commits_since_copy):
    source, model = path.with_name("source"), Model()
    with Index(path=path) as index:
        put(300, 0, index)
    if commits_since_copy is not None:
        shutil.copytree(path, source)
        put(300, 0, model)
    with Index.open_or_create(source) as index:
        for number in range(1 if commits_since_copy is None else commits_since_copy):
            put(300, 200 * number + 100, index, model)
    writer, reader = Index.open(path), Index.open(path, read_only=True)
    put(1, 5000, writer)
    assert len(reader) == 301
    swap(source, path)
    new = Index.open(path)
    uses = len, Index.verify, lambda index: index.search(points(1))
    for use in *uses, Index.compact, lambda index: put(300, 0, index):
        for old in (writer, reader) if use in uses else (writer,):
            with pytest.raises(StoreError, match="replaced"):
                use(old)
    put(2, 7000, new, model)
    writer.close()
    reader.close()
    crashed = shutil.copytree(path, path.with_name("after a crash"))
    with Index.open(crashed) as index:
        index.verify()
        model.check(index)


def test_a_swap_during_a_transaction_fails_it_and_leaves_no_trace(path):
    source, model = path.with_name("source"), Model()
    with Index(path=source) as index:
        put(300, 0, index, model)
    before, old = set(os.listdir(source)), Index.build(points(300), path=path)  # noqa: PTH208
    with pytest.raises(StoreError, match="replaced"), old.transaction():
        old.add(points(300))
        rename_over(source, path)
        old.remove(range(500))
    old.close()
    assert {file.name for file in path.iterdir()} == before
    model.check(Index.open(path))


def test_a_deleted_index_answers_no_more(path):
    index = Index.build(points(3), path=path)
    shutil.rmtree(path)
    for use in len, lambda index: index.add(points(1)):
        with pytest.raises(StoreError, match="deleted"):
            use(index)
    assert not path.exists()


def test_a_reader_that_is_far_behind_reads_the_records_again_but_keeps_its_segments(
    path, monkeypatch
):
    monkeypatch.setattr(commits, "REMEMBERED_COMMITS", 3)
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    reader = Index.open(path, read_only=True)
    [mapped] = segments(reader)
    for count in range(1, 6):
        for number in range(count):
            put(2, 10 * count + number, index, model)
        for target in index, model:
            target.update([200 + count], [{"count": count}])
        model.check(reader)
        assert segments(reader)[0].searcher is mapped.searcher


@pytest.mark.parametrize("harm", ["flipped", "halved", "deleted"])
def test_a_log_that_has_lost_commits_is_reported_and_nothing_is_deleted(path, harm):
    live = path.with_name("live")
    Index.build(points(3000), path=live).close()
    with Index.open(live) as index:
        index.add(points(300))
        shutil.copytree(live, path)
    log = path / "catalog.sqlite-wal"
    content = bytearray(log.read_bytes())
    content[200] ^= harm == "flipped"
    log.write_bytes(content[: len(content) // 2] if harm == "halved" else content)
    if harm == "deleted":
        log.unlink()
    files = processes.segment_files(path)
    for read_only in False, True, False:
        with pytest.raises(DamagedStoreError, match=r"catalog\.sqlite-wal .* acknowledged"):
            Index.open(path, read_only)
    assert processes.segment_files(path) == files
    assert harm != "flipped" or log.read_bytes() == content

    report = Index.salvage(path, path.with_name("rescued"))
    assert (report.count, report.lost_count) == (3300, 0)
    assert "lost the commits after" in report.problems[0]


@pytest.mark.parametrize("content", [None, b"", b"\xff" * 128, b"a 99 b done 00000000\n"])
def test_a_lost_marker_costs_nothing_but_time(path, content):
    index, model = Index(path=path), Model()
    put(3, 0, index, model)
    reader, marker = Index.open(path, read_only=True), path / "last-commit"
    for number in range(2):
        put(3, number + 1, index, model)
        marker.unlink() if content is None else marker.write_bytes(content)
        model.check(reader)
    put(1, 9, index, model)
    assert b" done " in marker.read_bytes()
