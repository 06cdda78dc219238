"""Copy all that is whole in a damaged collection to a new one, and name what is lost.

The damaged collection is only read. Afterwards, `add` reads again the files that lost objects.

examples:
  gemini-search salvage photos.gemini rescued.gemini
"""

import argparse

from gemini.cli import options
from gemini.cli.output import print_line


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    parser.add_argument("new", metavar="NEW", type=options.place, help="the folder to make")


def run(arguments: argparse.Namespace) -> None:
    from gemini.media.salvage import salvage_collection

    report = salvage_collection(arguments.index, arguments.new)
    for problem in report.problems:
        print_line(problem)
    for id_ in report.lost_ids:
        print_line(f"lost: {id_}")
    unnamed = report.lost_count - len(report.lost_ids)
    print_line(
        f"Copied {report.count:,} objects to {arguments.new}; {report.lost_count:,} are known to "
        "be lost" + (f", and the ids of {unnamed:,} with them." if unnamed > 0 else ".")
    )
