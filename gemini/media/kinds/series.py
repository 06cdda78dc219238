"""Long series from tables and arrays, searched for the stretches most like a short query."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from threading import Lock
from typing import Any, ClassVar

import numpy as np

from gemini.arguments import check_count
from gemini.media.errors import UnreadableFileError, reading, unwarned, warn
from gemini.media.identity import stamp_of
from gemini.media.kinds.base import (
    BaseKind,
    Described,
    Link,
    file_metadata,
    find_each,
    id_path,
    path_id,
)
from gemini.media.kinds.vectors import table_options, typed_numbers
from gemini.media.readers.tables import READERS, TableOptions
from gemini.media.readers.tables.compression import format_suffix
from gemini.media.readers.tables.series import SeriesReader
from gemini.media.readers.tables.table import check_choice, listed
from gemini.media.results import Match, Preview, Query
from gemini.metrics.base import Distance
from gemini.search.request import Request
from gemini.search.results import Explanation
from gemini.series.collection import SeriesCollection
from gemini.series.windows import as_window
from index_store.rows import Array
from index_store.storage.database.place import Place

_LARGEST_FILE_READ_FOR_TIMES = 32 << 20
_FILES_KEPT_FOR_TIMES = 8
_reading_times = Lock()


class Series(BaseKind[SeriesCollection]):
    """A file holds a series in each numeric column or, if its rows are long enough, in each row."""

    name = "series"
    suffixes = frozenset({*READERS, ".txt", ".dat"})
    accepts_text = True
    hits_are_files = False
    hits_are_windows = True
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

    @property
    def converts_numbers(self) -> bool:
        return True

    def metric_of(self, index: SeriesCollection) -> Distance:
        return index.window_metric.metric

    def new_index(self, metric: Any, path: Place | None) -> SeriesCollection:
        return SeriesCollection.create(path, self._window, metric, self._normalize)

    def learn_from(self, described: Described) -> dict[str, Any]:
        # Later files and queries may have no header, and so no columns of those names.
        if self._options.columns and not self._options.known_columns and described.columns:
            return {"known_columns": described.columns, "columns": None}
        return {}

    def _reader(self, path: Path, options: TableOptions) -> SeriesReader:
        order = self.settings.get("order")
        with reading(path):
            return SeriesReader(path, options, self._window, order, self.reorders)

    def _read(self, path: Path, options: TableOptions) -> tuple[dict[str, Array], list[str] | None]:
        """The file's series by id, and the names of its numeric columns."""
        reader = self._reader(path, options)
        with reading(path):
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
        return self.counted_file_queries(path, lambda _: None)

    def counted_file_queries(self, path: Path, check: Callable[[int], None]) -> list[Query]:
        reader = self._reader(path, replace(self._options, queries=True))
        check(reader.n_points // self._window)
        with reading(path):
            series = reader.series(path_id(path))
            return [Query(id_, self._whole(each, "a query")) for id_, each in series.items()]

    def typed_query(self, text: str) -> Query:
        return self.numbers_query(typed_numbers(text), text)

    def numbers_query(self, numbers: Array, label: str) -> Query:
        return Query(label, self._whole(numbers, repr(label)))

    def window_query(self, index: SeriesCollection, id_: str | int, start: int) -> Query:
        points = index.get(id_)
        if start > (last := len(points) - self._window):
            raise ValueError(f"at must be at most {last:,} for this series, not {start:,}")
        return Query(f"{id_} at point {start:,}", points[start : start + self._window])

    def find(
        self, index: SeriesCollection, queries: list[Query], request: Request
    ) -> Iterator[list[Match]]:
        windows = index.windows(request.where)
        exclusion = self.settings.get("exclusion")

        def matches(query: Query, request: Request) -> list[Match]:
            if request.k is None:
                found = windows.range_search(
                    query.objects, request.radius, exclusion, request.threads
                )
            else:
                found = windows.search(query.objects, request.k, exclusion, request.threads)
            is_near = found.distances <= request.radius
            request.check_size(int(is_near.sum()))
            distances, ids, offsets = (field[is_near].tolist() for field in found)
            listing = zip(ids, distances, offsets, index.metadata(ids) if ids else [], strict=True)
            return [Match(query.label, *fields) for fields in listing]

        return find_each(matches, queries, request)

    def explain(self, index: SeriesCollection, query: Query, request: Request) -> Explanation:
        return index.explain(query.objects, request, self.settings.get("exclusion"))

    def links(self, index: SeriesCollection, radius: float) -> list[Link]:
        raise ValueError("long series have no duplicates to list; search for a stretch of one")

    def members(
        self, index: SeriesCollection, ids: list[Any], distances: list[float]
    ) -> list[Match]:
        return [Match("", id_, distance, 0) for id_, distance in zip(ids, distances, strict=True)]

    def preview_query(self, query: Query) -> Preview:
        return Preview(curve=as_window(np.array(query.objects, np.float64), self._normalize))

    def preview_match(self, index: SeriesCollection, match: Match, query: Query | None) -> Preview:
        start = int(match.offset or 0)
        points = index.get(match.id)[start : start + self._window]
        extent = f"from {points.min():.3g} to {points.max():.3g}"
        curve = as_window(points, self._normalize)
        return Preview(curve=curve, text=f"values {extent}", values=self._times(match, points))

    def _times(self, match: Match, points: Array) -> tuple[tuple[str, Any], ...]:
        """When a match begins and ends. Times are not stored, so its file must still hold it."""
        row = match.metadata or {}
        if not (isinstance(row.get("folder"), str) and isinstance(row.get("name"), str)):
            return ()
        path = id_path(Path(row["folder"], row["name"]))
        stamp = tuple(stamp_of(path))
        if not stamp or stamp[0] > _LARGEST_FILE_READ_FOR_TIMES:
            return ()
        first = int(match.offset or 0)
        with suppress(UnreadableFileError, KeyError):
            with _reading_times:
                reader, series = self._read_again(path, stamp)
            id_ = str(match.id)
            is_same = np.array_equal(series[id_][first : first + len(points)], points)
            if is_same and (begins := reader.time_at(id_, first)) is not None:
                return ("from", begins), ("to", reader.time_at(id_, first + len(points) - 1))
        return ()

    @cached_property
    def _read_again(self) -> Callable[..., tuple[SeriesReader, dict[str, Array]]]:
        """A file's reader and series, by its path and stamp."""

        @lru_cache(_FILES_KEPT_FOR_TIMES)
        def read(path: Path, _stamp: tuple[int, ...]) -> tuple[SeriesReader, dict[str, Array]]:
            with unwarned():
                reader = self._reader(path, self._options)
                with reading(path):
                    return reader, reader.series(path_id(path))

        return read
