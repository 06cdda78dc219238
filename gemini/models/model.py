"""The models that turn text and pictures into vectors, behind one interface."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple, Self
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike

from gemini.models.loading import (
    Encoder,
    around_sentence_transformer,
    load_sentence_transformer,
    load_wordllama,
)
from index_store.cache import cached_property
from index_store.rows import Array

WORDLLAMA = "wordllama"

ModelLike = str | os.PathLike[str] | Callable[[list[Any]], ArrayLike]
"""What users give as `model`."""

_FUNCTION_PREFIX = "the Python function "

TEXTS_A_CALL = 256
PICTURES_A_CALL = 32
PROBE_TEXTS = ("The cat sleeps in the garden, and a dog barks.", "Pay invoice 2041 by Friday!")
# Another processor or half precision moves a unit vector by less; another model, by far more.
_SAME_MODEL_WITHIN = 0.05


class ModelRecord(NamedTuple):
    """What a collection stores in order to load its model again and to recognise it.

    A model is known by the vectors that it gives for fixed inputs, the probes. So it may be moved
    or renamed, while a folder whose weights were replaced is refused.
    """

    name: str
    probe_vectors: Array
    """Shape (n_probes, width)."""

    @property
    def width(self) -> int:
        """How many numbers the model gives for an input."""
        return int(self.probe_vectors.shape[1])


_models: "WeakSet[Model]" = WeakSet()


def _renew_locks() -> None:
    """Free the models in a forked child, which lacks the threads that were using them."""
    for model in _models:
        model._lock = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


class Model:
    """A model that is loaded when first used. Any number of threads may use it."""

    def __init__(self, source: ModelLike, may_download: bool = True) -> None:
        self.source = source
        self._may_download = may_download
        self.name = _name_of(source)
        """What a collection records. Unless the model is a function, it loads the model again."""
        self.is_verified = False
        """Whether it was seen to be the model of the collection that uses it."""
        self.finds_prompts = True
        """False for a collection that was built when some of a model's prompts were left out."""
        self._lock = RLock()
        _models.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # The lock and the loaded weights stay behind. A name is resolved already, unlike a source.
        return type(self), (self.source if callable(self.source) else self.name, self._may_download)

    @classmethod
    def recorded(cls, name: str) -> Self:
        """The model that a collection names. The user has not named it, so nothing is fetched."""
        return cls(name, may_download=False)

    @property
    def is_function(self) -> bool:
        """Whether it is a Python object, which its name cannot load."""
        return self.name.startswith(_FUNCTION_PREFIX)

    @property
    def reads_pictures(self) -> bool:
        """Whether it may be given pictures. Of a function that is assumed."""
        with self._lock:
            return self._encoder.reads_pictures

    @property
    def _encoder(self) -> Encoder:
        if isinstance(self._loaded, Encoder):
            return self._loaded
        return around_sentence_transformer(self._loaded, self.finds_prompts)

    @cached_property
    def _loaded(self) -> Any:
        """An `Encoder`, or a sentence-transformers model."""
        if hasattr(self.source, "encode_query"):
            return self.source
        if callable(self.source):
            return Encoder(self.source, self.source, reads_pictures=True)
        if self.is_function:
            raise ValueError(
                f"the collection's model is {self.name}, which cannot be stored; "
                "give it again, as in open(path, model=...)"
            )
        if self.name == WORDLLAMA:
            return load_wordllama()
        return load_sentence_transformer(self.name, self._may_download)

    def fits(self, text: str) -> bool:
        """Whether the model reads all of this text. Of a function that is assumed."""
        with self._lock:
            return self._encoder.fits(text)

    def encode(self, inputs: Sequence[Any], *, are_queries: bool = False) -> Array:
        """A unit vector, or a zero one, for each text or picture; shape (len(inputs), width)."""
        with self._lock:
            encoder = self._encoder
            result: Any = (encoder.queries if are_queries else encoder.documents)(list(inputs))
        if hasattr(result, "detach"):  # A tensor of torch's, on any device.
            result = result.detach().cpu().float()
        try:
            vectors = np.asarray(result, np.float64)
        except (TypeError, ValueError):
            vectors = np.empty(0)
        if vectors.ndim != 2 or len(vectors) != len(inputs) or not vectors.size:
            raise ValueError(
                f"{self.name} must give one row of numbers for each of its {len(inputs):,} inputs, "
                f"but gave {type(result).__name__} of shape {vectors.shape}"
            )
        if (bad := np.flatnonzero(~np.isfinite(vectors).all(axis=1))).size:
            raise ValueError(f"{self.name} gave NaN or infinity for {inputs[bad[0]]!r:.80}")
        norms = np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.asarray(vectors / np.where(norms, norms, 1), np.float32)

    def encode_in_batches(
        self,
        inputs: Sequence[Any],
        width: int,
        advance: Callable[[int], object] = lambda _: None,
        *,
        are_queries: bool = False,
    ) -> Array:
        """`encode` for any number of inputs. `advance` is told how many each batch has done."""
        if all(isinstance(each, str) for each in inputs):
            # Texts of like length share a call, so that little of it is padding.
            order = np.argsort([len(text) for text in inputs], kind="stable")
            batch_size = TEXTS_A_CALL
        else:
            order = np.arange(len(inputs))
            batch_size = PICTURES_A_CALL
        vectors = np.empty((len(inputs), width), np.float32)
        for start in range(0, len(order), batch_size):
            rows = order[start : start + batch_size]
            found = self.encode([inputs[row] for row in rows], are_queries=are_queries)
            if found.shape[1] != width:
                raise ValueError(
                    f"{self.name} gave {found.shape[1]} numbers for an input, "
                    f"but the collection's vectors have {width}"
                )
            vectors[rows] = found
            advance(len(rows))
        return vectors

    def record(self, probes: Sequence[Any] = PROBE_TEXTS) -> ModelRecord:
        """Make the record that a new collection stores."""
        record = ModelRecord(self.name, self.encode(probes))
        self.is_verified = True
        return record

    def verify(self, record: ModelRecord, probes: Sequence[Any] = PROBE_TEXTS) -> None:
        """Raise `ValueError` unless this is the model that was recorded with these probes."""
        if self.is_verified:
            return
        expected = record.probe_vectors
        found = self.encode(probes)
        is_same = found.shape == expected.shape and (
            np.linalg.norm(found - expected, axis=1).max() <= _SAME_MODEL_WITHIN
        )
        # Probes that the model cannot tell apart prove little, so the name must agree too.
        if not is_same or (record.name != self.name and (expected == expected[0]).all()):
            now = "it has changed" if record.name == self.name else f"{self.name} is another"
            raise ValueError(
                f"the collection was built with the model {record.name}, and {now}; "
                "their vectors cannot be compared, so build a new collection"
            )
        self.is_verified = True

    def has_moved_from(self, record: ModelRecord) -> bool:
        """Whether the record should take this model's name, in order to load it again."""
        return self.name != record.name and not self.is_function


def _name_of(source: object) -> str:
    if callable(source):
        return _FUNCTION_PREFIX + getattr(source, "__qualname__", type(source).__qualname__)
    if not isinstance(source, str | os.PathLike) or source == "":
        raise TypeError(f"a model is a name, a folder or a function, not {source!r:.80}")
    if isinstance(source, str) and source.lower() == WORDLLAMA:
        return WORDLLAMA
    if isinstance(source, str) and source.startswith(_FUNCTION_PREFIX):
        return source
    folder = Path(source).expanduser()
    is_name = isinstance(source, str) and source[0] not in ".~" and not folder.is_absolute()
    return str(source if is_name and not folder.is_dir() else folder.resolve())
