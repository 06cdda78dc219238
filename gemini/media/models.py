"""The models that turn text and pictures into vectors, behind one interface."""

import os
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from threading import RLock
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gemini.extras import missing_extra, require
from index_store.cache import cached_property
from index_store.rows import Array

WORDLLAMA = "wordllama"

ModelLike = str | os.PathLike[str] | Callable[[list[Any]], ArrayLike]
"""What users give as `model`."""

_FUNCTION_PREFIX = "the Python function "
_OLDEST_SAFE_SENTENCE_TRANSFORMERS = 6  # Earlier ones run the code that a model's folder holds.


class _Encoder(NamedTuple):
    """A loaded model."""

    documents: Callable[[list[Any]], ArrayLike]
    queries: Callable[[list[Any]], ArrayLike]
    """Some models mark a query with a prompt of its own."""
    reads_pictures: bool


class Model:
    """A model that is loaded when first used. Any number of threads may use it."""

    def __init__(self, source: ModelLike, may_download: bool = True) -> None:
        self.source, self._may_download = source, may_download
        self.name = _name_of(source)
        """What a collection records. Unless the model is a function, it loads the model again."""
        self.is_verified = False
        """Whether it was seen to be the model of the collection that uses it."""
        self._lock = RLock()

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

    @cached_property
    def _encoder(self) -> _Encoder:
        if hasattr(self.source, "encode_query"):
            return _around_sentence_transformer(self.source)
        if callable(self.source):
            return _Encoder(self.source, self.source, reads_pictures=True)
        if self.is_function:
            raise ValueError(
                f"the collection's model is {self.name}, which cannot be stored; "
                "give it again, as in FileIndex.open(path, model=...)"
            )
        if self.name == WORDLLAMA:
            return _load_wordllama()
        return _load_sentence_transformer(self.name, self._may_download)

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


def _load_wordllama() -> _Encoder:
    """WordLlama's vector for a text is the mean of its tokens' vectors.

    Only the package's data is used. Its code sets up logging for the whole program, tries to
    download the tokenizer that it ships, and fails with tokenizers 1.0.
    """
    if (package := find_spec("wordllama")) is None or package.origin is None:
        raise missing_extra("wordllama", "wordllama")
    folder = Path(package.origin).parent
    vocabulary = folder / "tokenizers/l2_supercat_tokenizer_config.json"
    tokenizer = require("tokenizers", "wordllama").Tokenizer.from_file(str(vocabulary))
    if hasattr(tokenizer, "compile"):  # From 1.0 on.
        tokenizer = tokenizer.compile()
    load_file = require("safetensors.numpy", "wordllama").load_file
    table = load_file(folder / "weights/l2_supercat_256.safetensors")["embedding.weight"]
    table = table.astype(np.float32)

    def sums(texts: list[str]) -> ArrayLike:
        encoded = tokenizer.encode_batch(texts, add_special_tokens=False)
        return [table[np.asarray(each.ids, np.intp)].sum(axis=0) for each in encoded]

    return _Encoder(sums, sums, reads_pictures=False)


def _load_sentence_transformer(name: str, may_download: bool) -> _Encoder:
    if Path(name).is_absolute() and not Path(name).is_dir():
        raise ValueError(f"the model's folder {name} does not exist; --model says where it is")
    package = require("sentence_transformers", "models")
    if int(package.__version__.partition(".")[0]) < _OLDEST_SAFE_SENTENCE_TRANSFORMERS:
        raise ImportError(
            f"sentence-transformers {package.__version__} would run code from a model's folder: "
            "pip install --upgrade 'gemini-search[models]'"
        )
    # Its bar for loading weights would precede every search, but a download deserves one.
    bars = require("transformers.utils.logging", "models")
    is_silenced = bars.is_progress_bar_enabled() and (Path(name).is_dir() or not may_download)
    try:
        if is_silenced:
            bars.disable_progress_bar()
        model = package.SentenceTransformer(
            name, trust_remote_code=False, local_files_only=not may_download
        )
    except (OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        hint = "" if may_download else f"; nothing is downloaded unless you pass --model {name}"
        raise ValueError(f"cannot load the model {name}{hint}: {cause}") from error
    finally:
        if is_silenced:
            bars.enable_progress_bar()
    return _around_sentence_transformer(model)


def _around_sentence_transformer(model: Any) -> _Encoder:
    modalities = set(getattr(model, "modalities", ["text"]))

    def through(encode: Callable[..., ArrayLike]) -> Callable[[list[Any]], ArrayLike]:
        def run(inputs: list[Any]) -> ArrayLike:
            if modalities - {"text", "message"}:
                # Such a model would open or fetch a bare string that looks like a path or a URL.
                inputs = [{"text": each} if isinstance(each, str) else each for each in inputs]
            return encode(inputs, show_progress_bar=False)

        return run

    return _Encoder(
        through(model.encode_document), through(model.encode_query), "image" in modalities
    )
