"""What was not read is counted and named, and more can be asked for."""

import shlex

import pytest

from gemini.cli import main
from gemini.media import FileIndex, ReadingWarning, UnreadableFileError
from gemini.media.passages import fitted_passages
from tests.media.documents.writing import write, write_page
from tests.media.samples import write_pictures
from tests.media.stand_ins import word_counts, write_pdf, write_zip

SCAN = "q 612 0 0 792 0 0 cm BI /W 1 /H 1 /CS /G /BPC 8 ID x EI Q"
COMPOUND = b"\xd0\xcf\x11\xe0".ljust(512, b"\0")


def test_scanned_pages_and_attachments_are_counted(tmp_path):
    write_pdf(tmp_path / "scan.pdf", ["A typed cover letter.\n" * 9, "", "Page 3"], SCAN)
    write_pdf(tmp_path / "typed.pdf", ["A blank page follows.", ""])
    write(tmp_path / "a.eml", "Subject: Bill\nContent-Type: application/pdf; name=a.pdf\n\n")
    with pytest.warns(ReadingWarning, match=r"scan\.pdf: .*2 scanned pages.*OCR") as warned:
        summary = FileIndex.build(None, tmp_path).summary
    assert len(warned) == 1 and summary.unread == {"attachment": 1, "scanned page": 2}
    first, *others = str(summary).splitlines()
    assert first == "3 files added, 2 read in part (1 attachment, 2 scanned pages left out)"
    assert others == summary.partly_read and "a.eml" in others[0]


def test_a_page_whose_font_has_no_letters_is_named(tmp_path):
    path = write_page(tmp_path / "a.pdf", "(A\\001\\002\\003\\004\\005\\006\\016\\020) Tj")
    with pytest.warns(ReadingWarning, match="1 undecodable page"):
        FileIndex.build(None, path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.ppt", COMPOUND, r"PowerPoint 97-2003\) is not read.*save it as PPTX"),
        ("a.txt", COMPOUND + "__substg1.0_".encode("utf-16-le"), "Outlook message"),
        ("book", b"AT&TFORM\0\0", "DjVu"),
        ("a.pdf", b"\x89PNG\r\n\x1a\n\0", "PNG picture"),
    ],
    ids=range(4),
)
def test_a_format_that_is_not_read_is_called_by_its_name(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UnreadableFileError, match=cause):
        FileIndex.build(None, tmp_path / name, kind="documents")


def test_the_commands_in_a_summary_index_the_rest(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = write_pictures(tmp_path / "my files", 1)
    for name in ("a.txt", "b.txt", "src/c.py"):
        write(folder / name, f"words of {name}")
    (folder / "old.doc").write_bytes(COMPOUND)
    write_zip(folder / "talk.key", {"Index/Document.iwa": ""})
    assert main(["build", "notes", str(folder)]) == 0
    _, pictures, code, formats = capsys.readouterr().out.splitlines()
    assert formats == "These formats are not read: Word 97-2003 (1), Apple Keynote (1)."
    for line in (pictures, code):
        assert main(shlex.split(line.partition(": gemini-search ")[2])) == 0
        assert capsys.readouterr().out.startswith("1 file added")
    with FileIndex.open("notes") as files:
        assert files.search("src", k=1)[0].metadata["name"] == "c.py"


@pytest.mark.parametrize("pattern", ["*.PY", ".py", "src", "src/*"])
def test_included_files_are_plain_text_in_every_later_add(tmp_path, pattern):
    write(tmp_path / "src/a.py", "def parse(): ...")
    write(tmp_path / "a.log", "started")
    files = FileIndex.build(None, tmp_path, include=pattern)
    assert (files.info()["kind"], files.summary.added) == ("documents", 1)
    write(tmp_path / "src/b.py", "import a")
    assert files.add(tmp_path).added == 1
    with pytest.warns(ReadingWarning, match=r"no file .* '\*\.rs'"):
        assert files.add(tmp_path, include=["*.log", "*.rs"]).added == 1


def test_subtitles_and_workbooks_do_not_outvote_other_kinds(tmp_path):
    for name in ("a.srt", "b.srt"):
        write(tmp_path / name, "1\n0:00:01,0 --> 0:00:02,0\nGo")
    assert FileIndex.build(None, tmp_path).info()["kind"] == "documents"
    assert FileIndex.build(None, write_pictures(tmp_path, 1)).info()["kind"] == "pictures"


class TinyModel:
    """Stands in for a sentence-transformers model that reads 12 words."""

    max_seq_length = 12
    default_prompt_name = None

    def __init__(self):
        self.prompts = {"query": "", "document": "", "passage": "the passage: "}
        self.texts = []

    def __call__(self): ...

    def tokenizer(self, text, verbose):
        return {"input_ids": text.split()}

    def encode_document(self, texts, show_progress_bar, prompt=""):
        self.texts = [prompt + text for text in texts]
        return word_counts(self.texts)

    encode_query = encode_document


def test_passages_fit_the_model_with_its_prompt(tmp_path):
    model = TinyModel()
    words = [f"w{number}" for number in range(100)]
    FileIndex.build(None, write(tmp_path / "a.txt", " ".join(words)), model=model)
    assert all(text.startswith("the passage: ") and len(text.split()) <= 12 for text in model.texts)
    assert sorted(word for text in model.texts for word in text.split()[2:]) == sorted(words)
    assert list(fitted_passages("ab c", lambda _: False)) == ["a", "b", "c"]
