"""Merge a collection's segments and give back the room of what was removed.

examples:
  gemini-search compact photos.gemini
"""

import argparse

from gemini.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    options.add_progress(parser)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    with FileIndex.open(arguments.index) as files:
        files.index.compact(progress=arguments.progress)
        print(f"Compacted {len(files.index):,} objects.")
