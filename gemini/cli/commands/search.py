"""Find what is nearest to files, typed words or numbers.

examples:
  gemini-search search photos.gemini beach.jpg -k 5 --html matches.html
  gemini-search search music.gemini clip.mp3 -k 1
  gemini-search search notes.gemini "tax return 2023"
  gemini-search search notes.gemini notes/tax.pdf --stored
  gemini-search search spelling.gemini recieve --radius 2
  gemini-search search heart.gemini beat.csv -k 20 --html beats.html
  gemini-search search wines.gemini tasted.csv --where '{"year": {"$gte": 2020}}' --format jsonl
"""

import argparse
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from gemini.cli import options
from gemini.cli.notices import tell
from gemini.cli.output import print_line, print_records
from gemini.media.options import Scope

if TYPE_CHECKING:
    from gemini.media import Match

_WIDEST_CELL = 100


def _weights(text: str) -> dict[str, float]:
    pairs = [pair.rpartition("=") for pair in text.split(",")]
    with suppress(ValueError):
        weights = {name.strip(): float(number) for name, _, number in pairs}
        if len(weights) == len(pairs) and all(weights):
            return weights
    raise argparse.ArgumentTypeError(f"expected each field once, as in words=1,meaning=2: {text!r}")


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    add = parser.add_argument
    add("queries", nargs="+", metavar="QUERY", help="a file, a folder, quoted words or 1.5,2,3")
    extent = parser.add_mutually_exclusive_group().add_argument
    extent("-k", type=options.positive_integer, metavar="N", help="how many matches (default: 10)")
    extent("--radius", type=float, metavar="R", help="all matches within this distance")
    add("--where", type=options.json_object, metavar="JSON", help="a filter on metadata")
    add("--weights", type=_weights, metavar="A=N,B=N", help="of fields, such as words=1,meaning=2")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--typed", action="store_true", help="take no query for the name of a file")
    form("--stored", action="store_true", help="take each query for an id, and find more like it")
    add("--explain", action="store_true", help="show what each stage of the search did")
    options.add_format(parser)
    options.add_html(parser)
    options.add_kind_options(parser, *options.READING, Scope.SEARCH)


def _record(match: "Match", shown: tuple[str, ...], style: str) -> dict[str, Any]:
    record = {name: value for name, value in match._asdict().items() if value not in (None, {})}
    for key in record.get("metadata", {}).keys() & set(shown) - record.keys():
        value = record["metadata"][key]
        is_long = style == "table" and isinstance(value, str) and len(value) > _WIDEST_CELL
        record[key] = value[: _WIDEST_CELL - 3] + "..." if is_long else value
    return record | ({"distances": dict(match.distances)} if match.distances else {})


def run(arguments: argparse.Namespace) -> None:
    from gemini.media.file_index import FileIndex, searcher_of

    extent = options.given(arguments, ("k", "radius", "where", "weights"))
    with FileIndex.open(arguments.index, read_only=True) as files:
        searcher = searcher_of(files, **options.kind_options(arguments))
        request = searcher.nearest_or_within(**extent)
        sections = searcher.search(
            arguments.queries, request, arguments.typed, arguments.stored, arguments.html
        )
        explained = [query for query, _ in sections if query and arguments.explain]
        explanations = [(query.label, searcher.explain(query, request)) for query in explained]
    shown = searcher.kind.shown_metadata()
    records = [_record(match, shown, arguments.format) for _, found in sections for match in found]
    columns = [name for name in ("offset", *shown) if any(name in each for each in records)]
    print_records(records, ["query", "id", "distance", *columns], arguments.format)
    if unmatched := [query.label for query, found in sections if query and not found]:
        more = f" and {len(unmatched) - 3:,} more" if len(unmatched) > 3 else ""
        tell(f"{', '.join(unmatched[:3])}{more}: nothing matches")
    # Output that a program will parse is kept free of prose.
    stream = sys.stdout if arguments.format == "table" else sys.stderr
    for label, explanation in explanations:
        print(file=stream)
        print_line(label, stream)
        print(explanation, file=stream)
