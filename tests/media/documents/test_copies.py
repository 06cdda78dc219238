"""Documents are duplicates only if nothing that a person could see differs."""

import shutil
from pathlib import Path

import pytest

from gemini.media import FileIndex
from tests.media.documents.writing import run, write, write_docx, write_odf, write_page
from tests.media.stand_ins import word_counts

CHECK = '<office:forms><form:checkbox form:id="a" form:current-state="{}"/></office:forms>'
DIFFERENT = [
    (write, ".txt", "Let us eat, grandma", "Let us eat grandma"),
    (write, ".txt", "Polish shoes", "polish shoes"),
    (write, ".txt", "yes no\nX", "yes no\n    X"),
    (write, ".html", "pay <s>ten</s> nine", "pay ten <s>nine</s>"),
    (write, ".html", "<a href=a>bank</a>", "<a href=b>bank</a>"),
    (write, ".html", "<p style='color:red'>due", "<p>due"),
    (write, ".html", "<td>ill<td><td>X", "<td>ill<td>X<td>"),
    (write, ".srt", "1\n0:00:01,0 --> 0:00:02,0\nGo", "1\n0:00:05,0 --> 0:00:06,0\nGo"),
    (write, ".rtf", r"{\rtf1 {\strike due}}", r"{\rtf1 due}"),
    (write_docx, ".docx", run("key", "<w:b/>"), run("key", "<w:highlight/>")),
    (write_docx, ".docx", run("sum") + "<w:del><w:delText>old</w:delText></w:del>", run("sum")),
    (write_odf, ".odt", *(CHECK.format(s) + "<text:p>ill</text:p>" for s in ("checked", "no"))),
    (write_page, ".pdf", "(ill) Tj 90 0 Td (X) Tj", "(ill) Tj 190 0 Td (X) Tj"),
    (write_page, ".pdf", "1 0 0 rg (loss) Tj", "0 1 0 rg (loss) Tj"),
]


def groups(folder, model=None):
    found = FileIndex.build(None, folder, kind="documents", model=model).duplicates()
    return sorted([Path(m.id).relative_to(folder).as_posix() for m in group] for group in found)


@pytest.mark.parametrize("model", [None, word_counts])
def test_each_file_is_grouped_with_its_copy_and_never_with_its_variant(tmp_path, model):
    expected = []
    for number, (writer, suffix, first, second) in enumerate(DIFFERENT):
        names = [f"{number}{end}{suffix}" for end in "abc"]
        shutil.copy(writer(tmp_path / names[0], first), tmp_path / names[1])
        writer(tmp_path / names[2], second)
        expected.append(names[:2])
    found = groups(tmp_path, model)
    assert found == sorted(expected)


def test_what_cannot_be_seen_does_not_count(tmp_path):
    write(tmp_path / "a.txt", "Café menu\n")
    (tmp_path / "b.txt").write_bytes("Café menu\r\n".encode("utf-16"))
    write_docx(tmp_path / "c.docx", run("Café menu"))
    for name, session in (("d", "01"), ("e", "02")):
        bold = f'<w:r w:rsidR="{session}"><w:rPr><w:b/></w:rPr><w:t>Café menu</w:t></w:r>'
        write_docx(tmp_path / f"{name}.docx", bold, {"docProps/core.xml": session})
    assert groups(tmp_path) == [["a.txt", "b.txt", "c.docx"], ["d.docx", "e.docx"]]


@pytest.mark.parametrize(
    ("name", "text"), [("a.html", "x <img src=p.png>"), ("a.md", "x ![](p.png)")]
)
def test_pages_must_show_the_same_pictures_from_their_folders(tmp_path, name, text):
    for folder, picture in (("one", "cat"), ("two", "cat"), ("three", "dog")):
        write(tmp_path / folder / name, text)
        write(tmp_path / folder / "p.png", picture)
    assert sorted(*groups(tmp_path)) == [f"one/{name}", f"two/{name}"]
