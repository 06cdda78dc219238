"""Dates and times of day as tables spell them, in seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from gemini.media.readers.tables.cells import is_missing, is_number
from index_store.rows import Array

DAY = 86_400.0

_EPOCH = datetime(1970, 1, 1)
_TIME_OF_DAY = re.compile(
    r"(?:^|[ T,_]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AP])M)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([+-])(\d\d):?(\d\d)?)?$",
    re.I,
)
_QUARTER = re.compile(r"q([1-4])", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.I)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# With M for a month's name, which `_date_parts` turns into "m" and its number.
_DATE_FORMATS = (
    *("%Y %m %d", "%Y %m", "%m %Y", "%Y M %d", "%Y M", "M %Y", "M %y"),
    *(f"{start} {year}" for start in ("%d %m", "%m %d", "%d M", "M %d") for year in ("%Y", "%y")),
)


def is_time(cell: Any) -> bool:
    """Whether a cell holds a date or a time of day. A bare number does not."""
    if isinstance(cell, np.generic):
        return isinstance(cell, np.datetime64 | np.timedelta64)
    return not is_number(cell) and not is_missing(cell) and bool(time_readings([cell]))


def is_time_of_day(cell: Any) -> bool:
    """Whether a cell holds a time with no date."""
    return bool(_TIME_OF_DAY.match(str(cell).strip()))


def time_readings(cells: Sequence[Any] | Array) -> list[Array]:
    """Each way to read all the cells as times; 01/02/2024 has two. Missing ones are NaN."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return [(cells - cells[np.isnat(cells).argmin()]) / np.timedelta64(1, "s")]
    texts = [None if is_missing(cell) else str(cell).strip() for cell in cells]
    with suppress(ValueError):
        seconds = [_seconds(datetime.fromisoformat(text)) if text else np.nan for text in texts]
        return [np.array(seconds)]
    split = [_split(text) if text else (None, np.nan) for text in texts]
    times = np.array([seconds for _, seconds in split])
    dates = {date for date, _ in split if date is not None}
    if dates == {""}:
        return [times]
    parts, readings = {date: _date_parts(date) for date in dates}, []
    for spelling in _DATE_FORMATS:
        with suppress(ValueError):
            pattern = spelling.replace("M", "m%m")
            days = {date: _seconds(datetime.strptime(parts[date], pattern)) for date in dates}
            reading = times + [np.nan if date is None else days[date] for date, _ in split]
            readings.append(unwrapped(reading, 36_525 * DAY) if "%y" in spelling else reading)
    return readings


def unwrapped(times: Array, period: float) -> Array:
    """Times that start again at each midnight or century, made to run on."""
    is_known, times = ~np.isnan(times), times.copy()
    times[is_known] = np.unwrap(times[is_known], period=period)
    return times


def _seconds(moment: datetime) -> float:
    return (moment - (_EPOCH.replace(tzinfo=UTC) if moment.tzinfo else _EPOCH)).total_seconds()


def _split(text: str) -> tuple[str | None, float]:
    """The date as it is written, and the seconds since its midnight."""
    if not (found := _TIME_OF_DAY.search(text)):
        return text, 0.0
    hour, minute, second, half, sign, zone_hour, zone_minute = found.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    zone = int(f"{sign}1") * (60 * int(zone_hour) + int(zone_minute or 0)) if sign else 0
    minutes = 60 * hours + int(minute) - zone
    return text[: found.start()], 60 * minutes + float(second.replace(",", ".") or 0)


def _date_parts(date: str) -> str:
    date = _QUARTER.sub(lambda found: f" {3 * int(found[1])} ", _WEEKDAY.sub("", date))
    return " ".join(filter(None, map(_part, re.findall(r"\d+|[^\W\d_]+", date.lower()))))


def _part(word: str) -> str:
    if word in ("m", "st", "nd", "rd", "th", "\u5e74", "\u6708", "\u65e5"):
        return ""
    months = (f"m{n}" for n, name in enumerate(_MONTHS, 1) if name.startswith(word))
    return next(months, word) if len(word) >= 3 else word
