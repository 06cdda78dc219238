"""Make a collection of pictures, sound, video, documents, words, vectors or series.

examples:
  gemini-search build photos.gemini ~/Pictures
  gemini-search build subjects.gemini ~/Pictures --model clip-ViT-B-32 --exclude '*.gif'
  gemini-search build music.gemini ~/Music
  gemini-search build notes.gemini notes/ --model wordllama
  gemini-search build topics.gemini notes/ --lsi 100
  gemini-search build spelling.gemini words.txt --kind words
  gemini-search build wines.gemini wines.xlsx --id-column name --metadata-columns year
  gemini-search build heart.gemini ecg.csv --window 256
"""

import argparse

from gemini.cli import options
from gemini.cli.output import print_line
from gemini.media.kinds import plain_kinds


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    options.add_inputs(parser)
    options.add_kind(parser, list(plain_kinds().values()))
    count = options.positive_integer
    metric = parser.add_mutually_exclusive_group().add_argument
    metric("--metric", metavar="NAME", help="such as cosine; the default suits the kind")
    metric("--dtw", type=count, metavar="N", help="compare rows or series by DTW within N points")


def run(arguments: argparse.Namespace) -> None:
    from gemini.media import FileIndex
    from gemini.media.results import headline, remarks
    from gemini.metrics import DTW

    given = options.given(arguments, ("kind", "metric", "exclude", "include", "progress"))
    given |= options.kind_options(arguments)
    if arguments.dtw:
        given["metric"] = DTW(arguments.dtw)
    with FileIndex.build(arguments.index, *arguments.inputs, **given) as files:
        info = files.info()
        columns = f", from the columns {info['columns']}" if "columns" in info else ""
        print_line(f"{headline(files.summary)}. {arguments.index} holds {info['kind']}{columns}.")
        for remark in remarks(files.summary):
            print_line(remark)
