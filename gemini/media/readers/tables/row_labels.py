"""Numbers that label rows, and would swamp the distances if they were part of the vector."""

import re
from pathlib import Path

import numpy as np

from gemini.media.errors import warn
from gemini.media.readers.tables.table import Parsed, TableOptions, folded, words_of
from index_store.rows import Array

# What pandas, Polars and R call the row labels that they save beside the data.
_SAVED_LABELS = re.compile(
    r"unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|level_0|\.\.\.1|row[._]?names"
)
_COUNTERS = re.compile(r"index|idx|row([ _]?(id|nr|no|num|number))?|rn|#")
_ID_WORDS = ("id", "uid", "key")
_CLOCKS = ("date", "datetime", "timestamp")  # Spreadsheets and logs may save these as numbers.
_SAMPLE_ROWS = 1000


def is_saved_label(name: str) -> bool:
    """Whether a column has the name that a program gives to row labels."""
    return bool(_SAVED_LABELS.fullmatch(folded(name)))


def are_whole(values: Array) -> bool:
    """Whether all are integers."""
    return bool((values == np.round(values)).all())


def are_fractions(values: Array) -> bool:
    """Whether most are not integers."""
    return bool(values.size and np.mean(values != np.round(values)) > 0.6)


def are_years(values: Array) -> bool:
    """Whether all could be years."""
    return are_whole(values) and bool(((values >= 1800) & (values <= 2200)).all())


def counts_rows(values: Array) -> bool:
    """Whether each is the integer after the one before."""
    return are_whole(values) and bool((np.diff(values.astype(np.float64)) == 1).all())


def starts_with_labels(vectors: Array) -> bool:
    """Whether the first column alone is integers, as ids and classes are."""
    sample = vectors[:_SAMPLE_ROWS, :8]
    return len(sample) > 2 and are_whole(sample[:, 0]) and are_fractions(sample[:, 1:])


def without_counters(path: Path, parsed: Parsed, options: TableOptions) -> Parsed:
    """Make metadata of what is surely a row counter, and point out what may be labels.

    `parsed` has a vector of all its numeric columns, since none were chosen.
    """
    sample = parsed.vectors[:_SAMPLE_ROWS]
    names = parsed.columns or ["1"]
    counters = []
    for place, name in enumerate(names):
        values, words = sample[:, place], words_of(name)
        is_counter = bool(_COUNTERS.fullmatch(folded(name)))
        if is_counter and values[0] in (0, 1) and counts_rows(values):
            counters.append(place)
        elif folded(name) == "id" or (
            (is_counter or any(word in _ID_WORDS for word in words[-1:])) and are_whole(values)
        ):
            warn(path, f"column {name!r} is part of the vector; see --id-column")
        elif options.series or sample.shape[1] == 1:
            continue
        elif folded(name) in _CLOCKS:
            warn(path, f"column {name!r} is in the vector; see --metadata-columns")
        elif place == 0 and (
            (len(values) > 3 and counts_rows(values))
            or (parsed.columns is None and starts_with_labels(sample))
        ):
            warn(
                path,
                f"column {name!r} may label the rows, but is part of the vector; "
                "see --id-column and --metadata-columns, or name it in --columns",
            )
    if not counters or len(counters) == len(names):
        return parsed
    labels = {
        names[place]: [int(x) if x == x else None for x in parsed.vectors[:, place].tolist()]
        for place in counters
    }
    return parsed._replace(
        vectors=np.delete(parsed.vectors, counters, axis=1),
        others=labels | dict(parsed.others),
        columns=[name for name in names if name not in labels],
    )
