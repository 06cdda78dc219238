"""Reading PDF, DOCX, ODT, EPUB and e-mail, and cutting text into passages."""

import mailbox
import sys
from email.message import EmailMessage
from pathlib import Path

import docx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import opendocument
from odf import text as odf_text

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError
from gemini.media.passages import PASSAGE_BYTES, passages_of
from gemini.media.readers.documents import legacy, read_document
from gemini.media.wording import fingerprint
from tests.media.stand_ins import write_pdf, write_zip

WORD = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main" xmlns:mc="mc"'
BOOK = {
    "META-INF/container.xml": '<c xmlns="c"><rootfile full-path="book/all.opf"/></c>',
    "book/all.opf": '<p xmlns="p"><item id="b" href="a.xhtml"/><item id="a" href="t/z%20z.xhtml"/>'
    '<item id="unused" href="toc.xhtml"/><itemref idref="a"/><itemref idref="b"/></p>',
    "book/t/z z.xhtml": "<html><title/><script/><p>Premi&#232;re</p></html>",
    "book/a.xhtml": "<html><p>sec<i>ond</i></p></html>".encode("utf-16"),
}


def words(path):
    """The text, which these files must also give in the collections of earlier releases."""
    (text,) = {" ".join(read(path).text.split()) for read in (read_document, legacy.read_document)}
    return text


def message(subject, body):
    made = EmailMessage()
    made["Subject"], made["From"] = subject, "Zoë <zoe@example.org>"
    made.set_content(body, charset="iso-8859-1", cte="quoted-printable")
    return made


def test_a_pdf_keeps_its_pages_whatever_its_name(tmp_path):
    path = write_pdf(tmp_path / "download", ["Un café\nnoir", "", "a tele-\nscope"])
    pages = [(number, text.split()) for number, text in read_document(path).numbered()]
    assert pages == [(1, ["Un", "café", "noir"]), (2, []), (3, ["a", "tele\xadscope"])]


def test_the_page_of_results_names_the_page_that_holds_the_words(tmp_path):
    files = FileIndex.build(None, write_pdf(tmp_path / "a.pdf", ["the zebra", "the okapi", "the"]))
    files.search("the okapi", html=tmp_path / "page.html")
    assert "on page 2" in (tmp_path / "page.html").read_text()


def test_a_word_file_gives_its_tables_and_headers(tmp_path):
    made = docx.Document()
    paragraph = made.add_paragraph("Gar")
    paragraph.add_run("dén\tbudget").bold = True
    cells = made.add_table(1, 2).rows[0].cells
    cells[0].text, cells[1].text = "seeds", "12"
    made.sections[0].header.paragraphs[0].text = "Draft"
    made.save(tmp_path / "a.docx")
    assert words(tmp_path / "a.docx") == "Gardén budget seeds 12 Draft"


def test_a_word_file_gives_its_changes_as_accepted_and_a_text_box_once(tmp_path):
    box = "<w:p><w:t>boxed</w:t></w:p>"
    body = (
        "<w:p><w:ins><w:t>new</w:t></w:ins><w:del><w:delText>old</w:delText></w:del>"
        f"<w:instrText>PAGE</w:instrText><mc:Choice>{box}</mc:Choice><mc:Fallback>{box}</mc:Fallback>"
    )
    members = {
        "word/document.xml": f"<w:d {WORD}>{body}</w:p></w:d>",
        "word/footnotes.xml": f"<w:d {WORD}><w:p><w:t>note</w:t></w:p></w:d>",
    }
    assert words(write_zip(tmp_path / "a.docx", members)) == "new boxed note"


def test_an_open_document_text(tmp_path):
    made = opendocument.OpenDocumentText()
    made.text.addElement(odf_text.H(outlinelevel=1, text="Plan"))
    made.text.addElement(paragraph := odf_text.P(text="Gar"))
    for element in (odf_text.Span(text="dén"), odf_text.S(), odf_text.Span(text="budget")):
        paragraph.addElement(element)
    made.save(tmp_path / "a.odt")
    assert words(tmp_path / "a.odt") == "Plan Gardén budget"


def test_a_book_is_read_in_the_order_of_its_spine(tmp_path):
    assert words(write_zip(tmp_path / "a.epub", BOOK)) == "Première second"


def test_a_message_is_decoded_and_read_once(tmp_path):
    made = message("Déjeuner", "À midi " * 20)
    made.add_alternative("<p>À midi</p>", subtype="html")
    made.add_attachment(b"\0\1", "application", "pdf", filename="menu.pdf")
    made.add_attachment(message("Earlier", "forwarded"))
    (tmp_path / "a.eml").write_bytes(bytes(made))
    sender = "Zoë <zoe@example.org>"
    expected = f"Déjeuner {sender} {'À midi ' * 20}menu.pdf Earlier {sender} forwarded"
    assert words(tmp_path / "a.eml") == expected


@pytest.mark.filterwarnings("ignore::gemini.media.ReadingWarning")
@pytest.mark.parametrize("charset", ["iso-8859-1", "no-such", "us-ascii"])
@pytest.mark.parametrize("saved", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_message_that_misstates_its_code_page(tmp_path, charset, saved):
    text = f"Subject: Café\r\nContent-Type: text/html; charset={charset}\r\n\r\n<p>5 € noir</p>"
    (tmp_path / "a.eml").write_bytes(text.encode(saved))
    assert words(tmp_path / "a.eml") == "Café 5 € noir"


def test_the_messages_of_a_mailbox_are_its_pages(tmp_path):
    box = mailbox.mbox(tmp_path / "a.mbox")
    for subject in ("one", "two"):
        box.add(message(subject, "From here on"))
    box.close()
    pages = read_document(tmp_path / "a.mbox").numbered()
    assert [(number, text.split()[0]) for number, text in pages] == [(1, "one"), (2, "two")]


def test_the_same_words_around_other_content_are_no_duplicate(tmp_path):
    body = {"word/document.xml": f"<w:d {WORD}><w:t>Scanned page</w:t></w:d>"}
    for name, number in (("a", 1), ("a copy", 1), ("b", 2)):
        field = f"/Annots [<< /Subtype /Widget /FT /Tx /Rect [0 0 9 9] /V ({number}) >>]"
        write_pdf(tmp_path / f"{name} form.pdf", ["Scanned page"], entries=field)
        write_pdf(tmp_path / f"{name} plan.pdf", ["Scanned page"], f"0 0 9 {number} re f")
        write_zip(tmp_path / f"{name}.docx", body | {"word/media/image1.png": str(number)})
        (tmp_path / f"{name}.html").write_text(f'Scanned page <img src="{number}.png">')
        made = message("Scanned page", "")
        made.add_attachment(bytes([number]), "application", "pdf", filename="scan.pdf")
        made.set_boundary("fixed")
        (tmp_path / f"{name}.eml").write_bytes(bytes(made))
    write_pdf(tmp_path / "plain.pdf", ["Scanned", "page"])
    write_zip(tmp_path / "plain.docx", body | {"docProps/thumbnail.jpeg": "x"})
    found = FileIndex.build(None, tmp_path).duplicates()
    ends = (" form.pdf", " plan.pdf", ".docx", ".html", ".eml")
    expected = {frozenset({f"a{end}", f"a copy{end}"}) for end in ends}
    expected.add(frozenset({"plain.pdf", "plain.docx"}))
    assert {frozenset(Path(member.id).name for member in group) for group in found} == expected


def test_fingerprints_keep_what_changes_the_sense():
    texts = ["1, 23", "12, 3", "123", "1,23", "1.23", "-123", ".123", "123%", "a < b", "a > b"]
    texts += ["a b", "\u2610 a b", "\u2611 a b", "\xe1 b"]
    assert len(set(map(fingerprint, texts))) == len(texts)
    assert fingerprint("# It\u2019s  *de\xadar*: 1.5") == fingerprint("it's dear\n1.5.")


def test_without_its_library_a_pdf_is_skipped_with_the_line_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypdfium2", None)
    write_pdf(tmp_path / "a.pdf", ["text"]).with_suffix(".txt").write_text("text")
    with pytest.warns(ReadingWarning, match=r"a\.pdf: .*gemini-search\[documents\]"):
        assert FileIndex.build(None, tmp_path).summary.added == 1


LOCKS = '<e><CipherReference URI="book/a.xhtml"/></e>'
ENTITY = '<!DOCTYPE d [<!ENTITY a "aaaa">]><d><t>&a;</t></d>'


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pdf", b"%PDF-1.4\n", "damaged"),
        ("a.pdf", ["", ""], "OCR"),
        ("a.docx", b"junk", "not a Word"),
        ("a.docx", b"\xd0\xcf\x11\xe0junk", "password"),
        ("a.docx", {"other.xml": "<a/>"}, "not a Word"),
        ("a.docx", {"word/document.xml": "<a><t>cut"}, "damaged"),
        ("a.docx", {"word/document.xml": ENTITY}, "Entities"),
        ("a.odt", {"META-INF/manifest.xml": "<m><encryption-data/></m>"}, "password"),
        ("a.odt", {"mimetype": ""}, r"content\.xml is missing"),
        ("a.epub", BOOK | {"META-INF/encryption.xml": LOCKS}, "DRM"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, name, content, cause):
    write = {bytes: Path.write_bytes, list: write_pdf, dict: write_zip}[type(content)]
    write(tmp_path / name, content)
    for read in (read_document, legacy.read_document):
        with pytest.raises(UnreadableFileError, match=f"{name}: .*{cause}"):
            read(tmp_path / name)


PIECES = ["word ", "end. ", "\n", "\n\n", "東京", "x" * 900, "é" * 70, "a few more words " * 9]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=80).map("".join))
def test_passages_are_short_and_hold_every_letter_once(text):
    passages = list(passages_of(text))
    assert list(filter(str.isalnum, "".join(passages))) == list(filter(str.isalnum, text))
    assert all(0 < len(passage.encode()) <= PASSAGE_BYTES for passage in passages)


def test_passages_end_with_sentences_and_none_is_a_scrap():
    passages = list(passages_of("This sentence is wrapped\nin the middle. " * 41))
    assert all(p.startswith("This") and p.endswith("middle.") and len(p) > 200 for p in passages)
    assert len(passages) == 3
