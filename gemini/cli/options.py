"""Options that several commands share."""

import argparse
import json
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from gemini.cli.output import FORMATS

_TABLE_OPTIONS = (
    "id_column",
    "columns",
    "metadata_columns",
    "header_row",
    "delimiter",
    "decimal",
    "encoding",
    "sheet",
)


def positive_integer(text: str) -> int:
    """An argument type: a whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def json_object(text: str) -> dict[str, Any]:
    """An argument type: a JSON object."""
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f'expected JSON such as {{"year": 2020}}, not {text!r}')
    return value


def _names(text: str) -> list[str]:
    return text.split(",")


def add_index(parser: argparse.ArgumentParser) -> None:
    """The collection that a command works on."""
    parser.add_argument("index", metavar="INDEX", help="the collection's folder")


def add_format(parser: argparse.ArgumentParser) -> None:
    """`--format`, for `print_records`."""
    parser.add_argument("--format", choices=FORMATS, default="table", help="default: table")


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """The files to read, and how to read them."""
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files and folders")
    add_progress(parser)
    add_table_options(parser)


def add_progress(parser: argparse.ArgumentParser) -> None:
    """`--progress`, which is on by default at a terminal if the extra is installed."""
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=sys.stderr.isatty() and find_spec("tqdm") is not None,
        help="show progress bars on standard error",
    )


def add_html(parser: argparse.ArgumentParser) -> None:
    """`--html`."""
    parser.add_argument("--html", metavar="FILE", help="also write a page that shows the results")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """The options of `gemini.media.read_table`; `table_options` collects them."""
    add = parser.add_argument_group("reading tables and text").add_argument
    add("--id-column", metavar="NAME", help="the column that holds ids")
    add("--columns", type=_names, metavar="A,B", help="the vector (default: all numeric columns)")
    add("--metadata-columns", type=_names, metavar="A,B", help="columns to keep out of the vector")
    add("--header-row", type=int, metavar="N", help="the row of column names, or 0 for none")
    add("--delimiter", metavar="CHARACTER", help="what separates cells; 'tab' for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1250")
    add("--sheet", "--array", metavar="NAME", help="the sheet of an xlsx, or array of npz or HDF5")


def table_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The table options that were given, as keyword arguments."""
    return given(arguments, _TABLE_OPTIONS)


def given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of these options that were given, as keyword arguments."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
