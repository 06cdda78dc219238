"""Which way time runs in a table of series."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gemini.media.errors import warn
from gemini.media.readers.tables.cells import any_number, is_missing, is_number
from gemini.media.readers.tables.row_labels import are_years
from gemini.media.readers.tables.table import Parsed, folded, listed, words_of
from gemini.media.readers.tables.times import (
    DAY,
    is_time,
    is_time_of_day,
    time_readings,
    unwrapped,
)
from index_store.rows import Array

_CLOCK_NAME = re.compile(
    r"((unix|epoch|utc|local|open|elapsed) )?(t|ts|time|date|date ?time|time ?stamp|epoch|unix"
    r"|datum|fecha|zeit|year|period|step)( (s|ms|us|ns|sec|seconds|min|h|utc))?"
)
_CALENDAR = {"month": 13, "day": 32, "hour": 25, "minute": 60, "second": 61}
_SETTLE = "see --time-column and --order"

Cells = Sequence[Any] | Array


class Clock(NamedTuple):
    """A column that may say when each row was."""

    name: str
    readings: list[Array]
    """Each way to read it, in any unit. There is none if it cannot be read."""
    is_certain: bool = True
    """False for numbers that only their name points to, since "time" may be what was measured."""


def find_clocks(parsed: Parsed, time_column: str | None) -> list[Clock]:
    """The column named, or else those that hold dates or are named as time is."""
    columns: dict[str, Cells] = dict(parsed.others)
    if len(names := parsed.columns or ()) > 1:
        columns |= zip(names, parsed.vectors.T, strict=True)
    spelt = {folded(name): cells for name, cells in columns.items()}
    if time_column is not None and folded(time_column) in spelt:
        if not (readings := _readings(spelt[folded(time_column)])):
            raise ValueError(f"column {time_column!r} is not all dates or all numbers; see --order")
        return [Clock(time_column, readings)]
    dates: list[Clock] = []
    times_of_day: list[Clock] = []
    named = []
    for name, cells in columns.items():
        first = next((cell for cell in cells if not is_missing(cell)), None)
        if is_time(first):
            kept = times_of_day if is_time_of_day(first) else dates
            kept.append(Clock(name, time_readings(cells)))
        elif first is not None and _is_clock_name(name, first):
            readings = _readings(cells)
            if folded(name) == "year":
                readings = [_with_calendar(years, spelt) for years in readings]
            named.append(Clock(name, readings, is_certain=False))
    if len(dates) == len(times_of_day) == 1 and times_of_day[0].readings:
        hours = times_of_day[0].readings[0]
        return [Clock(dates[0].name, [days + hours for days in dates[0].readings])]
    times_of_day = [
        Clock(name, [unwrapped(hours, DAY) for hours in readings], is_certain=False)
        for name, readings, _ in times_of_day
    ]
    return dates or times_of_day or named


def _is_clock_name(name: str, cell: Any) -> bool:
    words = words_of(name)
    if _CLOCK_NAME.fullmatch(" ".join(words)) or {"date", "timestamp"} & set(words):
        return True
    # As numbers, these come round again and again, so say nothing of the order.
    is_text = isinstance(cell, str) and not is_number(cell)
    return is_text and folded(name) in ("quarter", "month", "week", "day")


def header_clocks(names: Sequence[str]) -> list[Clock]:
    """The header as a clock, if it is dates or years."""
    if names and is_time(names[0]):
        return [Clock("the header", time_readings(names))]
    years = [each for each in _readings(names) if are_years(each)] if names else []
    return [Clock("the header", years)] if years else []


def _readings(cells: Cells) -> list[Array]:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return [cells.astype(np.float64)]
    if all(is_number(cell) or is_missing(cell) for cell in cells):
        return [np.array([any_number(cell) for cell in cells], np.float64)]
    return time_readings(cells)


def _with_calendar(years: Array, columns: Mapping[str, Cells]) -> Array:
    """Years, made finer by the columns for the month, the day and so on."""
    for name, count in _CALENDAR.items():
        if name not in columns or not (readings := _readings(columns[name])):
            break
        years = years * count + readings[0]
    return years


def _direction(times: Array) -> str:
    steps = np.diff(times[~np.isnan(times)])
    if (steps >= 0).all():
        return "rising" if steps.any() else "constant"
    return "falling" if (steps <= 0).all() else "mixed"


def in_time_order(
    path: Path, clocks: list[Clock], rows: Array, is_chosen: bool, reorders: bool
) -> Array:
    """These rows, oldest first if the clocks prove that order, and else as they are.

    Only a clock that `is_chosen` reorders rows without a warning. Unless `reorders`, none does.
    """
    found: dict[str, tuple[Clock, list[Array]]] = {}
    for clock in clocks:
        readings = [times[rows] for times in clock.readings]
        # Of day first and month first, the one that puts the rows in order is meant.
        for times in [each for each in readings if _direction(each) != "mixed"] or readings:
            found.setdefault(_direction(times), (clock, []))[1].append(times)
    found.pop("constant", None)
    names = listed(clock.name for clock in clocks)
    if not found and not all(clock.readings for clock in clocks):
        warn(path, f"{names} cannot be read as time, so the file's order is kept; {_SETTLE}")
    if len(found) > 1:
        warn(path, f"{names} can be put in order two ways, so the file's is kept; {_SETTLE}")
    if len(found) != 1:
        return rows
    ((direction, (clock, readings)),) = found.items()
    times, name = readings[0], listed([clock.name])
    n_repeats = len(times) - len(np.unique(times, equal_nan=False))
    if n_repeats > len(times) / 10:
        warn(
            path,
            f"times repeat in {name}; if the rows are of several series, name the column that "
            "tells them apart with --id-column, and if not, pass --order",
        )
    if direction == "rising":
        return rows
    if direction == "falling":
        order, state = np.arange(len(rows))[::-1], "runs from newest to oldest"
    else:
        order, state = np.argsort(times, kind="stable"), "is not in order"
        is_clear = not np.isnan(times).any() and all(
            np.array_equal(order, np.argsort(other, kind="stable")) for other in readings[1:]
        )
        if is_chosen and not is_clear:
            raise ValueError(f"{name} has gaps, or may be day or month first; write 2024-01-31")
        reorders &= is_clear and (is_chosen or (clock.is_certain and not n_repeats))
    if not reorders:
        warn(path, f"{name} {state}, but the file's order is kept; {_SETTLE}")
        return rows
    if not is_chosen:
        warn(path, f"{name} {state}; points and offsets now run oldest first; {_SETTLE}")
    return rows[order]
