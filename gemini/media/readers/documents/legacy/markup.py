"""The text that a browser shows of a web page."""

from html.parser import HTMLParser

_INLINE = frozenset({"a", "b", "i", "u", "em", "strong", "span", "code", "mark", "wbr"})
_BLOCKS = frozenset({"p", "div", "li", "tr", "pre", "title", *(f"h{n}" for n in range(1, 7))})


class _VisibleText(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._is_hidden = False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        self.handle_endtag(tag)
        self._is_hidden = tag in ("script", "style")

    def handle_endtag(self, tag: str) -> None:
        self._is_hidden = False
        self.parts.append("" if tag in _INLINE else "\n\n" if tag in _BLOCKS else " ")

    def handle_data(self, data: str) -> None:
        self.parts.append("" if self._is_hidden else data)


def visible_text(markup: str) -> str:
    """HTML less its tags, scripts and styles, with a blank line between blocks."""
    parser = _VisibleText()
    parser.feed(markup)
    parser.close()
    return "".join(parser.parts)
