"""Add new and changed files to a collection, or resume an interrupted build.

examples:
  gemini-search add photos.gemini ~/Pictures
  gemini-search add wines.gemini more-wines.csv
"""

import argparse

from gemini.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    options.add_inputs(parser)
    options.add_kind_options(parser, *options.READING)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    with FileIndex.open(arguments.index) as files:
        reading = options.kind_options(arguments)
        print(f"{files.add(*arguments.inputs, progress=arguments.progress, **reading)}.")
