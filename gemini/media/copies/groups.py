"""From candidate pairs to groups in which every file is a confirmed copy of the best one."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from gemini.media.errors import UnreadableFileError, warn
from gemini.media.kinds.base import Link, id_path
from index_store.native.threads import parallel_map

_CLEARLY_BETTER = 0.6


def confirm(
    candidates: Iterable[Link],
    quality: Callable[[str], Any],
    difference: Callable[[str, str], float],
) -> list[Link]:
    """Those links between files that join true copies.

    `difference(better, worse)` is at most 1 for copies. Being a copy is not transitive: one
    thumbnail can pass for two different pages. So files are taken in falling order of `quality`,
    each is compared with the first file of a group, and one that suits two groups joins neither.
    A file that can no longer be read joins nothing, with a warning.
    """
    near: dict[str, dict[str, float]] = defaultdict(dict)
    pairs = [link for link in candidates if link[0] != link[1]]
    for left, right, distance in pairs:
        near[left][right] = near[right][left] = min(distance, near[left].get(right, distance))
    unreadable: dict[str, UnreadableFileError] = {}

    def group(files: list[str]) -> list[Link]:
        qualities = {}
        for file in files:
            try:
                qualities[file] = quality(file)
            except UnreadableFileError as error:
                unreadable[file] = error
        leaders: dict[str, str] = {}
        links = []
        for file in sorted(sorted(qualities), key=qualities.__getitem__, reverse=True):
            neighbours = sorted(near[file].keys() & leaders, key=lambda n: (near[file][n], n))
            # Each group, by way of its member that is nearest.
            ways = {leaders[neighbour]: neighbour for neighbour in reversed(neighbours)}
            try:
                leader = _only_match({leader: difference(leader, file) for leader in ways})
            except UnreadableFileError as error:
                unreadable[file] = error
                continue
            leaders[file] = leader or file
            if leader:
                links.append((ways[leader], file, near[file][ways[leader]]))
        return links

    links = [link for part in parallel_map(group, components(pairs)) for link in part]
    for file, error in sorted(unreadable.items()):
        cause = str(error).removeprefix(f"{id_path(file)}: ")
        warn(id_path(file), f"left out, as it could not be compared: {cause}")
    return links


def _only_match(differences: dict[str, float]) -> str | None:
    ranked = sorted(differences, key=differences.__getitem__)
    best, second = ([differences[file] for file in ranked] + [float("inf")] * 2)[:2]
    return ranked[0] if best <= 1 and (second > 1 or best <= _CLEARLY_BETTER * second) else None


def components(links: list[Link]) -> list[list[Any]]:
    """The sets of ids that links connect, each sorted, the largest first."""
    from scipy.cluster.hierarchy import DisjointSet  # Slow to import.

    sets = DisjointSet(id_ for link in links for id_ in link[:2])
    for left, right, _ in links:
        sets.merge(left, right)
    return sorted(map(sorted, sets.subsets()), key=lambda ids: (-len(ids), ids[0]))
