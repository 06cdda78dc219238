"""From the files and folders that a user names, to the files and queries that they mean."""

import os
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gemini.media.errors import UnreadableFileError, warn
from gemini.media.kinds import KINDS, Registration
from gemini.media.kinds.base import AnyKind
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

    def of_kind(self, kind: AnyKind | type[AnyKind]) -> list[Path]:
        """The named files, and those of the others whose names say that they are of this kind."""
        return [path for path, is_named in self.files.items() if is_named or kind.takes(path)]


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


def choose_kind(
    found: Inputs, name: str | None, metric: object, options: Mapping[str, Any]
) -> Registration:
    """The kind named, or the one that an option or the metric implies, or that of most files."""
    if name is not None:
        if name not in KINDS:
            raise ValueError(f"unknown kind {name!r}; choose from {', '.join(KINDS)}")
        return KINDS[name]
    for kind in KINDS.values():
        if kind.implied_by_option in options:
            return kind
    for kind in KINDS.values():
        if isinstance(metric, str) and metric.lower() == kind.implied_by_metric:
            return kind
    paths = [path for path in found.files if path.suffix]
    guessable = (kind for kind in KINDS.values() if kind.implied_by_option is None)
    counts = {kind: sum(map(kind.load().takes, paths)) for kind in guessable}
    if not any(counts.values()):
        raise ValueError("found no file of a known kind; name one with --kind")
    return max(counts, key=counts.__getitem__)


def means_files(query: PathLike, kind: AnyKind) -> bool:
    """Whether a query names a file or a folder, as opposed to being typed text."""
    if not isinstance(query, str) or not kind.accepts_text:
        return True
    # These, unlike Path's methods, answer no for text that is too long to be a name.
    if os.path.isfile(query) or (os.sep in query and os.path.isdir(query)):  # noqa: PTH112, PTH113
        return True
    # A mistyped name must be an error, not a search for its letters.
    return " " not in query and bool(Path(query).suffix) and kind.takes(Path(query))


def read_queries(queries: Sequence[PathLike], kind: AnyKind, typed: bool) -> list[Query]:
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
            if not (paths := gather([query]).of_kind(kind)):
                raise ValueError(f"{query}: holds no {kind.name} to search with")
            sources += ((path, "folder") for path in paths)
        else:
            sources.append((query, "named"))
    return [query for part in parallel_map(describe, sources, kind.threads) for query in part]
