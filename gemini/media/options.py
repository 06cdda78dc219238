"""The options that kinds of file take, each declared once for Python and the command line.

Nothing numerical is imported here, so that `--help` answers at once.
"""

from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple


class Scope(Enum):
    """When an option is given, and for how long it holds."""

    BUILD = auto()
    """Given to `build`, which records it. It shapes the descriptors, so it can never change."""
    FIXED = auto()
    """As `BUILD`, but the commands that read files later may repeat it."""
    DEFAULT = auto()
    """Recorded by `build`. A later call may give another value for its own files."""
    CALL = auto()
    """Says how particular files were saved, so it is not recorded."""
    SEARCH = auto()
    """Given to a search."""


class Option(NamedTuple):
    """A keyword argument of `FileIndex`, and its flag."""

    name: str
    scope: Scope
    help: str
    metavar: str | None = None
    parse: Callable[[str], Any] = str
    """From the flag's text to the value. Its `ValueError` is shown to the user."""
    choices: tuple[str, ...] | None = None
    switch: bool | None = None
    """For a flag that takes no value, what it sets. One that sets False is spelt `--no-...`."""
    aliases: tuple[str, ...] = ()
    group: str | None = None
    """The heading that it stands under in `--help`."""

    @property
    def flag(self) -> str:
        """How the command line spells it."""
        return ("--no-" if self.switch is False else "--") + self.name.replace("_", "-")


def positive_integer(text: str) -> int:
    """A whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def _names(text: str) -> list[str]:
    return text.split(",")


def _grouped(heading: str, *options: Option) -> tuple[Option, ...]:
    return tuple(option._replace(group=heading) for option in options)


def in_scope(
    options: tuple[Option, ...], values: Mapping[str, Any], *scopes: Scope
) -> dict[str, Any]:
    """Those of the values whose options have one of these scopes."""
    return {o.name: values[o.name] for o in options if o.name in values and o.scope in scopes}


_READING = "reading tables and text"

ENCODING = Option(
    "encoding", Scope.DEFAULT, "of text that is not Unicode, such as cp1250", "NAME", group=_READING
)
MODEL = Option(
    "model",
    Scope.CALL,  # The kind records what it needs to know the model again.
    "wordllama, or the name or folder of a sentence-transformers model such as all-MiniLM-L6-v2",
    "NAME",
    group="searching by meaning",
)
TEXT_COLUMN = Option(
    "text_column",
    Scope.DEFAULT,
    "the column of a table that the model reads",
    "NAME",
    group=MODEL.group,
)
LSI = Option("lsi", Scope.BUILD, "reduce documents to N topics", "N", positive_integer)

TABLE_OPTIONS = _grouped(
    _READING,
    Option("id_column", Scope.FIXED, "the column that holds ids", "NAME"),
    Option("columns", Scope.DEFAULT, "the vector (default: all numeric columns)", "A,B", _names),
    Option("metadata_columns", Scope.DEFAULT, "columns to keep out of the vector", "A,B", _names),
    Option("header_row", Scope.CALL, "the row of column names, or 0 for none", "N", int),
    Option("delimiter", Scope.CALL, "what separates cells; 'tab' for a tab", "CHARACTER"),
    Option("decimal", Scope.CALL, "the decimal mark, '.' or ','", "MARK", choices=(".", ",")),
    ENCODING,
    Option(
        "sheet",
        Scope.CALL,
        "the sheet of a workbook, or the array of npz, HDF5 or safetensors",
        "NAME",
        aliases=("--array",),
    ),
    Option(
        "missing",
        Scope.DEFAULT,
        "whether a missing value refuses its file (the default), or only its row",
        choices=("error", "skip"),
    ),
    Option(
        "orient",
        Scope.DEFAULT,
        "whether each row or each column is a vector or a series",
        choices=("rows", "columns"),
    ),
)
"""How tables are read, whatever their rows are for."""

STANDARDIZE = Option(
    "standardize", Scope.FIXED, "give every column the same spread", switch=True, group=_READING
)

SERIES_OPTIONS = _grouped(
    "long series",
    Option(
        "window", Scope.BUILD, "the length of a query; implies --kind series", "N", positive_integer
    ),
    Option(
        "normalize", Scope.BUILD, "compare the windows' values, not just their shapes", switch=False
    ),
    Option("time_column", Scope.DEFAULT, "the column to put the rows in order by", "NAME"),
    Option(
        "order",
        Scope.DEFAULT,
        "of the points: by time (the default), as in the file, or last to first",
        choices=("time", "file", "reversed"),
    ),
    Option("exclusion", Scope.SEARCH, "drop matches this near a better one", "N", int),
)
