"""Records on standard output, as an aligned table, CSV or JSON Lines."""

import csv
import io
import json
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

FORMATS = ("table", "csv", "jsonl")

Record = Mapping[str, Any]

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")


def printable(text: str) -> str:
    """`text` on one line, with whatever would steer a terminal spelt out."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def print_line(text: str, stream: TextIO | None = None) -> None:
    """Print text that holds users' names, whatever the terminal's encoding."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def print_records(records: Sequence[Record], columns: Sequence[str], style: str) -> None:
    """Print `columns` of each record in one of `FORMATS`. A JSON line holds the whole record."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = sys.stdout.encoding if style == "table" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    if style == "jsonl":
        for record in records:
            print(json.dumps(record))
        return
    rows: list[list[Any]] = [list(columns)]
    rows += ([record.get(column) for column in columns] for record in records)
    if style == "csv":
        _print_csv(rows)
    else:
        _print_table(rows)


def _print_csv(rows: list[list[Any]]) -> None:
    # Quoting all text also stops a spreadsheet that splits on semicolons from starting a cell.
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    print(",".join(rows[0]))
    for row in rows[1:]:
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row
        )


def _shown(cell: Any) -> str:
    if cell is None:
        return ""
    return f"{cell:.6g}" if isinstance(cell, float) else printable(str(cell))


def _screen_width(text: str) -> int:
    if text.isascii():
        return len(text)
    spacing = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)


def _print_table(rows: list[list[Any]]) -> None:
    texts = [[_shown(cell) for cell in row] for row in rows]
    widths = [max(map(_screen_width, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        cells = zip(row, widths, strict=True)
        print("  ".join(text + " " * (size - _screen_width(text)) for text, size in cells).rstrip())
