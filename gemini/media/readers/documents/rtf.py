"""Rich Text Format.

The libraries that strip it leave out footnotes, headers, comments, text boxes and form fields.
"""

import codecs
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from gemini.media.readers.documents.cleaning import raised, tick_box
from gemini.media.readers.documents.document import EMBEDDED_OBJECT, Document, appearance_of_bytes
from gemini.media.readers.text import code_page, decode_text

_TOKEN = re.compile(
    rb"\\(?P<word>[a-zA-Z]{1,32})(?P<number>-?\d{1,10})? ?|\\'(?P<hex>[0-9a-fA-F]{2})"
    rb"|\\(?P<symbol>.)|(?P<brace>[{}])|(?P<text>[^\\{}\r\n]+)",
    re.DOTALL,
)
_CHARACTERS = {
    **dict.fromkeys(("par", "sect", "page", "row", "nestrow", "\n", "\r"), "\n\n"),
    **dict.fromkeys(("tab", "cell", "nestcell", "emspace", "enspace", "qmspace", "~"), " "),
    **dict.fromkeys(("chftn", "column"), " "),
    "line": "\n",
    "emdash": "\u2014",
    "endash": "\u2013",
    "bullet": "\u2022",
    "lquote": "\u2018",
    "rquote": "\u2019",
    "ldblquote": "\u201c",
    "rdblquote": "\u201d",
    "zwnj": "\u200c",
    "_": "-",
}
# The groups whose text is shown elsewhere than where they stand.
_ASIDES = {"footnote", "annotation", "shptxt", "dptxbxtext"}
_ASIDES |= {edge + side for edge in ("header", "footer") for side in ("", "l", "r", "f")}
_UNSHOWN = {"fonttbl", "colortbl", "stylesheet", "info", "pict", "objdata", "fldinst", "sp"}
_UNSHOWN |= {"shprslt", "nonshppict", "nonesttables", "xe", "tc", "NeXTGraphic"}
_CODE_PAGES = {77: "mac_roman", 128: "cp932", 129: "cp949", 134: "gbk", 136: "cp950"}
_CODE_PAGES |= {161: "cp1253", 162: "cp1254", 163: "cp1258", 177: "cp1255", 178: "cp1256"}
_CODE_PAGES |= {186: "cp1257", 204: "cp1251", 222: "cp874", 238: "cp1250"}
_TICK_BOX, _LIST = 1, 2  # The values of \fftype.
_UNSET = 25  # The value of \ffres for a field that shows its default.
_DEEPEST = 1000


@dataclass
class _Group:
    """The state that a pair of braces confines."""

    output: list[str] | None
    """Where its text goes, if anywhere."""
    font: int | None = None
    n_fallback_characters: int = 1
    is_hidden: bool = False
    is_deleted: bool = False
    is_raised: bool = False


@dataclass
class _FormField:
    depth: int
    numbers: dict[str, int] = field(default_factory=dict)
    entries: list[list[str]] = field(default_factory=list)

    def shown(self) -> str:
        value = self.numbers.get("ffres", _UNSET)
        if value == _UNSET:
            value = self.numbers.get("ffdefres", 0)
        if self.numbers.get("fftype") == _TICK_BOX:
            return tick_box(bool(value))
        chosen = self.entries[value : value + 1] if self.numbers.get("fftype") == _LIST else []
        return "".join(f" {''.join(entry)} " for entry in chosen)


class _RtfParser:
    def __init__(self, encoding: str) -> None:
        self.body: list[str] = []
        self.asides: list[str] = []
        self.n_objects = 0
        self._groups = [_Group(self.body)]
        self._encoding = encoding
        self._font_encodings: dict[int | None, str] = {}
        self._default_font: int | None = None
        self._bytes = bytearray()
        self._n_to_skip = 0
        self._is_optional = False
        self._field: _FormField | None = None

    def parse(self, raw: bytes) -> None:
        position = 0
        while token := _TOKEN.search(raw, position):
            position = token.end()
            if token["text"] or token["hex"] or token["symbol"] in (b"\\", b"{", b"}"):
                data = token["text"] or token["symbol"] or bytes([int(token["hex"], 16)])
                self._bytes += data[self._n_to_skip :]
                self._n_to_skip = max(self._n_to_skip - len(data), 0)
                continue
            self._flush()
            self._n_to_skip = 0
            if token["word"] == b"bin":
                position += max(int(token["number"] or 0), 0)
            elif token["brace"]:
                self._brace(token["brace"] == b"{")
            else:
                word = (token["word"] or token["symbol"]).decode("latin-1")
                self._control(word, int(token["number"] or 1))
        self._flush()

    def _flush(self) -> None:
        if self._bytes:
            font = self._groups[-1].font
            encoding = self._font_encodings.get(self._default_font if font is None else font)
            self._write(self._bytes.decode(encoding or self._encoding, "replace"))
            self._bytes.clear()

    def _write(self, text: str) -> None:
        group = self._groups[-1]
        if group.output is not None and not (group.is_hidden or group.is_deleted):
            group.output.append(raised(text) if group.is_raised and text.strip() else text)

    def _brace(self, is_opening: bool) -> None:
        if is_opening:
            if len(self._groups) > _DEEPEST:
                raise ValueError(f"is nested more deeply than the limit of {_DEEPEST:,} groups")
            self._groups.append(replace(self._groups[-1]))
        elif len(self._groups) > 1:
            self._groups.pop()
        if self._field and len(self._groups) < self._field.depth:
            outputs = (g.output for g in reversed(self._groups) if g.output is not None)
            next(outputs).append(self._field.shown())
            self._field = None

    def _control(self, word: str, number: int) -> None:
        group = self._groups[-1]
        is_optional = self._is_optional
        self._is_optional = word == "*"
        if word in _ASIDES:
            self._groups[-1] = _Group(self.asides, None, group.n_fallback_characters)
            self.asides.append("\n\n")
        elif word == "formfield":
            self._field = _FormField(len(self._groups))
            group.output = None
        elif self._field and word == "ffl":
            group.output = []
            self._field.entries.append(group.output)
        elif self._field and word in ("fftype", "ffres", "ffdefres"):
            self._field.numbers[word] = number
        elif word in _UNSHOWN or is_optional:
            group.output = None
        elif word in _CHARACTERS:
            self._write(_CHARACTERS[word])
        elif word == "u":
            self._write(chr(number % 0x10000))  # It is a signed unit of UTF-16.
            self._n_to_skip = group.n_fallback_characters
        elif word == "object":
            self.n_objects += 1
        else:
            self._set(group, word, number)

    def _set(self, group: _Group, word: str, number: int) -> None:
        if word == "ansicpg":
            self._encoding = code_page(f"cp{number}") or self._encoding
        elif word == "mac":
            self._encoding = "mac_roman"
        elif word == "deff":
            self._default_font = number
        elif word == "f":
            group.font = number
        elif word == "fcharset" and number in _CODE_PAGES:
            self._font_encodings[group.font] = _CODE_PAGES[number]
        elif word == "uc":
            group.n_fallback_characters = max(number, 0)
        elif word == "v":
            group.is_hidden = bool(number)
        elif word == "deleted":
            group.is_deleted = bool(number)
        elif word in ("super", "sub", "nosupersub"):
            group.is_raised = word == "super"
        elif word == "plain":
            self._groups[-1] = _Group(group.output, None, group.n_fallback_characters)


def read_rtf(path: Path, encoding: str | None) -> Document:
    """The body, then its notes, comments, text boxes, headers and footers."""
    raw = path.read_bytes()
    if not raw.isascii() or 0 in raw[:4]:
        raw = _with_escapes(path, raw)
    if not raw.lstrip().startswith(b"{\\rtf"):
        raise ValueError("is damaged, or not RTF")
    parser = _RtfParser(encoding or "cp1252")
    parser.parse(raw)
    document = Document(["".join(parser.body + parser.asides)])
    document.appearance = appearance_of_bytes(path)
    document.unread[EMBEDDED_OBJECT] = parser.n_objects
    return document


def _with_escapes(path: Path, raw: bytes) -> bytes:
    """RTF that a text editor or a script saved as Unicode, spelt as the format requires."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in raw[:4]:
        text = decode_text(path, raw)
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:  # It is in the code page that it declares.
            return raw

    def escaped(found: re.Match[str]) -> str:
        units = memoryview(found[0].encode("utf-16")[2:]).cast("H")
        return "{\\uc0" + "".join(f"\\u{unit}" for unit in units) + "}"

    return re.sub("[^\0-\x7f]+", escaped, text).encode()
