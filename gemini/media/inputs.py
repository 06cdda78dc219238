"""From the files and folders that a user names, to the files that they mean."""

import os
import stat
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gemini.media.errors import ReadingWarning
from gemini.media.exclusions import Wildcards, is_hidden, is_mail_folder, is_system_folder
from gemini.media.ignored import notes_on
from gemini.media.kinds import KINDS, Registration, as_vectors, plain_kinds, with_model
from gemini.media.kinds.base import AnyKind
from gemini.media.kinds.by_model.base import ModelKind
from gemini.metrics.bm25 import BM25
from gemini.metrics.registry import resolve_metric
from index_store.storage.folder import CATALOG
from index_store.storage.location import PathLike


class Inputs(NamedTuple):
    """Files by their absolute paths, each once."""

    files: dict[Path, bool]
    """Whether each was named itself, and not just found in a folder."""
    problems: list[str]
    """A message for each folder that could not be listed."""
    excluded: set[Path]
    """The files and folders that were left out, other than hidden ones."""
    included: set[Path]
    """The files that a pattern asks for, whatever their suffixes."""
    folders: list[Path]
    """Those that were named."""

    def of_kind(self, kind: AnyKind | type[AnyKind]) -> list[Path]:
        """The named and the included files, and those of the others that are of this kind."""
        return [
            path
            for path, is_named in self.files.items()
            if is_named or path in self.included or kind.takes(path)
        ]


def absolute(path: PathLike) -> Path:
    """One spelling for a path, whatever the working folder. A link to a file keeps its name."""
    path = Path(path).expanduser()
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def gather(
    inputs: Iterable[PathLike], patterns: Sequence[str] = (), recorded: Sequence[str] = ()
) -> Inputs:
    """The named files and all below the named folders, less hidden ones and collections.

    Whatever matches `patterns` is left out. The `recorded` ones spare an input that is named.
    """
    found = Inputs({}, [], set(), set(), [])
    of_call, of_all = Wildcards(patterns), Wildcards([*patterns, *recorded])
    for given in inputs:
        is_folder = stat.S_ISDIR(Path(given).expanduser().stat().st_mode)  # Raises if it is absent.
        if of_call.cover(top := absolute(given), top):
            found.excluded.add(top)
        elif is_folder:
            found.folders.append(top)
            for path in _walk(top, of_all, found):
                found.files.setdefault(path, False)
        else:
            found.files[top] = True
    return found


def mark_included(found: Inputs, patterns: Sequence[str], recorded: Sequence[str] = ()) -> None:
    """Include the files that match a pattern, or that lie in a folder which does."""
    for pattern in (*patterns, *recorded):
        is_name = not {"*", "?", "/"}.intersection(pattern)
        wildcards = Wildcards([pattern, f"{pattern}/*"] if is_name or "/" in pattern else [pattern])
        matching = {p for top in found.folders for p in found.files if wildcards.cover(p, top)}
        found.included.update(matching)
        if pattern in patterns and not matching:
            message = f"no file in the folders matches the pattern to include, {pattern!r}"
            warnings.warn(message, ReadingWarning, stacklevel=3)


def _walk(top: Path, exclusions: Wildcards, found: Inputs) -> Iterator[Path]:
    def report(error: OSError) -> None:
        found.problems.append(f"{error.filename}: {error.strerror}")

    def wanted(folder: Path, names: list[str], are_folders: bool) -> Iterator[str]:
        for name in sorted(names):
            if is_hidden(name) and not (are_folders and is_mail_folder(folder / name)):
                continue
            if (are_folders and is_system_folder(name)) or exclusions.cover(folder / name, top):
                found.excluded.add(folder / name)
            else:
                yield name

    visited = set()
    for name, folders, files in os.walk(top, onerror=report, followlinks=True):
        folder = Path(name).resolve()
        is_link_to_excluded = folder not in (top, Path(name)) and exclusions.cover(folder, top)
        if folder in visited or CATALOG in files or is_link_to_excluded:
            folders.clear()
            continue
        visited.add(folder)
        folders[:] = wanted(folder, folders, are_folders=True)
        yield from (folder / file for file in wanted(folder, files, are_folders=False))


def choose_kind(
    found: Inputs, name: str | None, metric: object, options: Mapping[str, Any]
) -> Registration:
    """The kind named, or the one that an option or the metric implies, or that of most files."""
    kinds = plain_kinds()
    if name is not None and name not in kinds:
        raise ValueError(f"unknown kind {name!r}; choose from {', '.join(kinds)}")
    implied = [kind for kind in KINDS.values() if kind.implied_by_option in options]
    if isinstance(metric, str):
        implied += (kind for kind in kinds.values() if kind.implied_by_metric == metric.lower())
    if name is not None or implied:
        chosen = implied[0] if name is None else kinds[name]
    else:
        chosen = _most_common(found, options)
    vectors = as_vectors(chosen.name)
    asks_for_keywords = metric is not None and isinstance(resolve_metric(metric), BM25)
    if asks_for_keywords and vectors is None:
        raise ValueError(f"BM25 ranks documents, and not {chosen.name}")
    if "model" in options:
        return with_model(chosen.name) or chosen
    if vectors is None:
        return chosen
    if asks_for_keywords and "lsi" in options:
        raise ValueError("--lsi makes vectors of documents, so its metric cannot be BM25")
    return chosen if asks_for_keywords or (metric is None and "lsi" not in options) else vectors


def _most_common(found: Inputs, options: Mapping[str, Any]) -> Registration:
    def suits_model(kind: Registration) -> bool:
        if "model" not in options or not (modelled := with_model(kind.name)):
            return False
        describer = modelled.load()
        needs_pictures = issubclass(describer, ModelKind) and describer.reads_pictures
        return not needs_pictures or bool(options["model"].reads_pictures)

    guessable = {kind: kind.load() for kind in plain_kinds().values() if kind.is_guessable}
    votes = Counter({k: sum(map(each.suggests, found.files)) for k, each in guessable.items()})
    # What is included by a pattern, and is of no kind, is taken for plain text.
    votes[KINDS["documents"]] += sum(
        not any(each.suggests(path) for each in guessable.values()) for path in found.included
    )
    paths = [path for path in found.files if path.suffix]
    counts = +votes or +Counter({k: sum(map(each.takes, paths)) for k, each in guessable.items()})
    if not counts:
        suffixes = ", ".join(sorted({path.suffix.lower() for path in paths})[:8])
        seen = f" (only {suffixes})" if suffixes else ""
        advice = notes_on(paths, found.folders, "", None)
        raise ValueError(
            " ".join([f"found no file of a known kind{seen}; name one with --kind.", *advice])
        )
    return max(counts, key=lambda kind: (suits_model(kind), counts[kind]))
