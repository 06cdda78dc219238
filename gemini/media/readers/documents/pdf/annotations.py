"""What lies on top of a PDF's page: the values of form fields, notes and stamps."""

from collections import Counter
from collections.abc import Callable
from ctypes import POINTER, c_ushort, cast, create_string_buffer
from typing import Any

from gemini.media.readers.documents.cleaning import tick_box
from gemini.media.readers.documents.document import ATTACHMENT
from gemini.media.readers.documents.markup import parse_page
from gemini.media.readers.documents.pdf.characters import pdfium_api

_PASSWORD_FLAG = 1 << 13


def take_annotations(source: Any, page: Any, unread: Counter[str]) -> tuple[list[str], bool]:
    """The text of a page's annotations, and whether the page must be loaded again.

    An annotation that has only a drawing of its text, as a stamp or a signature may, is merged
    into the page, in memory, so that it is read with the page.
    """
    api = pdfium_api()
    texts = []
    finished = []
    count = api.FPDFPage_GetAnnotCount(page)
    for index in range(count):
        annotation = api.FPDFPage_GetAnnot(page, index)
        try:
            text = _shown_text(source, annotation, unread)
        finally:
            api.FPDFPage_CloseAnnot(annotation)
        if text is not None:
            texts.append(text)
            finished.append(index)
    if has_drawn_text := len(finished) < count:
        for index in reversed(finished):
            api.FPDFPage_RemoveAnnot(page, index)
        api.FPDFPage_Flatten(page, api.FLAT_NORMALDISPLAY)
    return [
        text.replace("\r\n", "\n").replace("\r", "\n") for text in texts if text
    ], has_drawn_text


def _shown_text(source: Any, annotation: Any, unread: Counter[str]) -> str | None:
    """None if only the annotation's drawing can tell."""
    api = pdfium_api()
    subtype = api.FPDFAnnot_GetSubtype(annotation)
    is_hidden = api.FPDFAnnot_GetFlags(annotation) & api.FPDF_ANNOT_FLAG_HIDDEN
    if is_hidden or subtype in (api.FPDF_ANNOT_LINK, api.FPDF_ANNOT_POPUP):
        return ""
    if subtype == api.FPDF_ANNOT_FILEATTACHMENT:
        unread[ATTACHMENT] += 1
    if subtype == api.FPDF_ANNOT_WIDGET:
        text = _field_value(source.formenv, annotation)
    else:
        text = _entry(annotation, b"Contents") or parse_page(_entry(annotation, b"RC")).text.strip()
    may_draw_text = subtype in (
        api.FPDF_ANNOT_WIDGET,
        api.FPDF_ANNOT_FREETEXT,
        api.FPDF_ANNOT_STAMP,
        api.FPDF_ANNOT_WATERMARK,
    )
    return None if not text and may_draw_text and api.FPDFAnnot_HasKey(annotation, b"AP") else text


def _field_value(form: Any, widget: Any) -> str:
    api = pdfium_api()
    kind = api.FPDFAnnot_GetFormFieldType(form, widget) if form else -1
    if kind < 0:  # The file does not list the field in its form.
        if _entry(widget, b"FT") == "Btn" or api.FPDFAnnot_HasKey(widget, b"AS"):
            return tick_box((_entry(widget, b"AS") or _entry(widget, b"V")) not in ("", "Off"))
        return _entry(widget, b"V")
    if kind in (api.FPDF_FORMFIELD_CHECKBOX, api.FPDF_FORMFIELD_RADIOBUTTON):
        if not api.FPDFAnnot_IsChecked(form, widget):
            return tick_box(False)
        return tick_box(True) + _string(api.FPDFAnnot_GetFormFieldValue, form, widget)
    if kind in (api.FPDF_FORMFIELD_COMBOBOX, api.FPDF_FORMFIELD_LISTBOX):
        labels = [
            _string(api.FPDFAnnot_GetOptionLabel, form, widget, option)
            for option in range(api.FPDFAnnot_GetOptionCount(form, widget))
            if api.FPDFAnnot_IsOptionSelected(form, widget, option)
        ]
        if labels:
            return "\n".join(labels)
    elif api.FPDFAnnot_GetFormFieldFlags(form, widget) & _PASSWORD_FLAG:
        return ""
    return _string(api.FPDFAnnot_GetFormFieldValue, form, widget)


def _entry(annotation: Any, key: bytes) -> str:
    return _string(pdfium_api().FPDFAnnot_GetStringValue, annotation, key)


def _string(get: Callable[..., int], *arguments: Any) -> str:
    """Call one of PDFium's functions that fill a buffer with UTF-16."""
    buffer = create_string_buffer(get(*arguments, None, 0))
    get(*arguments, cast(buffer, POINTER(c_ushort)), len(buffer))
    return buffer.raw.decode("utf-16-le", "replace").rstrip("\0")
