"""Exact similarity search: a scan's answers at an index's speed."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gemini.moved import forward_old_names
from index_store.errors import DamagedStoreError, LockedStoreError, NewerFormatError, StoreError

if TYPE_CHECKING:
    from gemini import embeddings as embeddings
    from gemini import media as media
    from gemini import metrics as metrics
    from gemini import quality as quality
    from gemini.fields.field import Field
    from gemini.index import Index
    from gemini.metrics.python import Metric
    from gemini.precompile.workloads import warmup
    from gemini.search.results import Explanation, Hit, Neighbors, Pairs
    from gemini.series import Matches, SeriesIndex
    from index_store.storage.database.place import Database

__version__ = "0.2.0"

__all__ = [
    "DamagedStoreError",
    "Database",
    "Explanation",
    "Field",
    "Hit",
    "Index",
    "LockedStoreError",
    "Matches",
    "Metric",
    "Neighbors",
    "NewerFormatError",
    "Pairs",
    "SeriesIndex",
    "StoreError",
    "warmup",
]

# Imported on first use, so that the command line answers `--help` without loading NumPy.
_HOMES = {
    "Database": "index_store.storage.database.place",
    "Explanation": "gemini.search.results",
    "Field": "gemini.fields.field",
    "Hit": "gemini.search.results",
    "Index": "gemini.index",
    "Matches": "gemini.series",
    "Metric": "gemini.metrics.python",
    "Neighbors": "gemini.search.results",
    "Pairs": "gemini.search.results",
    "SeriesIndex": "gemini.series",
    "warmup": "gemini.precompile.workloads",
}
_SUBMODULES = ("embeddings", "media", "metrics", "quality")


forward_old_names()


def _import_on_first_use(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"gemini.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gemini' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


if not TYPE_CHECKING:  # A type checker that saw it would pass any misspelt name.
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
