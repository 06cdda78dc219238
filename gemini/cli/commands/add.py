"""Add new, changed and moved files to a collection, or resume an interrupted build.

examples:
  gemini-search add photos.gemini ~/Pictures --exclude Screenshots
  gemini-search add wines.gemini more-wines.csv
"""

import argparse

from gemini.cli import options
from gemini.cli.output import print_line


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    options.add_inputs(parser)
    options.add_kind_options(parser, *options.READING)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    with FileIndex.open(arguments.index) as files:
        given = options.given(arguments, ("exclude", "progress")) | options.kind_options(arguments)
        print_line(f"{files.add(*arguments.inputs, **given)}.")
