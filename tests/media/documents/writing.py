"""Small documents, written as the formats' own markup."""

from gemini.media.readers.documents import read_document
from tests.media.stand_ins import write_pdf_objects, write_zip

_ODF = " ".join(f'xmlns:{name}="{name}"' for name in ("office", "text", "form", "draw", "table"))


def shown(path):
    return " ".join(read_document(path).text.split())


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    return path


def run(text, properties=""):
    return f"<w:r>{properties and f'<w:rPr>{properties}</w:rPr>'}<w:t>{text}</w:t></w:r>"


def write_docx(path, paragraph, more=None):
    body = f'<w:document xmlns:w="w"><w:body><w:p>{paragraph}</w:p></w:body></w:document>'
    return write_zip(path, {"word/document.xml": body} | (more or {}))


def write_odf(path, body, kind="text", styles=""):
    content = (
        f"<office:document-content {_ODF}><office:automatic-styles>{styles}"
        f"</office:automatic-styles><office:body><office:{kind}>{body}</office:{kind}>"
        "</office:body></office:document-content>"
    )
    return write_zip(path, {"content.xml": content})


def stream(content, entries=""):
    return f"<< /Length {len(content)} {entries} >>\nstream\n{content}\nendstream"


def write_page(path, content, letters=None, annotations=(), has_form=False):
    """One page of PDF. `letters` says what the font's codes stand for, where that is not ASCII."""
    pairs = [
        f"<{ord(c):02X}> <{to.encode('utf-16-be').hex()}>" for c, to in (letters or {}).items()
    ]
    mapping = (
        "begincmap 1 begincodespacerange <00> <FF> endcodespacerange "
        f"{len(pairs)} beginbfchar {' '.join(pairs)} endbfchar endcmap"
    )
    references = " ".join(f"{8 + number} 0 R" for number in range(len(annotations)))
    form = f"/AcroForm << /Fields [{references}] >>" if has_form else ""
    resources = "/Resources << /Font << /F 5 0 R >> >>"
    objects = [
        f"<< /Type /Catalog /Pages 2 0 R {form} >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 600 800] /Contents 4 0 R {resources} "
        f"/Annots [{references}] >>",
        stream(f"BT /F 10 Tf 12 TL 50 700 Td {content} ET"),
        "<< /Type /Font /Subtype /Type1 /BaseFont /Courier /Encoding /WinAnsiEncoding "
        f"{'/ToUnicode 6 0 R' if letters else ''} >>",
        stream(mapping),
        stream(
            "BT /F 9 Tf 2 5 Td (Approved) Tj ET", f"/Subtype /Form /BBox [0 0 90 20] {resources}"
        ),
        *(f"<< /Type /Annot /Rect [50 50 140 70] {each} >>" for each in annotations),
    ]
    return write_pdf_objects(path, objects)
