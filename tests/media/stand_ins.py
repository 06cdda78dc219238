"""Functions that stand in for models, and small documents written by hand."""

import re
import zlib
from zipfile import ZipFile

import numpy as np

COLOURS = {"red": (255, 0, 0), "green": (0, 255, 0), "blue": (0, 0, 255)}


def word_counts(texts):
    """How often each of 64 groups of words occurs."""
    rows = np.zeros((len(texts), 64))
    for row, text in zip(rows, texts, strict=True):
        for word in re.findall(r"\w+", text.lower()):
            row[zlib.crc32(word.encode()) % 64] += 1
    return rows


def colours(inputs):
    """A picture's mean colour, or the colour that a word names."""
    return [COLOURS[x] if isinstance(x, str) else np.asarray(x).mean(axis=(0, 1)) for x in inputs]


def write_pdf(path, pages, drawing="", entries=""):
    """A line of Helvetica for each line of each page. Every page also gets the other two."""
    kids = " ".join(f"{4 + 2 * number} 0 R" for number in range(len(pages)))
    objects = [
        "<< /Type /Catalog /Pages 2 0 R >>",
        f"<< /Type /Pages /Kids [{kids}] /Count {len(pages)} /MediaBox [0 0 612 792] >>",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
    ]
    for page in pages:
        lines = " ".join(f"({line}) Tj T*" for line in page.splitlines())
        stream = f"BT /F 10 Tf 12 TL 40 750 Td {lines} ET {drawing}"
        objects += [
            "<< /Type /Page /Parent 2 0 R /Resources << /Font << /F 3 0 R >> >> "
            f"/Contents {len(objects) + 2} 0 R {entries} >>",
            f"<< /Length {len(stream)} >>\nstream\n{stream}\nendstream",
        ]
    return write_pdf_objects(path, objects)


def write_pdf_objects(path, objects):
    """The objects are numbered from 1, and the first is the catalogue."""
    body, table = "%PDF-1.4\n", "0000000000 65535 f \n"
    for number, content in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{content}\nendobj\n"
    size = len(objects) + 1
    end = f"xref\n0 {size}\n{table}trailer\n<< /Size {size} /Root 1 0 R >>\nstartxref\n{len(body)}"
    path.write_bytes(f"{body}{end}\n%%EOF\n".encode("cp1252"))
    return path


def write_zip(path, members):
    with ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path
