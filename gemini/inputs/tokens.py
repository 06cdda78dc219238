"""Sets of integers, strings and bytes as rows of int64 words, which lose nothing.

A member is a *token*: a head word and perhaps more. An integer of up to 63 bits is its head alone,
times two. Anything else has an odd head, which holds a checksum and a length, and then its bytes.
A row is its tokens in ascending order of their words.
"""

import struct
import unicodedata
import zlib
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import chain, pairwise
from numbers import Integral
from typing import Any

import numpy as np

from index_store.native.jit import inlined
from index_store.rows import Array, Ragged, offsets_of

Member = int | str | bytes
_LONGEST = (1 << 31) - 1  # In bytes.
_TEXT, _BYTES, _INTEGER = b"t", b"b", b"i"


@inlined
def token_end(words: Array, at: int) -> int:
    """Where the token that starts at `at` ends."""
    head: int = words[at]
    return min(at + 1 + (head & 1) * ((head >> 1 & _LONGEST) + 7 >> 3), len(words))


@inlined
def compare_tokens(left: Array, here: int, right: Array, there: int) -> int:
    """-1, 0 or 1 as the left token sorts before, with or after the right. A row's end is last."""
    if here == len(left) or there == len(right):
        return 1 if here == len(left) else -1
    for step in range(min(token_end(left, here) - here, len(right) - there)):
        if left[here + step] != right[there + step]:
            return -1 if left[here + step] < right[there + step] else 1
    return 0


def _token(member: Any) -> tuple[int, ...]:
    if isinstance(member, str):
        content = _TEXT + unicodedata.normalize("NFC", member).encode("utf-8", "surrogatepass")
    elif isinstance(member, bytes):
        content = _BYTES + member
    elif not isinstance(member, Integral):
        raise TypeError(f"holds {member!r}; members must be integers, strings or bytes")
    elif -(1 << 62) <= int(member) < 1 << 62:
        return (int(member) << 1,)
    else:
        content = _INTEGER + b"%x" % int(member)
    if len(content) > _LONGEST:
        raise ValueError(f"holds a member of {len(content):,} bytes; the limit is {_LONGEST:,}")
    head = (zlib.crc32(content) - (1 << 31)) << 32 | len(content) << 1 | 1
    count = -(-len(content) // 8)
    return (head, *struct.unpack(f"<{count}q", content.ljust(8 * count, b"\0")))


def encode_sets(sets: Iterable[Any], first_row: int = 0) -> Ragged:
    """Collections of members as rows. Repeats count once, and strings are put in NFC."""
    token = lru_cache(1 << 16, typed=True)(_token)
    words: list[int] = []
    lengths = []
    for row, members in enumerate(sets, first_row):
        if isinstance(members, str | bytes | Mapping) or not isinstance(members, Collection):
            raise TypeError(f"row {row} is of type {type(members).__name__}, not a set")
        try:
            tokens = sorted(set(map(token, members)))
        except (TypeError, ValueError) as error:
            reason = str(error) if str(error).startswith("holds") else f"is not a set: {error}"
            raise type(error)(f"row {row} {reason}") from None
        before = len(words)
        words.extend(chain.from_iterable(tokens))
        lengths.append(len(words) - before)
    return Ragged(offsets_of(np.array(lengths, np.int64)), np.array(words, np.int64))


def _members(words: list[int]) -> Iterable[Member]:
    at = 0
    while at < len(words):
        head, end = words[at], token_end(words, at)  # type: ignore[arg-type]
        if head & 1:
            content = struct.pack(f"<{end - at - 1}q", *words[at + 1 : end])[: head >> 1 & _LONGEST]
            tag, body = content[:1], content[1:]
            if tag == _TEXT:
                yield body.decode("utf-8", "surrogatepass")
            else:
                yield body if tag == _BYTES else int(body, 16)
        else:
            yield head >> 1
        at = end


def decode_sets(rows: Ragged) -> list[set[Member]]:
    """The inverse of `encode_sets`."""
    spans = pairwise(rows.offsets.tolist())
    return [set(_members(rows.fields[0][start:stop].tolist())) for start, stop in spans]
