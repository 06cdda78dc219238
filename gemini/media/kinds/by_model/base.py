"""What the kinds with a model share: encoding, and knowing their model."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gemini.index import Index
from gemini.media.kinds.base import Kind, Link
from gemini.media.models import Model
from gemini.media.results import Query
from index_store.rows import Array

_MOST_QUERY_PARTS = 32
"""A file that is a query is represented by this many of its passages or frames."""

TEXTS_A_CALL, PICTURES_A_CALL = 256, 32
_PROBE_TEXTS = ("The cat sleeps in the garden, and a dog barks.", "Pay invoice 2041 by Friday!")
# Another processor or half precision moves a unit vector by less; another model, by far more.
_SAME_MODEL_WITHIN = 0.05


class ModelKind(Kind):
    """`describe` gives the model's inputs in place of objects, and `encode` takes them in bulk.

    A model is known by the vectors that it gives for fixed probes. So it may be moved or renamed,
    while a folder whose weights were replaced is refused.
    """

    metric = "cosine"
    accepts_text = True
    reads_pictures: ClassVar[bool] = False
    unit: ClassVar[str | None]
    """What its inputs are called in a progress bar; None if `describe` encodes them itself."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.model: Model = settings.get("model") or Model.recorded(settings["model_name"])

    def probes(self) -> Sequence[Any]:
        """The inputs by which the model is known."""
        return _PROBE_TEXTS

    def _probe_vectors(self) -> Array:
        if self.reads_pictures and not self.model.reads_pictures:
            raise ValueError(
                f"{self.model.name} reads only text; {self.name} need a model such as clip-ViT-B-32"
            )
        return self.model.encode(self.probes())

    def first_settings(self) -> dict[str, Any]:
        settings = {"model_name": self.model.name, "model_probes": self._probe_vectors()}
        self.model.is_verified = True
        return settings

    def verify_model(self) -> None:
        """Refuse a model that is not the one that the collection was built with."""
        if self.model.is_verified:
            return
        name, expected = self.settings["model_name"], self.settings["model_probes"]
        found = self._probe_vectors()
        is_same = found.shape == expected.shape and (
            np.linalg.norm(found - expected, axis=1).max() <= _SAME_MODEL_WITHIN
        )
        # Probes that the model cannot tell apart prove little, so the name must agree too.
        if not is_same or (name != self.model.name and (expected == expected[0]).all()):
            now = "it has changed" if name == self.model.name else f"{self.model.name} is another"
            raise ValueError(
                f"the collection was built with the model {name}, and {now}; "
                "their vectors cannot be compared, so build a new collection"
            )
        self.model.is_verified = True

    def learn(self, paths: Sequence[Path]) -> dict[str, Any]:
        self.verify_model()
        has_moved = self.model.name != self.settings["model_name"] and not self.model.is_function
        return {"model_name": self.model.name} if has_moved else {}

    def facts(self) -> dict[str, Any]:
        return {"model": self.settings["model_name"]}

    def encode(
        self,
        inputs: Sequence[Any],
        advance: Callable[[int], object] = lambda _: None,
        *,
        are_queries: bool = False,
    ) -> Array:
        """The vectors of texts or pictures. `advance` is told how many each call has done."""
        self.verify_model()
        order, size = np.arange(len(inputs)), PICTURES_A_CALL
        if isinstance(inputs[0], str):
            # Texts of like length share a call, so that little of it is padding.
            order, size = np.argsort([len(text) for text in inputs], kind="stable"), TEXTS_A_CALL
        vectors = np.empty((len(inputs), self.settings["model_probes"].shape[1]), np.float32)
        for start in range(0, len(order), size):
            rows = order[start : start + size]
            found = self.model.encode([inputs[row] for row in rows], are_queries=are_queries)
            if found.shape[1] != vectors.shape[1]:
                raise ValueError(
                    f"{self.model.name} gave {found.shape[1]} numbers for an input, "
                    f"but the collection's vectors have {vectors.shape[1]}"
                )
            vectors[rows] = found
            advance(len(rows))
        return vectors

    def typed_query(self, text: str) -> Query:
        if not text.strip():
            raise ValueError("the query is empty")
        # Bytes of the command line that are not UTF-8 would stop a tokenizer.
        words = text.encode(errors="replace").decode()
        return Query(text, self.encode([words], are_queries=True))

    def stored_queries(self, index: Index, path: Path, ids: list[Any]) -> list[Query]:
        return [Query(str(path), index.get(spread(ids)), path)]


def spread(parts: list[Any], most: int = _MOST_QUERY_PARTS) -> list[Any]:
    """Evenly spaced parts of a file."""
    places = np.linspace(0, len(parts) - 1, min(len(parts), most))
    return [parts[place] for place in places.round().astype(int)]


def near_files(index: Index, radius: float) -> list[Link]:
    """The pairs of files whose parts' mean vectors lie within the radius."""
    sums: dict[str, Array] = {}
    for _, vector, row in index.items():
        sums[row["path"]] = sums.get(row["path"], 0) + vector
    if not sums:
        return []
    with Index.build(np.array(list(sums.values())), "cosine", ids=list(sums)) as means:
        return list(zip(*(part.tolist() for part in means.pairs(radius)), strict=True))
