"""Each format, written by the library that people write it with."""

import gzip
import json
import zipfile

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import safetensors.numpy
import xlwt

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError, read_table
from gemini.media.readers.tables import TableOptions, compression, is_table, load_texts

pytestmark = pytest.mark.filterwarnings("error::gemini.media.ReadingWarning")

COLUMNS = {"key": ["007", "Zoë"], "x": [1.5, -3.0], "y": [2, 9], "town": ["Köln", None]}
FRAME = pd.DataFrame(COLUMNS)
VECTORS = np.random.default_rng(0).integers(-40, 40, (9, 8)) / 16
WORDS = ["the", ",", '"', "1984", "nan", ". . .", "\x85", "naïve", "#"]


def write_xls(path):
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Read me")
    sheet = book.add_sheet("Data")
    for column, (name, cells) in enumerate(COLUMNS.items(), 1):
        for row, cell in enumerate([name, *cells], 2):
            sheet.write(row, column, cell)
    book.save(path)


def write_stream(path):
    table = pa.table(COLUMNS)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write_table(table, max_chunksize=1)


def write_through_arrow(path, codec):
    with pa.CompressedOutputStream(str(path), codec) as stream:
        stream.write(FRAME.to_csv(index=False).encode())


WRITERS = {
    **dict.fromkeys(
        ("t.csv.gz", "t.CSV.bz2", "t.csv.xz", "t.csv.zip"), lambda p: FRAME.to_csv(p, index=False)
    ),
    "t.csv.zst": lambda path: write_through_arrow(path, "zstd"),
    "t.csv.lz4": lambda path: write_through_arrow(path, "lz4"),
    "unpacked.csv.gz": lambda path: FRAME.to_csv(path, index=False, compression=None),
    "t.tsv.gz": lambda path: FRAME.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "t.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "lines.json": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "records.json": lambda path: FRAME.to_json(path, orient="records", indent=2),
    "split.json": lambda path: FRAME.to_json(path, orient="split"),
    "columns.json": FRAME.to_json,
    "lists.json": lambda path: path.write_text(json.dumps(COLUMNS)),
    "t.parquet.gzip": lambda path: FRAME.to_parquet(path, compression="gzip"),
    "t.feather": FRAME.to_feather,
    "polars.arrow": pl.DataFrame(COLUMNS, schema_overrides={"town": pl.Categorical}).write_ipc,
    "datasets.arrow": write_stream,
    "t.ods": lambda path: FRAME.to_excel(path, index=False),
    "t.xls": write_xls,
    "text.xls": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_one_table_in_every_format(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    table = read_table(path, id_column="key")
    assert table.vectors.tolist() == [[1.5, 2], [-3, 9]]
    assert table[1:] == (["007", "Zoë"], [{"town": "Köln"}, {}], ["x", "y"])
    assert is_table(path) != name.endswith(".json")


@pytest.mark.parametrize("name", [n for n in WRITERS if n not in ("unpacked.csv.gz", "text.xls")])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(UnreadableFileError, match=name):
        read_table(path, id_column="key")


def test_the_limits_of_archives(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("a.jsonl", "[1, 2]\n")
        archive.writestr("__MACOSX/._a.jsonl", "junk")
    assert read_table(tmp_path / "t.zip").vectors.tolist() == [[1, 2]]
    monkeypatch.setattr(compression, "MAX_UNPACKED_BYTES", 5)
    with pytest.raises(UnreadableFileError, match="unpacks to more than the limit"):
        read_table(tmp_path / "t.zip")
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.writestr("b.jsonl", "[3, 4]\n")
    with pytest.raises(UnreadableFileError, match=r"holds 2 files \('a.jsonl', 'b.jsonl'\)"):
        read_table(tmp_path / "t.zip")


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.int8, ml_dtypes.bfloat16])
def test_safetensors(tmp_path, dtype):
    path, vectors = tmp_path / "t.safetensors", (16 * VECTORS).astype(dtype)
    safetensors.numpy.save_file({"emb": vectors, "id": np.arange(9) + 5}, path)
    table = read_table(path, id_column="id")
    assert table.vectors.tolist() == (16 * VECTORS).tolist() and table.ids[:2] == ["5", "6"]
    safetensors.numpy.save_file({"a": vectors, "b": -vectors}, path)
    with pytest.raises(UnreadableFileError, match=r"'a', 'b'.*--array"):
        read_table(path)
    assert read_table(path, sheet="b").vectors.tolist() == (-16 * VECTORS).tolist()


@pytest.mark.parametrize(
    ("suffix", "dtype"), [(".fbin", "<f4"), (".f16bin", "<f2"), (".i8bin", "i1"), (".u8bin", "u1")]
)
def test_the_files_of_big_ann_benchmarks(tmp_path, suffix, dtype):
    vectors, path = (16 * VECTORS + 40).astype(dtype), tmp_path / f"t{suffix}"
    content = np.array(vectors.shape, "<u4").tobytes() + vectors.tobytes()
    path.write_bytes(content)
    (packed := tmp_path / f"t{suffix}.gz").write_bytes(gzip.compress(content))
    for found in (read_table(path).vectors, read_table(packed).vectors):
        assert (found.tolist(), found.dtype) == (vectors.tolist(), dtype)
    path.write_bytes(content[:-1])
    with pytest.raises(UnreadableFileError, match="the 9 rows of 8"):
        read_table(path)


def test_stacked_batches_of_one_are_rows(tmp_path):
    np.save(tmp_path / "t.npy", VECTORS[:, None])
    assert read_table(tmp_path / "t.npy").vectors.tolist() == VECTORS.tolist()


def word_lines(words=WORDS, end="\n"):
    rows = zip(words, VECTORS.tolist(), strict=True)
    return "".join(f"{word} {' '.join(map(str, row))}{end}" for word, row in rows)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("glove.6B.8d.txt", word_lines().encode()),
        ("fasttext.vec", ("9 8\n" + word_lines(end=" \n")).encode()),
        ("fasttext.vec.gz", gzip.compress(("9 8\n" + word_lines()).encode())),
        ("windows.txt", word_lines(end="\r\n").encode("utf-8-sig")),
        ("wide.txt", word_lines().encode("utf-16")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_word_vectors(tmp_path, name, content):
    (path := tmp_path / name).write_bytes(content)
    for options in ({}, {"delimiter": " ", "id_column": "1", "header_row": 0}):
        table = read_table(path, **options)
        assert (table.vectors.tolist(), table.ids) == (VECTORS.tolist(), WORDS)
    assert is_table(path)


def test_the_nodes_of_a_graph_are_words_too(tmp_path):
    (tmp_path / "t.emb").write_text("9 8\n" + word_lines(range(9)))
    assert read_table(tmp_path / "t.emb").ids == list("012345678")


def test_odd_word_vectors_are_reported(tmp_path):
    (path := tmp_path / "t.vec").write_text("400 8\n" + word_lines())
    with pytest.warns(ReadingWarning, match="has 9 words, though its first line says 400"):
        read_table(path)
    path.write_text(word_lines("abcdefgha"))
    with pytest.warns(ReadingWarning, match="repeated words"):
        assert read_table(path).ids == [*"abcdefgh", "a#9"]
    path.write_text(word_lines("aaabbbccc"))
    assert read_table(path)[1:3] == (None, [{"1": label} for label in "aaabbbccc"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cut 1 2", "row 10 has 2 values"),
        ("long" + " 0.1234" * 9, "row 10 has 9 values"),
        ("bad 1 2 3 4 5 6 7 x", "row 10: 'x' is not"),
        ("gap 1 2 3 4 5 6 7 nan", "row 10: 'nan' is not.*--missing skip"),
    ],
)
def test_a_bad_word_vector_is_named(tmp_path, line, cause):
    (tmp_path / "t.vec").write_text(word_lines() + line)
    with pytest.raises(UnreadableFileError, match=cause):
        read_table(tmp_path / "t.vec")


def test_a_folder_of_word_vectors_is_searched_by_word(tmp_path):
    (tmp_path / "glove.txt").write_text(word_lines())
    (tmp_path / "settings.json").write_text('{"width": 8}')
    files = FileIndex.build(None, tmp_path)
    assert (files.summary.added, files.summary.ignored) == (1, 1)
    for word in ("the", "1984", "nan"):
        order = np.linalg.norm(VECTORS - VECTORS[WORDS.index(word)], axis=1).argsort()
        assert [match.id for match in files.search(word, k=3)] == [WORDS[at] for at in order[:3]]
    with pytest.raises(ValueError, match="'absent' is no file"):
        files.search("absent")
    np.save(tmp_path / "more.npy", VECTORS)
    with pytest.raises(UnreadableFileError, match="has no words"):
        files.add(tmp_path / "more.npy")
    numbered = FileIndex.build(None, tmp_path / "more.npy", tmp_path / "glove.txt")
    assert numbered.index.metadata([9]) == [{"label": "the"}]


def test_prose_and_absent_files_are_not_taken_for_word_vectors(tmp_path):
    (tmp_path / "a.txt").write_text("In 1984 we had 3 cats\nand 2 dogs, 4 mice\n")
    assert not is_table(tmp_path / "a.txt") and not is_table(tmp_path / "absent.txt")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".parquet", ".xlsx"])
@pytest.mark.parametrize("column", [None, "Review"])
def test_a_column_of_text_needs_no_numbers(tmp_path, suffix, column):
    reviews = ["Good, fast, cheap; I like it", None, 'It says "no", twice, on\ntwo lines']
    frame, path = pd.DataFrame({"key": list("abc"), "review": reviews}), tmp_path / f"t{suffix}"
    if suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True)
    elif suffix in (".csv", ".tsv"):
        frame.to_csv(path, index=False, sep="," if suffix == ".csv" else "\t")
    else:
        (frame.to_parquet if suffix == ".parquet" else frame.to_excel)(path, index=False)
    with pytest.warns(ReadingWarning, match="rows with no 'review'"):
        found = load_texts(path, TableOptions(id_column="key"), column)
    assert found == (reviews[::2], ["a", "c"], [{"review": r} for r in reviews[::2]], "review")


def test_the_column_of_text_must_be_clear(tmp_path):
    (path := tmp_path / "t.csv").write_text("text\nOne, two, three\nFour, five\n")
    assert load_texts(path, TableOptions()).texts == ["One, two, three", "Four, five"]
    path.write_text("question,answer\nWho is it?,It is me\n")
    with pytest.raises(UnreadableFileError, match="--text-column"):
        load_texts(path, TableOptions())
