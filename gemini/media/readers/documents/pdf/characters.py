"""The text that is printed on a PDF's page, mended where PDFium's own is not what is seen."""

import math
import re
import unicodedata
from ctypes import c_double
from functools import cache
from typing import Any

from gemini.extras import require
from gemini.media.readers.documents.cleaning import raised
from gemini.media.readers.documents.pdf.direction import RIGHT_TO_LEFT, Glyph, in_reading_order

_LINE = re.compile(r"[^\r\n]+")
_SPLITTING_HYPHEN = re.compile("[\x02\ufffe]")  # PDFium's marks, which replace the line end too.
# Digits before or after a word, or a word's last letter and "TM".
_POSSIBLE_MARK = re.compile(r"(?<=[^\W\d_])(?:\d{1,3}|TM)(?!\w)|(?<!\w)\d{1,3}(?=[^\W\d_]{2})")
_LEAST_RISE = 0.2  # Of the font's size.
# TeX's bitmap fonts have no names for their glyphs, so ligatures come as their codes.
_TEX_LIGATURES = {"\x1b": "ff", "\x1c": "fi", "\x1d": "fl", "\x1e": "ffi", "\x1f": "ffl"}
_TEX_LIGATURES |= {"\x0b": "ff", "\x0c": "fi", "\x0e": "ffi", "\x0f": "ffl"}
_TEX_LIGATURE = re.compile(
    "(?<=[A-Za-z])[{0}]|[{0}](?=[a-z])".format("".join(_TEX_LIGATURES)),
)
# TeX's older fonts draw an accent, and then the letter under it.
_ACCENTS = {"\xa8": "\u0308", "\xb4": "\u0301", "\u02c6": "\u0302", "\u02dc": "\u0303"}
_ACCENTS |= {"\u02c7": "\u030c", "\u02d8": "\u0306", "\u02da": "\u030a", "\u02dd": "\u030b"}
_ACCENTS |= {"\xb8": "\u0327", "\xaf": "\u0304", "\u02d9": "\u0307", "`": "\u0300"}
_POSSIBLE_ACCENT = re.compile(f"[{''.join(_ACCENTS)}][A-Za-z\u0131]")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f]")
_GARBLE_SAMPLE = 50


@cache
def pdfium_api() -> Any:
    """PDFium's C functions."""
    return require("pypdfium2.raw", "documents")


def page_text(characters: Any) -> str:
    """The text of PDFium's text page."""
    codes = _one_per_character(characters)
    lines = [
        _right_to_left_line(characters, line)
        if RIGHT_TO_LEFT.search(line[0])
        else _left_to_right_line(characters, line)
        for line in _LINE.finditer(codes)
    ]
    text = _SPLITTING_HYPHEN.sub("-\n", "\n".join(lines))
    text = _TEX_LIGATURE.sub(lambda found: _TEX_LIGATURES[found[0]], text)
    return _CONTROL.sub(" ", text.replace("\0", ""))


def _one_per_character(characters: Any) -> str:
    """A string whose indices are those of PDFium's characters."""
    text: str = characters.get_text_range()
    if len(text) == (count := characters.count_chars()):
        return text
    codes = (pdfium_api().FPDFText_GetUnicode(characters.raw, index) for index in range(count))
    return "".join(chr(code) if code <= 0x10FFFF else "\ufffd" for code in codes)


def is_garbled(characters: Any) -> bool:
    """Whether most of a page is in fonts that do not say which letters their glyphs are."""
    count = characters.count_chars()
    sample = range(0, count, count // _GARBLE_SAMPLE + 1)
    is_unmapped = pdfium_api().FPDFText_HasUnicodeMapError
    unmapped = [
        pdfium_api().FPDFText_GetUnicode(characters.raw, index)
        for index in sample
        if is_unmapped(characters.raw, index) == 1
    ]
    # PDFium then gives the glyph's code, which in many old fonts is the letter's own.
    n_letters = sum(ord("a") <= code <= ord("z") for code in unmapped)
    return 2 * len(unmapped) > len(sample) and 2 * n_letters < len(unmapped)


def _origin(characters: Any, index: int) -> tuple[float, float]:
    x, y = c_double(), c_double()
    pdfium_api().FPDFText_GetCharOrigin(characters.raw, index, x, y)
    return x.value, y.value


def _font_size(characters: Any, index: int) -> float:
    api = pdfium_api()
    matrix = api.FS_MATRIX()
    api.FPDFText_GetMatrix(characters.raw, index, matrix)
    return abs(float(api.FPDFText_GetFontSize(characters.raw, index))) * math.hypot(
        matrix.c, matrix.d
    )


def _left_to_right_line(characters: Any, line: re.Match[str]) -> str:
    def accented(found: re.Match[str]) -> str:
        index = line.start() + found.start()
        left, _, right, _ = characters.get_charbox(index)
        if (left + right) / 2 < _origin(characters, index + 1)[0]:
            return found[0]
        return found[0][1].replace("\u0131", "i") + _ACCENTS[found[0][0]]

    def marked(found: re.Match[str]) -> str:
        first = line.start() + found.start()
        follows_word = line[0][: found.start()][-1:].isalpha()
        letter = first - 1 if follows_word else line.start() + found.end()
        rise = _origin(characters, first)[1] - _origin(characters, letter)[1]
        is_raised = rise > _LEAST_RISE * _font_size(characters, letter)
        return raised(found[0]) if is_raised else found[0]

    return _POSSIBLE_MARK.sub(marked, _POSSIBLE_ACCENT.sub(accented, line[0]))


def _right_to_left_line(characters: Any, line: re.Match[str]) -> str:
    """PDFium reverses some words and not others, so only the glyphs' places can be trusted."""
    api = pdfium_api()
    first_letter = next(RIGHT_TO_LEFT.finditer(line.string, line.start())).start()
    angle = api.FPDFText_GetCharAngle(characters.raw, first_letter)
    if math.cos(angle) < 0.9:  # Slanted letters have a small angle; turned lines are left alone.
        return line[0]
    glyphs = []
    unplaced_spaces = set()
    for index, letter in enumerate(line[0], line.start()):
        left, _, right, _ = characters.get_charbox(index)
        if letter.isspace() and (right <= left or api.FPDFText_IsGenerated(characters.raw, index)):
            unplaced_spaces.add(index)
            continue
        start = _origin(characters, index)[0]
        end = characters.get_charbox(index, loose=True)[2]
        is_mark = unicodedata.category(letter) == "Mn"
        glyphs.append(Glyph(letter, start, end, (left + right) / 2, is_mark, index))
    return in_reading_order(glyphs, unplaced_spaces, _font_size(characters, first_letter))
