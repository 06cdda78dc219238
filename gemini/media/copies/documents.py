"""Telling whether two documents look the same. When that is unsure, they do not."""

import hashlib
import posixpath
from collections import defaultdict
from pathlib import Path
from urllib.parse import unquote

from gemini.index import Index
from gemini.media.errors import reading
from gemini.media.identity import digest_of
from gemini.media.kinds.base import Link
from gemini.media.passages import slices
from gemini.media.readers.documents.document import Document, appearance_of_bytes
from gemini.media.wording import FINGERPRINT, equal

APPEARANCE = "appearance"
"""The metadata key of `Document.appearance`."""


def fingerprints(path: Path, document: Document) -> dict[str, str]:
    """The metadata by which `copy_links` knows a file, given its one or its first document.

    Plain documents with the same text have the same fingerprint, whatever their formats.
    """
    appearance = document.appearance
    if document.number is not None:
        with reading(path):
            appearance = appearance_of_bytes(path)
    shown = hashlib.sha256()
    for piece in (piece for page in document.pages for piece in slices(page)):
        if words := piece.split():
            shown.update(f"{' '.join(words)} ".encode())
    if not document.is_plain:
        shown.update(f"\0{appearance}".encode())
    for name in dict.fromkeys(filter(None, map(_relative_name, document.linked))):
        shown.update(f"\0{_linked_content(path, name)}".encode(errors="surrogateescape"))
    return {FINGERPRINT: shown.hexdigest()[:32], APPEARANCE: appearance}


def _relative_name(address: str) -> str | None:
    """The file that an address names, unless it means the same wherever the page is."""
    name = unquote(address.partition("#")[0].partition("?")[0])
    is_relative = name and not (":" in name or "\0" in name or name.startswith(("/", "\\")))
    return posixpath.normpath(name) if is_relative else None


def _linked_content(path: Path, name: str) -> str | None:
    """Pages in two folders may show different pictures under one name."""
    if path.suffix.lower() == ".tex" and not Path(name).suffix:
        return str(path.parent)  # TeX finds the file by trying suffixes.
    return digest_of(path.parent / name)


def copy_links(index: Index) -> list[Link]:
    """Links between the files of a collection that look the same.

    The layouts of two formats cannot be compared. So once a text is found to be laid out in two
    ways within one format, only files of the same appearance are linked.
    """
    ids = index.ids({FINGERPRINT: {"$exists": True}}).tolist()
    same_text = defaultdict(list)
    for row in index.metadata(ids) if ids else []:
        same_text[row[FINGERPRINT]].append((str(Path(row["folder"], row["name"])), row[APPEARANCE]))
    links = []
    for files in same_text.values():
        appearances = {appearance for _, appearance in files}
        formats = {appearance.partition(":")[0] for appearance in appearances}
        is_unanimous = len(appearances) == len(formats)
        links += equal((file, "" if is_unanimous else appearance) for file, appearance in files)
    return links
