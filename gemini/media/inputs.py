"""From the files and folders that a user names, to the files and queries that they mean."""

import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gemini.media.errors import UnreadableFileError, warn
from gemini.media.kinds import KINDS
from gemini.media.kinds.base import Kind
from gemini.media.results import Query
from index_store.native.threads import parallel_map
from index_store.storage.folder import CATALOG

PathLike = str | os.PathLike[str]

_LITTER = ("Thumbs.db", "desktop.ini", "__MACOSX")


class Inputs(NamedTuple):
    """Files by their absolute paths, each once."""

    files: dict[Path, bool]
    """Whether each was named itself, and not just found in a folder."""
    problems: list[str]
    """A message for each folder that could not be listed."""

    def of_kind(self, suffixes: frozenset[str]) -> list[Path]:
        """The named files, and those of the others that have one of these suffixes."""
        return [p for p, named in self.files.items() if named or p.suffix.lower() in suffixes]


def absolute(path: PathLike) -> Path:
    """One spelling for a path, whatever the working folder. A link to a file keeps its name."""
    path = Path(path).expanduser()
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def gather(inputs: Iterable[PathLike]) -> Inputs:
    """The named files and all below the named folders, less hidden ones and collections."""
    found = Inputs({}, [])
    for given in inputs:
        if stat.S_ISDIR(Path(given).expanduser().stat().st_mode):  # Raises if it is absent.
            for path in _walk(absolute(given), found.problems):
                found.files.setdefault(path, False)
        else:
            found.files[absolute(given)] = True
    return found


def _is_wanted(name: str) -> bool:
    return not name.startswith((".", "~$")) and name not in _LITTER


def _walk(top: Path, problems: list[str]) -> Iterator[Path]:
    def report(error: OSError) -> None:
        problems.append(f"{error.filename}: {error.strerror}")

    visited = set()
    for name, folders, files in os.walk(top, onerror=report, followlinks=True):
        folder = Path(name).resolve()
        if folder in visited or CATALOG in files:
            folders.clear()
            continue
        visited.add(folder)
        folders[:] = sorted(filter(_is_wanted, folders))
        yield from (folder / file for file in sorted(filter(_is_wanted, files)))


def choose_kind(found: Inputs, name: str | None, metric: object) -> type[Kind]:
    """The kind named, or the one that the metric implies, or the one that most files are of."""
    if name is not None:
        if name not in KINDS:
            raise ValueError(f"unknown kind {name!r}; choose from {', '.join(KINDS)}")
        return KINDS[name]
    if isinstance(metric, str) and metric.lower() == KINDS["words"].metric:
        return KINDS["words"]
    suffixes = [path.suffix.lower() for path in found.files if path.suffix]
    guessable = (kind for kind in KINDS.values() if kind is not KINDS["series"])
    counts = {kind: sum(suffix in kind.suffixes for suffix in suffixes) for kind in guessable}
    if not any(counts.values()):
        raise ValueError("found no file of a known kind; name one with --kind")
    return max(counts, key=counts.__getitem__)


def means_files(query: PathLike, kind: Kind) -> bool:
    """Whether a query names a file or a folder, as opposed to being typed text."""
    if not isinstance(query, str) or not kind.accepts_text:
        return True
    # These, unlike Path's methods, answer no for text that is too long to be a name.
    if os.path.isfile(query) or (os.sep in query and os.path.isdir(query)):  # noqa: PTH112, PTH113
        return True
    # A mistyped name must be an error, not a search for its letters.
    return " " not in query and Path(query).suffix.lower() in kind.suffixes - {""}


def read_queries(queries: Sequence[PathLike], kind: Kind, typed: bool) -> list[Query]:
    """Describe each query: typed text, a file, or each file of a folder."""

    def describe(source: tuple[PathLike, str]) -> list[Query]:
        query, origin = source
        try:
            if origin == "typed":
                return [kind.typed_query(str(query))]
            return kind.file_queries(Path(query).expanduser())
        except UnreadableFileError as error:
            if origin != "folder":
                raise
            warn(Path(query), f"skipped: {str(error).removeprefix(f'{query}: ')}")
            return []

    sources: list[tuple[PathLike, str]] = []
    for query in queries:
        if not isinstance(query, str | os.PathLike):
            raise TypeError(f"a query is a path or text, not {type(query).__name__}")
        if typed or not means_files(query, kind):
            sources.append((query, "typed"))
        elif Path(query).is_dir():
            if not (paths := gather([query]).of_kind(kind.suffixes)):
                raise ValueError(f"{query}: holds no {kind.name} to search with")
            sources += ((path, "folder") for path in paths)
        else:
            sources.append((query, "named"))
    return [query for part in parallel_map(describe, sources, kind.threads) for query in part]
