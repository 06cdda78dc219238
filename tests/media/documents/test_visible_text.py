"""A document's text is what its reader sees."""

import base64
import datetime as dt
import json
import random

import openpyxl
import pptx
import pytest
import xlwt
from openpyxl.comments import Comment

from gemini.media import FileIndex, UnreadableFileError
from gemini.media.readers import text as text_reader
from gemini.media.readers.documents import read_document
from tests.media.documents.writing import run, shown, write, write_docx, write_odf, write_page
from tests.media.stand_ins import write_pdf

TICKED, EMPTY = "\u2611", "\u2610"
BLOB = base64.b64encode(random.Random(0).randbytes(900)).decode()


@pytest.mark.parametrize(
    ("markup", "expected"),
    [
        ("<p>T<small>HE</small> CO<sub>2</sub> un<own-tag>known</own-tag>", "THE CO2 unknown"),
        ("<td>a<td>b<dl><dt>c<dd>d</dl>e<br>f<a>g</a><a>h</a>", "a b c d e fg h"),
        (
            "law<sup><a>12</a></sup> 1<sup>st</sup> m<sup>2</sup> 1999<sup>3</sup>",
            "law 12 1st m2 1999 3",
        ),
        ("<ul><li hidden>a<li>b</ul><i style='display: none'><i>c</i>d</i><template>e", "b"),
        ("<input value=Ann><input type=hidden value=x><textarea>note</textarea>", "Ann note"),
        ("<input type=checkbox checked>yes<input type=radio>no", f"{TICKED} yes {EMPTY} no"),
        ("<select><option>a<option selected>b</select><select><option>c<option>d</select>", "b c"),
        ("<ruby>東<rt>とう</rt></ruby>京 hy&shy;phen <![x]>AT&T", "東京 hyphen AT&T"),
        ("end" + "<a " * 50_000, "end"),
    ],
    ids=range(9),
)
def test_web_pages(tmp_path, markup, expected):
    assert shown(write(tmp_path / "a.html", markup)) == expected


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.md", f"see ![plot](data:image/png;base64,{BLOB}) here", "see ![plot]( ) here"),
        ("a.txt", f"key\n{BLOB[:600]}\n{BLOB[600:]}\nends", "key ends"),
        ("a.txt", "ACGT" * 60, "ACGT" * 60),
        ("a.txt", "o\ufb03ce law\xb9 m\xb2", "office law \xb9 m\xb2"),
        (
            "a.txt",
            "e-mail, e-\nmail; today, to\u2010\nday --\nso",
            "e-mail, e-mail; today, today -- so",
        ),
        ("a.py", "a = b-\nc", "a = b- c"),
        (
            "a.srt",
            "1\n0:00:01,000 --> 0:00:02,000\n<i>Ru</i>n!\n\n2\n0:00:03,0 --> 0:00:04,0\n42",
            "Run! 42",
        ),
        (
            "a.vtt",
            "WEBVTT\n\nNOTE x\n\nid\n00:01.000 --> 00:02.000 line:0\n<v Al>A &amp; B\n\nNOTE y",
            "A & B",
        ),
        (
            "a.ass",
            "[Events]\nDialogue: 0,0:00:01.00,0:00:02.00,D,,0,0,0,,{\\i1}So,\\Nlong",
            "So, long",
        ),
    ],
    ids=range(9),
)
def test_text_and_subtitles(tmp_path, name, text, expected):
    assert shown(write(tmp_path / name, text)) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-8-sig"])
def test_text_in_pieces_is_the_whole_text(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(text_reader, "_CHUNK_BYTES", 63)
    words = random.Random(0).choices(["Zoe\u0308 ", "東京\r\n", "😀 ", "a\r\n\r\n"], k=500)
    (tmp_path / "a.txt").write_bytes("".join(words).encode(encoding))
    pieces = list(text_reader.text_pieces(tmp_path / "a.txt"))
    assert len(pieces) > 20 and "".join(pieces) == text_reader.read_text(tmp_path / "a.txt")


def test_a_word_split_at_a_line_end_is_found_whole_and_by_its_halves(tmp_path):
    write_pdf(tmp_path / "a.pdf", ["a tele-\nscope, well-\nmade"])
    write(tmp_path / "b.txt", "other")
    files = FileIndex.build(None, tmp_path)
    for word in ("telescope", "well-made", "made"):
        assert [match.metadata["name"] for match in files.search(word, radius=0.99)] == ["a.pdf"]


def test_a_notebook_gives_its_cells_and_output_without_pictures(tmp_path):
    outputs = [
        {"text": ["\x1b[31mdone\x1b[0m"]},
        {"data": {"image/png": BLOB, "text/plain": "<Figure>"}},
        {"data": {"text/html": ["<td>7<td>8"], "text/plain": "7 8"}},
    ]
    cells = [{"source": ["# Ti", "tle"]}, {"source": "plot()", "outputs": outputs}]
    path = write(tmp_path / "a.ipynb", json.dumps({"cells": cells}))
    assert shown(path) == "# Title plot() done 7 8"
    with pytest.raises(UnreadableFileError, match="not a Jupyter notebook"):
        shown(write(path, "[1]"))


def field(data):
    return f"<w:r><w:fldChar><w:ffData>{data}</w:ffData></w:fldChar></w:r>"


ENTRIES = '<w:listEntry w:val="tea"/><w:listEntry w:val="milk"/>'
RAISED = '<w:vertAlign w:val="superscript"/>'


@pytest.mark.parametrize(
    ("paragraph", "expected"),
    [
        (field('<w:checkBox><w:default w:val="1"/></w:checkBox>') + run("a"), f"{TICKED} a"),
        (field('<w:checkBox><w:checked w:val="0"/></w:checkBox>') + run("a"), f"{EMPTY} a"),
        ('<w:sym w:font="Wingdings" w:char="F0FE"/>' + run("a"), f"{TICKED} a"),
        (field(f'<w:ddList><w:result w:val="1"/>{ENTRIES}</w:ddList>'), "milk"),
        (field(f"<w:ddList>{ENTRIES}</w:ddList>"), "tea"),
        (
            run("law") + run("1", RAISED) + run("2", RAISED) + run(" 2") + run("nd", RAISED),
            "law 12 2nd",
        ),
        (run("a") + run("secret", "<w:vanish/>") + run("b", '<w:vanish w:val="0"/>'), "ab"),
        (
            run("wo") + f"<w:txbxContent><w:p>{run('box')}</w:p></w:txbxContent>" + run("rd"),
            "word box",
        ),
    ],
    ids=range(8),
)
def test_word_files(tmp_path, paragraph, expected):
    assert shown(write_docx(tmp_path / "a.docx", paragraph)) == expected


def test_open_document_forms_notes_and_comments(tmp_path):
    controls = (
        '<form:text form:id="a" form:value="default" form:current-value="Ann"/>'
        '<form:checkbox form:id="b" form:label="agreed" form:current-state="checked"/>'
        '<form:listbox form:id="c"><form:option form:label="tea"/>'
        '<form:option form:label="milk" form:current-selected="true"/></form:listbox>'
    )
    body = (
        f"<office:forms><form:form>{controls}</form:form></office:forms><text:p>"
        + "".join(f'<draw:control draw:control="{name}"/>' for name in "abc")
        + "wo<office:annotation><text:p>remark</text:p></office:annotation>rd"
        '<text:span text:style-name="up">4</text:span> ends<text:note><text:note-citation>1'
        "</text:note-citation><text:p>note</text:p></text:note></text:p>"
    )
    styles = '<style name="up"><text-properties text-position="super 58%"/></style>'
    path = write_odf(tmp_path / "a.odt", body, styles=styles)
    assert shown(path) == f"Ann {TICKED} agreed milk word 4 ends remark note"


def pages(path):
    return [(n, " ".join(text.split())) for n, text in read_document(path).numbered()]


def test_slides_are_pages_in_the_order_shown_with_their_notes(tmp_path):
    deck = pptx.Presentation()
    for title in ("Last", "First"):
        slide = deck.slides.add_slide(deck.slide_layouts[5])
        slide.shapes.title.text = title
    slide.notes_slide.notes_text_frame.text = "Speak up"
    slide.shapes.add_table(1, 2, 0, 0, 99, 99).table.cell(0, 1).text = "cell"
    order = deck.element.sldIdLst
    order.append(order[0])
    deck.save(tmp_path / "a.pptx")
    assert pages(tmp_path / "a.pptx") == [(1, "First cell Speak up"), (2, "Last")]
    page = "<draw:page><draw:frame><text:p>{}</text:p></draw:frame></draw:page>"
    write_odf(tmp_path / "a.odp", page.format("one") + page.format("two"), "presentation")
    assert pages(tmp_path / "a.odp") == [(1, "one"), (2, "two")]


def test_sheets_are_pages_however_far_their_cells_lie(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["rent", 0.1 + 0.2, dt.datetime(2024, 3, 1), 0])
    book.active["A1"].comment = Comment("too high", "Ann")
    book.create_sheet("Far")["XFD9000"] = "end"
    book.save(tmp_path / "a.xlsx")
    assert pages(tmp_path / "a.xlsx") == [
        (1, "Sheet rent 0.3 2024-03-01 0 too high"),
        (2, "Far end"),
    ]
    old = xlwt.Workbook()
    old.add_sheet("Old").write(2, 2, 2019)
    old.save(tmp_path / "a.xls")
    assert pages(tmp_path / "a.xls") == [(1, "Old 2019")]
    row = (
        '<table:table-row table:number-rows-repeated="999999"><table:table-cell/></table:table-row>'
        "<table:table-row><table:table-cell><text:p>5 €</text:p></table:table-cell>"
        "</table:table-row>"
    )
    write_odf(tmp_path / "a.ods", f'<table:table table:name="S">{row}</table:table>', "spreadsheet")
    assert pages(tmp_path / "a.ods") == [(1, "S 5 €")]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (
            r"caf\'e9 {\f1\'e4\'e0} \u8364?5 \u-10179?\u-8704? {\b bo}ld\par a\{",
            "café да €5 😀 bold a{",
        ),
        (
            r"law{\super 1}{\footnote note} on{\v x}{\pict 00ff}{\*\unknown y}\bin2 }{e",
            "law 1 one note",
        ),
        (r"{\field{\*\fldinst{\*\formfield{\fftype1\ffres1}}}{\fldrslt}}a", f"{TICKED} a"),
        (r"{\*\fldinst{\*\formfield{\fftype2\ffres25\ffdefres1{\*\ffl a}{\*\ffl b}}}}", "b"),
        ("Zoë 東", "Zoë 東"),
    ],
    ids=range(5),
)
def test_rich_text_whatever_its_name(tmp_path, body, expected):
    fonts = r"{\fonttbl{\f0 Arial;}{\f1\fcharset204 Times;}}"
    assert shown(write(tmp_path / "a.doc", rf"{{\rtf1\ansi{fonts} {body}}}")) == expected


@pytest.mark.parametrize("has_form", [True, False])
def test_a_pdf_gives_its_fields_notes_and_stamps(tmp_path, has_form):
    annotations = [
        "/Subtype /Widget /FT /Tx /T (name) /V (Ann Lee)",
        "/Subtype /Widget /FT /Btn /T (box) /V /Off /AS /Off",
        "/Subtype /Text /Contents (Ask Bob)",
        "/Subtype /FreeText /F 2 /Contents (hidden)",
        "/Subtype /Stamp /AP << /N 7 0 R >>",
    ]
    path = write_page(tmp_path / "a.pdf", "(Name) Tj", annotations=annotations, has_form=has_form)
    assert shown(path) == f"Name Approved Ann Lee {EMPTY} Ask Bob"


def test_a_pdf_gives_a_list_s_label_and_no_password(tmp_path):
    annotations = [
        "/Subtype /Widget /FT /Ch /Ff 131072 /T (a) /Opt [[(1) (tea)] [(2) (milk)]] /V (2)",
        "/Subtype /Widget /FT /Tx /Ff 8192 /T (b) /V (secret)",
    ]
    assert shown(write_page(tmp_path / "a.pdf", "", None, annotations, True)).strip("* ") == "milk"


def test_a_pdf_parts_raised_marks_from_words_and_joins_accents_to_letters(tmp_path):
    content = "(law) Tj 3 Ts (12) Tj 0 Ts ( mp3 ) Tj [(f\xa8) 600 (ur)] TJ"
    assert shown(write_page(tmp_path / "a.pdf", content)) == "law 12 mp3 für"


@pytest.mark.parametrize("is_marked", [False, True])
@pytest.mark.parametrize(
    ("from_the_left", "expected"),
    [
        (["ם", "\u05d5", "ל", "ש", " ", "1", "2", " ", "ל", "ש"], "של 12 שלום"),
        (["م", "لا", "س", " ", "P", "Q", " ", "R", " ", "ي", "ف"], "في PQ R سلام"),
        (["P", " ", "ב", "א", " ", "ד", "ג", " ", "Q"], "P גד אב Q"),
    ],
    ids=range(3),
)
def test_right_to_left_text_is_in_the_order_read(tmp_path, from_the_left, expected, is_marked):
    letters = {chr(ord("a") + place): glyph for place, glyph in enumerate(from_the_left)}
    shows = [
        f"/Span << /ActualText <FEFF{glyph.encode('utf-16-be').hex()}> >> BDC ({code}) Tj EMC"
        if is_marked and not glyph.isascii()
        else f"({code}) Tj"
        for code, glyph in letters.items()
    ]
    assert shown(write_page(tmp_path / "a.pdf", " ".join(shows), letters)) == expected


def test_a_space_without_width_does_not_split_a_persian_word(tmp_path):
    content = "[(ab ) 600 (cd e)] TJ"
    assert (
        shown(write_page(tmp_path / "a.pdf", content, dict(zip("abcde", "دشيمت", strict=True))))
        == "ت ميشد"
    )
