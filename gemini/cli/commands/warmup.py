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
    from index_store.native import cache_folders, cpu, kernel_cache, loading

    names = dict.fromkeys(map(workloads.name_of, arguments.names)) or workloads.WORKLOADS
    if (folder := cache_folders.folders().written) is None:
        raise OSError(f"no cache folder can be written; set {cache_folders.VARIABLE} to one")
    if not loading.can_run_kernels():
        raise OSError(f"compiled code cannot run, since {loading.obstacle}")
    for name in names:
        began = time.perf_counter()
        workloads.run(name)
        if kernel_cache.has_failed_to_write or loading.uses_plain_numba:
            raise OSError(f"the kernels for {name} could not be stored in {folder}")
        print(f"{name}: ready in {time.perf_counter() - began:.1f} s", flush=True)
    kernel_cache.prune(folder)
    print(f"Kernels for {cpu.level().name} are in {folder}")
