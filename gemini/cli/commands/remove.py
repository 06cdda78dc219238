"""Take files or ids out of a collection. No file is deleted.

examples:
  gemini-search remove photos.gemini ~/Pictures/blurred.jpg ~/Pictures/2009
  gemini-search remove photos.gemini --missing
  gemini-search remove wines.gemini "Rioja 2011"
"""

import argparse

from gemini.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    parser.add_argument("targets", nargs="*", metavar="ID", help="ids, files or folders")
    parser.add_argument("--missing", action="store_true", help="files that no longer exist")


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    if not arguments.targets and not arguments.missing:
        raise ValueError("name what to remove, or pass --missing")
    with FileIndex.open(arguments.index) as files:
        print(f"{files.remove(*arguments.targets, missing=arguments.missing):,} removed.")
