"""Modules that have moved since a release whose pickles name them."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "gemini.embeddings.pivot_axes": "gemini.bounds.pivot_axes",
    "gemini.embeddings.precomputed": "gemini.embeddings.families.precomputed",
    "gemini.embeddings.spectrum": "gemini.embeddings.families.spectrum",
    "gemini.media.models": "gemini.models.model",
    "gemini.metrics.objects": "gemini.inputs.objects",
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that inspect every module must not cause imports.
            raise AttributeError(name)
        return getattr(import_module(MOVED[self.__name__]), name)


def forward_old_names() -> None:
    """Let `pickle` find each class under its old module's name."""
    sys.modules.update({old: _Forwarder(old) for old in MOVED})
