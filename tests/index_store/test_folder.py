"""Making, opening and copying folders."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from gemini import Index, StoreError
from index_store.storage.catalog import commits, connection
from index_store.write import merge_policy
from tests.index_store import processes
from tests.index_store.model import WIDTH, Model, points, put


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_saved_copy_is_whole_and_independent(index, tmp_path):
    model, copy = Model(), tmp_path / "new" / "é ?#%20.gemini"
    put(300, 0, index, model)
    put(5, 298, index, model)
    for target in index, model:
        target.remove([0, 302])
    index.save(copy)
    index.remove([1])
    with Index.open(str(copy)) as saved:
        saved.verify()
        model.check(saved)
        assert saved.add(points(1)).tolist() == [303]


@pytest.mark.parametrize("there", ["an index", "a file", "a folder", "a folder marked unfinished"])
def test_nothing_is_overwritten(path, there):
    if there == "an index":
        Index.build(points(3), path=path).close()
    elif there == "a file":
        path.write_text("mine")
    else:
        path.mkdir()
        (path / "thesis.txt").write_text("mine")
        if "unfinished" in there:
            (path / "unfinished").touch()
    folder = path if path.is_dir() else path.parent
    before = contents(folder)
    for make in Index, Index().save, lambda path: Index.build(points(1), path=path):
        with pytest.raises(FileExistsError, match=path.name) as caught:
            make(path=path)
        assert isinstance(caught.value, StoreError)
    assert contents(folder) == before


def test_an_empty_folder_may_be_used(tmp_path):
    Index.build(points(3), path=tmp_path).close()
    assert len(Index.open(tmp_path)) == 3


def test_a_failed_build_leaves_nothing(tmp_path):
    chunks = iter([points(300), np.full((1, WIDTH), np.nan)])
    with pytest.raises(ValueError, match="row 300"):
        Index.build(chunks, path=tmp_path / "new" / "index")
    assert not list(tmp_path.iterdir())


def test_opening_what_is_no_index_makes_nothing(tmp_path):
    for path in tmp_path, tmp_path / "absent":
        with pytest.raises(FileNotFoundError, match="no index at") as caught:
            Index.open(path)
        assert isinstance(caught.value, StoreError)
    assert not list(tmp_path.iterdir())


def test_a_relative_path_outlasts_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = Index(path="index")
    monkeypatch.chdir(tmp_path.parent)
    index.add(points(300))
    assert len(Index.open(tmp_path / "index")) == 300


def test_read_only_refuses_writes_and_changes_no_file(path):
    Index.build(points(3), path=path).close()
    (path / f"{'0' * 32}.segment").touch()
    before = contents(path)
    with Index.open(path, read_only=True) as index:
        for write in index.compact, lambda: index.remove([0]), lambda: index.add(points(1)):
            with pytest.raises(StoreError, match="read-only"):
                write()
        index.verify()
    assert contents(path) == before


@pytest.mark.parametrize("side_files", [[], ["-wal"], ["-wal", "-shm"]])
def test_a_folder_without_write_permission_can_be_read(path, side_files):
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    put(3, 299, index, model)
    model.check(index)
    if not side_files:
        index.close()

    def read():
        if os.geteuid() == 0:  # Permissions do not bind root.
            os.setuid(65534)
        with Index.open(copy) as index:
            index.verify()
            with pytest.raises(StoreError):
                index.add(points(1))
            model.check(index)

    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for file in [
            *path.glob("*.segment"),
            *(path / f"catalog.sqlite{x}" for x in ["", *side_files]),
        ]:
            Path(shutil.copy(file, copy)).chmod(0o444)
        copy.chmod(0o555)
        assert processes.run(read) == 0


def test_an_old_handle_does_no_harm_to_a_new_index_at_its_path(path):
    old = Index.build(points(3), path=path)
    shutil.rmtree(path)
    new, model = Index(path=path), Model()
    put(300, 0, new, model)
    with pytest.raises(StoreError, match="replaced"):
        old.add(points(1))
    old.close()
    model.check(Index.open(path))


def test_records_of_removals_do_not_pile_up(path, monkeypatch):
    monkeypatch.setattr(commits, "FOLDING_PERIOD", 8)
    index, model = Index(path=path), Model()
    put(300, 0, index, model)
    reader = Index.open(path)
    for id_ in range(30):
        for target in index, model:
            target.remove([id_])
    model.check(reader)
    index.close()
    reader.close()
    with closing(sqlite3.connect(path / "catalog.sqlite")) as catalog:
        assert catalog.execute("SELECT count(*) FROM removals").fetchone()[0] <= 8
    model.check(Index.open(path))


def test_compact_shrinks_the_catalog(path):
    index = Index(path=path)
    for _ in range(5):
        index.add(np.ones((20, 2000), np.float32))
    index.remove(range(99))
    assert sum(file.stat().st_size for file in path.glob("catalog*")) > 800_000
    index.compact()
    assert sum(file.stat().st_size for file in path.glob("catalog*")) < 150_000


@pytest.mark.parametrize("name", ["lost+found", ".gitkeep", ".DS_Store", "Thumbs.db"])
def test_a_folder_with_only_hidden_entries_counts_as_empty(tmp_path, name):
    (tmp_path / name).mkdir()
    with pytest.raises(ValueError, match="row 0"):
        Index.build(iter([np.full((1, WIDTH), np.nan)]), path=tmp_path)
    assert [entry.name for entry in tmp_path.iterdir()] == [name]
    Index.open_or_create(tmp_path).close()
    assert (tmp_path / name).exists()


def test_the_entry_that_is_in_the_way_is_named(tmp_path):
    (tmp_path / "thesis.txt").touch()
    with pytest.raises(FileExistsError, match=r"thesis\.txt"):
        Index(path=tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_opening_changes_nothing_even_after_a_killed_writer(path, version):
    shutil.copytree(Path(__file__).parent / f"format-{version}" / "vectors", path)
    (path / f"{'0' * 32}.segment").write_bytes(b"half a file")
    before = contents(path)
    with Index.open(path) as index:
        index.verify()
    assert contents(path) == before


@pytest.mark.skipif(os.name != "posix", reason="there are no modes")
@pytest.mark.parametrize(("mode", "umask"), [(0o660, 0o077), (0o600, 0o000)])
def test_new_files_take_the_catalogs_owner_and_mode(path, monkeypatch, mode, umask):
    monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
    shutil.copytree(Path(__file__).parent / "format-1" / "vectors", path)
    owner = (65534, 65534) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    for file in path.iterdir():
        os.chown(file, *owner)
        file.chmod(mode)
    usual = os.umask(umask)
    try:
        with Index.open(path) as index:
            rows = np.repeat(index.get(index.ids()[:1]), 300, axis=0)
            index.add(rows, [f"new {row}" for row in range(300)])
    finally:
        os.umask(usual)
    found = {file.name: file.stat() for file in path.iterdir()}
    assert found.keys() > {"last-commit", "merge.lock", "connections.lock"}
    assert {(x.st_uid, x.st_gid, x.st_mode & 0o777) for x in found.values()} == {(*owner, mode)}


def test_compact_erases_removed_data_where_sqlite_does_not_wipe_it(path, monkeypatch):
    monkeypatch.setattr(connection, "_PRAGMAS", (*connection._PRAGMAS, "secure_delete=OFF"))
    with Index.build(points(300), ids=[f"#{row}" for row in range(300)], path=path) as index:
        index.add(points(1), ["secret id"], [{"text": "secret text"}])
        index.update(["#1"], {"text": "secret draft"})
        index.update(["#1"], {"text": "public"})
        index.remove(["secret id"])
        index.compact()
        assert [name for name, content in contents(path).items() if b"secret" in content] == []
