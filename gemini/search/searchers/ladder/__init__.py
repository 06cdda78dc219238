"""The tuned path: a packed tree, then rungs of int8 codes, then the true distance."""

from gemini.search.searchers.ladder.searcher import LadderSearcher

__all__ = ["LadderSearcher"]
