"""Text files, however they were saved. This is the one place where bytes become text."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from gemini.extras import require
from gemini.media.errors import warn

MAX_LINE_LENGTH = 16_000_000
MARKUP_SUFFIXES = (".html", ".htm", ".xhtml")

_SAMPLE_BYTES = 1 << 16
_CHUNK_BYTES = 1 << 20
_MOST_GUESSED_BYTES = 8 << 20
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = re.compile("[\x00-\x06\x0e-\x19]")
# What other code pages look like when read as Windows-1252: runs of accented letters, a symbol
# within a word, or a capital after a small letter.
_NOT_WESTERN = re.compile(
    "[\ufffd\u0192\u02c6\u02dc\xa4\xa6\xa8\xac\xaf\xb8]|[\xc0-\xff]{4}"
    "|[A-Za-z][\xa1-\xa3\xa5\xa7\xa9\xb1-\xb3\xb6\xb9\xbc-\xbf\u201a\u201e\u2020\u2021\u2030][a-z\xdf-\xff]"
    "|[a-z][\xc0-\xd6\xd8-\xde\u0152\u0160\u0178\u017d\u201a\u201e\u2021]"
)
_LEAST_COHERENCE = 0.2
_CHARSET = re.compile(rb"""<(?:meta|\?xml)\s[^<>]*(?:charset|encoding)\s*=["'\s]*([\w-]+)""", re.I)
_SUPERSETS = {
    "ascii": "cp1252",
    "iso8859-1": "cp1252",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
}


def check_encoding(encoding: str | None) -> None:
    """Refuse the name of an encoding that Python does not have."""
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try one such as cp1252") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, composed (NFC), with every line ending in a newline alone.

    A byte-order mark overrides `encoding`, and so does valid UTF-8 beyond ASCII, so that one
    folder may hold both Unicode and a code page. So does the code page that an HTML file declares.
    """
    return decode_text(path, path.read_bytes(), encoding)


def encoding_of(path: Path, start: bytes, encoding: str | None = None) -> str:
    """The codec by which `read_text` reads a file that starts with these whole lines."""
    return _choose_encoding(path, start, encoding)


def decode_text(path: Path, raw: bytes, encoding: str | None = None) -> str:
    """`read_text` for bytes that came out of the file at `path`."""
    chosen = _choose_encoding(path, raw, encoding)
    try:
        text = raw.decode(chosen)
    except UnicodeDecodeError as error:
        raise ValueError(f"{_place(raw, error.start)} is not valid {chosen}") from None
    _refuse_binary(text)
    return _normalized(text)


def text_pieces(path: Path, encoding: str | None = None) -> Iterator[str]:
    """`read_text` in pieces of about a million characters, cut between paragraphs if possible.

    As one string, a long text with a single emoji would take four bytes for every letter.
    """
    raw = path.read_bytes()
    chosen = _choose_encoding(path, raw, encoding)
    rest = ""
    for number, chunk in enumerate(_decoded_chunks(raw, chosen)):
        if number == 0:
            _refuse_binary(chunk)
        if len(rest) >= _CHUNK_BYTES // 4:
            end = _last_break(rest)
            yield _normalized(rest[:end])
            rest = rest[end:]
        rest += chunk
    yield _normalized(rest)


def _last_break(text: str) -> int:
    for separator in ("\n\n", "\n\r\n", "\n", " "):
        if (place := text.rfind(separator, len(text) // 2)) >= 0:
            return place + len(separator)
    return len(text)


class _InvalidTextError(ValueError):
    def __init__(self, raw: bytes, start: int, encoding: str) -> None:
        super().__init__(f"{_place(raw, start)} is not valid {encoding}")
        self.start = start


def _decoded_chunks(raw: bytes, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(raw), _CHUNK_BYTES):
        end = min(start + _CHUNK_BYTES, len(raw))
        try:
            yield decoder.decode(raw[start:end], final=end == len(raw))
        except UnicodeDecodeError as error:
            # The error's bytes begin with those that the last chunk left over.
            raise _InvalidTextError(raw, end - len(error.object) + error.start, encoding) from None


def _first_non_utf8(raw: bytes) -> int | None:
    try:
        for _ in _decoded_chunks(raw, "utf-8"):
            pass
    except _InvalidTextError as error:
        return error.start
    return None


def _choose_encoding(path: Path, raw: bytes, given: str | None) -> str:
    chosen = _unicode_encoding(raw) or _declared_encoding(path, raw) or given
    return chosen or _guess_code_page(path, raw)


def _refuse_binary(text: str) -> None:
    if control := _BINARY.search(text.rstrip("\x00")[:_SAMPLE_BYTES]):
        row = text.count("\n", 0, control.start()) + 1
        raise ValueError(f"holds binary data, not text: row {row} has the character {control[0]!r}")


def _normalized(text: str) -> str:
    # Marks also turn up inside files that were joined; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def lines(text: str) -> Iterator[str]:
    """The lines of `read_text`'s result, each with its newline."""
    start = number = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        number += 1
        if end - start > MAX_LINE_LENGTH:
            raise ValueError(f"row {number} is over the limit of {MAX_LINE_LENGTH:,} characters")
        yield text[start:end]
        start = end


def _place(raw: bytes, start: int) -> str:
    row = max(raw.count(b"\n", 0, start), raw.count(b"\r", 0, start)) + 1
    return f"row {row}: byte 0x{raw[start]:02x}"


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, wide encodings show in the zero bytes of spaces, digits and line ends.
    sample = raw[:_SAMPLE_BYTES].rstrip(b"\0")
    zeros = [sample[offset::4].count(0) for offset in range(4)]
    if sum(zeros) * 50 > len(sample):
        if min(zeros[1:3]) * 8 > len(sample):
            return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
        even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
        if max(even, odd) > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
    return None if raw.isascii() or _first_non_utf8(raw) is not None else "utf-8"


def _declared_encoding(path: Path, raw: bytes) -> str | None:
    """The code page that a web page names, as browsers understand the name."""
    declared = _CHARSET.search(raw[:_SAMPLE_BYTES])
    if path.suffix.lower() not in MARKUP_SUFFIXES or not declared:
        return None
    return code_page(declared[1].decode())


def code_page(label: str) -> str | None:
    """The code page that a web page or a message means by a label, if it is one that we know."""
    try:
        name = codecs.lookup(label.removeprefix("x-")).name
        "a".encode(name)
    except (LookupError, ValueError):
        return None
    # A claim to be Unicode is no help: if it were true, that would have been seen.
    return None if name.startswith("utf") else _SUPERSETS.get(name, name)


def _guess_code_page(path: Path, raw: bytes) -> str:
    if (start := _first_non_utf8(raw)) is None:
        return "utf-8"
    place = _place(raw, start)
    sample = raw[max(start - _SAMPLE_BYTES, 0) : start + _SAMPLE_BYTES]
    if _BINARY.search(sample.decode("latin-1")):
        raise ValueError("holds binary data, not text")
    as_unicode = sample.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", as_unicode)) >= as_unicode.count("\ufffd"):
        raise ValueError(f"{place} is not UTF-8, though other text is; the file mixes encodings")
    guess = "cp1252"
    if _NOT_WESTERN.search(sample.decode(guess, "replace")):
        # It decodes all that it is given in every code page that it tries.
        excerpt = raw if len(raw) <= _MOST_GUESSED_BYTES else _whole_lines(sample)
        best = require("charset_normalizer", "text").from_bytes(excerpt).best()
        if best is None or best.coherence < _LEAST_COHERENCE:
            raise ValueError(
                f"{place} is not UTF-8, and the code page is unclear; name it with --encoding"
            )
        guess = best.encoding
    warn(path, f"not Unicode, so read as {guess}; --encoding names another code page")
    return guess


def _whole_lines(sample: bytes) -> bytes:
    return sample[sample.find(b"\n") + 1 : sample.rfind(b"\n") + 1] or sample
