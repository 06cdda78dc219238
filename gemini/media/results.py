"""What searching files gives back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from index_store.rows import Array


class Match(NamedTuple):
    """One thing found."""

    query: str
    """The query's path or text; for a row of a table, its id, or the path and `#row`."""
    id: str | int
    """A file's absolute path, a word, a row's id or a series' name."""
    distance: float
    offset: float | int | None = None
    """Where the query starts within it: seconds in a recording, points in a series."""
    metadata: dict[str, Any] | None = None


@dataclass
class Summary:
    """What became of the files given to `build` or `add`."""

    added: int = 0
    updated: int = 0
    unchanged: int = 0
    ignored: int = 0
    """Files in the folders that are of another kind."""
    skipped: list[str] = field(default_factory=list)
    """A message for each file in the folders that could not be read."""

    def __str__(self) -> str:
        counts = {
            "updated": self.updated,
            "unchanged": self.unchanged,
            "skipped as unreadable": len(self.skipped),
            "of other kinds ignored": self.ignored,
        }
        added = f"{self.added:,} file{'s' * (self.added != 1)} added"
        return ", ".join([added, *(f"{n:,} {what}" for what, n in counts.items() if n)])


class Query(NamedTuple):
    """A query, described as the collection's objects were."""

    label: str
    objects: Any
    """A batch to search with: one object, or a sound clip's many windows."""
    path: Path | None = None
    starts: Array | None = None
    """For sound, the second at which each window starts."""


class Preview(NamedTuple):
    """How a page shows a query or a match. A kind of file fills in the fields that suit it."""

    jpeg: bytes | None = None
    curve: Array | None = None
    text: str | None = None
    marks: tuple[tuple[int, int], ...] = ()
    """The spans of `text` to highlight."""
