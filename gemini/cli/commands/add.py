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
    from gemini.media.results import headline, remarks

    with FileIndex.open(arguments.index) as files:
        given = options.given(arguments, ("exclude", "include", "progress"))
        summary = files.add(*arguments.inputs, **given, **options.kind_options(arguments))
    for line in (f"{headline(summary)}.", *remarks(summary)):
        print_line(line)
