"""Compare reductions on a sample of your data, and recommend one.

examples:
  gemini-search evaluate vectors.npy --plots plots/
  gemini-search evaluate ~/Pictures --dimensions 8,16,32 -k 5
  gemini-search evaluate wines.csv --metric manhattan --format csv
  gemini-search evaluate vectors.npy --methods pca,isomap,kernel-pca
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gemini.cli import options
from gemini.cli.output import print_line, print_records
from gemini.media.kinds import plain_kinds
from index_store.storage.location import local_path

if TYPE_CHECKING:
    from gemini.quality import Comparison, Trial

_MEASURES = ("stress", "lower", "upper", "expanded", "tightness", "refined", "recall")
_COLUMNS = ("method", "dimension", "contractive", *_MEASURES, "work")


def _counts(text: str) -> list[int]:
    return [options.positive_integer(each.strip()) for each in text.split(",")]


def method_name(text: str) -> str:
    """An argument type: the name of an embedding. Unlike `choices`, it costs `--help` no import."""
    from gemini.embeddings.registry import embedding_named

    try:
        embedding_named(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def _method_names(text: str) -> list[str]:
    return [method_name(each) for each in text.split(",")]


def add_sampling(parser: argparse.ArgumentParser, size: int) -> None:
    """The files to read and how many of their objects to use; see `reading_options`."""
    options.add_inputs(parser)
    add, count = parser.add_argument, options.positive_integer
    options.add_kind(parser, [kind for kind in plain_kinds().values() if kind.has_whole_objects])
    add("--metric", metavar="NAME", help="such as cosine; the default suits the kind")
    add("--sample", type=count, default=size, metavar="N", help=f"objects to use (default: {size})")
    add("--seed", type=int, default=0, metavar="N", help="draws the sample (default: 0)")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """How to read the files, as keyword arguments."""
    given = options.given(arguments, ("kind", "metric", "exclude", "progress"))
    return given | options.kind_options(arguments)


def _folder(text: str) -> Path:
    try:
        return local_path(text)
    except ValueError as error:  # argparse would show the whole text, and any password in it.
        raise argparse.ArgumentTypeError(str(error)) from None


def configure(parser: argparse.ArgumentParser) -> None:
    add_sampling(parser, 2000)
    add, count = parser.add_argument, options.positive_integer
    add("--methods", type=_method_names, metavar="A,B", help="default: the quick ones that suit")
    add("--dimensions", type=_counts, metavar="N,N", help="default: 2, 4, 8 and so on to 128")
    add("-k", type=count, default=10, metavar="N", help="neighbours a query wants (default: 10)")
    add("--plots", type=_folder, metavar="FOLDER", help="write distortion.png and candidates.png")
    options.add_format(parser)


def _record(trial: "Trial", style: str) -> dict[str, Any]:
    figures = [*(getattr(trial.quality, name) for name in _MEASURES), trial.work]
    cells: list[Any] = [trial.contractive, *figures]
    if style == "table":
        cells = ["yes" if trial.contractive else "no", *(f"{each:.3f}" for each in figures)]
    return dict(zip(_COLUMNS, [trial.method, trial.dimension, *cells], strict=True))


def _verdict(comparison: "Comparison") -> list[str]:
    if (best := comparison.recommended) is None:
        return ["Recommended: none of these. No contractive one takes less work than a scan."]
    return [
        f"Recommended: {best.embedding!r}. It is exact, and a query for the {comparison.k} "
        f"nearest refines {best.quality.refined:.1%} of the sample.",
        "For an index, leave n_components out: it picks the number that suits its own search.",
    ]


def run(arguments: argparse.Namespace) -> None:
    from gemini import quality
    from gemini.embeddings.registry import embedding_named
    from gemini.extras import require
    from gemini.quality.files import sample_files

    size, seed, style = arguments.sample, arguments.seed, arguments.format
    if arguments.plots:
        require("matplotlib", "plots")
    sample = sample_files(arguments.inputs, 2 * size, seed, **reading_options(arguments))
    comparison = quality.compare(
        sample.objects,
        methods=arguments.methods and [embedding_named(name) for name in arguments.methods],
        dimensions=arguments.dimensions,
        metric=sample.metric,
        k=arguments.k,
        sample_size=size,
        seed=seed,
    )
    records = [
        _record(trial, style) | {"recommended": trial is comparison.recommended}
        for trial in comparison.trials
    ]
    print_records(records, _COLUMNS, style)
    summary = (
        f"Measured on {sample.share(comparison.sample_size)}, under {sample.metric} distance. "
        f"Intrinsic dimension: {comparison.intrinsic_dimension:.1f}."
    )
    for line in "", summary, *_verdict(comparison):
        print_line(line, sys.stdout if style == "table" else sys.stderr)
    if arguments.plots:
        arguments.plots.mkdir(parents=True, exist_ok=True)
        quality.plot_distortion(comparison).savefig(arguments.plots / "distortion.png")
        quality.plot_candidates(comparison).savefig(arguments.plots / "candidates.png")
