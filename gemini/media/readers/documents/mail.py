"""E-mail: one message, or a mailbox that is read a message at a time."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC
from email import message_from_bytes, policy
from email.message import Message
from email.utils import collapse_rfc2231_value, parsedate_to_datetime
from pathlib import Path
from typing import TextIO, cast

from gemini.media.errors import warn
from gemini.media.readers.documents.document import (
    ATTACHMENT,
    DAMAGED_PART,
    LONG_MESSAGE,
    MAX_TEXT_BYTES,
    Appearance,
    Document,
    appearance_of_bytes,
)
from gemini.media.readers.documents.markup import parse_page
from gemini.media.readers.limits import MIB
from gemini.media.readers.text import code_page, decode_text

MAX_MESSAGE_BYTES = 64 * MIB
"""Parsing takes several times a message's size. Beyond this there are only attachments."""

_SHOWN_HEADERS = ("subject", "from", "to", "cc")
_LONGEST_HEADER = 10_000  # Decoding one takes quadratic time.
_HEAD_BYTES = 1 << 16
_SEPARATOR = re.compile(rb"From \S* +\w.{0,80}\d:\d\d.{0,80}\n")  # "From SENDER DATE"
_FIELD = re.compile(rb"([!-9;-~]+):.*\n(?:[ \t].*\n)*+")
_QUOTED_FROM = re.compile(rb"^>(>*From )", re.MULTILINE)
_APPLE_LENGTH = re.compile(rb"(\d{1,10}) *\n")  # An .emlx file begins with its message's length.
# A memo may begin with From, To and Subject too, but only a mail program writes these.
_MACHINE_FIELDS = {b"message-id", b"mime-version", b"received", b"return-path", b"content-type"}
_MACHINE_FIELDS |= {b"delivered-to", b"x-mozilla-status"}
_SIGNATURE_TYPES = ("pgp-signature", "pkcs7-signature", "x-pkcs7-signature")


def _open_as_sent(path: Path) -> TextIO:
    """The file's bytes as Latin-1, less what saving them from an editor may have done."""
    with path.open("rb") as file:
        start = file.read(4)
    marks = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    if (start.startswith(marks) or 0 in start) and path.stat().st_size <= MAX_TEXT_BYTES:
        raw = decode_text(path, path.read_bytes(), None).encode()
        return io.TextIOWrapper(io.BytesIO(raw), "latin-1")
    return path.open(encoding="latin-1")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # Without their zeros, the wide encodings spell the names of fields as ASCII does.
    head = head.replace(b"\0", b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return head.lstrip(b"\xef\xbb\xbf\xff\xfe \t\n")


def _field_names(head: bytes, start: int) -> set[bytes]:
    names = set()
    while found := _FIELD.match(head, start):
        names.add(found[1].lower())
        start = found.end()
    return names


def is_mailbox(path: Path) -> bool:
    """Whether a file begins as an mbox does, whatever its name."""
    head = _head(path)
    separator = _SEPARATOR.match(head)
    return separator is not None and bool(_FIELD.match(head, separator.end()))


def is_message(path: Path) -> bool:
    """Whether a file begins with the header of a message, whatever its name."""
    names = _field_names(_head(path), 0)
    if path.parent.name in ("cur", "new") or names & _MACHINE_FIELDS:
        return bool(names & {b"from", b"subject"})
    return path.suffix.lower() not in (".txt", ".md") and {b"from", b"to", b"date"} <= names


def read_message(path: Path, encoding: str | None) -> Document:
    """The subject, the correspondents, the body and the names of the attachments."""
    with _open_as_sent(path) as file:
        raw = file.read(MAX_MESSAGE_BYTES + 1).encode("latin-1")
    is_cut = len(raw) > MAX_MESSAGE_BYTES
    raw = raw.lstrip()
    if length := _APPLE_LENGTH.match(raw):
        raw = raw[length.end() :][: int(length[1])]
    document = _MessageReader(path, encoding).read(raw)
    appearance = Appearance("message")
    appearance.add(raw)
    document.appearance = appearance_of_bytes(path) if is_cut else str(appearance)
    return document


def read_mailbox(path: Path, encoding: str | None, first: int = 1) -> Iterator[Document]:
    """The messages of an mbox file, from the one numbered `first`."""
    reader = _MessageReader(path, encoding)
    with _open_as_sent(path) as file:
        for number, raw in enumerate(filter(bytes.strip, _raw_messages(file)), 1):
            if number >= first:
                unquoted = _QUOTED_FROM.sub(rb"\1", raw) if b">From " in raw else raw
                document = reader.read(unquoted.lstrip())
                document.number = number
                yield document


def _raw_messages(file: TextIO) -> Iterator[bytes]:
    """Each message, cut off a little beyond `MAX_MESSAGE_BYTES`."""
    message = bytearray()
    separator = b""
    while line := file.readline(MIB).encode("latin-1"):
        # A line of the body may look like a separator, but no header follows it.
        if separator and _FIELD.match(line):
            yield bytes(message)
            message.clear()
        elif separator and len(message) <= MAX_MESSAGE_BYTES:
            message += separator
        separator = b""
        if line.startswith(b"From ") and _SEPARATOR.match(line):
            separator = line
        elif len(message) <= MAX_MESSAGE_BYTES:
            message += line
    yield bytes(message + separator)


class _MessageReader:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path = path
        self._encoding = encoding

    def read(self, raw: bytes) -> Document:
        document = Document([])
        if len(raw) > MAX_MESSAGE_BYTES:
            document.unread[LONG_MESSAGE] += 1
        try:
            message = message_from_bytes(raw)
            document.pages = ["\n\n".join(filter(None, self._texts(message, document.unread)))]
        except (RecursionError, ValueError, LookupError):  # One letter must not cost a mailbox.
            document.unread[DAMAGED_PART] += 1
            return document
        headers = {
            "subject": self._header(message, "subject"),
            "sender": self._header(message, "from"),
            "date": _timestamp(self._header(message, "date")),
        }
        document.headers = {name: value for name, value in headers.items() if value}
        return document

    def _texts(self, part: Message, unread: Counter[str]) -> Iterator[str]:
        yield "\n".join(filter(None, (self._header(part, name) for name in _SHOWN_HEADERS)))
        is_attached = part.get_content_disposition() == "attachment"
        if part.is_multipart():  # As is a forwarded message.
            inner = cast(list[Message], part.get_payload())
            texts = ["\n\n".join(filter(None, self._texts(each, unread))) for each in inner]
            if part.get_content_subtype() == "alternative":
                # The plain version may be only a note that says to read the other.
                texts = sorted(texts, key=lambda text: len(text.split()))[-1:]
            yield from texts
        elif _is_body(part) and not is_attached:
            yield self._body(part)
        elif part.get_content_subtype() not in _SIGNATURE_TYPES:
            name = self._free_text(collapse_rfc2231_value(part.get_filename() or ""))
            if is_attached or part.get_content_maintype() != "image":
                unread[ATTACHMENT] += 1
            yield name

    def _body(self, part: Message) -> str:
        declared = code_page(part.get_content_charset() or "")
        raw = cast(bytes, part.get_payload(decode=True))
        if declared and declared.startswith("iso2022"):  # It is all ASCII, shifts included.
            text = raw.decode(declared, "replace")
        else:
            text = self._decoded(raw, declared or self._encoding)
        if part.get_content_subtype() == "html":
            return parse_page(text).text
        if str(part.get_param("delsp", "")).lower() == "yes":  # Lines were broken within words.
            return text.replace(" \n", "")
        return text

    def _header(self, part: Message, name: str) -> str:
        values = (value for key, value in part.raw_items() if key.lower() == name)
        return self._free_text(str(next(values, "")))

    def _free_text(self, value: str) -> str:
        """A header as free text, since real addresses break the rules in many ways."""
        text = value[:_LONGEST_HEADER]
        if not text.isascii():
            text = self._decoded(text.encode(errors="surrogateescape"), self._encoding)
        text = " ".join(text.split())
        if "=?" in text:
            text = str(policy.default.header_factory("subject", text))
        return text.encode(errors="replace").decode()

    def _decoded(self, raw: bytes, encoding: str | None) -> str:
        try:
            return decode_text(self._path, raw, encoding)
        except ValueError:  # Senders misstate their code page.
            warn(
                self._path, "holds bytes that are not valid in its code page; they are left unread"
            )
            return raw.decode(encoding or "utf-8", "replace")


def _is_body(part: Message) -> bool:
    is_undivided = part.get_content_maintype() == "multipart"  # Its boundary is missing.
    return is_undivided or part.get_content_type() in ("text/plain", "text/html")


def _timestamp(date: str) -> str:
    """In UTC and in the form in which metadata keeps a `datetime`, so that filters compare it."""
    with suppress(ValueError, OverflowError):
        time = parsedate_to_datetime(date)
        in_utc = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        return in_utc.isoformat(timespec="microseconds")
    return ""
