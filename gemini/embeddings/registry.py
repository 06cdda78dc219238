"""Embeddings by name and as JSON. Only built-in classes are looked up, so no other code runs."""

import inspect
import re
from typing import Any

import numpy as np

import gemini.embeddings
from gemini.embeddings.base import Embedding
from gemini.embeddings.lower_bound import LowerBound

_SHORT_NAMES = {"laplacian": "laplacianeigenmaps"}


def registered() -> dict[str, type[Embedding]]:
    """The built-in embeddings by name. Exporting one from `gemini.embeddings` registers it."""
    return {name: getattr(gemini.embeddings, name) for name in gemini.embeddings.__all__}


def without_arguments() -> dict[str, Embedding]:
    """One of each registered embedding that needs no arguments, by its name in lower case."""
    return {
        name.lower(): each()
        for name, each in registered().items()
        if not inspect.isabstract(each)
        and all(p.default is not p.empty for p in inspect.signature(each).parameters.values())
    }


def embedding_named(name: str) -> Embedding:
    """The embedding that a command line names. Case, hyphens and underscores do not matter."""
    known, key = without_arguments(), re.sub("[-_]", "", name.strip().lower())
    if (embedding := known.get(_SHORT_NAMES.get(key, key))) is None:
        raise ValueError(f"unknown method {name!r}; choose from {', '.join(sorted(known))}")
    return embedding


def embedding_to_json(value: Any) -> Any:
    """An embedding, or one of its arguments, as JSON."""
    if isinstance(value, LowerBound):
        return {"own": type(value).__name__, "norm": str(float(value.norm))}
    if isinstance(value, Embedding):
        name = type(value).__name__
        if registered().get(name) is not type(value):
            raise TypeError(f"{name} is neither one of gemini.embeddings nor a LowerBound")
        params = value.get_params(deep=False).items()
        return {"name": name, "params": {key: embedding_to_json(item) for key, item in params}}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range | np.ndarray):
        return [embedding_to_json(item) for item in value]
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"the embedding's argument {value!r} cannot be stored")


def embedding_from_json(description: Any, given: Any = None) -> Any:
    """The inverse of `embedding_to_json`. `given` is what the user passed to `Index.open`."""
    is_own = isinstance(description, dict) and "own" in description
    if is_own and given is None:
        raise ValueError(
            f"this index was built with the embedding {description['own']}, and code is never "
            "stored; pass it again, as in Index.open(path, embedding=...)"
        )
    if given is not None and embedding_to_json(given) != description:
        if is_own:
            stored = f"{description['own']} of norm {description['norm']}"
        else:
            stored = repr(_revived(description))
        raise ValueError(f"this index was built with the embedding {stored}, not {given!r}")
    return given if is_own else _revived(description)


def _revived(description: Any) -> Any:
    if isinstance(description, dict):
        params = {key: _revived(item) for key, item in description["params"].items()}
        return registered()[description["name"]](**params)
    if isinstance(description, list):
        return [_revived(item) for item in description]
    return description
