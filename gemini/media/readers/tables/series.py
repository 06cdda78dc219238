"""The series that a table holds: one a column, one a row, or one for each id."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gemini.media.errors import warn
from gemini.media.readers.tables import check_values
from gemini.media.readers.tables.formats import parse
from gemini.media.readers.tables.row_labels import starts_with_labels
from gemini.media.readers.tables.table import TableOptions, checked_ids, folded, listed
from gemini.media.readers.tables.time_order import (
    Clock,
    find_clocks,
    header_clocks,
    in_time_order,
)
from index_store.rows import Array


class SeriesReader:
    """One file, read as series.

    `order` is the option of that name. Without it or a time column, rows that are out of order
    are put in order if `reorders`, and otherwise only reported.
    """

    def __init__(
        self, path: Path, options: TableOptions, window: int, order: str | None, reorders: bool
    ) -> None:
        self._path, self._options, self._window = path, options, window
        self._order, self._reorders = order, reorders
        self._parsed = parse(path, options)
        if not options.skips_missing:
            check_values(self._parsed.vectors)
        self._time_cells: dict[str, tuple[Any, Array]] = {}
        """For each series that has times: a clock's cells, and the place of each point's cell."""
        self.columns = self._parsed.columns
        """The names of the numeric columns, if the file has names."""

    def series(self, file_id: str) -> dict[str, Array]:
        """The series by id, each from its first point to its last."""
        if self._order == "reversed" and self._options.queries:
            warn(self._path, "is read from last to first, as --order reversed says")
        series = self._rows(file_id) if self._runs_along_rows() else self._columns(file_id)
        if not self._options.skips_missing:
            return series
        for id_, (cells, places) in self._time_cells.items():
            if id_ in series:
                self._time_cells[id_] = cells, places[np.isfinite(series[id_])]
        kept = {id_: points[np.isfinite(points)] for id_, points in series.items()}
        if count := sum(map(len, series.values())) - sum(map(len, kept.values())):
            warn(self._path, f"missing values ({count:,}) are not counted as points")
        return kept

    @property
    def n_points(self) -> int:
        """How many numbers the file holds."""
        return int(self._parsed.vectors.size)

    def time_at(self, id_: str, point: int) -> Any:
        """When a point of one of `series` was, as the file spells it, or `None`."""
        if id_ not in self._time_cells:
            return None
        cells, places = self._time_cells[id_]
        return cells[places[point]]

    def _note_times(self, ids: list[str], clocks: list[Clock], order: Array) -> None:
        if not clocks:
            return
        parsed = self._parsed
        name = folded(clocks[0].name)
        columns = chain(
            parsed.others.items(), zip(parsed.columns or (), parsed.vectors.T, strict=False)
        )
        cells = next(cells for each, cells in columns if folded(each) == name)
        self._time_cells |= dict.fromkeys(ids, (cells, order))

    def _runs_along_rows(self) -> bool:
        parsed, options = self._parsed, self._options
        n_rows, width = parsed.vectors.shape
        if len(parsed.columns or ()) not in (0, width):  # A column of lists.
            return True
        if parsed.ids is not None:
            if options.orient is not None:
                return options.orient == "rows"
            return bool(width >= self._window or len(set(parsed.ids)) == n_rows)
        if 1 in (n_rows, width):
            return bool(width > n_rows)
        if options.queries and (n_rows == self._window) != (width == self._window):
            return bool(width == self._window)
        if options.orient is not None:
            return options.orient == "rows"
        if min(n_rows, width) < self._window:
            return bool(width > n_rows)
        if parsed.columns is None:
            warn(self._path, "each row is read as a series; --orient columns makes it each column")
        elif options.time_column is None:
            warn(self._path, "each column is read as a series; --orient rows makes it each row")
        return parsed.columns is None

    def _in_order(self, clocks: list[Clock], places: Array) -> Array:
        if self._order in ("file", "reversed"):
            return places[::-1] if self._order == "reversed" else places
        is_chosen = any(clock.name == self._options.time_column for clock in clocks)
        reorders = self._reorders or is_chosen or self._order == "time"
        return in_time_order(self._path, clocks, places, is_chosen, reorders)

    def _rows(self, file_id: str) -> dict[str, Array]:
        parsed = self._parsed
        if parsed.is_guessed and parsed.columns is None and starts_with_labels(parsed.vectors):
            warn(
                self._path, "column '1' may label the rows, but is a point; see --metadata-columns"
            )
        n_rows, width = parsed.vectors.shape
        names = parsed.columns if parsed.columns and len(parsed.columns) == width else []
        order = self._in_order(header_clocks(names), np.arange(width))
        if parsed.ids is None:
            ids = _ids(file_id, range(n_rows))
        else:
            ids = checked_ids(parsed.ids, parsed.rows)
        if header_clocks(names):
            self._time_cells = dict.fromkeys(ids, (names, order))
        return dict(zip(ids, _taken(parsed.vectors, order), strict=True))

    def _columns(self, file_id: str) -> dict[str, Array]:
        parsed, options = self._parsed, self._options
        is_ordered = self._order in ("file", "reversed")
        clocks = find_clocks(parsed, None if is_ordered else options.time_column)
        series = dict(
            zip(parsed.columns or _numbers(parsed.vectors), parsed.vectors.T, strict=True)
        )
        is_chosen = options.columns or (options.known_columns and parsed.columns)
        if parsed.ids is not None:
            for clock in clocks:
                if not is_chosen and len(series) > 1 and series.pop(clock.name, None) is not None:
                    warn(self._path, f"column {clock.name!r} is left out as time; see --columns")
            return self._for_each_id(series, clocks, parsed.ids)
        order = self._in_order(clocks, np.arange(len(parsed.vectors)))
        series = {name: _taken(points, order) for name, points in series.items()}
        if len(series) > 1 and not is_chosen:
            series = self._without_time(series, has_order=is_ordered or bool(clocks))
        ids = _ids(file_id, list(series))
        self._note_times(ids, clocks, order)
        return dict(zip(ids, series.values(), strict=True))

    def _for_each_id(
        self, series: dict[str, Array], clocks: list[Clock], ids: Sequence[str | None]
    ) -> dict[str, Array]:
        """A long table has the points of all its series in one column, each beside an id."""
        groups = defaultdict(list)
        for place, id_ in enumerate(ids):
            if id_ is None:
                raise ValueError(f"row {self._parsed.rows[place]} has no id")
            groups[id_].append(place)
        found: dict[str, Array] = {}
        for id_, places in groups.items():
            order = self._in_order(clocks, np.array(places))
            self._note_times(_ids(id_, list(series)), clocks, order)
            found |= zip(_ids(id_, list(series)), (x[order] for x in series.values()), strict=True)
        return found

    def _without_time(self, series: dict[str, Array], has_order: bool) -> dict[str, Array]:
        """Leave out the columns that only rise or only fall, unless all do."""
        falling = [name for name, x in series.items() if (x[1:] < x[:-1]).all()]
        times = [name for name, x in series.items() if name in falling or (x[1:] > x[:-1]).all()]
        if len(times) in (0, len(series)):
            return series
        hint = ", and --time-column if the newest row is first" if falling and not has_order else ""
        cause = f"column {listed(times)} only rises or falls, so is left out as time"
        warn(self._path, f"{cause}; see --columns{hint}")
        return {name: points for name, points in series.items() if name not in times}


def _numbers(vectors: Array) -> list[str]:
    return [str(place + 1) for place in range(vectors.shape[1])]


def _ids(owner: str, names: Sequence[object]) -> list[str]:
    return [f"{owner}#{name}" for name in names] if len(names) > 1 else [owner]


def _taken(points: Array, order: Array) -> Array:
    """The points in this order along their last axis, not copied if they are in it already."""
    return points if (np.diff(order) > 0).all() else points[..., order]
