"""Which columns are the vector, which holds the ids and which are metadata."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from gemini.media.errors import warn
from gemini.media.readers.tables.table import TableOptions, folded, listed

Content = Literal["numbers", "lists", "other"]

# What pandas calls the row labels that it saves beside the data.
_ROW_LABELS = re.compile(r"unnamed: 0|__index_level_\d+__")
_CLOCKS = ("date", "datetime", "timestamp")  # Spreadsheets and logs may save these as numbers.


class Roles(NamedTuple):
    """Columns by position."""

    vector: list[int]
    id: int | None
    metadata: list[int]
    unclaimed: list[int]
    """Those metadata columns that would be in the vector if they were numeric."""


class _Header:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._places = defaultdict(list)
        for place, name in enumerate(names):
            self._places[folded(name)].append(place)

    def __contains__(self, name: str) -> bool:
        return folded(name) in self._places

    def find(self, name: str) -> int:
        places = self._places.get(folded(name), [])
        if len(places) > 1:
            places = [place for place in places if self._names[place] == name] or places
        if not places:
            raise ValueError(f"has no column {name!r}; its columns are {listed(self._names)}")
        if len(places) > 1:
            raise ValueError(f"the header has {len(places)} columns named {name!r}; rename one")
        return places[0]


def assign_roles(
    path: Path,
    names: Sequence[str],
    contents: Sequence[Content],
    options: TableOptions,
    has_header: bool = True,
    row_labels: Sequence[str] = (),
) -> Roles:
    """Give each column its role. Those of a file without a header are named "1", "2" and so on."""
    header = _Header(names)
    optional = options.queries
    id_place = None
    if options.id_column is not None and (options.id_column in header or not optional):
        id_place = header.find(options.id_column)
    reserved = {id_place} | {
        header.find(name)
        for name in options.metadata_columns
        if name in header or not (optional or options.known_columns)
    }
    free = [
        place
        for place, name in enumerate(names)
        if place not in reserved and name not in row_labels
        if not (_ROW_LABELS.fullmatch(folded(name)) if name else place == 0)
    ]
    numbers = [place for place in free if contents[place] == "numbers"]
    lists = [place for place in free if contents[place] == "lists"]
    wanted = options.columns or (options.known_columns if has_header else None)
    if wanted:
        vector = [header.find(name) for name in wanted]
        extra = sorted(set(numbers) - set(vector))
        if extra and not (options.series or options.columns or optional or lists):
            shown = listed(names[place] for place in extra)
            warn(path, f"the collection's vectors have no {shown}; kept as metadata")
    elif len(lists) > 1:
        shown = listed(names[place] for place in lists)
        raise ValueError(f"columns {shown} each hold a vector; choose with --columns")
    else:
        vector = lists or numbers
        for place in vector:
            if folded(names[place]) == "id":
                warn(path, f"column {names[place]!r} is part of the vector; see --id-column")
            elif folded(names[place]) in _CLOCKS and not options.series:
                warn(path, f"column {names[place]!r} is in the vector; see --metadata-columns")
    if not vector:
        raise ValueError(f"has no numeric column among {listed(names)}; --columns names some")
    used = {*vector, id_place}
    metadata = [place for place in range(len(names)) if place not in used]
    for place in (*vector, *metadata):
        if names[place]:
            header.find(names[place])  # Refuses a name that two columns share.
    unclaimed = [] if wanted or lists else [place for place in free if place not in used]
    return Roles(vector, id_place, metadata, unclaimed)
