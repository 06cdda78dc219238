"""Which objects with fields are whole in a damaged segment file."""

import numpy as np

from gemini.fields.columns import ABSENT, FieldColumn
from gemini.fields.field_type import FieldType
from gemini.fields.rows import FieldRows
from gemini.fields.schema import Schema
from gemini.fields.texts import TextTable
from index_store.rows import strip_prefix
from index_store.salvage.rows import CheckedArrays, Flags


def salvage_objects(schema: Schema, file: CheckedArrays, count: int) -> tuple[FieldRows, Flags]:
    """Rows that are safe to read, and which of them have every text and value as it was stored."""
    texts, is_whole = _salvage_texts(file, count)
    columns = []
    for number, field in enumerate(schema.fields):
        if field.has_keywords:  # Its words are spread over many arrays, but follow from the texts.
            own = texts.of_field(number)
            is_present = np.array([text is not None for text in own], np.bool_)
            words = field.metric.read([text for text in own if text is not None]).rows
            columns.append(FieldColumn.of_present(is_present, words if len(words) else None))
        else:
            column, has_value = _salvage_column(field, f"objects.{number}", file, count)
            columns.append(column)
            is_whole &= has_value
    return FieldRows(columns, texts), is_whole


def _salvage_texts(file: CheckedArrays, count: int) -> tuple[TextTable, Flags]:
    """The table without the texts of objects that have lost one, and which have not."""
    n_texts = len(file.arrays["objects.texts.pool.offsets"]) - 1
    pool, is_text_whole = file.column("objects.texts.pool", n_texts)
    is_whole = file.items("objects.texts.places")
    places = file.arrays["objects.texts.places"]
    is_whole &= ((places >= ABSENT) & (places < n_texts)).all(axis=1)
    places = np.where(is_whole[:, None], places, ABSENT)
    is_whole &= np.append(is_text_whole, True)[places].all(axis=1)  # `ABSENT` picks the last.
    arrays = strip_prefix("objects.texts", pool)
    arrays["places"] = np.where(is_whole[:, None], places, ABSENT).astype(np.int32)
    return TextTable.from_arrays(arrays, places.shape[1]), is_whole


def _salvage_column(
    field: FieldType, prefix: str, file: CheckedArrays, count: int
) -> tuple[FieldColumn, Flags]:
    """The values that are whole, and which objects are known to have lost none."""
    if not strip_prefix(prefix, file.arrays):
        return FieldColumn(count, None), np.ones(count, np.bool_)
    ranks = file.arrays.get(f"{prefix}.ranks", np.arange(count))
    arrays, is_kept = file.column(f"{prefix}.values", len(ranks))
    is_placed = (ranks >= 0) & (ranks < count)
    if f"{prefix}.ranks" in file.arrays:
        is_placed &= file.items(f"{prefix}.ranks")
    # A value whose owner cannot be read may be that of any object that seems to have none.
    has_value = np.full(count, is_placed.all())
    has_value[ranks[is_placed]] = is_kept[is_placed]
    rows = np.flatnonzero(is_kept & is_placed)
    if not len(rows):
        return FieldColumn(count, None), has_value
    values = field.metric.load(strip_prefix(f"{prefix}.values", arrays)).take(rows)
    return FieldColumn(count, values, ranks[rows]), has_value
