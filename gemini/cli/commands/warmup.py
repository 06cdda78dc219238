"""Compile ahead of time, so that every later search runs at full speed.

The machine code is cached beside the package, or in $NUMBA_CACHE_DIR if that is set. It serves
every processor of the same instruction-set level; $GEMINI_SEARCH_CPU chooses a lower one.

examples:
  gemini-search warmup
  gemini-search warmup euclidean cosine
"""

import argparse
import time


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="METRIC", help="default: everything")


def run(arguments: argparse.Namespace) -> None:
    from gemini.precompile import workloads
    from index_store.native import cache_folders, cpu

    names = dict.fromkeys(map(workloads.name_of, arguments.names)) or workloads.WORKLOADS
    if (folder := cache_folders.folders().written) is None:
        raise OSError(f"no cache folder can be written; set {cache_folders.VARIABLE} to one")
    for name in names:
        began = time.perf_counter()
        workloads.run(name)
        print(f"{name}: ready in {time.perf_counter() - began:.1f} s", flush=True)
    print(f"Kernels for {cpu.level().name} are in {folder}")
