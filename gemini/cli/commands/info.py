"""Say what a collection holds.

examples:
  gemini-search info photos.gemini
  gemini-search info photos.gemini --format jsonl
"""

import argparse

from gemini.cli import options
from gemini.cli.output import print_records


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    options.add_format(parser)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    with FileIndex.open(arguments.index, read_only=True) as files:
        info = files.info()
    if arguments.format == "table":
        facts = [{"fact": name, "value": v} for name, v in info.items() if v is not None]
        print_records(facts, ("fact", "value"), "table")
    else:
        print_records([info], list(info), arguments.format)
