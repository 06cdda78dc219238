"""Delimited text as people save it reads like a clean file, or is refused with the cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gemini.media import ReadingWarning, UnreadableFileError, read_table
from gemini.media.readers import text

pytestmark = pytest.mark.filterwarnings("error::gemini.media.ReadingWarning")

CLEAN = "name,x,y,town\n007,1.5,-2,Besançon\nZoë,1250.25,0.125,Köln\n1e3,3,4,Oslo\n"
VECTORS = [[1.5, -2], [1250.25, 0.125], [3, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.CSV"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return write_and_read


SPELLINGS = {
    "clean": CLEAN,
    **{
        f"{encoding}{' with a mark' * len(mark)}": (mark + CLEAN).encode(encoding)
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        for mark in ("", "\ufeff")
    },
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "decomposed accents": CLEAN.replace("ë", "e\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "grouped decimal commas": GERMAN.replace("1250", "1.250"),
    "grouped by spaces": GERMAN.replace("1250", "1\u202f250"),
    "grouped decimal points": CLEAN.replace("1250.25", '"1,250.25"'),
    "money and percent": CLEAN.replace("1.5", "$1.50").replace("0.125", "12.5%"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Towns\n\n" + CLEAN,
    "padded title": "Towns,,,\n,,,\n" + CLEAN,
    "title with numbers": "Survey, 2024\nRows:,3\n" + CLEAN,
    "title over semicolons": "Towns, rivers, lakes\n" + GERMAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "repeated header": CLEAN.replace("1e3", "name,x,y,town\n1e3"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_like_the_clean_file(read, spelling):
    table = read(SPELLINGS[spelling], id_column="NAME")
    assert table.vectors.tolist() == VECTORS
    assert table.ids == ["007", "Zoë", "1e3"]
    assert table.columns == ["x", "y"]
    assert table.metadata == [{"town": town} for town in ("Besançon", "Köln", "Oslo")]


@pytest.mark.parametrize("title", ["", "Towns\n", "Survey, 2024\n\n", "Towns,,,\nRows:,3,,\n"])
def test_the_header_is_found_without_a_named_column(read, title):
    table = read(title + CLEAN.replace("007", "Al").replace("1e3", "Bo"))
    assert (table.vectors.tolist(), table.columns) == (VECTORS, ["x", "y"])


def test_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(ReadingWarning, match="cp1252"):
        assert read(CLEAN.encode("cp1252"), id_column="name").ids[1] == "Zoë"


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1250", "Wałęsa"), ("cp1251", "Москва"), ("mac_roman", "café")]
)
def test_another_code_page_is_never_taken_for_the_western_one(read, encoding, name):
    content = f"name,x\n{name},1\n".encode(encoding)
    with pytest.raises(UnreadableFileError, match=r"row 2.*--encoding"):
        read(content)
    assert read(content, id_column="name", encoding=encoding).ids == [name]


@pytest.mark.parametrize(
    ("content", "vectors"),
    [
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0,1,2\n", [[0, 1, 2]]),
        ("1,5;2,5\n3,5;4\n", [[1.5, 2.5], [3.5, 4]]),
        ("1.0e+00  2.5\n 3 4\n", [[1, 2.5], [3, 4]]),
        ("Title\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("bob,1,2\nann,4,9\n", [[1, 2], [4, 9]]),
        (",a,b\n0,5,6\n1,7,8\n", [[5, 6], [7, 8]]),
        (",0,1\n0,5,6\n1,7,8\n", [[5, 6], [7, 8]]),
        ('tags,x\n"a;b",1\n"c;d",2\n', [[1], [2]]),
        ("x,tags\n1,a;7\n2,c;8\n", [[1], [2]]),
        ('year,embedding\n2020,"[1, 2.5]"\n2021,"[3, 4]"\n', [[1, 2.5], [3, 4]]),
    ],
)
def test_layouts(read, content, vectors):
    assert read(content).vectors.tolist() == vectors


def test_one_column_under_a_title_is_read_with_a_warning(read):
    with pytest.warns(ReadingWarning, match="row 2 is read as the header"):
        assert read("A title\nvalue\n1\n2\n").vectors.tolist() == [[1], [2]]


@pytest.mark.parametrize(("content", "row"), [("x\nabout 1.5\n2\n3\n", 2), ("3.l\n2\n3\n", 1)])
def test_a_bad_first_cell_of_one_column_is_not_taken_for_its_header(read, content, row):
    with pytest.raises(UnreadableFileError, match=f"row {row}: .* is not a number"):
        read(content)
    assert read(content, header_row=row).vectors.tolist() == [[2], [3]]


def test_the_comment_mark_of_savetxt_does_not_shift_the_names(read):
    assert read("# x y\n1 2\n3 4\n").columns == ["x", "y"]


def test_dates_saved_as_numbers_are_pointed_out(read):
    with pytest.warns(ReadingWarning, match="'Date' is in the vector"):
        read("Date,x\n44259,1\n44190,2\n")


def test_the_default_header_of_pandas_is_not_a_row(read):
    with pytest.warns(ReadingWarning, match="row 1"):
        assert read("0,1,2\n0.5,0.1,7\n").vectors.tolist() == [[0.5, 0.1, 7]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y\n1,2\n3,oops\n5,6\n", r"row 3, column 'y': 'oops' is not"),
        ("x,y\n1,oops\n3,4\n", r"row 2, column 'y': 'oops' is not"),
        ("x,y\n1,2\n\n3,\n", r"row 4, column 'y': the cell is empty"),
        ("x,y\n1,2\n3\n", r"row 3, column 'y': the cell is empty"),
        ("x,y\n1,NA\n2,NA\n3,4\n", r"row 2, column 'y': 'NA'"),
        ("x,y\nNA,NA\n2,1\n3,4\n", r"row 2, column 'x': 'NA'"),
        ("x,y\n1,2\n3,nan\n", r"row 3, column 'y': 'nan'"),
        ("x,y\n1,2\n3,1e999\n", r"row 3, column 'y': '1e999'"),
        ("x,y\n1,2\n3,1_0\n", r"row 3, column 'y': '1_0'"),
        ("x,y\n1,2\n3,4,5\n6,7\n", r"row 3 has 3 cells, but the header has 2"),
        ("x;y\n1,5;2,5\n3.5;4\n", r"row 3, column 'x'.*decimal mark"),
        ("x;y\n1.234;2\n", r"row 2: '1.234'.*--decimal"),
        ('x,y\n"1,234",2\n', r"row 2: '1,234'.*--decimal"),
        ("1,oops,3\n4,5,6\n", r"row 1.*'oops'.*--header-row"),
        ("country,2019,2020\nPeru,5.5,6\n", r"row 1.*--header-row 1"),
        ('x,note\n1,"open\n2,b\n3,c\n', r"row 2 has a quote"),
        ('x,note\n1,"two\nlines"\nbad,c\n2,d\n', r"row 4, column 'x'"),
        ("x\n1,5\n2,5\n", r"one number or two"),
        ("NA\n1\n2\n", r"row 1, column '1': 'NA'"),
        ("x,x\n1,2\n", r"2 columns named 'x'"),
        ("a,b\nc,d\n", r"no numeric column"),
        ("x,y\n", r"no rows"),
        ("", r"empty"),
        (bytes(range(256)) * 4, r"binary"),
        ("x,t\n1,é\n2,è\n".encode() + b"3,\xe9\n", r"row 4.*mixes encodings"),
        ("x,y\n" + "1,2\n" * 20_000 + "3,oops\n", r"row 20002, column 'y'"),
        ("x,y\n" + "1,\n" * 20_000 + "3,4\n", r"row 2, column 'y'"),
        ("x;y\n" + "1;2\n" * 20_000 + "3;1.234\n", r"row 20002, column 'y'"),
        ("1," * 100_001 + "1\n", r"limit of 100,000"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_refusal_names_the_file_the_row_and_the_cause(read, content, cause):
    with pytest.raises(UnreadableFileError, match=r"table\.CSV: .*" + cause):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("x;y\n1.234;2\n", decimal=",").vectors.tolist() == [[1234, 2]]
    assert read("x;y\n1.234;2\n", decimal=".").vectors.tolist() == [[1.234, 2]]
    assert read("x\n1,5\n2,5\n", decimal=",").vectors.tolist() == [[1.5], [2.5]]
    assert read("country,2019,2020\nPeru,5.5,6\n", header_row=1).columns == ["2019", "2020"]
    assert read("bob,1,2\n", id_column="1").ids == ["bob"]
    assert read("a,b,c\n1,2,3\n", columns=["C", "a"]).vectors.tolist() == [[3, 1]]


def test_metadata_is_typed_by_column(read):
    table = read(
        "x,label,zip,ok,size\n1,0,01234,TRUE,1.5\n2,3,99999,false,\n",
        metadata_columns=["label", "zip", "size"],
    )
    assert repr(table.metadata) == repr(
        [
            {"label": 0, "zip": "01234", "ok": True, "size": 1.5},
            {"label": 3, "zip": "99999", "ok": False},
        ]
    )


def test_a_row_of_totals_is_left_out_with_a_warning(read):
    with pytest.warns(ReadingWarning, match="row 4 is the total"):
        assert read("k,x\na,1\nb,2\nTotal,3\n", id_column="k").ids == ["a", "b"]
    with pytest.warns(ReadingWarning, match="row 4 may be a summary"):
        assert read("k,x\na,1\nb,2\nTotal,7\n", id_column="k").ids == ["a", "b", "Total"]


def test_a_text_column_with_some_numbers_is_not_dropped_silently(read):
    with pytest.warns(ReadingWarning, match="'title' is text.*row 3"):
        assert read("title,x\nEmma,1\n1984,2\nUlysses,3\n").columns == ["x"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("k,x\na,1\na,2\n", "row 3 repeats the id 'a' of row 2"),
        ("k,x\na,1\n,2\n", "row 3 has no id"),
        ("key,x\na,1\n", "no column 'k'; its columns are 'key', 'x'"),
    ],
)
def test_bad_ids(read, content, cause):
    with pytest.raises(UnreadableFileError, match=cause):
        read(content, id_column="k")


def test_a_line_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_LENGTH", 10)
    with pytest.raises(UnreadableFileError, match="row 2 is over the limit of 10"):
        read("x,y\n1,2.00000000000\n")


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 4)), elements=st.floats(-1e99, 1e99)),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_any_floats_come_back_to_the_bit(tmp_path_factory, values, dialect):
    delimiter, mark = dialect
    rows = ["abcd"[: values.shape[1]], *([repr(x) for x in row] for row in values.tolist())]
    path = tmp_path_factory.mktemp("floats") / "table.csv"
    path.write_text("\n".join(delimiter.join(row).replace(".", mark) for row in rows))
    np.testing.assert_array_equal(read_table(path).vectors, values)
