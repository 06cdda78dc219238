"""Subsequence search: the stretches of long series that are most like a query."""

from gemini.series.index import SeriesIndex
from gemini.series.search import Matches

__all__ = ["Matches", "SeriesIndex"]
