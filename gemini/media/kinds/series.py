"""Long series from tables and arrays, searched for the stretches most like a short query."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gemini.arguments import check_count
from gemini.base_index import PathLike
from gemini.media.errors import UnreadableFileError, reading, warn
from gemini.media.kinds.base import BaseKind, Described, Link, Where, file_metadata, path_id
from gemini.media.kinds.vectors import table_options, typed_numbers
from gemini.media.readers.tables import READERS, TableOptions
from gemini.media.readers.tables.compression import format_suffix
from gemini.media.readers.tables.series import SeriesReader
from gemini.media.readers.tables.table import check_choice, listed
from gemini.media.results import Match, Preview, Query
from gemini.search.results import Explanation
from gemini.series.collection import SeriesCollection
from gemini.series.windows import as_window
from index_store.rows import Array


class Series(BaseKind[SeriesCollection]):
    """A file holds a series in each numeric column or, if its rows are long enough, in each row."""

    name = "series"
    suffixes = frozenset({*READERS, ".txt", ".dat"})
    accepts_text = True
    reorders: ClassVar[bool] = True
    """Whether rows are put in order of time without being told to."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        if "window" not in settings:
            raise ValueError("series need --window, the number of points in a query")
        self._window = check_count("window", settings["window"])
        self._normalize = settings.get("normalize", True)
        check_choice("order", settings.get("order"), ("time", "file", "reversed"))
        self._options = replace(
            table_options(settings), series=True, time_column=settings.get("time_column")
        )

    @classmethod
    def takes(cls, path: Path) -> bool:
        return format_suffix(path) in cls.suffixes

    def new_index(self, metric: Any, path: PathLike | None) -> SeriesCollection:
        return SeriesCollection.create(path, self._window, metric, self._normalize)

    def learn_from(self, described: Described) -> dict[str, Any]:
        # Later files and queries may have no header, and so no columns of those names.
        if self._options.columns and not self._options.known_columns and described.columns:
            return {"known_columns": described.columns, "columns": None}
        return {}

    def _read(self, path: Path, options: TableOptions) -> tuple[dict[str, Array], list[str] | None]:
        """The file's series by id, and the names of its numeric columns."""
        order = self.settings.get("order")
        with reading(path):
            reader = SeriesReader(path, options, self._window, order, self.reorders)
            return reader.series(path_id(path)), reader.columns

    def describe(self, path: Path) -> Described:
        series, columns = self._read(path, self._options)
        if (length := max(map(len, series.values()))) < self._window:
            raise UnreadableFileError(
                f"{path}: its series have {length:,} points, but the window is {self._window}"
            )
        is_one = len(series) == 1
        if short := [id_ for id_, points in series.items() if len(points) < self._window]:
            warn(path, f"left out the series {listed(short)}, for being shorter than the window")
            series = {id_: points for id_, points in series.items() if len(points) >= self._window}
        prefix = f"{path_id(path)}#"
        metadata = [
            file_metadata(path) | ({} if is_one else {"series": id_.removeprefix(prefix)})
            for id_ in series
        ]
        return Described(list(series.values()), list(series), metadata, columns)

    def join(self, batches: list[Any]) -> Any:
        return [series for batch in batches for series in batch]

    def _whole(self, points: Array, origin: str) -> Array:
        if len(points) != self._window:
            raise ValueError(
                f"{origin} has {len(points):,} points, but the window is {self._window}"
            )
        return points

    def file_queries(self, path: Path) -> list[Query]:
        series, _ = self._read(path, replace(self._options, queries=True))
        with reading(path):
            return [Query(id_, self._whole(each, "a query")) for id_, each in series.items()]

    def typed_query(self, text: str) -> Query:
        return Query(text, self._whole(typed_numbers(text), repr(text)))

    def find(
        self,
        index: SeriesCollection,
        queries: list[Query],
        k: int,
        radius: float | None,
        where: Where,
    ) -> list[list[Match]]:
        windows, exclusion = (
            index.windows(where),
            self.settings.get("exclusion"),
        )

        def matches(query: Query) -> list[Match]:
            if radius is None:
                found = windows.search(query.objects, k, exclusion)
            else:
                found = windows.range_search(query.objects, radius, exclusion)
            distances, ids, offsets = (field.tolist() for field in found)
            listing = zip(ids, distances, offsets, index.metadata(ids) if ids else [], strict=True)
            return [Match(query.label, *fields) for fields in listing]

        return [matches(query) for query in queries]

    def explain(
        self, index: SeriesCollection, query: Query, k: int, radius: float | None, where: Where
    ) -> Explanation:
        return index.explain(query.objects, k, radius, self.settings.get("exclusion"), where)

    def links(self, index: SeriesCollection, radius: float) -> list[Link]:
        raise ValueError("long series have no duplicates to list; search for a stretch of one")

    def preview_query(self, query: Query) -> Preview:
        return Preview(curve=as_window(np.array(query.objects, np.float64), self._normalize))

    def preview_match(self, index: SeriesCollection, match: Match, query: Query | None) -> Preview:
        start = int(match.offset or 0)
        points = index.get(match.id)[start : start + self._window]
        extent = f"from {points.min():.3g} to {points.max():.3g}"
        return Preview(curve=as_window(points, self._normalize), text=f"values {extent}")
