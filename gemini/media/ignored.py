"""Saying what the files are that a collection passed over, and how to index them."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gemini.media.kinds import plain_kinds
from gemini.media.kinds.base import path_id
from gemini.media.readers.signatures import format_name
from index_store.storage.database.place import Database

_SAMPLED_FILES = 8
_SAMPLED_BYTES = 1024
_MOST_PATTERNS = 8
_PLAIN_TEXT = "plain text"
_PLURALS = {"sound": "sound files", "video": "videos", "vectors": "tables"}


class _Verdict(NamedTuple):
    kind: str | None = None
    """The kind of collection that reads the file."""
    format: str | None = None


def notes_on(
    paths: Iterable[Path],
    folders: Sequence[Path],
    kind_name: str,
    collection: Path | Database | None,
) -> list[str]:
    """A sentence on the ignored files of each other kind, on plain text, and on all other formats.

    `kind_name` and `collection` are those of the collection that ignored them.
    """
    kinds: Counter[str] = Counter()
    formats: Counter[str] = Counter()
    text_suffixes: Counter[str] = Counter()
    for suffix, verdict in _verdicts(paths):
        if verdict.kind:
            kinds[verdict.kind] += 1
        elif verdict.format == _PLAIN_TEXT:
            text_suffixes[suffix] += 1
        elif verdict.format:
            formats[verdict.format] += 1
    inputs = [path_id(folder) for folder in folders]
    notes = []
    for name, count in kinds.most_common():
        command = _command("build", f"{name}.gemini", *inputs, "--kind", name)
        notes.append(f"To index the {_PLURALS.get(name, name)} ({count:,}): {command}")
    if text_suffixes:
        start = ["build", "documents.gemini", *inputs, "--kind", "documents"]
        if kind_name == "documents" and collection is not None:
            start = [
                "add",
                path_id(collection) if isinstance(collection, Path) else str(collection),
                *inputs,
            ]
        commonest = text_suffixes.most_common(_MOST_PATTERNS)
        flags = [word for suffix, _ in commonest for word in ("--include", f"*{suffix}")]
        count = sum(n for _, n in commonest)
        notes.append(f"To index the other plain text ({count:,}): {_command(*start, *flags)}")
    if formats:
        named = ", ".join(f"{name} ({count:,})" for name, count in formats.most_common())
        notes.append(f"These formats are not read: {named}.")
    return notes


def _command(*words: str) -> str:
    return shlex.join(["gemini-search", *words])


def _verdicts(paths: Iterable[Path]) -> Iterable[tuple[str, _Verdict]]:
    """Each file's suffix and verdict. If a suffix's first few agree, the rest stay unopened."""
    by_suffix = defaultdict(list)
    for path in paths:
        by_suffix[path.suffix.lower()].append(path)
    for suffix, alike in by_suffix.items():
        sample = [_verdict(path) for path in alike[:_SAMPLED_FILES]]
        yield from ((suffix, verdict) for verdict in sample)
        is_uniform = len(set(sample)) == 1
        for path in alike[_SAMPLED_FILES:]:
            yield suffix, sample[0] if is_uniform else _verdict(path)


def _verdict(path: Path) -> _Verdict:
    kinds = {name: kind.load() for name, kind in plain_kinds().items() if kind.is_guessable}
    for name, kind in kinds.items():
        if path.suffix and kind.takes(path):
            return _Verdict(kind=name)
    if name_of_format := format_name(path):
        return _Verdict(format=name_of_format)
    if _is_text(path):
        return _Verdict(format=_PLAIN_TEXT) if path.suffix else _Verdict(kind="documents")
    return _Verdict()


def _is_text(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(_SAMPLED_BYTES)
            return bool(start) and min(start) >= ord("\t")
    return False
