"""What is left out when a folder is searched for files, and what is added on request."""

import fnmatch
import os
import re
from collections.abc import Iterable
from pathlib import Path

Patterns = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_LITTER = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx"})
_MAIL_SERVER_FILE = re.compile(
    r"dovecot(-(uid|keywords|acl)|\.(index|list|mailbox)).*|courierimap.*|maildirfolder|maildirsize"
)
# Recycle bins, snapshots and thumbnail folders of Windows, macOS, file servers and Lightroom.
_SYSTEM_FOLDER = re.compile(
    r"(?i:\$recycle\.bin|[#@]recycle|#snapshot|@recently-snapshot|@eadir|@__thumb|.*\.lrdata"
    r"|system volume information|network trash folder|lost\+found)|RECYCLE[RD]|Recycler"
)


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one that its owner never sees, and so needs no mention."""
    is_litter = name.lower() in _LITTER or _MAIL_SERVER_FILE.fullmatch(name) is not None
    return is_litter or name.startswith((".", "~$"))


def is_mail_folder(path: Path) -> bool:
    """Whether a folder is one of a Maildir's, whose names begin with a dot, as `.Sent` does."""
    return all(os.path.isdir(path / name) for name in ("cur", "new"))  # noqa: PTH112


def is_system_folder(name: str) -> bool:
    """Whether a folder holds deleted files or thumbnails, which would pass for copies."""
    return _SYSTEM_FOLDER.fullmatch(name) is not None


def as_patterns(given: Patterns | None) -> list[str]:
    """One or several patterns, in a form that holds in any working folder."""
    patterns = []
    for each in [given] if isinstance(given, str | os.PathLike) else given or ():
        if not isinstance(each, str | os.PathLike) or each == "":
            raise TypeError(f"a pattern is a name, a path or a wildcard, not {each!r}")
        path = Path(os.path.expanduser(each))  # noqa: PTH111, as Path's fails on ~$name.
        is_located = path.is_absolute() or re.match(r"\.\.?[/\\]", os.fspath(each))
        if not is_located:
            patterns.append(path.as_posix().removeprefix("**/"))
        if is_located or (len(path.parts) > 1 and os.path.lexists(path)):
            patterns.append((path.parent.resolve() / path.name).as_posix())
    return patterns


def as_inclusions(given: Patterns | None) -> list[str]:
    """`as_patterns`, where a bare suffix such as `.py` stands for all files that have it."""
    return [f"*{each}" if re.fullmatch(r"\.\w+", each) else each for each in as_patterns(given)]


class Wildcards:
    """Shell wildcards, each for a name, the end of a path or an absolute path. Case is ignored."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._patterns: dict[str, list[str]] = {"name": [], "end": [], "whole": []}
        for pattern in patterns:
            form = "whole" if Path(pattern).is_absolute() else "end" if "/" in pattern else "name"
            # Brackets are as likely to be part of a name as to list characters.
            for spelling in {pattern, pattern.replace("[", "[[]")}:
                self._patterns[form].append("*/" * (form == "end") + spelling.casefold())

    def cover(self, path: Path, top: Path) -> bool:
        """Whether `path`, which is or lies below the input `top`, matches one."""
        if not any(self._patterns.values()):
            return False
        # The folders above an input play no part, or "tmp/*" would exclude all below /tmp.
        below = path.relative_to(top.parent) if path.is_relative_to(top.parent) else path
        texts = {"name": path.name, "end": f"/{below.as_posix()}", "whole": path.as_posix()}
        return any(
            fnmatch.fnmatchcase(texts[form].casefold(), pattern)
            for form, patterns in self._patterns.items()
            for pattern in patterns
        )
