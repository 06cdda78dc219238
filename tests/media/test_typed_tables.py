"""Arrays, workbooks, Parquet and JSON Lines."""

import datetime
import json
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from gemini.media import ReadingWarning, UnreadableFileError, read_table
from gemini.media.readers.tables import READERS

VECTORS = np.array([[1, 2, 3], [4, 5, 250]])
RECORDS = [
    {"key": "007", "x": 1.5, "y": 2, "town": "Köln"},
    {"key": "b", "x": -3.0, "y": 4, "town": None},
]


def write_workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"S{number}")
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def write_records(path, records):
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    elif path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(records), path)
    else:
        write_workbook(path, [list(records[0]), *(list(record.values()) for record in records)])
    return path


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet", ".xlsx"])
def test_records_read_alike_in_every_format(tmp_path, suffix):
    table = read_table(write_records(tmp_path / f"t{suffix}", RECORDS), id_column="Key")
    assert table.vectors.tolist() == [[1.5, 2], [-3, 4]]
    assert table[1:] == (["007", "b"], [{"town": "Köln"}, {}], ["x", "y"])


@pytest.mark.parametrize(("suffix", "row"), [(".jsonl", 2), (".parquet", 2), (".xlsx", 3)])
def test_a_missing_number_is_named(tmp_path, suffix, row):
    path = write_records(tmp_path / f"t{suffix}", [{"x": 1, "y": 2}, {"x": 3, "y": None}])
    with pytest.raises(UnreadableFileError, match=f"row {row}, column 'y': the cell is empty"):
        read_table(path)


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
def test_a_column_of_lists_is_the_whole_vector(tmp_path, suffix):
    records = [{"id": 5, "year": 2020, "v": [1.0, 2.0]}, {"id": 6, "year": 2021, "v": [3.0, 4.0]}]
    table = read_table(write_records(tmp_path / f"t{suffix}", records), id_column="id")
    assert table.vectors.tolist() == [[1, 2], [3, 4]]
    assert table[1:3] == (["5", "6"], [{"year": 2020}, {"year": 2021}])
    records[1]["v"].append(5.0)
    with pytest.raises(UnreadableFileError, match="row 2"):
        read_table(write_records(tmp_path / f"t{suffix}", records), id_column="id")


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
def test_numbers_stored_as_text_are_not_dropped_silently(tmp_path, suffix):
    with pytest.warns(ReadingWarning, match="'zip'"):
        table = read_table(write_records(tmp_path / f"t{suffix}", [{"x": 1, "zip": "1234"}]))
    assert table.metadata == [{"zip": "1234"}]


def test_json_keys_match_in_any_order_and_bare_lists_have_no_names(tmp_path):
    path = write_records(tmp_path / "t.jsonl", [{"x": 1, "y": 2}, {"Y": 4, "x": 3}])
    assert read_table(path).vectors.tolist() == [[1, 2], [3, 4]]
    table = read_table(write_records(path, VECTORS.tolist()))
    assert (table.vectors.tolist(), table.columns) == (VECTORS.tolist(), None)


@pytest.mark.parametrize("line", ['{"x": ', '{"x": NaN}', '{"x": true}', '{"x": 1, "x": 2}', "7"])
def test_a_bad_json_line_is_named(tmp_path, line):
    (tmp_path / "t.jsonl").write_text('{"x": 1}\n\n' + line)
    with pytest.raises(UnreadableFileError, match="row 3"):
        read_table(tmp_path / "t.jsonl")


def test_a_workbook_as_people_keep_it(tmp_path):
    day = datetime.datetime(2024, 3, 1)
    rows = [["Report"], [], [None, "key", "x", "day"], [None, 7, "1.5", day], [], [None, 8, 2, day]]
    table = read_table(write_workbook(tmp_path / "t.xlsx", [["Read me"]], rows), id_column="key")
    assert table.vectors.tolist() == [[1.5], [2]]
    assert table[1:3] == (["7", "8"], [{"day": "2024-03-01"}] * 2)


def test_two_sheets_of_numbers_need_a_choice(tmp_path):
    path = write_workbook(tmp_path / "t.xlsx", [[1, 2]], [[3, 4]])
    with pytest.raises(UnreadableFileError, match=r"'S1', 'S2'.*--sheet"):
        read_table(path)
    assert read_table(path, sheet="s2").vectors.tolist() == [[3, 4]]


@pytest.mark.parametrize("dtype", ["u1", ">i4", "f2", "f8"])
def test_npy_keeps_its_dtype(tmp_path, dtype):
    np.save(tmp_path / "t.npy", np.asfortranarray(VECTORS.astype(dtype)))
    vectors = read_table(tmp_path / "t.npy").vectors
    assert (vectors.tolist(), vectors.dtype) == (VECTORS.tolist(), dtype)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}], object), "objects"),
        (np.array([[1, 2], [np.nan, 3]]), "row 1 holds NaN"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.ones((2, 2), complex), "complex"),
    ],
)
def test_bad_arrays(tmp_path, array, cause):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(UnreadableFileError, match=cause):
        read_table(tmp_path / "t.npy")


def test_npz_gives_ids_and_metadata(tmp_path):
    np.savez(tmp_path / "t.npz", v=VECTORS, name=["a", "b"], label=[3, 4])
    table = read_table(tmp_path / "t.npz", id_column="name")
    assert table.vectors.tolist() == VECTORS.tolist()
    assert table[1:3] == (["a", "b"], [{"label": 3}, {"label": 4}])
    np.savez(tmp_path / "t.npz", v=VECTORS, w=-VECTORS)
    with pytest.raises(UnreadableFileError, match="--array"):
        read_table(tmp_path / "t.npz")
    assert read_table(tmp_path / "t.npz", sheet="w").vectors[0, 0] == -1


@pytest.mark.parametrize(("suffix", "dtype"), [(".fvecs", "<f4"), (".bvecs", "u1")])
def test_vecs(tmp_path, suffix, dtype):
    path = tmp_path / f"t{suffix}"
    path.write_bytes(b"".join(b"\3\0\0\0" + row.astype(dtype).tobytes() for row in VECTORS))
    assert read_table(path).vectors.tolist() == VECTORS.tolist()
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(UnreadableFileError, match="row 1 is cut short"):
        read_table(path)


def test_ann_benchmarks_hdf5(tmp_path):
    with h5py.File(tmp_path / "t.hdf5", "w") as file:
        file.update(train=VECTORS, test=VECTORS[:1] + 1, neighbors=[[0, 1]], distances=[[1.0, 2]])
    assert read_table(tmp_path / "t.hdf5").vectors.tolist() == VECTORS.tolist()
    assert read_table(tmp_path / "t.hdf5", sheet="test").vectors.tolist() == [[2, 3, 4]]


@pytest.mark.parametrize("suffix", READERS)
def test_junk_is_refused_by_name_in_every_format(tmp_path, suffix):
    path = tmp_path / f"junk{suffix}"
    path.write_bytes(np.random.default_rng(0).bytes(999))
    with pytest.raises(UnreadableFileError, match=f"junk{suffix}: "):
        read_table(path)


def test_a_missing_extra_gives_the_install_line(tmp_path, monkeypatch):
    path = write_records(tmp_path / "t.xlsx", RECORDS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*\[tables\]"):
        read_table(path)


@pytest.mark.parametrize("name", [None, "key"])
def test_the_index_of_a_frame_is_not_part_of_the_vector(tmp_path, name):
    frame = pd.DataFrame({"x": [1, 2], "y": [3, 4]}, pd.Index([9, 5], name=name))
    frame.iloc[[0, 1, 1]].to_parquet(tmp_path / "t.parquet", index=True)
    table = read_table(tmp_path / "t.parquet")
    assert table.vectors.tolist() == [[1, 3], [2, 4], [2, 4]]
    assert [list(row.values()) for row in table.metadata] == [[9], [5], [5]]


def test_a_tensor_column_is_the_vector(tmp_path):
    tensors = pyarrow.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2))
    columns = pyarrow.table({"embedding": tensors, "label": [7, 8]})
    pyarrow.parquet.write_table(columns, tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet").vectors.tolist() == [[1, 0], [0, 1]]


def test_an_array_of_ids_is_found_in_any_case(tmp_path):
    np.savez(tmp_path / "t.npz", vectors=np.eye(2), Name=["a", "b"])
    assert read_table(tmp_path / "t.npz", id_column="name").ids == ["a", "b"]


def test_the_parts_of_a_sparse_matrix_are_not_read_as_vectors(tmp_path):
    scipy.sparse.save_npz(tmp_path / "t.npz", scipy.sparse.csr_array(np.eye(2)))
    with pytest.raises(UnreadableFileError, match="sparse matrix"):
        read_table(tmp_path / "t.npz", sheet="data")
