"""What the benchmarks of pictures, sound and video share."""

import tempfile
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

from benchmarks.support import harness
from gemini.media import FileIndex


def grouped_pairs(paths: list[Path]) -> set[frozenset[Path]]:
    """The pairs of these files that `duplicates` puts in one group."""
    with FileIndex.build(None, *paths) as files:
        groups = [[Path(str(member.id)) for member in group] for group in files.duplicates()]
    return {frozenset(pair) for group in groups for pair in combinations(group, 2)}


def run_parts(description: str | None, **parts: Callable[[Path, bool], None]) -> None:
    """Run the parts that the command line names, or all, each in a scratch folder of its own."""
    parser = harness.options(description)
    parser.add_argument("--part", action="append", choices=parts, help="by default, all")
    arguments = parser.parse_args()
    harness.warn_if_busy()
    for name in arguments.part or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch).resolve(), arguments.quick)
