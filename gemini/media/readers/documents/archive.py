"""The ZIP archives of XML that Office files, OpenDocument files and EPUB books are."""

import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from urllib.parse import unquote
from xml.etree.ElementTree import Element
from zipfile import BadZipFile, ZipFile
from zlib import error as DeflateError

from gemini.extras import require
from gemini.media.readers.documents.document import MAX_TEXT_BYTES, Appearance
from gemini.media.readers.limits import MIB, allowance, in_mib
from gemini.media.readers.signatures import COMPOUND_FILE

LEAST_UNPACKED_BYTES = 64 * MIB

# Dates of saving, thumbnails, and the state of the editor's window.
_UNSEEN_MEMBER = re.compile(
    r"docProps/.*|Thumbnails/.*|Configurations2/.*|(meta|settings)\.xml|.*/|\[Content_Types\]\.xml"
    r"|_rels/\.rels|META-INF/manifest\.xml|META-INF/calibre_bookmarks\.txt|iTunesMetadata\.plist"
    r"|word/(settings|webSettings)\.xml|ppt/viewProps\.xml|layout-cache"
)
# Word marks every paragraph with the editing session in which it was last touched.
_SESSION_MARK = re.compile(rb' w:rsid\w*="\w*"| w14:(?:paraId|textId)="\w*"|<w:rsid [^<>]*>')


def local_name(tag: str) -> str:
    """An element's or an attribute's name, less its namespace."""
    return tag.rpartition("}")[2]


def attribute(element: Element | None, name: str) -> str | None:
    """An attribute's value, whatever its namespace."""
    items = () if element is None else element.items()
    return next((value for key, value in items if local_name(key) == name), None)


class Archive:
    """The members of a ZIP file, up to a limit on all that is unpacked."""

    def __init__(self, file: ZipFile, limit: int) -> None:
        self._file = file
        self._unpacked: set[str] = set()
        self._n_bytes = 0
        self.limit = limit
        self.names = dict.fromkeys(file.namelist()).keys()

    def check_size(self, n_bytes: int) -> None:
        """Refuse a file whose text is this large."""
        if n_bytes > self.limit:
            raise ValueError(f"its text unpacks to over the limit of {in_mib(self.limit)}")

    def reserve(self, name: str) -> None:
        """Count a member against the limit, before it is unpacked."""
        if name not in self.names:
            raise ValueError(f"is damaged: its part {name} is missing")
        self._unpacked.add(name)
        self._n_bytes += self._file.getinfo(name).file_size
        self.check_size(self._n_bytes)

    def open(self, name: str) -> IO[bytes]:
        """A member's content."""
        self.reserve(name)
        return self._file.open(name)

    def read(self, name: str) -> bytes:
        """All of a member."""
        with self.open(name) as member:
            return member.read(self._file.getinfo(name).file_size)

    def tree(self, name: str, visit: Callable[[Element], None] = lambda _: None) -> Element:
        """A member's XML. `visit` gets each element as it is completed, and may prune it."""
        with self.open(name) as member:
            for _, element in require("defusedxml.ElementTree", "documents").iterparse(member):
                visit(element)
        root: Element = element
        return root

    def attributes(self, name: str, element: str) -> list[dict[str, str]]:
        """Those of each such element of a member."""
        return [found.attrib for found in self.tree(name).iterfind(f".//{{*}}{element}")]

    def resolve(self, source: str, address: str) -> str:
        """The name of the member that an address in another member points to."""
        joined = posixpath.join(posixpath.dirname(source), unquote(address))
        return posixpath.normpath(joined).lstrip("/")

    def appearance(self, format_name: str) -> str:
        """A hash of all members that bear on how the document looks."""
        appearance = Appearance(format_name)
        for name in sorted(name for name in self.names if not _UNSEEN_MEMBER.fullmatch(name)):
            member = self._file.getinfo(name)
            if name in self._unpacked and name.startswith("word/"):
                appearance.add(_SESSION_MARK.sub(b"", self._file.read(name)))
            else:
                appearance.add((name, member.CRC, member.file_size))
        return str(appearance)


@contextmanager
def open_archive(path: Path, format_name: str) -> Iterator[Archive]:
    """Open an archive. Damage met while it is read is blamed on its not being of this format."""
    try:
        with ZipFile(path) as file:
            yield Archive(file, min(allowance(path, LEAST_UNPACKED_BYTES), MAX_TEXT_BYTES))
    except (BadZipFile, DeflateError, SyntaxError):  # The last is how the XML parser fails.
        with path.open("rb") as raw:
            if raw.read(len(COMPOUND_FILE)) == COMPOUND_FILE:
                raise ValueError("is protected by a password, or is an old .doc file") from None
        raise ValueError(f"is damaged, or not {format_name}") from None
