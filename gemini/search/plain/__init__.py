"""The NumPy path: scans that need nothing compiled.

The quick ones give the same answers as the kernels, to the last bit.
"""

from gemini.bounds.products import PRODUCT_BOUNDS
from gemini.metrics.base import Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.levenshtein import Levenshtein
from gemini.search.plain.base import PlainScan
from gemini.search.plain.keywords import KeywordScan
from gemini.search.plain.strings import StringScan
from gemini.search.plain.vectors import ProductScan
from index_store.native.loading import can_run_kernels

PLAIN_SCANS: dict[type[Distance], type[PlainScan]] = {
    **dict.fromkeys(PRODUCT_BOUNDS, ProductScan),
    BM25: KeywordScan,
    Levenshtein: StringScan,
}


def plain_scan_for(metric: Distance, is_ordinary: bool) -> type[PlainScan] | None:
    """The scan that may answer in place of the kernels, if there is one.

    Where kernels can run, only a quick scan may, and only for an *ordinary* search: one that is
    exact and runs none of the user's code. Where they cannot, any scan is better than an error.
    """
    quick = PLAIN_SCANS.get(type(metric))
    if quick is not None and is_ordinary:
        return quick
    if can_run_kernels():
        return None
    from gemini.search.plain.last_resort import FullScan

    return quick or (FullScan if FullScan.serves(metric) else None)
