"""Building, adding, resuming and removing."""

import os
import shlex
import shutil
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

import gemini
from gemini.media import FileIndex, ReadingWarning, Summary, UnreadableFileError, ingest
from gemini.media.kinds import KINDS, Registration, words
from gemini.media.kinds.pictures import Pictures
from index_store.native import threads
from tests.media.samples import picture, write_pictures, write_texts


def names(files):
    return sorted(Path(id_).name for id_ in files.index.ids().tolist())


def test_a_folder_s_unreadable_files_are_reported_skipped_and_counted(tmp_path):
    folder = write_pictures(tmp_path / "photos" / "deep", 3).parent
    write_texts(folder, {"bad.JPG": "junk", "empty.png": "", "notes.txt": "hi", "._0.png": "junk"})
    (folder / "dangling.png").symlink_to("nowhere")
    (folder / "loop").symlink_to(folder)
    os.mkfifo(folder / "pipe.png")
    with pytest.warns(ReadingWarning) as warned:
        files = FileIndex.build(folder / "index", folder)
    assert len(warned) == 4
    assert "bad.JPG" in files.summary.skipped[0]
    said = "3 files added, 4 skipped as unreadable, 1 of other kinds ignored (1 .txt)"
    command = f"gemini-search build documents.gemini {shlex.quote(str(folder))} --kind documents"
    assert str(files.summary) == f"{said}\nTo index the documents (1): {command}"
    assert names(files) == ["0.png", "1.png", "2.png"]


def test_add_reads_only_what_is_new_or_changed(tmp_path, monkeypatch):
    files = FileIndex.build(tmp_path / "index", write_pictures(tmp_path / "photos", 3))
    picture(7).save(tmp_path / "photos/1.png")
    picture(8).save(tmp_path / "photos/8.png")
    monkeypatch.chdir(tmp_path / "photos")
    assert files.add(".", "../photos/8.png") == Summary(added=1, updated=1, unchanged=2)
    assert names(files) == ["0.png", "1.png", "2.png", "8.png"]
    assert files.search("1.png", k=1)[0][:3] == ("1.png", str(tmp_path / "photos/1.png"), 0)


def test_a_file_that_turns_unreadable_keeps_its_old_entry(tmp_path):
    files = FileIndex.build(None, write_pictures(tmp_path, 2))
    (tmp_path / "1.png").write_text("junk")
    with pytest.warns(ReadingWarning):
        files.add(tmp_path)
    assert names(files) == ["0.png", "1.png"]


def test_an_interrupted_build_resumes(tmp_path, monkeypatch):
    folder, describe = write_pictures(tmp_path / "photos", 7), Pictures.describe

    def interrupt(self, path):
        if path.name == "5.png":
            raise KeyboardInterrupt
        return describe(self, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ingest, "_BATCH_FILES", 2)
        patch.setattr(Pictures, "describe", interrupt)
        FileIndex.build(tmp_path / "index", folder)
    with FileIndex.open(tmp_path / "index") as files:
        assert files.add(folder) == Summary(added=3, unchanged=4)
        assert files.search(folder) == FileIndex.build(None, folder).search(folder)


def test_pictures_are_decoded_on_every_core(tmp_path, monkeypatch):
    together, describe = threading.Barrier(3, timeout=60), Pictures.describe
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    monkeypatch.setattr(Pictures, "describe", lambda *call: (together.wait(), describe(*call))[1])
    assert FileIndex.build(None, write_pictures(tmp_path, 3)).summary.added == 3


def test_a_failed_build_leaves_nothing_and_harms_nothing(tmp_path):
    write_texts(tmp_path, {"bad.csv": "x\n1\noops\n", "good.csv": "x\n1\n"})
    with pytest.raises(UnreadableFileError, match="row 3"):
        FileIndex.build(tmp_path / "index", tmp_path / "good.csv", tmp_path / "bad.csv")
    with pytest.raises(gemini.StoreError):
        FileIndex.build(tmp_path, tmp_path / "bad.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.csv", "good.csv"]


def test_remove(tmp_path):
    write_pictures(tmp_path / "old", 2)
    files = FileIndex.build(None, write_pictures(tmp_path / "older", 4), tmp_path / "old")
    with pytest.raises(KeyError, match="absent"):
        files.remove(tmp_path / "old", "absent")
    assert files.remove(tmp_path / "old", tmp_path / "older/0.png") == 3
    (tmp_path / "older/1.png").unlink()
    assert files.remove(missing=True) == 1
    assert names(files) == ["2.png", "3.png"]
    assert files.add(tmp_path) == Summary(added=3, unchanged=2)


def test_a_name_that_is_not_utf_8(tmp_path):
    picture(0).save(tmp_path / os.fsdecode(b"caf\xe9.png"))
    files = FileIndex.build(tmp_path / "index", tmp_path)
    assert names(files) == ["caf\\xe9.png"]
    assert files.remove(missing=True) == 0
    assert files.add(tmp_path) == Summary(unchanged=1)


def test_duplicates_come_in_groups_and_no_file_is_touched(tmp_path):
    write_pictures(tmp_path, 5)
    shutil.copy(tmp_path / "3.png", tmp_path / "3 copy.png")
    picture(1).save(tmp_path / "1.jpg")
    picture(1, (96, 64)).save(tmp_path / "1.webp")
    files = FileIndex.build(None, tmp_path)
    found = [[Path(member.id).name for member in group] for group in files.duplicates()]
    assert found == [["1.jpg", "1.png", "1.webp"], ["3 copy.png", "3.png"]]
    assert [[member.distance for member in group] for group in files.duplicates(0)] == [[0, 0]]
    assert len(list(tmp_path.iterdir())) == 8


TABLES = {
    "a.csv": "key,x,y,colour\n007,0,0,red\n7,3,4,blue\n",
    "b.csv": "Y;Colour;KEY;X\n8,0;red;far;6,0\n",
}


def test_tables_are_matched_by_name_or_else_by_position(tmp_path):
    files = FileIndex.build(None, write_texts(tmp_path / "in", TABLES), id_column="key")
    assert files.index.get(["007", "7", "far"]).tolist() == [[0, 0], [3, 4], [6, 8]]
    write_texts(tmp_path, {"named.csv": "y,extra,x\n4,9,3\n", "bare.csv": "3,4\n"})
    np.save(tmp_path / "one.npy", [3, 4])
    for query in ("3,4", "[3, 4]", *(tmp_path / n for n in ("named.csv", "bare.csv", "one.npy"))):
        assert [m[1:3] for m in files.search(query)] == [("7", 0), ("007", 5), ("far", 5)]
    assert [m.id for m in files.search("3,4", where={"colour": "red"})] == ["007", "far"]
    assert [m.query for m in files.search(tmp_path / "in/a.csv", k=1)] == ["007", "7"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("key,x,z\nnew,1,2\n", "no column 'y'"),
        ("key,x,y\n7,1,2\n", "the id '7' is already"),
        ("x,y\n1,2\n", "no column 'key'"),
    ],
)
def test_a_table_that_does_not_fit_changes_nothing(tmp_path, content, cause):
    files = FileIndex.build(None, write_texts(tmp_path, TABLES), id_column="key")
    write_texts(tmp_path, {"c.csv": content, "d.csv": "key,x,y\nfine,1,1\n"})
    with pytest.raises(UnreadableFileError, match=rf"c\.csv: .*{cause}"):
        files.add(tmp_path / "d.csv", tmp_path / "c.csv")
    assert len(files.index) == 3
    with pytest.warns(ReadingWarning, match=cause):
        assert files.add(tmp_path).added == 1


@pytest.mark.parametrize("id_column", ["key", None])
def test_a_changed_table_replaces_its_rows(tmp_path, id_column):
    options = {"id_column": id_column, "columns": ["x", "y"]}
    files = FileIndex.build(None, write_texts(tmp_path, TABLES), **options)
    files.remove("007" if id_column else 0)
    files.add(write_texts(tmp_path, {"a.csv": "key,x,y\nnew,1,1\n"}))
    assert files.index.get(files.index.ids()).tolist() == [[6, 8], [1, 1]]


def test_arrays_of_different_dtypes_keep_their_values(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, 2]], np.uint8))
    files = FileIndex.build(None, tmp_path)
    files.add(write_texts(tmp_path, {"b.csv": "0.1,-300\n"}))
    assert files.index.get([0, 1]).tolist() == [[1, 2], [0.1, -300]]
    with pytest.raises(UnreadableFileError, match=r"3 numbers a row.*have 2"):
        files.add(write_texts(tmp_path, {"c.csv": "1,2,3\n"}) / "c.csv")


def test_ann_benchmarks_files_bring_their_metric_and_queries(tmp_path):
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file.update(train=[[1.0, 0], [9, 9]], test=[[1.0, 1]])
        file.attrs["distance"] = "angular"
    (match,) = FileIndex.build(None, tmp_path).search(tmp_path / "set.hdf5", k=1)
    assert match[1:3] == (1, 0)


def test_an_index_built_in_python_can_be_searched(tmp_path):
    gemini.Index.build([[0, 0], [3, 4]], path=tmp_path / "vectors").close()
    gemini.Index.build(["cat", "dog"], "levenshtein", path=tmp_path / "words").close()
    assert FileIndex.open(tmp_path / "vectors").search("3,3", k=1)[0][1:3] == (1, 1)
    assert FileIndex.open(tmp_path / "words").search("dot", k=1)[0][1:3] == (1, 1)


@pytest.mark.parametrize(
    ("kind", "objects", "options", "added"),
    [
        ("vectors", [[0, 0]], {}, "1,2\n"),
        ("words", ["cat"], {"metric": "levenshtein", "ids": ["cat"]}, "dog\n"),
    ],
)
def test_the_first_add_records_the_kind(tmp_path, monkeypatch, kind, objects, options, added):
    gemini.Index.build(objects, path=tmp_path / "index", **options).close()
    with FileIndex.open(tmp_path / "index") as files:
        files.add(write_texts(tmp_path, {"more.csv": added}) / "more.csv")
    monkeypatch.delattr("gemini.media.file_table._record_by_form")
    with FileIndex.open(tmp_path / "index") as files:
        assert (files.info()["kind"], len(files.index)) == (kind, 2)


def test_a_collection_keeps_its_version_and_a_later_one_is_refused(tmp_path, monkeypatch):
    class Shouted(words.Words):
        def typed_query(self, text):
            return super().typed_query(text.upper())

    path = write_texts(tmp_path, {"list.txt": "cat\nCAT\n"}) / "list.txt"
    old = FileIndex.build(None, path, kind="words")
    with monkeypatch.context() as patch:
        patch.setattr(words, "Shouted", Shouted, raising=False)
        patch.setitem(KINDS, "words", Registration("words", ("words:Words", "words:Shouted")))
        new = FileIndex.build(None, path, kind="words")
        assert [files.search("cat", k=1)[0].id for files in (old, new)] == ["cat", "CAT"]
    with pytest.raises(gemini.NewerFormatError):
        new.search("cat")


def test_options_that_do_not_apply_are_refused(tmp_path):
    with pytest.raises(ValueError, match="--lsi does not apply to pictures"):
        FileIndex.build(None, write_pictures(tmp_path / "p", 1), lsi=5)
    files = FileIndex.build(None, write_texts(tmp_path / "t", TABLES), id_column="key")
    with pytest.raises(ValueError, match="--id-column was 'key'"):
        files.add(tmp_path / "t", id_column="colour")
