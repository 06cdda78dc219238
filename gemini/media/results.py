"""What searching files gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from index_store.rows import Array

_MOST_NAMED_SUFFIXES = 20
_MOST_NAMED_FILES = 10


class _MatchTuple(NamedTuple):
    query: str
    id: str | int
    distance: float
    offset: float | int | None = None
    metadata: dict[str, Any] | None = None


class Match(_MatchTuple):
    """One thing found. It is a tuple of the first five attributes.

    Attributes
    ----------
    query : str
        The query's path or text. For a row of a table it is its id, or else the path and `#row`.
    id : str or int
        A file's absolute path (with `#3` for the third message of a mailbox), a word,
        a row's id or a series' name.
    distance : float
        From the query, under the collection's metric.
    offset : float, int or None
        Where the query starts within it: seconds in a recording or video, points in a series.
    metadata : dict or None
        What `where` can ask of it. A document also has its best "passage", and that passage's
        "page" if the format has pages. A message has its "subject", "sender" and "date".
    distances : dict
        For a document that a model found, its distances in "words" and in "meaning", before
        weighting. It is empty in a collection without fields.

    Examples
    --------
    >>> Match("recieve", "receive", 2.0).id
    'receive'
    """

    distances: Mapping[str, float] = MappingProxyType({})


def with_distances(match: Match, distances: Mapping[str, float]) -> Match:
    """The same match, given its distances by field."""
    if distances:  # The empty default cannot be pickled.
        match.distances = distances
    return match


@dataclass
class Summary:
    """What became of the files given to `build` or `add`.

    It prints as a line of counts, and then a line on each thing that was not read.

    Attributes
    ----------
    added, updated, unchanged : int
        The files that were new, that had changed, and that had not.
    ignored : int
        The files in the folders that are of another kind.
    skipped : list of str
        A message for each file in the folders that could not be read.
    moved : int
        The files that the collection held under a name that no longer exists.
    emptied : int
        The files that now hold nothing, and so were removed from the collection.
    excluded : int
        The files and whole folders that `exclude` left out, with recycle bins and the like.
    ignored_suffixes : dict
        How many of the ignored files have each suffix.
    partly_read : list of str
        A message for each file of which something was not read, such as a scanned page.
    unread : dict
        How many parts of each sort were not read, in all those files.
    advice : list of str
        What the ignored files are, with the commands that would index them.

    Examples
    --------
    >>> print(Summary(added=3, ignored=2, ignored_suffixes={".doc": 2}))
    3 files added, 2 of other kinds ignored (2 .doc)
    """

    added: int = 0
    updated: int = 0
    unchanged: int = 0
    ignored: int = 0
    skipped: list[str] = field(default_factory=list)
    moved: int = 0
    emptied: int = 0
    excluded: int = 0
    ignored_suffixes: dict[str, int] = field(default_factory=dict, compare=False)
    partly_read: list[str] = field(default_factory=list, compare=False)
    unread: dict[str, int] = field(default_factory=dict, compare=False)
    advice: list[str] = field(default_factory=list, compare=False)

    def __str__(self) -> str:
        return "\n".join([headline(self), *remarks(self)])


def counted(parts: Mapping[str, int]) -> str:
    """Such as "9 scanned pages, 1 attachment"."""
    return ", ".join(f"{n:,} {noun}{'' if n == 1 else 's'}" for noun, n in parts.items())


def headline(summary: Summary) -> str:
    """A summary's line of counts."""
    counts = {
        "updated": summary.updated,
        "moved": summary.moved,
        "emptied and removed": summary.emptied,
        "unchanged": summary.unchanged,
        f"read in part ({counted(summary.unread)} left out)": len(summary.partly_read),
        "skipped as unreadable": len(summary.skipped),
        "excluded": summary.excluded,
        f"of other kinds ignored{_suffixes(summary)}": summary.ignored,
    }
    added = f"{counted({'file': summary.added})} added"
    return ", ".join([added, *(f"{n:,} {what}" for what, n in counts.items() if n)])


def remarks(summary: Summary) -> list[str]:
    """The lines of a summary that follow its counts."""
    named = summary.partly_read[:_MOST_NAMED_FILES]
    if n_more := len(summary.partly_read) - len(named):
        named.append(f"{counted({'more file': n_more})} read in part.")
    return named + summary.advice


def _suffixes(summary: Summary) -> str:
    ranked = sorted(summary.ignored_suffixes.items(), key=lambda each: (-each[1], each[0]))
    named = [f"{n:,} {suffix or 'with no suffix'}" for suffix, n in ranked]
    if rest := ranked[_MOST_NAMED_SUFFIXES:]:
        named[_MOST_NAMED_SUFFIXES:] = [f"{sum(n for _, n in rest):,} with rarer suffixes"]
    return f" ({', '.join(named)})" if named else ""


class Query(NamedTuple):
    """A query, described as the collection's objects were."""

    label: str
    objects: Any
    """A batch to search with: one object, or a sound clip's many windows."""
    path: Path | None = None
    starts: Array | None = None
    """For sound, the second at which each window starts."""


class Section(NamedTuple):
    """A query and its matches, or a group of duplicates."""

    query: Query | None
    matches: list[Match]


class Preview(NamedTuple):
    """How a page shows a query or a match. A kind of file fills in the fields that suit it."""

    jpeg: bytes | None = None
    curve: Array | None = None
    text: str | None = None
    marks: tuple[tuple[int, int], ...] = ()
    """The spans of `text` to highlight."""
    page: int | None = None
    """The page of a document that `text` is on."""
    values: tuple[tuple[str, Any], ...] = ()
    """A row's values, each with its name."""
