"""The text files of GloVe, word2vec and fastText: a word and its numbers on each line."""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gemini.media.errors import warn
from gemini.media.readers.tables.compression import open_stream, unpacked_lines, unpacked_text
from gemini.media.readers.tables.table import SKIP_HINT, Parsed, TableOptions, check_width
from gemini.media.readers.text import decode_text
from index_store.rows import Array

_HEAD_BYTES, _SAMPLE_LINES, _CHUNK_VALUES = 1 << 18, 20, 1 << 20
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)", re.I)
_COUNTS = re.compile(rb"\s*(\d+) (\d+)\s*")
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_WORD_COLUMN = ("1", "word")


class WordVectorLayout(NamedTuple):
    """What the start of a file of word vectors shows."""

    width: int
    n_words: int | None
    """The number of words, if a first line gives it."""


def find_layout(path: Path) -> WordVectorLayout | None:
    """None unless the file's first lines are each a word and as many numbers, between spaces."""
    head = _head(path)
    is_whole = len(head) < _HEAD_BYTES
    if head.startswith(_WIDE_MARKS):
        head = head.decode("utf-16", "ignore").encode()
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines()[: None if is_whole else -1]
    lines = list(islice(filter(bytes.strip, lines), _SAMPLE_LINES))
    counts = _COUNTS.fullmatch(lines[0]) if lines else None
    if not (body := lines[1:] if counts else lines):
        return None
    rows = [line.split() for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0] - 1
    if width < 2 or (counts and int(counts[2]) != width):
        return None
    fits = [len(row) > width and all(map(_NUMBER.fullmatch, row[-width:])) for row in rows]
    if not fits[0] or sum(fits) < 0.75 * len(fits) or any(b"\t" in line for line in body):
        return None
    if not counts:
        # Then the words must show that this is no table of numbers, CSV file or output of R.
        others = sum(bool(re.fullmatch(rb'".+"|.+[,;|].*|[-+.\deE]*\d', row[0])) for row in rows)
        if 2 * others > len(rows) or rows[0][1:] == [b"%d" % place for place in range(width)]:
            return None
    return WordVectorLayout(width, int(counts[1]) if counts else None)


def _head(path: Path) -> bytes:
    with open_stream(path) as stream:
        return stream.read(_HEAD_BYTES)


def read_word_vectors(path: Path, options: TableOptions) -> Parsed | None:
    """Read word vectors, whose words are the ids. None if the file or the options say otherwise."""
    if (
        options.series
        or options.texts
        or options.columns
        or options.metadata_columns
        or options.delimiter not in (None, " ")
        or (options.id_column not in (None, *_WORD_COLUMN) and not options.queries)
        or (layout := find_layout(path)) is None
        or (options.header_row or 0) > (layout.n_words is not None)
    ):
        return None
    check_width(layout.width)
    head = _head(path)
    if head.startswith(_WIDE_MARKS) or b"\n" not in head:
        return _read(path, unpacked_text(path, None).encode().split(b"\n"), layout, options)
    with open_stream(path) as stream:  # Such files run to gigabytes, so are never held whole.
        if head.startswith(codecs.BOM_UTF8):
            stream.read(len(codecs.BOM_UTF8))
        return _read(path, unpacked_lines(path, stream), layout, options)


def _read(
    path: Path, lines: Iterable[bytes], layout: WordVectorLayout, options: TableOptions
) -> Parsed:
    filled = ((row, line) for row, line in enumerate(lines, 1) if line.strip(b" \t\r\n\x1a"))
    if layout.n_words is not None:
        next(filled)
    words: list[bytes] = []
    rows, parts = [], []
    while chunk := list(islice(filled, _CHUNK_VALUES // layout.width + 1)):
        # From the right, since a few of GloVe's words have spaces in them.
        cells = [line.rsplit(None, layout.width) for _, line in chunk]
        numbers = [row for row, _ in chunk]
        parts.append(_values(cells, numbers, layout.width, options.skips_missing))
        words += (each[0].strip() for each in cells)
        rows += numbers
    if layout.n_words not in (None, len(rows)):
        warn(path, f"has {len(rows):,} words, though its first line says {layout.n_words:,}")
    vectors, labels = np.concatenate(parts), _decoded(path, words, options.encoding)
    if options.id_column is None and len(set(labels)) < 0.75 * len(labels):  # Classes, not words.
        return Parsed(vectors, rows, others={"1": labels})
    return Parsed(vectors, rows, _distinct(path, labels, rows))


def _values(cells: list[list[bytes]], rows: list[int], width: int, allows_gaps: bool) -> Array:
    for row, each in zip(rows, cells, strict=True):
        start = each[0].split()
        if len(each) <= width or (len(start) > 1 and re.fullmatch(rb"-?\d+\.\d{3,}", start[-1])):
            count = len(each) + len(start) - 2
            raise ValueError(f"row {row} has {count} values after its word, but others {width}")
    with suppress(ValueError):
        values = np.array([float(cell) for each in cells for cell in each[1:]])
        if allows_gaps or np.isfinite(values).all():
            return values.reshape(len(cells), width)
    row, cell = next(
        (row, cell)
        for row, each in zip(rows, cells, strict=True)
        for cell in each[1:]
        if not _NUMBER.fullmatch(cell) or not (allows_gaps or np.isfinite(float(cell)))
    )
    hint = f", or {SKIP_HINT}" if _NUMBER.fullmatch(cell) else ""
    shown = cell[:60].decode(errors="replace")
    raise ValueError(f"row {row}: {shown!r} is not a finite number; fix it{hint}")


def _decoded(path: Path, words: list[bytes], encoding: str | None) -> list[str]:
    joined = b"\n".join(words)
    try:  # `decode_text` would take the control characters among the words for binary data.
        return unicodedata.normalize("NFC", joined.decode()).split("\n")
    except UnicodeDecodeError:
        return decode_text(path, joined, encoding).split("\n")


def _distinct(path: Path, words: list[str], rows: list[int]) -> list[str]:
    """The words as ids. Published files repeat a few, which get their row numbers appended."""
    seen: set[str] = set()
    ids = []
    for word, row in zip(words, rows, strict=True):
        ids.append(f"{word}#{row}" if word in seen else word)
        seen.add(word)
    if n_repeats := len(words) - len(seen):
        example = next(id_ for id_, word in zip(ids, words, strict=True) if id_ != word)
        warn(path, f"repeated words ({n_repeats:,}) get ids with their rows, such as {example!r}")
    return ids
