"""The text that a browser shows of a web page."""

import re
from collections import Counter
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple

from gemini.media.readers.documents.cleaning import SOFT_HYPHEN, raised, tick_box
from gemini.media.readers.documents.document import Appearance, Document
from gemini.media.readers.text import text_pieces


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# As in a browser, an element that is not listed is inline, and so does not end a word.
_BLOCKS = _names(
    "address article aside blockquote body caption center dd details dialog dir div dl dt fieldset "
    "figcaption figure footer form h1 h2 h3 h4 h5 h6 header hgroup hr legend li listing main menu "
    "nav ol p plaintext pre search section summary table title tr ul xmp"
)
_BOXES = _names(
    "audio button canvas embed iframe img input label math mtd object optgroup option q select svg "
    "td text textarea th video"
)
_VOID = _names("area base br col embed frame hr img input link meta param source track wbr")
_UNSHOWN = _names("annotation annotation-xml datalist desc metadata rp rt script style template")
_PLAIN = _names("html head body meta title p div span br")
_SHOWN_ATTRIBUTE = re.compile("style|.*color|background|text|dir|align|on.*")
_SOURCE_ATTRIBUTES = _names("src srcset data poster background xlink:href")
# The open elements that a start tag ends, since their end tags may be left out.
_ENDED_BY = {
    **dict.fromkeys(_BLOCKS, _names("p")),
    **dict.fromkeys(("dd", "dt"), _names("dd dt p")),
    **dict.fromkeys(("td", "th"), _names("td th p")),
    **dict.fromkeys(("rp", "rt", "rb"), _names("rp rt rb")),
    "li": _names("li p"),
    "tr": _names("tr td th p"),
    "option": _names("option"),
    "optgroup": _names("option optgroup"),
}
_HIDING_STYLE = re.compile(r"(?<![\w-])display\s*:\s*none", re.IGNORECASE)
_BLOCK_STYLE = re.compile(r"display\s*:\s*(inline-)?(block|flex|grid|table|list)", re.IGNORECASE)
_RAISING_STYLE = re.compile(r"vertical-align\s*:\s*super", re.IGNORECASE)
_STYLE_ADDRESS = re.compile(r"""url\(\s*["']?([^"')]{1,500})""")
_NOTE_LINK = re.compile(r"noteref|footnote-?ref|fnref", re.IGNORECASE)
_SPACES = re.compile(r"\s+")
_MOST_OPEN_ELEMENTS = 512  # Browsers stop nesting there too.


class _Element(NamedTuple):
    tag: str
    separator: str
    is_hidden: bool
    is_raised: bool
    first_part: int


class _PageParser(HTMLParser):
    """Collects a page's text, and notes all else that bears on how it looks."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self.appearance = Appearance("html")
        self.is_plain = True
        self.linked: list[str] = []
        self._open: list[_Element] = []
        self._n_open: Counter[str] = Counter()
        self._last_closed = ""
        self._chosen_options: list[int] = []
        self._options: list[tuple[int, int]] = []

    @property
    def _is_hidden(self) -> bool:
        return bool(self._open) and self._open[-1].is_hidden

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = {name: value or "" for name, value in attrs}
        self._note_appearance(tag, attributes)
        while self._open and self._open[-1].tag in _ENDED_BY.get(tag, ()):
            self._close()
        style = attributes.get("style", "")
        is_hidden = self._is_hidden or _hides(tag, attributes)
        separator = _separator(tag, style)
        if not is_hidden:
            # Links that touch are the entries of a menu, which a style sheet sets apart.
            self.parts.append(" " if tag == self._last_closed == "a" else separator)
            if tag == "input":
                self.parts.append(_shown_value(attributes))
            elif tag == "option" and "selected" in attributes:
                self._chosen_options.append(len(self._options))
        self._last_closed = ""
        if tag not in _VOID and (len(self._open) < _MOST_OPEN_ELEMENTS or tag in _UNSHOWN):
            is_raised = _is_raised(tag, attributes)
            self._open.append(_Element(tag, separator, is_hidden, is_raised, len(self.parts)))
            self._n_open[tag] += 1

    def handle_endtag(self, tag: str) -> None:
        self.appearance.add(f"/{tag}")
        if self._n_open[tag]:
            while self._close() != tag:
                pass
        elif tag not in _VOID and not self._is_hidden:
            self.parts.append(_separator(tag, ""))
        self._last_closed = tag

    def _close(self) -> str:
        element = self._open.pop()
        self._n_open[element.tag] -= 1
        if element.is_hidden:
            return element.tag
        if element.is_raised and not self._n_open["select"]:
            self.parts[element.first_part :] = [raised("".join(self.parts[element.first_part :]))]
        elif element.tag == "option":
            self._options.append((element.first_part, len(self.parts)))
        elif element.tag == "select":
            self._keep_chosen_options()
        self.parts.append(element.separator)
        return element.tag

    def _keep_chosen_options(self) -> None:
        chosen = set(self._chosen_options or [0])
        for number, (start, end) in enumerate(self._options):
            if number not in chosen:
                self.parts[start:end] = [""] * (end - start)
        self._options.clear()
        self._chosen_options.clear()

    def handle_data(self, data: str) -> None:
        is_verbatim = self._n_open["pre"] or self._n_open["textarea"]
        self.appearance.add(data if is_verbatim else _SPACES.sub(" ", data))
        self._last_closed = ""
        if self._n_open["style"]:
            self.linked += _STYLE_ADDRESS.findall(data)
        if not self._is_hidden:
            self.parts.append(data.replace(SOFT_HYPHEN, ""))

    def parse_html_declaration(self, i: int) -> int:
        # Some versions of Python raise at a stray "<![", which a browser passes over.
        if not self.rawdata.startswith("<![", i):
            return super().parse_html_declaration(i)
        is_data = self.rawdata.startswith("<![CDATA[", i)
        closer = "]]>" if is_data else ">"
        if (end := self.rawdata.find(closer, i)) < 0:
            return -1
        if is_data:
            self.handle_data(self.rawdata[i + len("<![CDATA[") : end])
        return end + len(closer)

    def _note_appearance(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "meta":
            self.appearance.add((tag, attributes))
        if tag not in _PLAIN or any(map(_SHOWN_ATTRIBUTE.fullmatch, attributes)):
            self.is_plain = False
        self.linked += _STYLE_ADDRESS.findall(attributes.get("style", ""))
        for name, value in attributes.items():
            if name == "srcset":
                self.linked += value.replace(",", " ").split()
            elif name in _SOURCE_ATTRIBUTES or (name == "href" and tag in ("link", "image")):
                self.linked.append(value)


def _separator(tag: str, style: str) -> str:
    if tag in _BLOCKS:
        return "\n\n"
    if tag == "br":
        return "\n"
    return " " if tag in _BOXES or _BLOCK_STYLE.search(style) else ""


def _hides(tag: str, attributes: dict[str, str]) -> bool:
    if tag in ("html", "body"):  # A script shows these once the page has loaded.
        return False
    is_marked = attributes.get("hidden", "until-found") != "until-found"
    return tag in _UNSHOWN or is_marked or bool(_HIDING_STYLE.search(attributes.get("style", "")))


def _is_raised(tag: str, attributes: dict[str, str]) -> bool:
    if tag == "a":
        roles = " ".join(attributes.get(name, "") for name in ("class", "role", "epub:type"))
        if _NOTE_LINK.search(roles):
            return True
    return tag == "sup" or bool(_RAISING_STYLE.search(attributes.get("style", "")))


def _shown_value(attributes: dict[str, str]) -> str:
    kind = attributes.get("type", "").lower()
    if kind in ("checkbox", "radio"):
        return tick_box("checked" in attributes)
    if kind in ("hidden", "password", "image", "file", "color", "range"):
        return ""
    return f"{attributes.get('value') or attributes.get('placeholder', '')} "


def parse_page(markup: str) -> Document:
    """The text of HTML, with a blank line between blocks."""
    parser = _PageParser()
    # `close` would take quadratic time over tags that never end, which a browser drops. The line
    # end lets go of text that the parser holds back in case it is the start of a reference.
    parser.feed(markup.rstrip() + "\n")
    return Document(
        ["".join(parser.parts)],
        appearance=str(parser.appearance),
        is_plain=parser.is_plain,
        linked=[address for address in parser.linked if not address.startswith("data:")],
    )


def read_page(path: Path, encoding: str | None) -> Document:
    """The visible text of a web page."""
    return parse_page("".join(text_pieces(path, encoding)))
