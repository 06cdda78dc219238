"""Headers, row labels, shapes and gaps that could be read two ways."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError, read_table
from gemini.media.readers.tables import scaling
from tests.media.samples import write_texts

pytestmark = pytest.mark.filterwarnings("error::gemini.media.ReadingWarning")

VALUES = np.random.default_rng(0).random((6, 4)).round(3)
FRAME = pd.DataFrame(VALUES, columns=list("abcd"))
BODY = FRAME.to_csv(header=False, index=False)
NAMED = FRAME.set_axis([f"s{row}" for row in range(6)]).to_csv(header=False)


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_table(
        write_texts(tmp_path, {"t.csv": text}) / "t.csv", **options
    )


@pytest.mark.parametrize(
    ("header", "body"),
    [
        ("sample,400,402,404,406", NAMED),
        ("cultivar,4000.5,3998.6,3996.7,3994.7", NAMED),
        ("gene,1043,877,2210,96", NAMED),
        ("2019,2020,2021,2022", BODY),
        ("2022,2015,2010,1990", BODY),
        ("400.5,402.1,403.7,405.3", BODY),
    ],
    ids=lambda text: text[:20],
)
def test_a_row_of_numbers_unlike_the_rest_needs_an_option(read, header, body):
    with pytest.raises(UnreadableFileError, match=r"--header-row 1 if .* --header-row 0"):
        read(f"{header}\n{body}")
    assert read(f"{header}\n{body}", header_row=1).vectors.tolist() == VALUES.tolist()
    assert len(read(f"{header}\n{body}", header_row=0).vectors) == 7


@pytest.mark.parametrize(
    "text", ["0,1\n0.5,0.25\n0.7,1.5\n", "1,2,3\n5,9,2\n7,1,4\n", "0\n0.5\n0.1\n"]
)
def test_a_row_that_is_a_little_unlike_the_rest_is_data_with_a_warning(read, text):
    with pytest.warns(ReadingWarning, match="row 1 is read as data"):
        assert len(read(text, orient="rows").vectors) == 3


def test_a_second_row_of_names_needs_an_option(read):
    with pytest.raises(UnreadableFileError, match=r"row 2 has text.*--header-row 2"):
        read("a,b,c,d\nkg,m,s,K\n" + BODY)


def test_plain_numbers_are_hardly_ever_doubted(read):
    rng, n_doubted = np.random.default_rng(0), 0
    for _ in range(100):
        values = rng.normal(size=(rng.integers(2, 30), rng.integers(2, 12))) * 100
        values = values.round(rng.choice([0, 3]))
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            table = read(pd.DataFrame(values).to_csv(header=False, index=False))
        assert table.vectors.tolist() == values.tolist()
        n_doubted += bool(told)
    assert n_doubted <= 2


def as_r_writes(separator):
    rows = [
        ['"a"', '"b"', '"c"', '"d"'],
        *([f'"{n}"', *map(str, v)] for n, v in enumerate(VALUES, 1)),
    ]
    return "".join(separator.join(row) + "\n" for row in rows)


LABELLED = {
    "wavelengths": FRAME.set_axis([400.5, 402.1, 403.7, 405.3], axis=1).to_csv(),
    "saved twice": FRAME.reset_index(names="Unnamed: 0.1").to_csv(),
    "reset_index": FRAME.reset_index().to_csv(index=False),
    "two levels": FRAME.set_axis(pd.MultiIndex.from_product([[5, 3], [1, 7, 2]])).to_csv(),
    "Polars": pl.from_pandas(FRAME).with_row_index().write_csv(),
    "readr": FRAME.to_csv(index_label="...1"),
    "Rdatasets": FRAME.to_csv(index_label="rownames"),
    "write.table": as_r_writes(" "),
    "write.table with tabs": as_r_writes("\t"),
    "spaces": "name a b c d\n" + NAMED.replace(",", " "),
}


@pytest.mark.parametrize("writer", LABELLED)
def test_row_labels_are_metadata(read, writer):
    table = read(LABELLED[writer])
    assert table.vectors.tolist() == VALUES.tolist() and len(table.columns) == 4
    assert len({str(row) for row in table.metadata}) == 6


def test_row_labels_with_no_name_can_be_the_ids(read):
    assert read(as_r_writes(" "), id_column="1").ids == list("123456")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("PassengerId", FRAME.iloc[::-1].to_csv(index_label="PassengerId")),
        ("index", FRAME.iloc[::-1].to_csv(index_label="index")),
        ("X", FRAME.to_csv(index_label="X")),
        ("1", FRAME.iloc[[3, 0, 5, 1]].to_csv(header=False)),
    ],
    ids=lambda text: text[:12],
)
def test_what_may_be_row_labels_is_pointed_out(read, name, text):
    with pytest.warns(ReadingWarning, match=f"column '{name}' .*--id-column"):
        assert read(text).vectors.shape[1] == 5
    assert read(text, id_column=name).vectors.shape[1] == 4


def test_columns_as_vectors_are_matched_by_the_names_of_rows(tmp_path):
    texts = {"a.csv": "gene,p,q\nA,1,5\nB,2,7\n", "b.csv": "gene,r\nB,4\nC,9\nA,3\n"}
    files = FileIndex.build(None, write_texts(tmp_path, texts), orient="columns", id_column="gene")
    assert files.index.get(["p", "q", "r"]).tolist() == [[1, 2], [5, 7], [3, 4]]
    write_texts(tmp_path, {"c.csv": "gene,s\nA,4\nC,9\n"})
    with pytest.raises(UnreadableFileError, match="has no row 'B'"):
        files.add(tmp_path / "c.csv")


def test_a_shape_that_could_be_turned(tmp_path):
    np.savetxt(line := tmp_path / "one.csv", VALUES[2])
    np.save(tmp_path / "all.npy", VALUES)
    np.save(turned := tmp_path / "turned.npy", VALUES.T)
    with pytest.warns(ReadingWarning, match="--orient columns"):
        assert read_table(line).vectors.shape == (4, 1)
    assert read_table(line, orient="columns").vectors.tolist() == [VALUES[2].tolist()]
    files = FileIndex.build(None, tmp_path / "all.npy")
    assert [match.id for match in files.search(line, k=1)] == [2]
    with pytest.raises(UnreadableFileError, match="--orient"):
        files.search(turned)
    assert [match.id for match in files.search(turned, k=1, orient="columns")] == list(range(6))


GAPS = "name,x,y,sex\na,1,2,m\nb,NA,NA,\nc,3,,f\nd,4,9,NA\n"


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".jsonl", ".parquet"])
def test_rows_with_gaps_are_skipped_when_asked(tmp_path, suffix):
    path = write_texts(tmp_path, {"t.csv": GAPS}) / f"t{suffix}"
    frame = pd.read_csv(tmp_path / "t.csv")
    if suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True)
    elif suffix != ".csv":
        (frame.to_parquet if suffix == ".parquet" else frame.to_excel)(path, index=False)
    with pytest.raises(UnreadableFileError, match="--missing skip"):
        read_table(path)
    with pytest.warns(ReadingWarning, match=r"left out 2 of 4 rows, from row [23].* 'y'"):
        table = read_table(path, missing="skip", id_column="name")
    assert (table.vectors.tolist(), table.ids) == ([[1, 2], [4, 9]], ["a", "d"])


def test_skipping_hides_no_mistake(read):
    with pytest.raises(
        UnreadableFileError, match=r"'3\.l' is not a finite number; fix it, or keep"
    ):
        read("x,y\n1,2\n3.l,4\n5,6\n", missing="skip")
    with pytest.raises(UnreadableFileError, match="every row has a missing value"):
        read("x,y\n1,\n,4\n", missing="skip")
    with pytest.raises(ValueError, match="missing must be one of"):
        read(GAPS, missing="drop")


def test_a_collection_keeps_skipping_and_says_which_rows_remain(tmp_path):
    path = write_texts(tmp_path, {"t.csv": GAPS}) / "t.csv"
    np.save(tmp_path / "more.npy", [[np.nan, 1], [7, 7]])
    with pytest.warns(ReadingWarning, match="left out"):
        files = FileIndex.build(None, path, missing="skip")
        found = [(m.query, m.id, m.metadata["row"]) for m in files.search(path, k=1)]
        files.add(tmp_path / "more.npy")
    assert found == [(f"{path}#0", 0, 2), (f"{path}#3", 1, 5)]
    assert files.index.get(files.index.ids()).tolist() == [[1, 2], [4, 9], [7, 7]]


def test_a_table_left_with_only_its_header_loses_its_rows_but_a_damaged_one_keeps_them(tmp_path):
    write_texts(tmp_path, dict.fromkeys(("a.csv", "b.csv", "c.csv"), "x,y\n1,2\n"))
    files = FileIndex.build(None, tmp_path)
    emptied = {"a.csv": "x,y\n", "b.csv": "Survey\nx,y\n", "c.csv": "Error\nnot found, sorry\n"}
    with pytest.warns(ReadingWarning, match="no rows"):
        files.add(write_texts(tmp_path, emptied))
    assert files.index.ids().tolist() == [2]


def test_the_scaling_of_the_build_serves_later_files_and_queries(tmp_path):
    values = np.random.default_rng(1).normal([5, 9e3, 0.1], [0.01, 800, 0], (30, 3))
    frame = pd.DataFrame(values, columns=["x", "y", "flat"])
    (folder := tmp_path / "in").mkdir()
    frame[:5].to_csv(folder / "a.csv", index=False)
    frame[5:20][["y", "flat", "x"]].to_parquet(folder / "b.parquet")
    FileIndex.build(tmp_path / "index", folder, standardize=True).close()
    scores = (values - values[:20].mean(axis=0)) / [*values[:20, :2].std(axis=0), 1]
    np.save(tmp_path / "later.npy", values[20:29])
    np.save(tmp_path / "query.npy", values[29])
    with FileIndex.open(tmp_path / "index") as files:
        files.add(tmp_path / "later.npy")
        distances = np.linalg.norm(scores[:29] - scores[29], axis=1)
        for query in (tmp_path / "query.npy", ",".join(map(str, values[29]))):
            found = files.search(query, k=29)
            assert [match.id for match in found] == distances.argsort().tolist()
            assert_allclose([match.distance for match in found], np.sort(distances), rtol=1e-9)
        assert files.info()["standardized"]
    alone = read_table(folder / "a.csv", standardize=True).vectors
    assert_allclose([alone.mean(axis=0), alone.std(axis=0)], [[0, 0, 0], [1, 1, 0]], atol=1e-9)


def test_a_collection_cannot_be_standardized_later(tmp_path):
    write_texts(tmp_path, {"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n3,4\n"})
    files = FileIndex.build(None, tmp_path / "a.csv")
    with pytest.raises(ValueError, match="--standardize"):
        files.add(tmp_path / "b.csv", standardize=True)
    with pytest.raises(ValueError, match="--standardize"):
        files.search("1,2", standardize=True)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_scaling_is_the_same_in_any_chunks_and_at_any_size(monkeypatch, size):
    monkeypatch.setattr(scaling, "_CHUNK_VALUES", 5)
    found = scaling.fit_scaling([VALUES[:1] * size, VALUES[1:] * size])
    assert_allclose(found, [VALUES.mean(axis=0) * size, VALUES.std(axis=0) * size], rtol=1e-12)
