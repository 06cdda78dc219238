"""Draw a two-dimensional map of your data, coloured by a label.

examples:
  gemini-search map wines.csv --label grape --standardize
  gemini-search map ~/Pictures --method isomap --output photos.svg
  gemini-search map notes/ --lsi 100 --label folder
"""

import argparse
from pathlib import Path

from gemini.cli.commands.evaluate import add_sampling, method_name, reading_options
from gemini.cli.output import print_line

_SUFFIXES = (".png", ".svg", ".pdf")


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in _SUFFIXES:
        raise argparse.ArgumentTypeError(f"expected a {', '.join(_SUFFIXES)} file, not {text!r}")
    return Path(text)


def configure(parser: argparse.ArgumentParser) -> None:
    add_sampling(parser, 5000)
    add = parser.add_argument
    add("--label", metavar="NAME", help="a column, or folder (default: the first of few classes)")
    add(
        "--method",
        type=method_name,
        metavar="NAME",
        help="an embedding such as mds or isomap (default: pca, or fastmap if the metric needs it)",
    )
    parser.set_defaults(standardize=False)
    add("-o", "--output", type=_picture, default="map.png", metavar="FILE", help="default: map.png")


def run(arguments: argparse.Namespace) -> None:
    from gemini.extras import require
    from gemini.quality import plot_map
    from gemini.quality.files import sample_files
    from gemini.quality.maps import flattened, standardized

    require("matplotlib", "plots")
    size, seed, label = arguments.sample, arguments.seed, arguments.label
    options = reading_options(arguments)
    del options["standardize"]  # Done to the sample, so that it serves descriptors as well.
    sample = sample_files(arguments.inputs, size, seed, label, **options)
    label, labels = sample.labels(label)
    objects = standardized(sample.objects) if arguments.standardize else sample.objects
    method, points = flattened(objects, sample.metric, arguments.method, seed)
    title = f"{method} of {sample.share(len(points))}" + (f", coloured by {label}" if label else "")
    plot_map(points, labels, title).savefig(arguments.output)
    print_line(f"Wrote {arguments.output}: {title}.")
