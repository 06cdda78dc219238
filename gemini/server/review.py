"""Groups of duplicates on the page: which copy to keep, and the list of the others."""

import math
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct, field

from gemini.media import html
from gemini.media.results import Match
from gemini.server import bodies, files, notices, queries
from gemini.server.cards import CardMaker, Shown, counted, size_in_words

_GROUPS_IN_A_PAGE = 20
_MOST_CARDS_OF_A_GROUP = 500


class ReviewAsked(bodies.Body):
    """`choices` has the ids that the user has put on the list or taken off it."""

    radius: bodies.Radius | None = None
    page: Annotated[int, Meta(ge=1)] = 1
    choices: dict[str, bool] = field(default_factory=dict)


class Chosen(Struct):
    """The list with an id on each line, and what the page says of it."""

    text: str
    status: str
    notices: list[str]


class _RankedGroup(NamedTuple):
    members: list[Match]
    """The best one to keep is first."""
    sizes: list[int]
    """In bytes, and 0 for what is no file."""

    def are_chosen(self, choices: dict[str, bool]) -> list[bool]:
        return [choices.get(str(each.id), place > 0) for place, each in enumerate(self.members)]

    def gain(self, choices: dict[str, bool]) -> int:
        flags = self.are_chosen(choices)
        return sum(size for size, is_chosen in zip(self.sizes, flags, strict=True) if is_chosen)


class _Comparison(NamedTuple):
    radius: float | None
    groups: list[list[Match]]
    notices: list[str]


def _groups(maker: CardMaker, asked: ReviewAsked) -> tuple[list[_RankedGroup], list[str]]:
    """The groups of the files that are still there, and the warnings of their comparison."""
    scratch = maker.view.snapshot.scratch
    known = scratch.get(__name__)
    if known is None or known.radius != asked.radius:
        with notices.collected() as noted:
            found = queries.duplicate_groups(maker.served, asked.radius)
        known = scratch[__name__] = _Comparison(asked.radius, found, noted)
    groups = [_ranked(maker, members) for members in known.groups]
    return [group for group in groups if len(group.members) > 1], known.notices


def _ranked(maker: CardMaker, members: list[Match]) -> _RankedGroup:
    """The most pixels first, then the largest file, the oldest, and the shortest path."""
    present = [m for m in members if not files.has_changed(maker.served, maker.view, str(m.id))]
    statuses = {each.id: maker.status_of(str(each.id)) for each in present}

    def rank(match: Match) -> tuple[float, ...]:
        if (status := statuses[match.id]) is None:
            return ()
        row = match.metadata or {}
        n_pixels = row.get("width", 0) * row.get("height", 0)
        return -n_pixels, -status.st_size, int(status.st_mtime), len(str(match.id))

    present.sort(key=rank)
    sizes = [status.st_size if (status := statuses[each.id]) else 0 for each in present]
    return _RankedGroup(present, sizes)


def duplicates(maker: CardMaker, asked: ReviewAsked) -> Shown:
    """A page of groups."""
    groups, noted = _groups(maker, asked)
    pages = max(math.ceil(len(groups) / _GROUPS_IN_A_PAGE), 1)
    first = (min(asked.page, pages) - 1) * _GROUPS_IN_A_PAGE
    shown = enumerate(groups[first : first + _GROUPS_IN_A_PAGE], first + 1)
    markup = "".join(_section(maker, number, group, asked) for number, group in shown)
    listed = _chosen(groups, asked.choices, noted)
    return Shown(listed.status, markup, notices=listed.notices, pages=pages)


def _section(maker: CardMaker, number: int, group: _RankedGroup, asked: ReviewAsked) -> str:
    heading = html.group_heading(number, group.members)
    if gain := group.gain({}):
        heading += f", {size_in_words(gain)} to gain"
    if len(group.members) > _MOST_CARDS_OF_A_GROUP:
        heading += f", the first {_MOST_CARDS_OF_A_GROUP} shown"
    plain = maker.of_matches(group.members[:_MOST_CARDS_OF_A_GROUP])
    cards = [
        card._replace(is_chosen=is_chosen, is_suggested=card is plain[0])
        for card, is_chosen in zip(plain, group.are_chosen(asked.choices), strict=False)
    ]
    return maker.section(heading, cards, is_group=True)


def chosen(maker: CardMaker, asked: ReviewAsked) -> Chosen:
    """The list, over all pages."""
    groups, noted = _groups(maker, asked)
    return _chosen(groups, asked.choices, noted)


def _chosen(groups: list[_RankedGroup], choices: dict[str, bool], noted: list[str]) -> Chosen:
    if not groups:
        return Chosen("", "No duplicates were found.", noted)
    noted = list(noted)
    ids = []
    for number, group in enumerate(groups, 1):
        flags = group.are_chosen(choices)
        ids += [str(each.id) for each, flag in zip(group.members, flags, strict=True) if flag]
        if all(flags):
            noted.append(f"Every copy in group {number} is on the list, so none would be kept.")
    # A program that reads the list would take each of the lines for another file.
    lines = [id_ for id_ in ids if id_.splitlines() == [id_]]
    if n_left_out := len(ids) - len(lines):
        noted.append(f"The list leaves out {counted(n_left_out, 'name')} with a line break.")
    status = f"{counted(len(groups), 'group')} of copies, and {len(lines):,} on the list"
    if gain := sum(group.gain(choices) for group in groups):
        status += f": {size_in_words(gain)} to gain"
    text = "".join(f"{line}\n" for line in lines)
    return Chosen(text, f"{status}. This page never deletes a file.", noted)
