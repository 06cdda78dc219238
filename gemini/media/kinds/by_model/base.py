"""What the kinds with a model share: encoding, and knowing their model."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gemini.index import Index
from gemini.media.kinds.base import Kind, Link
from gemini.media.results import Query
from gemini.models import Model, ModelRecord
from gemini.models.model import PROBE_TEXTS
from index_store.rows import Array

_MOST_QUERY_PARTS = 32
"""A file that is a query is represented by this many of its passages or frames."""


class ModelKind(Kind):
    """A kind whose descriptors come from a model.

    `describe` gives the model's inputs in place of objects, and `encode` takes them in bulk.
    """

    metric = "cosine"
    accepts_text = True
    reads_pictures: ClassVar[bool] = False
    unit: ClassVar[str | None]
    """What its inputs are called in a progress bar; None if `describe` encodes them itself."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self.model: Model = settings.get("model") or Model.recorded(settings["model_name"])
        if "model_probes" in settings:  # Which a collection lacks only until it is built.
            self.model.finds_prompts = settings.get("model_prompts", False)

    def probes(self) -> Sequence[Any]:
        """The inputs by which the model is known."""
        return PROBE_TEXTS

    @property
    def _record(self) -> ModelRecord:
        return ModelRecord(self.settings["model_name"], self.settings["model_probes"])

    def _check_modality(self) -> None:
        if self.reads_pictures and not self.model.reads_pictures:
            raise ValueError(
                f"{self.model.name} reads only text; {self.name} need a model such as clip-ViT-B-32"
            )

    def first_settings(self) -> dict[str, Any]:
        self._check_modality()
        record = self.model.record(self.probes())
        return {
            "model_name": record.name,
            "model_probes": record.probe_vectors,
            "model_prompts": True,
        }

    def verify_model(self) -> None:
        """Refuse a model that is not the one that the collection was built with."""
        if not self.model.is_verified:
            self._check_modality()
            self.model.verify(self._record, self.probes())

    def learn(self, paths: Sequence[Path]) -> dict[str, Any]:
        self.verify_model()
        return {"model_name": self.model.name} if self.model.has_moved_from(self._record) else {}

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
        width = self._record.width
        return self.model.encode_in_batches(inputs, width, advance, are_queries=are_queries)

    def objects_for(self, inputs: Sequence[Any], advance: Callable[[int], object]) -> Any:
        """What the index stores for the inputs that `describe` gave."""
        return self.encode(inputs, advance)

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


def mean_vectors(parts: Iterable[tuple[str, Array]]) -> Index:
    """An index of the directions of files, given the path and the vector of each of their parts."""
    sums: dict[str, Array] = {}
    for path, vector in parts:
        sums[path] = sums.get(path, 0) + vector
    if not sums:
        return Index("cosine")
    return Index.build(np.array(list(sums.values())), "cosine", ids=list(sums))


def near_files(index: Index, radius: float) -> list[Link]:
    """The pairs of files whose parts' mean vectors lie within the radius."""
    with mean_vectors((row["path"], vector) for _, vector, row in index.items()) as means:
        return list(zip(*(part.tolist() for part in means.pairs(radius)), strict=True))
