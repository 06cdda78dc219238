"""Compile ahead of time, so that no later search waits for it.

The machine code is cached beside the package, or in $NUMBA_CACHE_DIR if that is set. It serves
only the model of processor that it was compiled on.

examples:
  gemini-search warmup
  gemini-search warmup euclidean cosine
"""

import argparse
import time


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="METRIC", help="default: everything")


def run(arguments: argparse.Namespace) -> None:
    from gemini.warmup import exercises

    for name, exercise in exercises(arguments.names).items():
        began = time.perf_counter()
        exercise()
        print(f"{name}: ready in {time.perf_counter() - began:.1f} s", flush=True)
