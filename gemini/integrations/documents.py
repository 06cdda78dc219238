"""A framework's texts, ids and vectors, checked and put in the forms that an `Index` takes."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple
from uuid import UUID, uuid4

import numpy as np

from gemini.base_index import collection_of
from gemini.index import Index
from gemini.inputs.arrays import as_real_array
from gemini.integrations.text_layout import TextLayout
from index_store.columns.records import as_mapping, records_of
from index_store.columns.values import Record
from index_store.rows import Array

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")  # As `str` spells one.


class NewTexts(NamedTuple):
    """Texts to add. Each record holds its text too, and an id of `None` is yet to be chosen."""

    texts: list[str]
    records: list[Record]
    ids: list[str | None]


def read_texts(texts: Iterable[str], metadatas: Any, ids: Any, text_key: str) -> NewTexts:
    """Check the arguments of a write. An empty list of metadata or ids stands for none."""
    for name, given in ("texts", texts), ("ids", ids):
        if isinstance(given, str):
            raise TypeError(f"{name} must be a list of strings, not one string")
    texts = list(texts)
    given_records = _one_each(
        "metadatas", () if metadatas is None else records_of(metadatas), texts
    )
    given_ids = _one_each("ids", () if ids is None else ids, texts)
    records = []
    for row, (text, given) in enumerate(zip(texts, given_records, strict=True)):
        if not isinstance(text, str):
            raise TypeError(f"the text in row {row} must be a string, not {text!r:.80}")
        record = as_mapping(given)
        if text_key in record:
            raise ValueError(f"the metadata in row {row} has {text_key!r}, the key of the text")
        records.append({**record, text_key: text})
    return NewTexts(texts, records, [None if id_ is None else _id_text(id_) for id_ in given_ids])


def _one_each(name: str, given: Iterable[Any], texts: Sequence[str]) -> list[Any]:
    items = list(given) or [None] * len(texts)
    if len(items) != len(texts):
        raise ValueError(f"got {len(items)} {name} for {len(texts)} texts")
    return items


def _id_text(id_: Any) -> str:
    if isinstance(id_, bool) or not isinstance(id_, str | Integral | UUID):
        raise TypeError(f"an id must be a string, an integer or a UUID, not {id_!r:.80}")
    return str(id_)


def read_vectors(vectors: Any, count: int) -> Array:
    """One vector for each of `count` texts, as float32 if that changes none of their floats."""
    if len(vectors) != count:
        raise ValueError(f"got {len(vectors)} embeddings for {count} texts")
    wide = as_real_array(vectors)
    if count and wide.ndim != 2:
        raise ValueError(f"embeddings must be one vector per text, not of shape {wide.shape}")
    if wide.dtype != np.float64 and not isinstance(vectors, list):
        return wide
    # Most models compute in float32, and frameworks hand that over as Python's wider floats.
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
    return narrow if np.array_equal(narrow, wide) else wide


def _has_integer_ids(index: Index) -> bool:
    return collection_of(index).snapshot().id_kind == "integer"


def sought_ids(index: Index, ids: Any) -> list[str] | list[int]:
    """Ids in the index's own type, less those that no object of it can have."""
    is_one = isinstance(ids, str | bytes) or not isinstance(ids, Iterable)
    texts = list(map(_id_text, [ids] if is_one else ids))
    if _has_integer_ids(index):
        return [int(text) for text in texts if _INTEGER.fullmatch(text)]
    return texts


def check_new_ids(index: Index, ids: Sequence[str | None]) -> None:
    """Refuse ids that the index cannot take, before a model is paid to embed their texts."""
    if _has_integer_ids(index):
        for row, id_ in enumerate(ids):
            if id_ is not None and not _INTEGER.fullmatch(id_):
                raise TypeError(f"this index has integer ids, but row {row} has the id {id_!r}")


def store(index: Index, layout: TextLayout, new: NewTexts, vectors: Array | None) -> list[str]:
    """Upsert the texts and their vectors, as the index takes them, and return each text's id.

    Of texts with one id the last is kept, as if they had been added one by one.
    """
    with index.transaction():
        ids = _completed_ids(index, new.ids)
        rows = list({id_: row for row, id_ in enumerate(ids)}.values())
        texts = [new.texts[row] for row in rows]
        objects = layout.values(texts, None if vectors is None else vectors[rows])
        index.upsert(objects, [ids[row] for row in rows], [new.records[row] for row in rows])
    return list(map(str, ids))


def _completed_ids(index: Index, ids: Sequence[str | None]) -> list[Any]:
    """The ids in the index's own type, with a new one for each `None`."""
    if not _has_integer_ids(index):
        return [str(uuid4()) if id_ is None else id_ for id_ in ids]
    above_given = max((int(id_) + 1 for id_ in ids if id_ is not None), default=0)
    first_free = max(collection_of(index).snapshot().next_id, above_given)
    free = iter(range(first_free, first_free + len(ids)))
    return [next(free) if id_ is None else int(id_) for id_ in ids]
