"""Files as such: moves, links, emptied files and what is left out."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from gemini.media import FileIndex, ReadingWarning, Summary, identity, moves
from gemini.media.kinds.documents import Documents
from tests.media.samples import write_pictures, write_texts, write_tunes
from tests.media.stand_ins import word_counts

TEXTS = {"a.txt": "apples and pears", "b.txt": "nuts and bolts"}


def listed(files, top):
    paths = [row.get("path", id_) for id_, _, row in files.index.items()]
    return sorted(Path(path).relative_to(top).as_posix() for path in paths)


def groups(files):
    return [[Path(member.id).name for member in group] for group in files.duplicates()]


def write_tables(folder):
    return write_texts(folder, {"0.csv": "name,path,x\np,q,1\nr,s,2\n"})


def write_series(folder):
    folder.mkdir()
    np.save(folder / "0.npy", np.random.default_rng(0).normal(size=(2, 40)))
    return folder


KINDS = {
    "pictures": (lambda folder: write_pictures(folder, 2), {}, None),
    "sound": (lambda folder: write_tunes(folder, 2), {}, None),
    "documents": (lambda folder: write_texts(folder, TEXTS), {}, "apples"),
    "passages": (lambda folder: write_texts(folder, TEXTS), {"model": word_counts}, "apples"),
    "words": (lambda folder: write_texts(folder, TEXTS), {"kind": "words"}, "apples"),
    "vectors": (write_tables, {}, "1"),
    "series": (write_series, {"window": 4}, "1,3,2,4"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_moved_files_are_followed_and_not_read_again(tmp_path, monkeypatch, kind):
    write, options, query = KINDS[kind]
    files = FileIndex.build(tmp_path / "index", write(tmp_path / "old"), **options)
    new = (tmp_path / "old").rename(tmp_path / "new")
    paths = [path.rename(path.with_stem(f"{path.stem} moved")) for path in sorted(new.iterdir())]
    with monkeypatch.context() as patch:
        patch.setattr(type(files._file_table.kind()), "describe", None)
        assert files.add(new) == Summary(moved=len(paths))
    fresh = FileIndex.build(None, new, **options)
    assert files.search(query or paths[0]) == fresh.search(query or paths[0]) != []
    assert files.add(new) == Summary(unchanged=len(paths))
    assert (files.remove(new), len(files.index)) == (len(paths), 0)


def test_a_file_moved_over_another_replaces_it(tmp_path):
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS))
    (tmp_path / "a.txt").replace(tmp_path / "b.txt")
    assert files.add(tmp_path) == Summary(moved=1)
    assert [Path(match.id).name for match in files.search("apples", radius=0.9)] == ["b.txt"]
    assert len(files.index) == 1


@pytest.mark.parametrize("whole", [0, 100])
def test_another_file_of_the_same_size_and_time_is_no_move(tmp_path, monkeypatch, whole):
    monkeypatch.setattr(identity, "_HASHED_WHOLE", whole)
    monkeypatch.setattr(identity, "_BLOCK_BYTES", 1)
    os.utime(write_texts(tmp_path, TEXTS) / "a.txt", (1, 1))
    files = FileIndex.build(None, tmp_path)
    (tmp_path / "a.txt").unlink()
    os.utime(write_texts(tmp_path, {"c.txt": "quinces and figs"}) / "c.txt", (1, 1))
    assert files.add(tmp_path) == Summary(added=1, unchanged=1)


def test_a_move_is_noticed_from_a_record_that_has_only_the_stamp(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("gemini.media.ingest.identity_of", lambda _, stamp: identity.Identity(stamp))
        files = FileIndex.build(None, write_texts(tmp_path, TEXTS))
    assert files.add((tmp_path / "a.txt").rename(tmp_path / "c.txt")) == Summary(moved=1)
    assert listed(files, tmp_path) == ["b.txt", "c.txt"]


def test_a_copy_of_a_file_on_an_unplugged_drive_is_no_move(tmp_path, monkeypatch):
    files = FileIndex.build(None, write_texts(tmp_path / "drive", TEXTS))
    shutil.copytree(tmp_path / "drive", tmp_path / "copy")
    (tmp_path / "drive").rename(tmp_path / "away")
    monkeypatch.setattr(moves, "inode_of", lambda _: [-1, 1])
    assert files.add(tmp_path / "copy") == Summary(added=2)


@pytest.mark.parametrize("kind", ["documents", "words"])
@pytest.mark.parametrize("content", ["", " \n"])
def test_an_emptied_file_leaves_the_collection(tmp_path, kind, content):
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS), kind=kind)
    (tmp_path / "a.txt").write_text(content)
    assert files.add(tmp_path / "a.txt") == Summary(emptied=1)
    assert (len(files.index), files.info()["files"]) == (1, 1)


@pytest.mark.parametrize("kind", ["pictures", "sound", "documents", "passages"])
def test_a_link_is_no_duplicate_but_a_copy_is(tmp_path, kind):
    write, options, _ = KINDS[kind]
    first = min(write(tmp_path).iterdir())
    first.with_stem("+ symbolic").symlink_to(first)
    first.with_stem("hard").hardlink_to(first)
    files = FileIndex.build(None, tmp_path, **options)
    assert groups(files) == []
    files.add(shutil.copy(first, first.with_stem("copy")))
    assert groups(files) == [[first.name, f"copy{first.suffix}"]]


def test_the_rows_of_a_link_to_a_table_are_no_duplicates(tmp_path):
    (write_tables(tmp_path) / "link.csv").symlink_to("0.csv")
    assert FileIndex.build(None, tmp_path).duplicates() == []


def test_a_file_that_has_changed_or_gone_is_no_duplicate(tmp_path):
    write_texts(tmp_path, dict.fromkeys(["a.txt", "b.txt", "c.txt", "d.txt"], "the same"))
    files = FileIndex.build(None, tmp_path)
    (tmp_path / "b.txt").unlink()
    (tmp_path / "c.txt").write_text("now unique")
    os.utime(tmp_path / "d.txt", (1, 1))
    with pytest.warns(ReadingWarning, match=r"left out 2 .*b\.txt"):
        assert groups(files) == [["a.txt", "d.txt"]]


TREE = ["a.txt", "B.MD", "raw/c.txt", "2019/raw/d.txt", "2019/e [1].txt"]


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("*.md", ["B.MD"]),
        ("raw/", ["raw/c.txt", "2019/raw/d.txt"]),
        ("2019/raw", ["2019/raw/d.txt"]),
        ("**/raw/*", ["raw/c.txt", "2019/raw/d.txt"]),
        ("./in/raw", ["raw/c.txt"]),
        ("above/in/raw", []),
        ("e [1].txt", ["2019/e [1].txt"]),
        (["a.*", Path("in/2019")], ["a.txt", "2019/raw/d.txt", "2019/e [1].txt"]),
    ],
)
def test_what_is_excluded_stays_excluded(tmp_path, monkeypatch, pattern, gone):
    top = tmp_path / "above/in"
    for name in TREE:
        write_texts((top / name).parent, {Path(name).name: name})
    monkeypatch.chdir(top.parent)
    files = FileIndex.build(None, "in", exclude=pattern)
    monkeypatch.chdir(tmp_path)
    assert not files.add(top).added
    assert listed(files, top) == sorted(set(TREE) - set(gone))
    assert [files.add(top / name).added for name in gone] == [1] * len(gone)


def test_what_is_passed_over_is_counted_and_named(tmp_path):
    for folder in ("$Recycle.Bin", "@eaDir", "#recycle", ".Trash-1000", "recycled"):
        write_texts(tmp_path / folder, {"a.txt": "text"})
    write_texts(tmp_path, {"a.doc": "x", "b.DOC": "x", "c.pages": "x", "Thumbs.db": "x"})
    files = FileIndex.build(None, tmp_path)
    said = "1 file added, 3 excluded, 3 of other kinds ignored (2 .doc, 1 .pages)"
    assert (str(files.summary).splitlines()[0], listed(files, tmp_path)) == (
        said,
        ["recycled/a.txt"],
    )
    assert files.add(tmp_path / "@eaDir").added == 1


@pytest.mark.parametrize("kind", ["pictures", "sound", "documents", "passages"])
def test_a_stored_file_finds_what_the_file_does(tmp_path, kind):
    write, options, _ = KINDS[kind]
    files = FileIndex.build(None, write(tmp_path), **options)
    first = min(tmp_path.iterdir())
    assert files.search(str(first), stored=True) == files.search(first) != []


def test_a_stored_query_opens_no_file_outside_the_collection(tmp_path, monkeypatch):
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS) / "a.txt")
    monkeypatch.setattr(Documents, "read", None)
    for id_ in (str(tmp_path / "b.txt"), "", "a\0", "~nobody-at-all/a", "x" * 5000, 3):
        with pytest.raises(KeyError, match="no id"):
            files.search(id_, stored=True)
