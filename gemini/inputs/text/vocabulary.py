"""The distinct words of some texts, in an order in which those of one term are neighbours."""

from collections.abc import Collection, Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from index_store.cache import cached_property
from index_store.native.jit import frozen
from index_store.rows import Array, Arrays, Ragged, add_prefix, checked_array, strip_prefix

# A word's key is its term's key, and then a tag that tells it from the term's other words.
_TERM_BYTES, _TAG_BYTES = 16, 8
KEY = np.dtype(f"S{_TERM_BYTES + _TAG_BYTES}")
_REMEMBERED_TERMS = 1 << 14
_DIGEST_MARK = b"\xfe"  # No text in UTF-8 has this byte.


def _fitted(text: str, size: int) -> bytes:
    """The text itself in `size` bytes or, if it is longer, a digest of it."""
    content = text.encode()
    if len(content) <= size:
        return content.ljust(size, b"\0")
    from hashlib import blake2b  # It loads OpenSSL, which few queries need.

    return _DIGEST_MARK + blake2b(content, digest_size=size - 1).digest()


def _tag(word: str, term: str) -> bytes:
    """Most words are their term and a short ending, which needs no digest."""
    ending = word.removeprefix(term) if word.startswith(term) else f" {word}"
    return _fitted(ending, _TAG_BYTES)


def term_key(term: str) -> bytes:
    """What the keys of all a term's words start with."""
    return _fitted(term, _TERM_BYTES)


def keys_of(words: Iterable[str], terms: Iterable[str]) -> Array:
    """The key of each word, given its term."""
    keys = [term_key(term) + _tag(word, term) for word, term in zip(words, terms, strict=True)]
    return np.frombuffer(b"".join(keys), KEY)


class Vocabulary:
    """Words by ascending key. A word's number is its place, and a term's is its first word's."""

    def __init__(self, keys: Array, spellings: Ragged) -> None:
        self.keys = frozen(keys)
        self.spellings = spellings
        self._ranges: dict[bytes, tuple[int, int]] = {}

    @classmethod
    def of(cls, keys: Array, spellings: Ragged) -> tuple[Self, NDArray[np.uint32]]:
        """The vocabulary of words in any order and with repeats, and each one's number in it."""
        order = np.argsort(keys, kind="stable")  # It merges runs that are sorted in linear time.
        ordered = keys[order]
        is_first = np.ones(len(keys), np.bool_)
        is_first[1:] = ordered[1:] != ordered[:-1]
        numbers = np.empty(len(keys), np.uint32)
        numbers[order] = np.cumsum(is_first) - 1
        return cls(ordered[is_first], spellings.take(order[is_first])), numbers

    @classmethod
    def union(cls, parts: Sequence[Self]) -> tuple[Self, list[NDArray[np.uint32]]]:
        """The words of all the parts and, for each part, its words' new numbers, which ascend."""
        spellings = parts[0].spellings.concat([part.spellings for part in parts[1:]])
        whole, numbers = cls.of(np.concatenate([part.keys for part in parts]), spellings)
        return whole, np.split(numbers, np.cumsum([len(part) for part in parts[:-1]], dtype=int))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        spellings = Ragged.from_arrays(strip_prefix("spellings", arrays), np.uint8)
        return cls(checked_array(arrays, "keys", KEY, len(spellings)), spellings)

    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays, for storing."""
        return {"keys": self.keys, **add_prefix("spellings", self.spellings.to_arrays())}

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def nbytes(self) -> int:
        """How much memory it takes."""
        return self.keys.nbytes + self.spellings.nbytes

    def take(self, numbers: Array) -> Self:
        """The vocabulary of the words with these ascending numbers."""
        return type(self)(self.keys[numbers], self.spellings.take(numbers))

    def ranges_of(self, terms: Collection[bytes]) -> list[tuple[int, int]]:
        """For each `term_key`, the numbers from which and up to which its words go.

        They are remembered, since a query asks twice and queries share their commoner terms.
        """
        known = self._ranges
        if len(known) > _REMEMBERED_TERMS:
            known = self._ranges = {}  # Not cleared, as another thread may be reading it.
        if missing := [term for term in terms if term not in known]:
            starts = self.keys.searchsorted(np.array(missing, KEY)).tolist()
            key_size = KEY.itemsize
            octets = self._octets
            for term, start in zip(missing, starts, strict=True):
                end = start * key_size
                while octets[end : end + _TERM_BYTES] == term:
                    end += key_size
                known[term] = start, end // key_size
        return [known[term] for term in terms]

    @cached_property
    def _octets(self) -> memoryview:
        return self.keys.view(np.uint8).data

    def words(self, numbers: Array) -> list[str]:
        """The words with these numbers. Damage spoils only the words that it lies in."""
        return [word.decode(errors="replace") for word in self.spellings.to_bytes(numbers)]

    @cached_property
    def term_numbers(self) -> NDArray[np.uint32]:
        """For each word, the number of its term."""
        terms = self.keys.astype(f"S{_TERM_BYTES}")
        numbers = np.arange(len(terms), dtype=np.uint32)
        numbers[1:][terms[1:] == terms[:-1]] = 0
        return np.maximum.accumulate(numbers)
