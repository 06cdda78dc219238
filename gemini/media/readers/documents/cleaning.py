"""From the characters that a file holds to the words that its reader sees."""

import re
import unicodedata
from collections.abc import Iterator

SOFT_HYPHEN = "\xad"
"""In cleaned text it joins two halves that may be one word or two; see `other_readings`."""

_RAISED_START = "\ufdd0"  # Unicode keeps these two for a program's own use.
_RAISED_END = "\ufdd1"
_RAISED = re.compile(
    f"{_RAISED_START}([^{_RAISED_START}{_RAISED_END}]*){_RAISED_END}"
    "|([\xb2\xb3\xb9\u2070\u2074-\u2079]+)"
)
_NOTE_MARK = re.compile(r"[\d\s,\u2013*\u2020\u2021-]+|[a-z]|[ivx]+|TM|SM")
_BASE_OF_A_POWER = re.compile(r"(?<![^\W_])(?:[^\W\d_]|[cdkm]m|ft|mc)\Z")
_SHORTEST_WORD_WITH_A_LETTER_MARK = 4  # Shorter ones are abbreviations, as the French "Mme".

_BASE64 = "[A-Za-z0-9+/]"
_DATA_ADDRESS = re.compile(rf"data:[\w/+.;=-]{{0,80}};base64,{_BASE64}*+=*")
_BASE64_LINES = re.compile(
    rf"(?<!{_BASE64}){_BASE64}{{60,}}+(?:\n[ \t>]*+{_BASE64}{{60,}}+)*+(?:\n{_BASE64}*+=)?=*"
)
_SHORTEST_BLOB = 200
_UUENCODED = re.compile(r"^begin [0-7]{3} .*\n(?:M[ -`]{60}\n)++(?:[ -`]*\n){0,2}end$", re.M)

_LIGATURE = re.compile("[\ufb00-\ufb06\ufb13-\ufdcf\ufdf0-\ufdff\ufe70-\ufefc]+")
_HYPHEN_AT_LINE_END = re.compile(
    r"(?:\xad?[-\u2010\u2011\u058a\u2e17]|\xad)[ \t]*+\n[ \t]*+(?=([^\W\d_]+))"
)
_LAST_WORD = re.compile(r"(?<![^\W\d_])[^\W\d_]+\Z")
_WORD_OR_COMPOUND = re.compile(r"[^\W\d_]+(?:[-\u2010\u2011][^\W\d_]+)*")
_HYPHENS = re.compile("[\u2010\u2011]")
_DOUBTFUL_WORD = re.compile(rf"(?<!\w)\w++(?:{SOFT_HYPHEN}\w++)+")
_LONGEST_WORD = 40


def raised(text: str) -> str:
    """Superscript, marked so that `cleaned` can tell a footnote's mark from a part of a word."""
    return f"{_RAISED_START}{text}{_RAISED_END}"


def cleaned(text: str) -> str:
    """Composed text without encoded blobs, ligatures, or footnote marks that cling to words."""
    if ";base64," in text:
        text = _DATA_ADDRESS.sub(" ", text)
    if "begin " in text:
        text = _UUENCODED.sub(" ", text)
    text = _BASE64_LINES.sub(lambda found: " " if _is_blob(found[0]) else found[0], text)
    if text.isascii():
        return text
    text = _RAISED.sub(_lowered, text).replace(_RAISED_START, "").replace(_RAISED_END, "")
    text = _LIGATURE.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)
    # Half of a surrogate pair, which RTF and JSON can spell, could not be stored.
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return unicodedata.normalize("NFC", text)


def _is_blob(run: str) -> bool:
    """Genes and lists of checksums are long runs too, but lack digits or one of the cases."""
    return len(run) >= _SHORTEST_BLOB and all(
        re.search(c, run) for c in ("[a-z]", "[A-Z]", "[0-9]")
    )


def _lowered(found: re.Match[str]) -> str:
    mark = found[2] or found[1]
    before = found.string[max(found.start() - _LONGEST_WORD, 0) : found.start()]
    after = found.string[found.end() : found.end() + 1]
    if not (found[2] or _NOTE_MARK.fullmatch(mark)) or _BASE_OF_A_POWER.search(before):
        return mark
    if mark.isalpha() and mark.islower():
        word = _LAST_WORD.search(before)
        is_ending = before[-1:].isdigit() or (
            word and len(word[0]) < _SHORTEST_WORD_WITH_A_LETTER_MARK
        )
        if is_ending:
            return mark
    return (" " if before[-1:].isalnum() else "") + mark + (" " if after.isalnum() else "")


def with_lines_joined(pages: list[str]) -> list[str]:
    """Pages in which the words that a hyphen splits at the end of a line are whole again.

    The rest of the text shows whether it writes such a word with a hyphen. Where it does not
    show that, the halves are joined by a `SOFT_HYPHEN`.
    """
    splits = [found for page in pages for found in _HYPHEN_AT_LINE_END.finditer(page)]
    if not splits:
        return pages
    spellings = {
        f"{_word_before(found)}{joint}{found[1]}".lower() for found in splits for joint in ("", "-")
    }
    known = spellings.intersection(
        word
        for page in pages
        for word in _WORD_OR_COMPOUND.findall(_HYPHENS.sub("-", page).lower())
    )

    def joint(found: re.Match[str]) -> str:
        first, second = _word_before(found), found[1]
        if not first:
            return found[0]
        if SOFT_HYPHEN in found[0] or f"{first}{second}".lower() in known:
            return ""
        if f"{first}-{second}".lower() in known or (first[-1].islower() and second[0].isupper()):
            return "-"
        return SOFT_HYPHEN

    return [_HYPHEN_AT_LINE_END.sub(joint, page) for page in pages]


def _word_before(found: re.Match[str]) -> str:
    word = _LAST_WORD.search(found.string[max(found.start() - _LONGEST_WORD, 0) : found.start()])
    return word[0] if word else ""


def other_readings(text: str) -> Iterator[str]:
    """Each word with a `SOFT_HYPHEN` as separate words, by which it should be found as well."""
    if SOFT_HYPHEN in text:
        for word in _DOUBTFUL_WORD.findall(text):
            yield word.replace(SOFT_HYPHEN, " ")


def tick_box(is_ticked: bool) -> str:
    """A tick box or a radio button as text."""
    return " \u2611 " if is_ticked else " \u2610 "
