"""Formats that are text already: prose, source code, subtitles and notebooks."""

import html
import json
import re
from pathlib import Path
from typing import Any

from gemini.media.readers.documents.cleaning import with_lines_joined
from gemini.media.readers.documents.document import Appearance, Document
from gemini.media.readers.documents.markup import parse_page
from gemini.media.readers.text import read_text, text_pieces

_WRAPPED_SUFFIXES = (".txt", ".text", "")  # In source code, a minus may end a line.
_MARKUP_LANGUAGES = (".md", ".markdown", ".rst", ".tex")
_SHOWN_FILE = re.compile(
    r"""(?:!\[[^\]\n]{0,500}\]\(<?|\bsrc=["']|^\[[^\]\n]{1,200}\]: |(?:image|figure|include):: """
    r"""|\\(?:includegraphics|input|include)(?:\[[^\]\n]{0,200}\])?\{)([^\s"')>}]{1,500})""",
    re.MULTILINE,
)

_CUE_TIME = re.compile(r"\s*[\d:]+[.,]\d+\s*(-->|,)\s*[\d:]+[.,]\d+")
_CUE_MARKUP = re.compile(r"</?[a-zA-Z\d][^<>\n]{0,200}>|\{\\[^{}\n]{0,500}\}")
_SCRIPT_LINE = re.compile(r"^Dialogue:(?:[^,\n]*,){9}(.*)", re.MULTILINE)  # SubStation Alpha.
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


def read_plain(path: Path, encoding: str | None) -> Document:
    """All of a text file."""
    suffix = path.suffix.lower()
    document = Document([], is_plain=True)
    appearance = Appearance("text")
    for piece in text_pieces(path, encoding):
        appearance.add(piece.rstrip())
        if suffix in _MARKUP_LANGUAGES:
            document.linked += _SHOWN_FILE.findall(piece)
        piece = _TERMINAL_COLOUR.sub("", piece)
        document.pages += with_lines_joined([piece]) if suffix in _WRAPPED_SUFFIXES else [piece]
    document.appearance = str(appearance)
    return document


def read_subtitles(path: Path, encoding: str | None) -> Document:
    """What is said in SubRip, WebVTT, SubViewer or SubStation Alpha, without times and styles."""
    text = read_text(path, encoding)
    cues = [re.sub(r"\\[Nnh]", " ", line) for line in _SCRIPT_LINE.findall(text)]
    lines = [] if cues else text.split("\n")
    is_in_cue = False
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        if _CUE_TIME.match(line):
            is_in_cue = True
        elif not line.strip():
            # Only WebVTT has blocks that are no cues; elsewhere a blank line may be a slip.
            is_in_cue = is_in_cue and not text.startswith("WEBVTT")
        elif is_in_cue and not (line.strip().isdecimal() and _CUE_TIME.match(following)):
            cues.append(line)
    spoken = html.unescape(_CUE_MARKUP.sub("", "\n".join(cues))) if cues else text
    return _with_source(spoken, text)


def read_notebook(path: Path, encoding: str | None) -> Document:
    """The cells of a Jupyter notebook and their printed output, without pictures."""
    text = read_text(path, encoding)
    try:
        notebook = json.loads(text)
        sheets = notebook.get("worksheets") or [notebook]  # Before version 4.
        parts = [part for sheet in sheets for cell in sheet["cells"] for part in _cell_texts(cell)]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError("is damaged, or not a Jupyter notebook") from None
    return _with_source(_TERMINAL_COLOUR.sub("", "\n\n".join(parts)), text)


def _cell_texts(cell: dict[str, Any]) -> list[str]:
    texts = ["".join(cell.get("source") or cell.get("input") or "")]
    for output in cell.get("outputs", ()):
        data = output.get("data", {})
        if "text/html" in data:
            texts.append(parse_page("".join(data["text/html"])).text)
        elif "evalue" in output:
            texts.append(f"{output.get('ename', '')}: {output['evalue']}")
        elif not any(form.startswith("image/") for form in data):
            shown = data.get("text/markdown") or data.get("text/plain") or output.get("text", "")
            texts.append("".join(shown))
    return texts


def _with_source(shown: str, source: str) -> Document:
    appearance = Appearance("source")
    appearance.add(source.rstrip())
    return Document([shown], appearance=str(appearance))
