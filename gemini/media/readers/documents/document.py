"""What reading a document gives."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gemini.media.readers.limits import MIB

MAX_TEXT_BYTES = 256 * MIB

# What a reader may have to pass over. Each is a noun that takes an s in the plural.
SCANNED_PAGE = "scanned page"
GARBLED_PAGE = "undecodable page"
ATTACHMENT = "attachment"
EMBEDDED_OBJECT = "embedded object"
DYNAMIC_FORM = "XFA form"
DAMAGED_PART = "damaged part"
LONG_MESSAGE = "overlong message"


@dataclass
class Document:
    """The text of a file, or of one message in a mailbox. A blank line ends a paragraph."""

    pages: list[str]
    is_paged: bool = False
    """Whether the pages are the file's own pages, slides or sheets, and not just pieces of text."""
    appearance: str = ""
    """A format's name and a hash. Files that have the same one look the same."""
    is_plain: bool = False
    """Whether it shows nothing but its text: no picture, table, link, colour or emphasis."""
    linked: list[str] = field(default_factory=list)
    """The addresses of the pictures and styles that it shows but does not hold."""
    unread: Counter[str] = field(default_factory=Counter)
    """How many parts of each sort were passed over."""
    headers: dict[str, str] = field(default_factory=dict)
    """A message's "subject", "sender" and "date"."""
    number: int | None = None
    """A message's place in its mailbox, from 1."""

    @property
    def text(self) -> str:
        """All the pages."""
        return "\n\n".join(self.pages)

    def numbered(self) -> list[tuple[int | None, str]]:
        """Each page with its number from 1, or with None if the format has no pages."""
        return [(n if self.is_paged else None, page) for n, page in enumerate(self.pages, 1)]

    def has_words(self) -> bool:
        """Whether there is a letter or a digit in it."""
        return any(letter.isalnum() for page in self.pages for letter in page)


class Appearance:
    """Builds `Document.appearance` from all that bears on how a file looks."""

    def __init__(self, format_name: str) -> None:
        self._format_name = format_name
        self._hash = hashlib.sha256()

    def add(self, part: object) -> None:
        """Take bytes, text or anything with a steady `str` into account."""
        data = part if isinstance(part, bytes) else str(part).encode(errors="surrogatepass")
        self._hash.update(b"%d:" % len(data))
        self._hash.update(data)

    def __str__(self) -> str:
        return f"{self._format_name}:{self._hash.hexdigest()[:32]}"


def appearance_of_bytes(path: Path) -> str:
    """The appearance of a file that only an exact copy is sure to share."""
    with path.open("rb") as file:
        return f"bytes:{hashlib.file_digest(file, 'sha256').hexdigest()[:32]}"
