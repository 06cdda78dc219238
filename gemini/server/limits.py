"""The most that one request may send or ask for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gemini.server.errors import RequestError

HEADER_BYTES = 64 << 10
SILENT_SECONDS = 30
"""For all of a request's headers to come, and then for each piece of its body."""
BODY_BYTES = 128 << 20
JSON_VALUES = 20_000_000
JSON_CONTAINERS = 2_000_000
"""Arrays and objects, each of which takes some 60 bytes of memory for its 2 of JSON."""
UPLOAD_BYTES = 1 << 30
ROWS_UPLOAD_BYTES = 128 << 20
"""For a table or a list of words, which is held whole."""
TEXT_LENGTH = 200_000
CONDITIONS = 10_000
QUERIES = 10_000
K = 10_000
HITS = 200_000
"""Over all the queries of a request, counting those that `offset` skips."""
ANSWER_BYTES = 256 << 20
UNREAD_BYTES = 2 * ANSWER_BYTES
"""Of all the answers that clients have not yet taken."""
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


def long_headers() -> RequestError:
    """The refusal of a request whose address and headers are too long."""
    return RequestError(431, f"over the limit of {HEADER_BYTES:,} bytes of address and headers")


def check_json(content: bytes) -> None:
    """Refuse JSON that would fill the memory. Signs within strings count too, as none is parsed."""
    if len(content) > JSON_CONTAINERS:
        advice = "send less at a time"
        n_containers = content.count(b"[") + content.count(b"{")
        check(n_containers, JSON_CONTAINERS, "arrays and objects in a request", advice)
        check(content.count(b","), JSON_VALUES, "values in a request", advice)


def check_text(query: Any) -> None:
    """Refuse too long a text in a query, in a batch of them, or in their fields."""
    if isinstance(query, str):
        check(len(query), TEXT_LENGTH, "characters in a query", "send a shorter one")
    elif isinstance(query, dict):
        for value in query.values():
            check_text(value)
    elif isinstance(query, list) and query and not isinstance(query[0], int | float):
        for value in query:
            check_text(value)


def check_filter(where: Any) -> None:
    """Refuse a filter of too many conditions, each of which may read a whole column."""
    waiting = [where]
    n_conditions = 0
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            n_conditions += len(value)
            check(n_conditions, CONDITIONS, "keys in a filter", "list values with $in")
            waiting += value.values()
        elif isinstance(value, list):
            waiting += (each for each in value if isinstance(each, dict))


class Budget:
    """The bytes that all requests under way may hold between them. Small ones always fit."""

    _SMALL = 1 << 16

    def __init__(self, n_bytes: int) -> None:
        self._left = n_bytes

    @contextmanager
    def share(self) -> Iterator[Callable[[int], None]]:
        """A block that takes bytes by calling what it is given, and returns them at its end."""
        n_taken = 0

        def take(n_bytes: int) -> None:
            nonlocal n_taken
            n_taken += n_bytes
            self._left -= n_bytes
            if self._left < 0 and n_taken > self._SMALL:
                message = "the server is busy with other large requests; try again"
                raise RequestError(503, message, {"retry-after": "1"})

        try:
            yield take
        finally:
            self._left += n_taken


BODIES = Budget(3 * BODY_BYTES)
UPLOADS = Budget(3 * UPLOAD_BYTES)
