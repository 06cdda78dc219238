"""Tables and arrays, a vector a row."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gemini.index import Index
from gemini.media.errors import ReadingWarning, UnreadableFileError, reading
from gemini.media.kinds.base import Described, Kind, path_id
from gemini.media.readers.tables import (
    READERS,
    TableOptions,
    as_table,
    complete_rows,
    is_table,
    load_vectors,
)
from gemini.media.readers.tables.arrays import declared_metric
from gemini.media.readers.tables.lists import as_list
from gemini.media.readers.tables.scaling import Scaling, fit_scaling
from gemini.media.readers.tables.table import OPTION_NAMES, Parsed, folded, listed
from gemini.media.results import Match, Preview, Query
from gemini.search.request import Request
from gemini.search.results import Explanation
from index_store.rows import Array

_MOST_LISTED_COLUMNS = 12
_MOST_SHOWN_COLUMNS = 40
_ROUNDING = 1e-9


def typed_numbers(text: str) -> Array:
    """The numbers of a query typed as 1.5,2,3, or as a table may spell a vector."""
    with suppress(ValueError):
        return np.array(re.split(r"\s*,\s*|\s+", text.strip().strip("[]").strip()), np.float64)
    if (vector := as_list(text)) is not None:
        return vector
    raise ValueError(f"{text!r} is neither a file nor a list of numbers such as 1.5,2,3")


def table_options(settings: dict[str, Any]) -> TableOptions:
    """How a collection with these settings reads tables."""
    given = {name: settings[name] for name in OPTION_NAMES if name in settings}
    return TableOptions(**given, known_columns=settings.get("known_columns"))


def with_usual_keys(values: Mapping[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Spell keys as the first file did, so that a filter names a column one way."""
    usual = {folded(key): key for key in settings.get("metadata_keys", ())}
    spelt = {usual.get(folded(key), key): value for key, value in values.items()}
    return spelt if len(spelt) == len(values) else dict(values)


def _in_order(parsed: Parsed, names: Sequence[str]) -> Parsed:
    """Only these columns, in this order."""
    places = {folded(name): place for place, name in enumerate(parsed.columns or ())}
    places |= {name: place for place, name in enumerate(parsed.columns or ())}
    if absent := [name for name in names if name not in places and folded(name) not in places]:
        raise ValueError(f"has no row {listed(absent)}, which the collection's vectors have")
    order = [places[name if name in places else folded(name)] for name in names]
    return parsed._replace(vectors=parsed.vectors[:, order], columns=list(names))


def _looked_up(index: Index, query: Query) -> Query:
    """A query for a word, with that word's vector."""
    if not isinstance(word := query.objects, str):
        return query
    if word not in index:
        raise ValueError(f"{word!r} is no file, list of numbers or id of the collection")
    return query._replace(objects=index.get([word]))


class Vectors(Kind):
    """The first file fixes the vector's columns, which later files and queries must have."""

    name = "vectors"
    suffixes = frozenset(READERS)
    accepts_text = True
    hits_are_files = False

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self._options = table_options(settings)
        self._scaling = Scaling(*settings["scaling"]) if "scaling" in settings else None
        if settings.get("standardize") and "width" in settings and not self._scaling:
            raise ValueError("--standardize must be given at build, as it changes every vector")

    @classmethod
    def takes(cls, path: Path) -> bool:
        return is_table(path)

    @property
    def converts_numbers(self) -> bool:
        return self._scaling is not None

    def default_metric(self, paths: Sequence[Path]) -> str:
        return next(filter(None, map(declared_metric, paths[:1])), self.metric)

    def learn(self, paths: Sequence[Path]) -> dict[str, Any]:
        if not self.settings.get("standardize") or self._scaling:
            return {}
        with warnings.catch_warnings():  # The files are read again, and reported on then.
            warnings.simplefilter("ignore", ReadingWarning)
            scaling = fit_scaling(self._each_file(paths))
        return {"scaling": list(scaling)} if scaling.means else {}

    def _each_file(self, paths: Sequence[Path]) -> Iterator[Array]:
        """The vectors that adding these files would give."""
        kind = Vectors(self.settings | {"standardize": False})
        for path in paths:
            with suppress(UnreadableFileError):
                described = kind.describe(path)
                kind = Vectors(kind.settings | kind.learn_from(described))
                yield described.objects

    def learn_from(self, described: Described) -> dict[str, Any]:
        if "width" in self.settings:
            return {}
        fixed = {"width": described.objects.shape[1], "known_columns": described.columns}
        fixed["metadata_keys"] = sorted({key for row in described.metadata or () for key in row})
        is_turned = self._options.orient == "columns"
        if described.ids is not None and (self._options.id_column is None or is_turned):
            fixed["has_own_ids"] = True
        # Once the columns are known by name, a file without a header still goes by position.
        return fixed | ({"columns": None} if described.columns and not is_turned else {})

    def facts(self) -> dict[str, Any]:
        names = self.settings.get("known_columns")
        facts: dict[str, Any] = {"columns": listed(names, _MOST_LISTED_COLUMNS)} if names else {}
        return facts | ({"standardized": True} if self._scaling else {})

    def _load(self, path: Path, options: TableOptions) -> Parsed:
        """All the rows of a file, with the collection's columns and scale."""
        expected, known = self.settings.get("width"), options.known_columns
        if options.orient == "columns":  # The names to match are then those of the rows.
            parsed = load_vectors(path, replace(options, known_columns=None), expected)
            parsed = _in_order(parsed, known) if known and parsed.columns else parsed
        else:
            parsed = load_vectors(path, options, expected)
        n_rows, width = parsed.vectors.shape
        if expected not in (None, width):
            hint = "; if they run the other way, see --orient" if n_rows == expected else ""
            raise ValueError(
                f"has {width} numbers a row, but the collection's vectors have {expected}{hint}"
            )
        return parsed._replace(vectors=self._scaled(parsed.vectors))

    def _scaled(self, vectors: Array) -> Array:
        return self._scaling.apply(vectors) if self._scaling else vectors

    def _with_usual_ids(self, parsed: Parsed) -> Parsed:
        """Words and the names of columns are ids only if those of the first file were."""
        if self.settings.get("has_own_ids"):
            if parsed.ids is None:
                raise ValueError("has no words or names for ids, as the collection's files have")
        elif "width" in self.settings and self._options.id_column is None and parsed.ids:
            return parsed._replace(ids=None, others={"label": parsed.ids, **parsed.others})
        return parsed

    def describe(self, path: Path) -> Described:
        with reading(path):
            whole = self._with_usual_ids(self._load(path, self._options))
            parsed = complete_rows(path, whole, self._options)
            if parsed.ids is None and len(parsed.rows) < len(whole.rows):
                # The numbers that serve as ids no longer count the file's rows.
                parsed = parsed._replace(others={"row": parsed.rows, **parsed.others})
            parsed = parsed._replace(others=with_usual_keys(parsed.others, self.settings))
            return Described(*as_table(parsed))

    def file_queries(self, path: Path) -> list[Query]:
        return self.counted_file_queries(path, lambda _: None)

    def counted_file_queries(self, path: Path, check: Callable[[int], None]) -> list[Query]:
        with reading(path):
            parsed = self._load(path, replace(self._options, queries=True))
        check(len(parsed.rows))
        with reading(path):
            labels = parsed.ids or [f"{path_id(path)}#{row}" for row in range(len(parsed.rows))]
            parsed = parsed._replace(ids=labels, others={})
            table = as_table(complete_rows(path, parsed, self._options))
        rows = enumerate(table.ids or ())
        return [Query(label, table.vectors[row : row + 1]) for row, label in rows]

    def typed_query(self, text: str) -> Query:
        try:
            vector = typed_numbers(text)
        except ValueError:
            if not self.settings.get("has_own_ids"):
                raise
            vector = np.zeros(1)
        is_word = len(vector) == 1 and self.settings.get("width") not in (None, 1)
        if is_word and self.settings.get("has_own_ids"):  # `find` looks it up.
            return Query(text, unicodedata.normalize("NFC", text))
        return self.numbers_query(vector, text)

    def numbers_query(self, numbers: Array, label: str) -> Query:
        if (expected := self.settings.get("width")) not in (None, len(numbers)):
            raise ValueError(
                f"{label!r} has {len(numbers)} numbers, "
                f"but the collection's vectors have {expected}"
            )
        return Query(label, self._scaled(numbers[None]))

    def search_box_query(self, index: Index, text: str) -> Query:
        if not self.holds_lists(index):
            return self.typed_query(text)
        # The objects are sets, and one is typed as its members.
        members = [int(w) if w.removeprefix("-").isdecimal() else w for w in text.split()]
        return Query(text, [members])

    def find(
        self, index: Index, queries: list[Query], request: Request
    ) -> Iterable[Iterable[Match]]:
        return super().find(index, [_looked_up(index, query) for query in queries], request)

    def explain(self, index: Index, query: Query, request: Request) -> Explanation:
        return super().explain(index, _looked_up(index, query), request)

    def preview_query(self, query: Query) -> Preview:
        return Preview(curve=query.objects[0] if isinstance(query.objects, np.ndarray) else None)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        vector = index.get(match.id)
        curve = vector if isinstance(vector, np.ndarray) else None
        return Preview(curve=curve, values=(*(match.metadata or {}).items(), *self._named(curve)))

    def _named(self, vector: Array | None) -> list[tuple[str, Any]]:
        """A row's numbers in the table's own units, if they have names and are few."""
        names = self.settings.get("known_columns") or ()
        if vector is None or len(names) != len(vector) or len(names) > _MOST_SHOWN_COLUMNS:
            return []
        if self._scaling:
            # Undoing the scale leaves a rounding error, which would show in a value of 0.
            deviations = np.array(self._scaling.deviations)
            restored = vector * deviations + self._scaling.means
            vector = np.where(np.abs(restored) < _ROUNDING * deviations, 0.0, restored)
        digits = 7 if vector.dtype == np.float32 else 12
        return [(name, f"{value:.{digits}g}") for name, value in zip(names, vector, strict=True)]
