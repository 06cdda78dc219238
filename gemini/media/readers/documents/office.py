"""Word and PowerPoint files, whose text is marked up in much the same way.

The libraries that model these formats leave out text boxes, notes, form fields or tracked
insertions, where a search must find every word.
"""

import posixpath
import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element
from zipfile import BadZipFile

from gemini.media.readers.documents.archive import Archive, attribute, local_name, open_archive
from gemini.media.readers.documents.cleaning import raised, tick_box
from gemini.media.readers.documents.document import EMBEDDED_OBJECT, Document

_WORD_PART = re.compile(
    r"word/(document|footnotes|endnotes|comments|header|footer|charts/chart|diagrams/data)\d*\.xml"
)
_PARAGRAPHS = {"p", "comment", "threadedComment", "cm"}
# A fallback repeats a text box, and ruby spells out a word's sound.
_UNSHOWN = {"Fallback", "del", "moveFrom", "rt", "rPh", "pPr", "rPr", "sdtPr", "numCache"}
_CHARACTERS = {
    **dict.fromkeys(("tab", "ptab", "footnoteReference", "endnoteReference"), " "),
    **dict.fromkeys(("br", "cr"), "\n"),
    "noBreakHyphen": "-",
}
_WINGDINGS_BOXES = {"FE": True, "FD": True, "78": True, "FC": True, "A8": False, "6F": False}
_OFF = ("0", "false", "off")
_PLAIN_ELEMENTS = {"body", "p", "r", "t", "br", "pPr", "rPr", "lang", "noProof", "proofErr"}
_PLAIN_ELEMENTS |= {"bookmarkStart", "bookmarkEnd", "lastRenderedPageBreak"}
_PLAIN_ELEMENTS |= {"sectPr", "pgSz", "pgMar", "cols", "docGrid"}
_RELATIONS_WITH_TEXT = {"notesSlide", "comments", "threadedComment", "chart", "diagramData"}
_RELATIONS_WITH_TEXT |= {"drawing"}


def text_of(element: Element) -> str:
    """The text within an element of WordprocessingML or DrawingML."""
    boxes: list[str] = []
    return _inline_text(element, boxes) + "".join(boxes)


def _inline_text(element: Element, boxes: list[str]) -> str:
    """Text boxes are anchored anywhere, even within a word, so they go to `boxes`."""
    name = local_name(element.tag)
    if name in _UNSHOWN or _is_hidden_run(element, name):
        return ""
    if name == "t" or (name == "text" and not len(element)):
        return element.text or ""
    if name in _CHARACTERS:
        return _CHARACTERS[name]
    if name == "v":  # A label of a chart.
        return f"{element.text or ''}\n"
    if name == "textpath":  # WordArt and watermarks.
        boxes.append(f"{element.get('string', '')}\n\n")
    elif name == "txbxContent":
        boxes.extend(map(text_of, element))
    elif name == "sym":
        is_ticked = _WINGDINGS_BOXES.get((attribute(element, "char") or "")[-2:].upper())
        is_box = is_ticked is not None and attribute(element, "font") == "Wingdings"
        return tick_box(bool(is_ticked)) if is_box else " "
    elif name == "ffData":
        return _field_value(element)
    elif name in _PARAGRAPHS:
        own_boxes: list[str] = []
        return f"\n{_children_text(element, own_boxes)}\n{''.join(own_boxes)}"
    else:
        return _children_text(element, boxes)
    return ""


def _children_text(element: Element, boxes: list[str]) -> str:
    parts = []
    for is_raised, children in groupby(element, _is_raised):
        text = "".join(_inline_text(child, boxes) for child in children)
        parts.append(raised(text) if is_raised else text)
    return "".join(parts)


def _run_properties(run: Element) -> Element | None:
    is_run = len(run) and local_name(run[0].tag) == "rPr"
    return run[0] if is_run else None


def _is_on(switch: Element | None) -> bool:
    return switch is not None and attribute(switch, "val") not in _OFF


def _is_hidden_run(element: Element, name: str) -> bool:
    if name == "fld":
        return element.get("type") == "slidenum"
    properties = _run_properties(element)
    return properties is not None and _is_on(properties.find("{*}vanish"))


def _is_raised(run: Element) -> bool:
    if (properties := _run_properties(run)) is None:
        return False
    style = attribute(properties.find("{*}rStyle"), "val")
    return (
        attribute(properties.find("{*}vertAlign"), "val") == "superscript"
        or style in ("FootnoteReference", "EndnoteReference")
        or properties.get("baseline", "0")[:1] not in "0-"
    )


def _field_value(field: Element) -> str:
    """What a tick box or a list shows. A text field's value is in the runs that follow it."""
    if (box := field.find("{*}checkBox")) is not None:
        state = box.find("{*}checked")
        return tick_box(_is_on(box.find("{*}default") if state is None else state))
    if (choices := field.find("{*}ddList")) is not None:
        places = (attribute(choices.find(f"{{*}}{name}"), "val") for name in ("result", "default"))
        place = int(next(filter(None, places), 0))
        entries = choices.findall("{*}listEntry")[place : place + 1]
        return "".join(f" {attribute(entry, 'val') or ''} " for entry in entries)
    return ""


def read_docx(path: Path, _encoding: str | None) -> Document:
    """The body of a Word file, then its charts, comments, notes, headers and footers."""
    with open_archive(path, "a Word document") as archive:
        parts = sorted(filter(_WORD_PART.fullmatch, archive.names))
        if not (bodies := [name for name in parts if name.startswith("word/document")]):
            raise BadZipFile
        texts = []
        used: Counter[str] = Counter()
        for name in dict.fromkeys(bodies + parts):
            root = archive.tree(name)
            texts.append(text_of(root))
            used.update(local_name(each.tag) for each in root.iter() if each is not root)
        return Document(
            ["\n".join(texts)],
            appearance=archive.appearance("docx"),
            is_plain=used.keys() <= _PLAIN_ELEMENTS
            and not any(name.startswith("word/media/") for name in archive.names),
            unread=Counter({EMBEDDED_OBJECT: used["OLEObject"] + used["altChunk"]}),
        )


def relations(archive: Archive, part: str) -> dict[str, tuple[str, str]]:
    """By its id, the type and the name of each member that a part refers to."""
    folder, name = posixpath.split(part)
    listing = f"{folder}/_rels/{name}.rels"
    found = {}
    for each in archive.attributes(listing, "Relationship") if listing in archive.names else ():
        if each.get("TargetMode") != "External":
            type_ = each.get("Type", "").rpartition("/")[2]
            found[each.get("Id", "")] = type_, archive.resolve(part, each.get("Target", ""))
    return found


def parts_in_order(archive: Archive, main: str, element: str) -> list[str]:
    """The slides or sheets that such elements of the main part list."""
    if main not in archive.names:
        raise BadZipFile
    related = relations(archive, main)
    ids = (
        value
        for entry in archive.attributes(main, element)
        for key, value in entry.items()
        if key.endswith("}id")
    )
    return [related[id_][1] for id_ in ids if id_ in related]


def attached_texts(archive: Archive, part: str, unread: Counter[str]) -> Iterator[str]:
    """The notes, comments, charts and diagrams of a slide or a sheet."""
    for type_, name in relations(archive, part).values():
        if type_ in _RELATIONS_WITH_TEXT and name in archive.names:
            yield text_of(archive.tree(name))
            if type_ == "drawing":
                yield from attached_texts(archive, name, unread)
        elif type_ in ("oleObject", "package"):
            unread[EMBEDDED_OBJECT] += 1


def read_pptx(path: Path, _encoding: str | None) -> Document:
    """Each slide as a page, with its speaker's notes and comments."""
    with open_archive(path, "a PowerPoint presentation") as archive:
        document = Document([], is_paged=True, appearance=archive.appearance("pptx"))
        for slide in parts_in_order(archive, "ppt/presentation.xml", "sldId"):
            texts = [text_of(archive.tree(slide)), *attached_texts(archive, slide, document.unread)]
            document.pages.append("\n".join(texts))
        return document
