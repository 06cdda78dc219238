"""Build an index on made-up data, check its answers against a scan, and time both.

examples:
  gemini-search demo
  gemini-search demo --count 1000000
"""

import argparse

from gemini.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    count = options.positive_integer
    meaning = "how many series to index (default: %(default)s)"
    parser.add_argument("--count", type=count, default=200_000, metavar="N", help=meaning)


def run(arguments: argparse.Namespace) -> None:
    from gemini.demo import LENGTH, N_NEIGHBORS, N_QUERIES, run_demo

    print(f"Indexing {arguments.count:,} random walks of {LENGTH} points.", flush=True)
    report = run_demo(arguments.count)
    print(
        f"Built in {report.build_seconds:.2f} s.\n"
        f"Exact: the {N_NEIGHBORS} nearest to each of {N_QUERIES} queries are a float64 scan's.\n"
        f"Pruned {1 - report.refined / arguments.count:.3%}: "
        f"a query computes {report.refined:,.0f} true distances.\n"
        f"A query takes {report.search_seconds * 1e3:.3f} ms, and a NumPy float32 scan "
        f"{report.scan_seconds * 1e3:.3f} ms.\n"
        f"Speed-up: {report.scan_seconds / report.search_seconds:.1f}x."
    )
