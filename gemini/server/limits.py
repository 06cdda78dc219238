"""The most that one request may send or ask for."""

from gemini.server.errors import RequestError

BODY_BYTES = 128 << 20
UPLOAD_BYTES = 1 << 30
QUERIES = 10_000
K = 10_000
HITS = 200_000
"""Over all the queries of a request, counting those that `offset` skips."""
ANSWER_BYTES = 256 << 20
PAIRS = 2_000_000
"""That a search for duplicates may have to hold."""


def check(amount: int, limit: int, what: str, advice: str) -> None:
    """Refuse more than `limit` of `what`."""
    if amount > limit:
        raise RequestError(413, f"over the limit of {limit:,} {what}; {advice}")


def check_queries(count: int) -> None:
    """Refuse a batch that is too large."""
    check(count, QUERIES, "queries in a request", "send them in several")


def check_copies(count: int) -> None:
    """Refuse groups of copies with too many members."""
    check(count, HITS, "hits in an answer", "lower the radius")
