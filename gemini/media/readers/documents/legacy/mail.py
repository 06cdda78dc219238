"""E-mail: one message, or a mailbox of them."""

import codecs
import re
from collections.abc import Iterator
from email import message_from_bytes, policy
from email.message import EmailMessage
from pathlib import Path
from typing import cast

from gemini.media.errors import warn
from gemini.media.readers.documents.legacy.markup import visible_text
from gemini.media.readers.text import code_page, decode_text

_HEADERS = ("subject", "from", "to", "cc")
_SEPARATOR = re.compile(rb"^From \S+ +\w.*\d:\d\d.*\n", re.MULTILINE)  # "From SENDER DATE"


def read_message(path: Path, encoding: str | None) -> str:
    """The subject, the correspondents, the body and the names of the attachments."""
    return _message_text(path, _as_sent(path), encoding)


def read_mailbox(path: Path, encoding: str | None) -> list[str]:
    """The text of each message of an mbox file."""
    messages = _SEPARATOR.split(_as_sent(path))
    return [_message_text(path, raw, encoding) for raw in messages if raw.strip()]


def _as_sent(path: Path) -> bytes:
    """The file's bytes, less what saving them from an editor may have done."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in raw[:4]:
        raw = decode_text(path, raw, None).encode()
    return raw.lstrip()


def _message_text(path: Path, raw: bytes, encoding: str | None) -> str:
    message = message_from_bytes(raw, policy=policy.default)
    return "\n\n".join(_texts(path, message, encoding))


def _texts(path: Path, part: EmailMessage, encoding: str | None) -> Iterator[str]:
    yield "\n".join(filter(None, (_header(path, part, name, encoding) for name in _HEADERS)))
    if part.is_multipart():  # As is a forwarded message.
        inner = cast(list[EmailMessage], part.get_payload())
        texts = ["\n\n".join(_texts(path, each, encoding)) for each in inner]
        if part.get_content_subtype() == "alternative":
            # The plain version may be only a note that says to read the other.
            texts = sorted(texts, key=lambda text: len(text.split()))[-1:]
        yield from texts
    elif part.is_attachment() or part.get_content_type() not in ("text/plain", "text/html"):
        yield part.get_filename() or ""
    else:
        declared = code_page(part.get_content_charset() or "")
        text = _decoded(path, cast(bytes, part.get_payload(decode=True)), declared or encoding)
        yield visible_text(text) if part.get_content_subtype() == "html" else text


def _header(path: Path, part: EmailMessage, name: str, encoding: str | None) -> str:
    for key, value in part.raw_items():
        if key.lower() == name:
            # Read as free text, since real addresses break the rules in many ways.
            raw = str(value).encode(errors="surrogateescape")
            text = " ".join(_decoded(path, raw, encoding).split())
            return str(policy.default.header_factory("subject", text))
    return ""


def _decoded(path: Path, raw: bytes, encoding: str | None) -> str:
    try:
        return decode_text(path, raw, encoding)
    except ValueError:  # Senders misstate their code page, and a mailbox is worth one bad letter.
        warn(path, "holds bytes that are not valid in its code page; they are left unread")
        return raw.decode(encoding or "utf-8", "replace")
