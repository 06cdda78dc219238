"""The NumPy path: the same answers as the kernels give, to the last bit, with nothing compiled."""

from gemini.bounds.products import PRODUCT_BOUNDS
from gemini.metrics.base import Distance
from gemini.metrics.levenshtein import Levenshtein
from gemini.search.plain.base import PlainScan
from gemini.search.plain.strings import StringScan
from gemini.search.plain.vectors import ProductScan

PLAIN_SCANS: dict[type[Distance], type[PlainScan]] = {
    **dict.fromkeys(PRODUCT_BOUNDS, ProductScan),
    Levenshtein: StringScan,
}
