"""Check every stored byte of a collection against its checksum.

examples:
  gemini-search verify photos.gemini
"""

import argparse

from gemini.cli import options
from gemini.cli.output import print_line


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    with FileIndex.open(arguments.index, read_only=True) as files:
        files.index.verify()
    print_line(f"{arguments.index} is intact.")
