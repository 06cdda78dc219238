"""OpenDocument's texts, spreadsheets, presentations and drawings."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

from gemini.media.readers.documents.archive import attribute, local_name, open_archive
from gemini.media.readers.documents.cleaning import SOFT_HYPHEN, raised, tick_box
from gemini.media.readers.documents.document import EMBEDDED_OBJECT, Document

_PARAGRAPHS = {"p", "h"}
_UNSHOWN = {"tracked-changes", "note-citation", "binary-data", "creator", "creator-initials"}
_UNSHOWN |= {"ruby-text", "forms", "script", "desc", "page-number"}
_ASIDES = {"note", "annotation", "frame", "custom-shape"}
"""What is anchored within a paragraph, even within a word, but shown outside it."""
_CHARACTERS = {"s": " ", "tab": " ", "line-break": "\n"}
_RAISED_POSITION = re.compile(r"super|[1-9]")
_OBJECT_PART = re.compile(r"[^/]+/content\.xml")
_FINISHED_ROW = "finished-row"
_PLAIN_ELEMENTS = {"body", "text", "p", "s", "line-break", "soft-page-break", "automatic-styles"}
_PLAIN_ELEMENTS |= {"scripts", "font-face-decls", "font-face", "sequence-decls", "sequence-decl"}
_PLAIN_ELEMENTS |= {"document-content"}


class _ContentReader:
    """Turns the XML of one member into text. Styles and forms come before what refers to them."""

    def __init__(self) -> None:
        self.is_plain = True
        self._raised_styles: set[str | None] = set()
        self._hidden_styles: set[str | None] = set()
        self._controls: dict[str | None, str] = {}

    def visit(self, element: Element) -> None:
        """Take note of an element that the parser has completed."""
        name = local_name(element.tag)
        if name not in _PLAIN_ELEMENTS or attribute(element, "style-name") not in (
            None,
            "Standard",
        ):
            self.is_plain = False
        if name == "style" and (properties := element.find("{*}text-properties")) is not None:
            if _RAISED_POSITION.match(attribute(properties, "text-position") or ""):
                self._raised_styles.add(attribute(element, "name"))
            if attribute(properties, "display") == "none":
                self._hidden_styles.add(attribute(element, "name"))
        elif name == "forms":
            self._controls |= {attribute(each, "id"): _value(each) for each in element.iter()}
        elif name == "table-row":  # As a tree, a large sheet would take gigabytes.
            text = "\t".join(filter(None, (self.text(cell).strip() for cell in element)))
            element.clear()
            element.tag = _FINISHED_ROW
            element.text = text

    def text(self, element: Element) -> str:
        """All the text within an element."""
        asides: list[str] = []
        return self._inline_text(element, False, asides) + "".join(asides)

    def _inline_text(self, element: Element, is_in_paragraph: bool, asides: list[str]) -> str:
        name = local_name(element.tag)
        style = attribute(element, "style-name") or ""
        if name in _UNSHOWN or style in self._hidden_styles:
            return ""
        if name == _FINISHED_ROW:
            return f"\n{element.text}\n" if element.text else ""
        if name in _CHARACTERS:
            return _CHARACTERS[name]
        if name == "control":
            return f" {self._controls.get(attribute(element, 'control'), '')} "
        if name == "fieldmark":
            return _fieldmark_value(element)
        if name in _ASIDES and is_in_paragraph:
            asides.append(self.text(element))
            return " " if name == "note" else ""
        if name in _PARAGRAPHS:
            own_asides: list[str] = []
            return f"\n{self._content(element, True, own_asides)}\n{''.join(own_asides)}"
        text = self._content(element, is_in_paragraph, asides)
        if name == "table-cell" and not text.strip():
            return attribute(element, "value") or ""
        return raised(text) if style in self._raised_styles or name == "note-ref" else text

    def _content(self, element: Element, is_in_paragraph: bool, asides: list[str]) -> str:
        parts = [element.text] if is_in_paragraph else []
        for child in element:
            parts.append(self._inline_text(child, is_in_paragraph, asides))
            parts.append(child.tail if is_in_paragraph else None)
        return "".join(filter(None, parts)).replace(SOFT_HYPHEN, "")


def _value(control: Element) -> str:
    """What a control of a form shows."""
    name = local_name(control.tag)
    label = attribute(control, "label") or ""
    if name == "checkbox":
        state = attribute(control, "current-state") or attribute(control, "state")
        return tick_box(state == "checked") + label
    if name == "radio":
        return tick_box(_is_selected(control)) + label
    if name == "listbox":
        chosen = filter(_is_selected, control.findall("{*}option"))
        return " ".join(attribute(option, "label") or option.text or "" for option in chosen)
    if name in ("password", "hidden"):
        return ""
    current = attribute(control, "current-value")
    paragraphs = "\n".join("".join(each.itertext()) for each in control.findall("{*}p"))
    return current or paragraphs or label or attribute(control, "value") or ""


def _is_selected(choice: Element) -> bool:
    return (attribute(choice, "current-selected") or attribute(choice, "selected")) == "true"


def _fieldmark_value(mark: Element) -> str:
    """What a tick box or a list that came from Word shows."""
    parameters = [(attribute(each, "name"), attribute(each, "value") or "") for each in mark]
    named = dict(parameters)
    if "CHECKBOX" in (attribute(mark, "type") or ""):
        return tick_box(named.get("Checkbox_Checked") == "true")
    entries = [value for name, value in parameters if name == "Dropdown_ListEntry"]
    place = int(named.get("Dropdown_Selected") or 0)
    return "".join(f" {entry} " for entry in entries[place : place + 1])


def read_open_document(path: Path, _encoding: str | None) -> Document:
    """The body, with a page for each slide or sheet, then its charts, headers and footers."""
    with open_archive(path, "an OpenDocument file") as archive:
        manifest = "META-INF/manifest.xml"
        if manifest in archive.names and archive.attributes(manifest, "encryption-data"):
            raise ValueError("is protected by a password")
        reader = _ContentReader()
        root = archive.tree("content.xml", reader.visit)
        document = Document([], appearance=archive.appearance("odf"), is_plain=reader.is_plain)
        for sheet in root.iterfind("{*}body/{*}spreadsheet/{*}table"):
            document.pages.append(f"{attribute(sheet, 'name') or ''}\n{reader.text(sheet)}")
        document.pages += map(reader.text, root.iterfind("{*}body/*/{*}page"))
        document.is_paged = bool(document.pages)
        document.unread[EMBEDDED_OBJECT] = len(root.findall(".//{*}object-ole"))
        others = sorted(filter(_OBJECT_PART.fullmatch, archive.names))
        if not document.is_paged:  # The styles of slides and sheets hold only placeholders.
            document.pages = [reader.text(root)]
            others += {"styles.xml"} & archive.names
        for name in others:
            reader = _ContentReader()
            part = archive.tree(name, reader.visit)
            document.pages[-1] += reader.text(part)
            if part.find(".//{*}master-page/*") is not None:
                document.is_plain = False
        return document
