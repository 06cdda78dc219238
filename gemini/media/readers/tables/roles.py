"""Which columns are the vector, which holds the ids and which are metadata."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gemini.media.errors import warn
from gemini.media.readers.tables.cells import Content, is_missing
from gemini.media.readers.tables.lists import is_vector_name, is_within, may_hide_vector
from gemini.media.readers.tables.row_labels import is_saved_label
from gemini.media.readers.tables.table import TableOptions, folded, listed


class Roles(NamedTuple):
    """Columns by position."""

    vector: list[int]
    id: int | None
    metadata: list[int]
    unclaimed: list[int]
    """Those metadata columns that would be in the vector if they were numeric."""
    is_guessed: bool = False
    """Whether the vector is all the numeric columns, for want of a choice."""


class _Header:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._places = defaultdict(list)
        for place, name in enumerate(names):
            self._places[folded(name)].append(place)
        for place, name in enumerate(names):
            if not name:  # It goes by its number, unless another column has that name.
                self._places.setdefault(str(place + 1), [place])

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
    if (clock := options.time_column) and (clock in header or (has_header and not optional)):
        reserved.add(header.find(clock))
    free = [
        place
        for place, name in enumerate(names)
        if place not in reserved and name not in row_labels
        if not (is_saved_label(name) if name else not any(names[:place]))
    ]
    numbers = [place for place in free if contents[place] == "numbers"]
    lists = _list_columns(names, contents, free, has_numbers=bool(numbers))
    wanted = options.columns or (options.known_columns if has_header else None)
    if options.texts:
        vector = []
    elif wanted:
        nested = [n for n, held in zip(names, contents, strict=True) if held.endswith("lists")]
        vector = [header.find(_vector_within(name, nested)) for name in wanted]
        extra = sorted(set(numbers) - set(vector))
        if extra and not (options.series or options.columns or optional or lists):
            shown = listed(names[place] for place in extra)
            warn(path, f"the collection's vectors have no {shown}; kept as metadata")
    elif lists:
        vector = [_choose_list(path, names, contents, lists)]
    elif not (vector := numbers):
        raise ValueError(f"has no numeric column among {listed(names)}; --columns names some")
    used = {*vector, id_place}
    metadata = [place for place in range(len(names)) if place not in used]
    for place in (*vector, *metadata):
        if names[place]:
            header.find(names[place])  # Refuses a name that two columns share.
    is_guessed = not (wanted or lists or options.texts)
    unclaimed = [place for place in free if place not in used] if is_guessed else []
    return Roles(vector, id_place, metadata, unclaimed, is_guessed)


def _list_columns(
    names: Sequence[str], contents: Sequence[Content], free: list[int], has_numbers: bool
) -> list[int]:
    """The columns that could each be the whole vector."""
    doubtful = [place for place in free if contents[place] == "doubtful lists"]
    lists = [place for place in free if contents[place] in ("lists", "packed lists")]
    lists += (place for place in doubtful if is_vector_name(names[place]))
    return sorted(lists) if lists or has_numbers else doubtful


def _choose_list(
    path: Path, names: Sequence[str], contents: Sequence[Content], lists: list[int]
) -> int:
    chosen, *rivals = [place for place in lists if is_vector_name(names[place])] or lists
    if rivals:
        shown = listed(names[place] for place in lists)
        raise ValueError(f"columns {shown} each hold a vector; choose with --columns")
    if len(lists) > 1:
        shown = listed(names[place] for place in lists if place != chosen)
        warn(path, f"column {names[chosen]!r} is the vector, and not {shown}; see --columns")
    if contents[chosen] == "packed lists":
        warn(path, f"the bytes of column {names[chosen]!r} are read as float32; see --columns")
    return chosen


def _vector_within(name: str, list_names: Sequence[str]) -> str:
    """The dotted name of the one list in the record `name`, if there is such; else `name`."""
    within = [inner for inner in list_names if is_within(inner, name)]
    return within[0] if len(within) == 1 else name


def check_not_vectors(path: Path, name: str, content: Content, cells: Iterable[Any]) -> bool:
    """Warn of a metadata column that seems to hold vectors, and say whether it does."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if content == "doubtful lists":
        warn(path, f"column {name!r} holds lists but is metadata; --columns makes it the vector")
    elif 2 * sum(may_hide_vector(name, cell) for cell in filled) > len(filled):
        warn(
            path,
            f"column {name!r} is metadata, since {str(filled[0])[:40]!r}... is not one flat list "
            "of numbers; save it as [0.5, 2] if it is the vector, or pass --metadata-columns",
        )
    else:
        return False
    return True
