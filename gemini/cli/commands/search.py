"""Find what is nearest to files, typed words or numbers.

examples:
  gemini-search search photos.gemini beach.jpg -k 5 --html matches.html
  gemini-search search music.gemini clip.mp3 -k 1
  gemini-search search notes.gemini "tax return 2023"
  gemini-search search spelling.gemini recieve --radius 2
  gemini-search search heart.gemini beat.csv -k 20 --html beats.html
  gemini-search search wines.gemini tasted.csv --where '{"year": {"$gte": 2020}}' --format jsonl
"""

import argparse
import sys

from gemini.cli import options
from gemini.cli.output import print_line, print_records
from gemini.media.options import Scope


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    add = parser.add_argument
    add("queries", nargs="+", metavar="QUERY", help="a file, a folder, quoted words or 1.5,2,3")
    extent = parser.add_mutually_exclusive_group().add_argument
    extent("-k", type=options.positive_integer, metavar="N", help="how many matches (default: 10)")
    extent("--radius", type=float, metavar="R", help="all matches within this distance")
    add("--where", type=options.json_object, metavar="JSON", help="a filter on metadata")
    add("--typed", action="store_true", help="take no query for the name of a file")
    add("--explain", action="store_true", help="show what each stage of the search did")
    options.add_format(parser)
    options.add_html(parser)
    options.add_kind_options(parser, *options.READING, Scope.SEARCH)


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex

    given = options.given(arguments, ("k", "radius", "where", "typed"))
    given |= options.kind_options(arguments)
    with FileIndex.open(arguments.index, read_only=True) as files:
        matches = files.search(*arguments.queries, html=arguments.html, **given)
        explanations = list(files.explain(*arguments.queries, **given)) if arguments.explain else []
    records = [
        {name: value for name, value in match._asdict().items() if value not in (None, {})}
        for match in matches
    ]
    has_offsets = any("offset" in record for record in records)
    print_records(records, ["query", "id", "distance", *["offset"] * has_offsets], arguments.format)
    # Output that a program will parse is kept free of prose.
    stream = sys.stdout if arguments.format == "table" else sys.stderr
    for label, explanation in explanations:
        print(file=stream)
        print_line(label, stream)
        print(explanation, file=stream)
