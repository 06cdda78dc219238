"""A column of vectors is the vector, however the program that saved it spells one."""

import base64
import csv
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gemini.media import ReadingWarning, UnreadableFileError, read_table

pytestmark = pytest.mark.filterwarnings("error::gemini.media.ReadingWarning")

# Sixteenths are printed in full by every program.
VECTORS = (np.random.default_rng(0).integers(-40, 40, (4, 20)) / 16).astype(np.float32)
METADATA = [{"text": f"one, two; {row}", "n_tokens": 7 * row} for row in range(4)]


def joined(vector, separator=", "):
    return separator.join(map(str, vector.tolist()))


SPELLINGS = {
    "JSON and pgvector": lambda v: f"[{joined(v, ',')}]",
    "NumPy's str": str,
    "NumPy's repr": repr,
    "NumPy's scalars": lambda v: str(list(v)),
    "a batch of one": lambda v: str(v[None]),
    "a list in a list": lambda v: str([v.tolist()]),
    "strings": lambda v: str([str(x) for x in v]),
    "tuple": lambda v: str(tuple(v.tolist())),
    "PostgreSQL": lambda v: f"{{{joined(v, ',')}}}",
    "SQL": lambda v: f"ARRAY[{joined(v)}]::real[]",
    "sparsevec": lambda v: f"{{{','.join(f'{i + 1}:{x}' for i, x in enumerate(v) if x)}}}/20",
    "Spark, sparse": lambda v: f"(20,{np.flatnonzero(v).tolist()},{v[v != 0].tolist()})",
    "Spark, dense": lambda v: f"DenseVector([{joined(v)}])",
    "PyTorch": lambda v: f"tensor([{joined(v)}],\n  device='cuda:0', grad_fn=<DivBackward0>)",
    "TensorFlow": lambda v: f"tf.Tensor(\n{v}, shape=(20,), dtype=float32)",
    "R": lambda v: f"c({joined(v)})",
    "Julia": lambda v: f"Float32[{joined(v * 10, 'f-1, ')}f-1]",
    "a record": lambda v: str({"values": v.tolist()}),
    "JavaScript": lambda v: json.dumps(dict(enumerate(v.tolist()))),
    "decimal commas": lambda v: joined(v, " ").replace(".", ","),
    **{repr(mark): lambda v, mark=mark: joined(v, mark) for mark in (" ", ",", ";", "|")},
}


def write(path, cells, name="e"):
    records = [row | {name: cell} for row, cell in zip(METADATA, cells, strict=True)]
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(records), path)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    else:
        with path.open("w", newline="") as file:
            writer = csv.writer(file, delimiter="\t" if path.suffix == ".tsv" else ",")
            writer.writerows([records[0], *(record.values() for record in records)])
    return path


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".parquet"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_in_every_format(tmp_path, spelling, suffix):
    table = read_table(write(tmp_path / f"t{suffix}", map(SPELLINGS[spelling], VECTORS)))
    assert table.vectors.tolist() == VECTORS.tolist()
    assert (table.metadata, table.columns) == (METADATA, ["e"])


@pytest.mark.parametrize(
    "line",
    [
        lambda v: f"[{joined(v)}]",
        lambda v: f"[ {joined(v, ' ')} ]",
        lambda v: f"a,7,{{{joined(v, ',')}}}",
        lambda v: f"a,7,{joined(v, '|')}",
        lambda v: f"7\t\\N\t[{joined(v, ',')}]",
        lambda v: f"7|[{joined(v, ',')}]",
    ],
)
def test_lists_without_quotes_or_a_header_lose_no_value(tmp_path, line):
    (tmp_path / "t.csv").write_text("\n".join(map(line, VECTORS)))
    assert read_table(tmp_path / "t.csv").vectors.tolist() == VECTORS.tolist()


def test_an_array_printed_over_hundreds_of_lines(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(4, 768))
    table = read_table(write(tmp_path / "t.tsv", map(str, vectors)))
    np.testing.assert_allclose(table.vectors, vectors, atol=1e-7)


@pytest.mark.parametrize("missing", ["error", "skip"])
def test_an_array_that_numpy_abbreviated_is_refused(tmp_path, missing):
    path = write(tmp_path / "t.csv", map(str, np.random.default_rng(0).normal(size=(4, 1536))))
    with pytest.raises(UnreadableFileError, match=r"row 2, column 'e'.*'\.\.\.'.*tolist"):
        read_table(path, missing=missing)


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
def test_a_vector_within_a_record_keeps_its_neighbours(tmp_path, suffix):
    cells = [{"title": "a", "inner": {"values": v}} for v in VECTORS.tolist()]
    path = write(tmp_path / f"t{suffix}", cells)
    for options in ({}, {"columns": ["e"]}, {"columns": ["e.inner.values"]}):
        table = read_table(path, **options)
        assert table.vectors.tolist() == VECTORS.tolist()
        assert table.metadata == [row | {"e.title": "a"} for row in METADATA]
    kept = read_table(path, columns=["n_tokens"]).metadata[0]["e"]
    assert json.loads(kept) == cells[0]


def test_the_vectors_of_spark_may_be_dense_or_sparse(tmp_path):
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]}
    sparse = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}
    table = read_table(write(tmp_path / "t.parquet", [dense, sparse] * 2))
    assert table.vectors.tolist() == [[1, 2, 3], [0, 0, 5]] * 2


@pytest.mark.parametrize(
    ("suffix", "pack"), [(".parquet", bytes), (".csv", lambda raw: base64.b64encode(raw).decode())]
)
def test_bytes_are_read_as_float32_with_a_warning(tmp_path, suffix, pack):
    with pytest.warns(ReadingWarning, match="read as float32"):
        table = read_table(write(tmp_path / f"t{suffix}", [pack(v.tobytes()) for v in VECTORS]))
    assert table.vectors.tolist() == VECTORS.tolist()
    noise = [pack(np.random.default_rng(row).bytes(80)) for row in range(4)]
    assert read_table(write(tmp_path / f"t{suffix}", noise)).columns == ["n_tokens"]


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])
@pytest.mark.parametrize(
    ("name", "spell", "cause"),
    [
        ("place", lambda v: f"({joined(v[:2])})", "holds lists but is metadata; --columns"),
        ("e", lambda v: str(v.reshape(2, 10).tolist()), "not one flat list"),
        ("embedding", lambda v: "<Vector object at 0x7f3a5c0b1d90>", "not one flat list"),
    ],
)
def test_what_may_be_a_vector_is_never_silently_metadata(tmp_path, suffix, name, spell, cause):
    with pytest.warns(ReadingWarning, match=f"{name}.*{cause}"):
        table = read_table(write(tmp_path / f"t{suffix}", map(spell, VECTORS), name))
    assert table.columns == ["n_tokens"]


def test_a_short_list_is_the_vector_if_it_is_named_or_chosen(tmp_path):
    for name, options in [("titleEmbedding", {}), ("place", {"columns": ["place"]})]:
        path = write(tmp_path / "t.csv", ["(1, 2.5)"] * 4, name)
        assert read_table(path, **options).vectors.tolist() == [[1, 2.5]] * 4


@pytest.mark.parametrize("cell", ["01 23 45 67 89", "2020-01-02", "[removed]", "3 apples", "f(3)"])
def test_ordinary_text_is_no_list(tmp_path, cell):
    assert read_table(write(tmp_path / "t.csv", [cell] * 4)).metadata[0]["e"] == cell


def test_of_several_lists_the_one_named_as_a_vector_is_taken(tmp_path):
    columns = {"input_ids": [[1], [2, 3]], "embedding": VECTORS[:2].tolist()}
    pl.DataFrame(columns).write_parquet(tmp_path / "t.parquet")
    with pytest.warns(ReadingWarning, match="'embedding' is the vector, and not 'input_ids'"):
        assert read_table(tmp_path / "t.parquet").vectors.tolist() == VECTORS[:2].tolist()
    pl.DataFrame(columns | {"title_vector": [[1.0], [2.0]]}).write_parquet(tmp_path / "t.parquet")
    with pytest.raises(UnreadableFileError, match="choose with --columns"):
        read_table(tmp_path / "t.parquet")


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])
@pytest.mark.parametrize("gap", [None, [], [None, *[1.0] * 19]])
def test_a_missing_vector_is_refused_or_skipped(tmp_path, suffix, gap):
    path = write(tmp_path / f"t{suffix}", [gap, *VECTORS[1:].tolist()])
    with pytest.raises(UnreadableFileError, match=r"column 'e'.*--missing skip"):
        read_table(path)
    with pytest.warns(ReadingWarning, match="left out 1 of 4 rows"):
        table = read_table(path, missing="skip")
    assert (table.vectors.tolist(), table.metadata) == (VECTORS[1:].tolist(), METADATA[1:])


def test_the_one_sheet_of_vectors_is_found(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"note": ["Read me"]}).to_excel(book, sheet_name="About", index=False)
        pd.DataFrame({"e": list(VECTORS)}).to_excel(book, sheet_name="Data", index=False)
    assert read_table(tmp_path / "t.xlsx").vectors.tolist() == VECTORS.tolist()
