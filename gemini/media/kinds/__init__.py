"""The kinds of file that a collection can hold. A new one is a file here and an entry below.

The classes are named rather than imported, so that `--help` lists kinds and options at once.
"""

from collections.abc import Iterable
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from gemini.media.options import (
    ENCODING,
    LSI,
    MODEL,
    SERIES_OPTIONS,
    STANDARDIZE,
    TABLE_OPTIONS,
    TEXT_COLUMN,
    Option,
)

if TYPE_CHECKING:
    from gemini.media.kinds.base import BaseKind


class Registration(NamedTuple):
    """A kind of file: its name, the classes that describe such files, and its options."""

    name: str
    versions: tuple[str, ...]
    """As "module:Class", oldest first. A collection keeps the version that it was built with,
    since descriptors of two versions cannot be compared; so only ever append."""
    options: tuple[Option, ...] = ()
    implied_by_option: str | None = None
    """An option that selects this kind, which is then never chosen from the files' names."""
    implied_by_metric: str | None = None
    has_whole_objects: bool = True
    """Whether its index is an `Index`, whose objects `evaluate` and `map` can sample."""
    is_listed: bool = True
    """Whether users may name it, unless it has a model."""

    @property
    def has_model(self) -> bool:
        """Whether its descriptors come from a model."""
        return MODEL in self.options

    @property
    def is_guessable(self) -> bool:
        """Whether the files' names may select it."""
        return self.implied_by_option is None

    def load(self, version: int | None = None) -> "type[BaseKind[Any]]":
        """The class of a version, counted from 1; by default the newest."""
        path = self.versions[-1 if version is None else version - 1]
        found: type[BaseKind[Any]] = resolve_name(f"{__name__}.{path}")
        return found

    def check(self, names: Iterable[str]) -> None:
        """Refuse an option that this kind has no use for."""
        for name in sorted(set(names) - {option.name for option in self.options}):
            known = all_options().get(name)
            flag = known.flag if known else "--" + name.replace("_", "-")
            if (modelled := with_model(self.name)) and known in modelled.options:
                raise ValueError(f"{flag} needs --model")
            raise ValueError(f"{flag} does not apply to {self.name}")


_TEXT_TABLE_OPTIONS = tuple(
    option for option in TABLE_OPTIONS if option.name not in ("columns", "missing", "orient")
)

# Where inputs suit several kinds equally, the first is taken.
KINDS = {
    kind.name: kind
    for kind in (
        Registration("pictures", ("legacy.pictures:PicturesV1", "pictures:Pictures")),
        Registration("sound", ("legacy.sounds:SoundsV1", "sounds:Sounds")),
        Registration("video", ("videos:Videos",)),
        Registration("vectors", ("vectors:Vectors",), (*TABLE_OPTIONS, STANDARDIZE)),
        Registration(
            "documents",
            ("legacy.documents:DocumentsV1", "legacy.documents:DocumentsV2", "documents:Documents"),
            (LSI, ENCODING),
        ),
        Registration("words", ("words:Words",), (ENCODING,), implied_by_metric="levenshtein"),
        Registration(
            "series",
            ("legacy.series:SeriesInFileOrder", "series:Series"),
            TABLE_OPTIONS + SERIES_OPTIONS,
            implied_by_option="window",
            has_whole_objects=False,
        ),
        # `lsi`, or a metric of vectors, turns documents into this.
        Registration(
            "documents as vectors", ("term_vectors:TermVectors",), (LSI, ENCODING), is_listed=False
        ),
        Registration("texts", ("stored_fields:StoredFields",), is_listed=False),
        # A model turns a kind into the one of these that has its name.
        Registration("pictures by model", ("by_model.pictures:PicturesByModel",), (MODEL,)),
        Registration("video by model", ("by_model.pictures:VideosByModel",), (MODEL,)),
        Registration(
            "documents by model",
            ("legacy.documents:PassagesV1", "by_model.documents:Passages"),
            (MODEL, ENCODING),
        ),
        Registration(
            "vectors by model",
            ("by_model.rows:TextRows",),
            (MODEL, TEXT_COLUMN, *_TEXT_TABLE_OPTIONS),
        ),
    )
}


def plain_kinds() -> dict[str, Registration]:
    """The kinds that users name."""
    return {name: kind for name, kind in KINDS.items() if kind.is_listed and not kind.has_model}


def with_model(name: str) -> Registration | None:
    """The form that a kind takes with a model, if it has one."""
    return KINDS.get(f"{name} by model")


def as_vectors(name: str) -> Registration | None:
    """The form in which a kind's files are vectors, if by default they are not."""
    return KINDS.get(f"{name} as vectors")


def all_options(kinds: Iterable[Registration] | None = None) -> dict[str, Option]:
    """The options of these kinds, or of all, by name."""
    return {
        o.name: o for kind in (KINDS.values() if kinds is None else kinds) for o in kind.options
    }
