"""List groups of near-identical things. No file is deleted.

examples:
  gemini-search duplicates photos.gemini --html duplicates.html
  gemini-search duplicates notes.gemini --radius 0.2 --format csv
"""

import argparse

from gemini.cli import options
from gemini.cli.output import print_records


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    parser.add_argument("--radius", type=float, metavar="R", help="the default suits the kind")
    options.add_format(parser)
    options.add_html(parser)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    with FileIndex.open(arguments.index, read_only=True) as files:
        groups = files.duplicates(arguments.radius, arguments.html)
    records = [
        {"group": number, "query": member.query, "id": member.id, "distance": member.distance}
        for number, group in enumerate(groups, 1)
        for member in group
    ]
    print_records(records, ("group", "id", "distance"), arguments.format)
