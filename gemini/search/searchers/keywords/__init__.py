"""BM25 by postings lists: each term lists the rows that have it."""

from gemini.search.searchers.keywords.searcher import KeywordSearcher

__all__ = ["KeywordSearcher"]
