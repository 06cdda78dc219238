"""Embeddings as JSON, by the names of our own classes alone: reading one never runs other code."""

from typing import Any

import numpy as np

import gemini.embeddings
from gemini.embeddings.base import Embedding
from gemini.embeddings.defaults import DEFAULTS


def _known() -> dict[str, type[Embedding]]:
    exported = (getattr(gemini.embeddings, name) for name in gemini.embeddings.__all__)
    classes = (each for each in (*exported, *DEFAULTS) if isinstance(each, type))
    return {each.__name__: each for each in classes if issubclass(each, Embedding)}


def describe_embedding(value: Any) -> Any:
    """An embedding, or one of its arguments, as JSON."""
    if isinstance(value, Embedding):
        name = type(value).__name__
        if _known().get(name) is not type(value):
            raise TypeError(f"{name} is not one of gemini.embeddings, so it cannot be stored")
        params = value.get_params(deep=False).items()
        return {"name": name, "params": {key: describe_embedding(item) for key, item in params}}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range | np.ndarray):
        return [describe_embedding(item) for item in value]
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"the embedding's argument {value!r} cannot be stored")


def revive_embedding(description: Any, given: Any = None) -> Any:
    """The inverse of `describe_embedding`."""
    if isinstance(description, dict):
        params = {key: revive_embedding(item) for key, item in description["params"].items()}
        return _known()[description["name"]](**params)
    if isinstance(description, list):
        return [revive_embedding(item) for item in description]
    return description
