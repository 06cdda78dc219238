"""Loading WordLlama and sentence-transformers models as pairs of encoding functions."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gemini.extras import missing_extra, require

_OLDEST_SAFE_SENTENCE_TRANSFORMERS = 6  # Earlier ones run the code that a model's folder holds.


class Encoder(NamedTuple):
    """A loaded model."""

    documents: Callable[[list[Any]], ArrayLike]
    queries: Callable[[list[Any]], ArrayLike]
    """Some models mark a query with a prompt of its own."""
    reads_pictures: bool
    fits: Callable[[str], bool] = lambda _: True
    """Whether the model reads all of a document's text, with its prompt."""


def load_wordllama() -> Encoder:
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

    return Encoder(sums, sums, reads_pictures=False)


def load_sentence_transformer(name: str, may_download: bool) -> Any:
    """Load a sentence-transformers model by its name or folder."""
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
    return model


def around_sentence_transformer(model: Any, finds_prompts: bool) -> Encoder:
    """Wrap a sentence-transformers model that is already loaded.

    The library gives every model empty prompts named "query" and "document", and prefers those to
    the model's own under other names. With `finds_prompts`, the model's own are used.
    """
    modalities = set(getattr(model, "modalities", ["text"]))
    document_prompt = _prompt(model, "document", "passage", "corpus") if finds_prompts else ""
    query_prompt = _prompt(model, "query") if finds_prompts else ""

    def through(encode: Callable[..., ArrayLike], prompt: str) -> Callable[[list[Any]], ArrayLike]:
        def run(inputs: list[Any]) -> ArrayLike:
            options = {"prompt": prompt} if prompt and isinstance(inputs[0], str) else {}
            if modalities - {"text", "message"}:
                # Such a model would open or fetch a bare string that looks like a path or a URL.
                inputs = [{"text": each} if isinstance(each, str) else each for each in inputs]
            return encode(inputs, show_progress_bar=False, **options)

        return run

    def fits(text: str) -> bool:
        most = getattr(model, "max_seq_length", None)
        tokenizer = getattr(model, "tokenizer", None)
        if not (isinstance(most, int) and callable(tokenizer)):  # It reads text of any length.
            return True
        return len(tokenizer(text=document_prompt + text, verbose=False)["input_ids"]) <= most

    return Encoder(
        through(model.encode_document, document_prompt),
        through(model.encode_query, query_prompt),
        "image" in modalities,
        fits,
    )


def _prompt(model: Any, *names: str) -> str:
    """The first of these prompts that the model has, or else its default one."""
    prompts = getattr(model, "prompts", {})
    default = getattr(model, "default_prompt_name", None)
    return next(filter(None, map(prompts.get, (*names, default))), "")
